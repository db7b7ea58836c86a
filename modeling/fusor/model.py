"""The fusor with its members: one checkpoint that forecasts like any other."""

import warnings
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from modeling.backbones import build_described
from modeling.base import DECILES, Forecast, ForecastModel, TrainingOutput
from modeling.fusor.configuration import FusorConfig
from modeling.fusor.features import pooled, variate_features
from modeling.fusor.gate import FusorGate, blend
from modeling.fusor.members import NETWORKS, Attempt, NetworkMember, Predict, attempt
from modeling.layers.scaling import scale_windows

_WHY_ABSENT = {
    "saved": "saved forecasts do not cover new windows",
    "built-in": "it runs only through timeloom's Forecaster",
}


class FusorModel(ForecastModel):
    """The members that are networks live in its weights. Others are given to `attach` after loading."""

    config_class = FusorConfig

    def __init__(self, config: FusorConfig) -> None:
        super().__init__(config)
        self.gate = FusorGate(len(config.member_names), config.huber_delta)
        self.networks = nn.ModuleList(
            build_described(config.members[name]["config"], *NETWORKS.values())
            for name in config.names_of("network")
        )
        self.attached: dict[str, Predict | None] = {}
        self.post_init()

    @property
    def mixes_variates(self) -> bool:
        return True  # A window's weights depend on all of its variates.

    @property
    def reads_phases(self) -> bool:
        return any(getattr(network, "reads_phases", False) for network in self.networks)

    @property
    def reads_periods(self) -> bool:
        return any(
            getattr(member, "reads_periods", False) for member in (*self.networks, *self.attached.values())
        )

    def attach(self, members: Mapping[str, Predict | None]) -> None:
        """Supply members by name, or replace them. With None, the fusor goes without that member."""
        if unknown := [name for name in members if name not in self.config.members]:
            raise ValueError(
                f"the fusor has no member called {', '.join(unknown)}. "
                f"Its members are {', '.join(self.config.member_names)}."
            )
        self.attached.update(members)

    def require_members(self) -> None:
        """Where there are networks to forecast with, a member that only timeloom has can be dropped."""
        outside = self.config.names_of("object", *([] if self.networks else ["built-in"]))
        if missing := [name for name in outside if name not in self.attached]:
            raise ValueError(
                f"the checkpoint cannot hold the members {', '.join(missing)}. Supply them by name, with "
                "fuse.load_fused(folder, members) or, without timeloom, model.attach(members)."
            )

    def member_weights(self, past_values: Tensor) -> Tensor:
        """(batch, variates, members), in the order of `config.member_names`, if no member fails."""
        everyone = torch.ones_like(self.gate.bias, dtype=torch.bool)
        return self.gate.weigh(self._features(past_values), everyone[None])

    def forward(self, past_values: Tensor, future_values: Tensor, **inputs: Tensor) -> TrainingOutput:
        """The Huber loss in each window's own deviations. Gradients reach the gate alone."""
        with torch.no_grad():
            attempts = self._run_members(past_values, future_values.shape[-1], inputs)
        window = scale_windows(past_values[..., -self.config.context_length :])
        unit = window.deviation.where(window.deviation > 0, 1)
        forecasts = torch.stack([(each.point - window.mean) / unit for each in attempts], 1)
        targets = ((future_values - window.mean) / unit).where(window.deviation > 0, torch.nan)
        return self.gate(self._features(past_values), forecasts.float(), targets.float())

    def forecast(self, past_values: Tensor, prediction_length: int, **inputs: Tensor) -> Forecast:
        """Quantiles lie around the fused point, at the blended distances of the members that give any."""
        self._check_request(past_values, prediction_length)
        attempts = self._run_members(past_values, prediction_length, inputs)
        features = self._features(past_values)
        points = torch.stack([each.point for each in attempts], 1)
        available = ~points[:, :, 0, 0].isnan()
        weights = self.gate.weigh(features, available).double()
        # Normalised again in float64, or a level of 1e9 would be off by a hundred.
        point = blend(weights / weights.sum(-1, keepdim=True).clamp(min=1e-30), points)
        present = past_values[..., -self.config.context_length :].isfinite().any(-1, keepdim=True)
        point = point.where(present & available.any(-1)[:, None, None], torch.nan)
        dtype = torch.promote_types(past_values.dtype, torch.float32)
        if not self.config.quantile_levels:
            return Forecast(point=point.to(dtype))

        has_offsets = available.new_tensor([each.offsets is not None for each in attempts])
        quantiles = point[..., None].expand(-1, -1, -1, len(DECILES))
        weights = self.gate.weigh(features, available & has_offsets)
        for weight, each in zip(weights.unbind(-1), attempts, strict=True):
            if each.offsets is not None:
                quantiles = quantiles + weight[..., None, None] * each.offsets.nan_to_num(0, 0, 0)
        return Forecast(point=point.to(dtype), quantiles=quantiles.to(dtype))

    def _features(self, past_values: Tensor) -> Tensor:
        """Of a window that is cut or padded to the context, as those that the gate learned on were."""
        shortfall = self.config.context_length - past_values.shape[-1]
        window = nn.functional.pad(past_values, (shortfall, 0), value=torch.nan)
        features = variate_features(window, unit_free=True)
        return features if self.config.each_variate else pooled(features)

    def _run_members(self, past_values: Tensor, horizon: int, inputs: dict[str, Tensor]) -> list[Attempt]:
        self.require_members()
        config, past = self.config, past_values[..., -self.config.context_length :].double()
        members: dict[str, Predict | None] = {
            name: NetworkMember(network, config.members[name].get("context_length", config.context_length))
            for name, network in zip(config.names_of("network"), self.networks, strict=True)
        }
        members |= self.attached
        nothing, attempts = past.new_full((*past.shape[:2], horizon), torch.nan), []
        for name in config.member_names:
            predict = members.get(name)
            result = attempt(predict, past, horizon, **inputs) if predict else Attempt(nothing, None)
            attempts.append(result)
            if name not in members:
                _warn_of_dropping(name, _WHY_ABSENT[config.members[name]["kind"]])
            elif predict and result.point[:, 0, 0].isnan().any():
                _warn_of_dropping(name, result.fault or "it returned NaN")
        return attempts

    def _init_weights(self, module: nn.Module) -> None:
        """The gate starts as it was built, and each network sets its own weights."""


def _warn_of_dropping(name: str, reason: str) -> None:
    message = f'The member "{name}" is dropped where it gave no forecast ({reason}). Others share its weight.'
    warnings.warn(message, stacklevel=4)
