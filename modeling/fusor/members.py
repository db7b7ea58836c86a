"""Build the networks of a fused checkpoint, and run a member whose failure must harm no other."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from modeling.adapted.model import AdaptedModel
from modeling.backbones import PORTABLE
from modeling.base import DECILES, Forecast, with_inputs
from modeling.dual_weaver.model import DualWeaverModel
from modeling.fusor.baselines import LinearModel, SeasonalNaiveModel

# From `past_values` and a prediction length to a forecast whose quantiles, if any, are the deciles.
# It is also given `periods` and `phases` if it says that it reads them.
Predict = Callable[..., Forecast]

# Imported by name, since a checkpoint's code is found by following its imports.
NETWORKS: dict[str, Any] = {
    kind.config_class.model_type: kind
    for kind in (*PORTABLE, AdaptedModel, DualWeaverModel, LinearModel, SeasonalNaiveModel)
}


class MemberForecast(NamedTuple):
    """One member's forecasts. A dropped window's point is all NaN, and a variate with no past is 0."""

    point: Tensor  # (batch, variates, horizon)
    offsets: Tensor | None  # (batch, variates, horizon, deciles): each decile less the point
    fault: str = ""


@dataclass(frozen=True)
class NetworkMember:
    network: Any
    context_length: int
    reads_periods = reads_phases = True

    def __call__(self, past_values: Tensor, prediction_length: int, **inputs: Tensor) -> Forecast:
        """As in `Forecaster`, a past that ends in a gap is forecast from its last value, through the gap."""
        past, together = past_values[..., -self.context_length :], self.network.mixes_variates
        rows = past if together else past.flatten(0, 1)[:, None]
        gaps = rows.isfinite().any(1).flip(-1).int().argmax(-1)
        if not gaps.any() or isinstance(self.network, LinearModel | SeasonalNaiveModel):
            return self._forecast(past, prediction_length, inputs)
        inputs = {name: each.repeat_interleave(len(rows) // len(past), 0) for name, each in inputs.items()}
        parts = [
            self._over_gap(rows[gaps == gap], gap, prediction_length, _rows_of(inputs, gaps.cpu() == gap))
            for gap in gaps.unique().tolist()
        ]
        order, shape = gaps.argsort(stable=True).argsort().cpu(), (*past.shape[:2], prediction_length)
        point = torch.cat([each[0] for each in parts])[order].reshape(shape)
        if parts[0][1] is None:
            return Forecast(point)
        return Forecast(point, torch.cat([each[1] for each in parts])[order].reshape(*shape, -1))

    def _over_gap(self, past: Tensor, gap: int, steps: int, inputs: dict[str, Tensor]) -> tuple[Tensor, Any]:
        with suppress(ValueError):  # A model that was fitted for one horizon goes no further.
            rewound = functional.pad(past, (gap, -gap), value=torch.nan)
            longer = self._forecast(rewound, gap + steps, earlier_inputs(inputs, gap))
            return longer.point[:, :, gap:], None if longer.quantiles is None else longer.quantiles[
                :, :, gap:
            ]
        forecast = self._forecast(past, steps, inputs)
        return forecast.point, forecast.quantiles

    def _forecast(self, past: Tensor, horizon: int, inputs: dict[str, Tensor]) -> Forecast:
        device = next(self.network.parameters(), past).device
        inputs = {name: each.to(device) for name, each in with_inputs(self.network, **inputs).items()}
        forecast = self.network.forecast(past.to(device), horizon, **inputs)
        levels = self.network.config.quantile_levels
        if forecast.quantiles is None or len(levels) < 2:
            return Forecast(point=forecast.point)
        return Forecast(point=forecast.point, quantiles=_as_deciles(forecast.quantiles, levels))


def earlier_inputs(inputs: dict[str, Tensor], steps: int) -> dict[str, Tensor]:
    """A model's keywords for a forecast that starts so many `steps` sooner."""
    if not {"periods", "phases"} <= inputs.keys():
        return inputs
    return inputs | {"phases": (inputs["phases"] - steps / inputs["periods"]) % 1}


def run_member(predict: Predict, past: Tensor, horizon: int, **inputs: Tensor) -> MemberForecast:
    """Where the member raises, the batch is halved until the windows at fault stand alone."""
    shape = (*past.shape[:2], horizon)
    try:
        forecast = predict(past, horizon, **with_inputs(predict, **inputs))
        if forecast.point.shape != shape:
            raise ValueError(f"its forecast has shape {tuple(forecast.point.shape)}, not {shape}")
    except Exception as error:  # A member may be anybody's code.
        if len(past) == 1:
            return MemberForecast(past.new_full(shape, torch.nan), None, f"{type(error).__name__}: {error}")
        halves = [
            run_member(predict, past[half], horizon, **_rows_of(inputs, half))
            for half in (slice(len(past) // 2), slice(len(past) // 2, None))
        ]
        return _joined(halves)
    point = forecast.point.to(past)
    offsets = None if forecast.quantiles is None else forecast.quantiles.to(past) - point[..., None]
    return screen(past, point, offsets)


def screen(past: Tensor, point: Tensor, offsets: Tensor | None = None) -> MemberForecast:
    """Drop each window in which a variate that has a past gets anything but finite numbers."""
    present = past.isfinite().any(-1, keepdim=True)
    point = point.where(present, 0)
    checked = point.sum((1, 2))
    if offsets is not None:
        offsets = offsets.where(present[..., None], 0)
        checked = checked + offsets.sum((1, 2, 3))
    return MemberForecast(point.where(checked.isfinite()[:, None, None], torch.nan), offsets)


def _rows_of(inputs: dict[str, Tensor], rows: Any) -> dict[str, Tensor]:
    return {name: each[rows] for name, each in inputs.items()}


def _joined(parts: Sequence[MemberForecast]) -> MemberForecast:
    offsets = None
    if any(part.offsets is not None for part in parts):
        unknown = [part.point[..., None].expand(-1, -1, -1, len(DECILES)) for part in parts]
        offsets = torch.cat(
            [u if p.offsets is None else p.offsets for p, u in zip(parts, unknown, strict=True)]
        )
    points, _, faults = zip(*parts, strict=True)
    return MemberForecast(torch.cat(points), offsets, max(faults))


def _as_deciles(quantiles: Tensor, levels: Sequence[float]) -> Tensor:
    """Along straight lines against normal scores, as `Forecaster` does."""
    if tuple(levels) == DECILES:
        return quantiles
    have, want = (torch.special.ndtri(quantiles.new_tensor(each)) for each in (levels, DECILES))
    lower = (torch.searchsorted(have, want) - 1).clamp(0, len(have) - 2)
    return quantiles[..., lower].lerp(quantiles[..., lower + 1], (want - have[lower]) / have.diff()[lower])
