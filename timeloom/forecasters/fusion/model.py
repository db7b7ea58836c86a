"""A per-step fusor as a checkpoint. This file and all that it imports are copied into the folder."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from modeling.base import Forecast
from modeling.fusor.members import earlier_inputs
from modeling.fusor.model import EnsembleConfig, EnsembleModel
from timeloom.forecasters.fusion.built_in import PLAIN, forecast_members
from timeloom.forecasters.fusion.features import LEAST_BACKTEST_PAST, recent_errors, with_errors
from timeloom.forecasters.fusion.gate import StepGate, apply_gates, keep_zeros


class StepFusorConfig(EnsembleConfig):
    """The first member is the base model. Each of `gates` holds a `StepGate.settings`."""

    model_type = "step_fusor"

    def __init__(self, gates: Sequence[Mapping[str, Any]] = (), patch_length: int = 1, **kwargs: Any) -> None:
        self.gates, self.patch_length = [dict(each) for each in gates], patch_length
        super().__init__(**kwargs)


class StepFusorModel(EnsembleModel):
    """It forecasts from a series' own values: effects and peers need `Forecaster`. It passes no gradients."""

    config_class = StepFusorConfig

    def __init__(self, config: StepFusorConfig) -> None:
        super().__init__(config)
        self.gates = nn.ModuleList(
            nn.ParameterDict({name: torch.zeros(each.shape) for name, each in gate.weights.items()})
            for gate in (StepGate.zeros(**settings) for settings in config.gates)
        )
        self.post_init()

    @torch.no_grad()
    def forecast(
        self, past_values: Tensor, prediction_length: int, season: int | None = None, **inputs: Tensor
    ) -> Forecast:
        """`season` is for the classical members. Without it, each series' is guessed from its values."""
        self._check_request(past_values, prediction_length)
        gates = [
            replace(StepGate.zeros(**own), weights=_as_arrays(weights))
            for own, weights in zip(self.config.gates, self.gates, strict=True)
        ]
        built_in, others, traits, scale = self._offer(past_values, prediction_length, season, inputs)
        if any(gate.reads_errors for gate in gates):
            errors = np.full((len(traits), built_in.shape[2] + others.shape[2]), np.nan)
            earlier, truth = past_values[..., :-prediction_length], past_values[..., -prediction_length:]
            if earlier.shape[-1] >= LEAST_BACKTEST_PAST:
                then = self._offer(
                    earlier, prediction_length, season, earlier_inputs(inputs, prediction_length)
                )
                errors = recent_errors(np.concatenate(then[:2], 2), _as_rows(truth))
            traits = with_errors(traits, errors)
        blended = keep_zeros(apply_gates(gates, built_in, others, traits, scale)[0], built_in[:, :, 0], scale)
        blended = np.maximum(blended, _floor(_as_rows(past_values))[..., 0])
        dtype = torch.promote_types(past_values.dtype, torch.float32)
        quantiles = torch.tensor(blended, dtype=dtype, device=past_values.device)
        quantiles = quantiles.unflatten(0, past_values.shape[:2])
        return Forecast(quantiles[..., 4], quantiles)

    def _offer(
        self, past_values: Tensor, horizon: int, season: int | None, inputs: dict[str, Tensor]
    ) -> tuple[np.ndarray, ...]:
        """The arrays that `apply_gates` takes, with a row for each series."""
        results, shape = self._run_members(past_values, horizon, inputs), past_values.shape[:2]
        offsets: list[Any] = [results[0].offsets if one.offsets is None else one.offsets for one in results]
        each = [one.point[..., None] + own for one, own in zip(results, offsets, strict=True)]
        deciles, past = np.sort(_as_rows(torch.stack(each, -2))), _as_rows(past_values)
        floor = _floor(past)
        periods = inputs.get("periods", torch.zeros(len(past_values), 4)).cpu().numpy().repeat(shape[1], 0)
        past = np.pad(past, ((0, 0), (-past.shape[-1] % self.config.patch_length, 0)), constant_values=np.nan)
        past, plain = past[:, -self.config.context_length :], deciles[:, :, 0]
        names = self.config.gates[0]["members"]
        built_in, traits, scale = forecast_members(names, self._ask, past, plain, periods, season)
        return np.maximum(built_in, floor), np.maximum(deciles[:, :, 1:], floor), traits, scale

    def _ask(self, past: np.ndarray, lengths: np.ndarray, periods: np.ndarray, horizon: int, _: int) -> Any:
        base: Any = self._members()[PLAIN]
        shown = torch.tensor(np.where(np.arange(past.shape[-1], 0, -1) <= lengths[:, None], past, np.nan))
        return np.sort(_as_rows(base(shown[:, None], horizon, periods=torch.tensor(periods)).quantiles))


def _floor(past: np.ndarray) -> np.ndarray:
    return np.where((past < 0).any(-1), -np.inf, 0)[:, None, None, None]


def _as_rows(values: Tensor) -> np.ndarray:
    return values.flatten(0, 1).cpu().double().numpy()


def _as_arrays(weights: Any) -> dict[str, np.ndarray]:
    return {name: each.detach().cpu().float().numpy() for name, each in weights.items()}
