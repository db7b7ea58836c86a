"""Hold the published TimesFM 2.5 and TTM-R2, as timeloom runs them, to their own packages' forecasts.

pip install --no-deps --target /tmp/packages timesfm granite-tsfm deprecated wrapt
PYTHONPATH=/tmp/packages python -m benchmarks.published_models

granite-tsfm asks for an older torch, hence the folder. Target: under 0.001 deviations of the past.
"""

import numpy as np
import torch

from benchmarks.measuring import markdown_table
from timeloom.forecasters import Forecaster

TIMESFM, TTM = "google/timesfm-2.5-200m-transformers", "ibm-granite/granite-timeseries-ttm-r2"
HORIZON = 140  # Past TimesFM's first block.


def timesfm_quantiles(pasts: np.ndarray) -> np.ndarray:
    import timesfm

    model = timesfm.TimesFM_2p5_200M_torch.from_pretrained(
        "google/timesfm-2.5-200m-pytorch", torch_compile=False
    )
    advised = {"normalize_inputs": True, "use_continuous_quantile_head": True, "force_flip_invariance": True}
    model.compile(
        timesfm.ForecastConfig(max_context=512, max_horizon=256, infer_is_positive=False, **advised)
    )
    return np.sort(model.forecast(HORIZON, list(pasts.copy()))[1][..., 1:])


@torch.no_grad()
def ttm_points(pasts: np.ndarray) -> np.ndarray:
    from tsfm_public.models.tinytimemixer import TinyTimeMixerForPrediction

    model = TinyTimeMixerForPrediction.from_pretrained(TTM).eval()
    return model(torch.tensor(pasts).float()[..., None]).prediction_outputs[..., 0].numpy()


def main() -> None:
    noise = np.random.default_rng(0).normal(size=(2, 512))
    whole = np.stack([50 + 9 * np.sin(np.arange(512) / 3.8) + noise[0], noise[1].cumsum()])
    gappy = whole.copy()
    gappy[0, 300:320] = gappy[1, :411] = np.nan
    points = Forecaster.from_pretrained(TTM).predict(whole[:, None], 96, bounds=None)[:, 0]
    gaps = {TTM: np.abs(points - ttm_points(whole)).max(1) / whole.std(1)}
    deciles = Forecaster.from_pretrained(TIMESFM).predict_quantiles(gappy[:, None], HORIZON, bounds=None)
    gaps[TIMESFM] = np.abs(deciles[:, 0] - timesfm_quantiles(gappy)).max((1, 2)) / np.nanstd(gappy, 1)
    rows = [[name, f"{each.max():.1e}"] for name, each in gaps.items()]
    print(markdown_table(["model", "largest difference, in deviations"], rows))


if __name__ == "__main__":
    main()
