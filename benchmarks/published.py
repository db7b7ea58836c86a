"""The papers' own test errors by the long-horizon protocol, at horizons 96, 192, 336 and 720."""

HORIZONS = (96, 192, 336, 720)
Errors = dict[str, tuple[tuple[float, float], ...]]  # For each set, the MSE and the MAE at each horizon.

# Context 96, and the mean of three seeds (its table 7).
GATEFORMER: Errors = {
    "ETTh1": ((0.383, 0.398), (0.433, 0.435), (0.464, 0.452), (0.485, 0.484)),
    "ETTh2": ((0.306, 0.351), (0.371, 0.394), (0.415, 0.430), (0.425, 0.442)),
    "ETTm1": ((0.320, 0.360), (0.367, 0.383), (0.406, 0.411), (0.459, 0.447)),
    "ETTm2": ((0.176, 0.260), (0.245, 0.307), (0.305, 0.343), (0.404, 0.399)),
    "Weather": ((0.168, 0.208), (0.216, 0.253), (0.276, 0.296), (0.352, 0.348)),
    "Exchange": ((0.081, 0.199), (0.167, 0.293), (0.312, 0.403), (0.744, 0.650)),
}
# Context 96, with sizes tuned for each set (its table 20).
TIME_MOSAIC: Errors = {
    "ETTh1": ((0.369, 0.389), (0.416, 0.415), (0.454, 0.435), (0.461, 0.458)),
    "ETTh2": ((0.286, 0.332), (0.362, 0.380), (0.409, 0.416), (0.396, 0.422)),
    "ETTm1": ((0.308, 0.338), (0.364, 0.368), (0.394, 0.390), (0.460, 0.428)),
    "ETTm2": ((0.170, 0.248), (0.236, 0.291), (0.295, 0.331), (0.392, 0.386)),
    "Weather": ((0.165, 0.198), (0.215, 0.243), (0.272, 0.286), (0.353, 0.340)),
    "Exchange": ((0.082, 0.200), (0.169, 0.294), (0.328, 0.414), (0.812, 0.680)),
}
PAPERS = {"gateformer": GATEFORMER, "time-mosaic": TIME_MOSAIC}


def published(model: str, name: str, horizon: int) -> dict[str, float] | None:
    if name not in PAPERS[model]:
        return None
    return dict(zip(("mse", "mae"), PAPERS[model][name][HORIZONS.index(horizon)], strict=True))
