"""A checkpoint that holds several models, and TimeFuse's gate over them. docs/fusion.md describes both."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from modeling.backbones import build_described
from modeling.base import DECILES, Forecast, ForecastConfig, ForecastModel, TrainingOutput
from modeling.fusor.features import FEATURE_NAMES, pooled, variate_features
from modeling.fusor.members import NETWORKS, MemberForecast, NetworkMember, Predict, run_member
from modeling.layers.scaling import scale_windows

FEATURE_LIMIT = 3.0  # In deviations. Data unlike any that it has seen must not drive a weight to 1.
KINDS = ("network", "built-in", "object", "saved")
_WHY_ABSENT = {
    "saved": "saved forecasts do not cover new windows",
    "built-in": "it runs only through timeloom's Forecaster",
}


class EnsembleConfig(ForecastConfig):
    """`members` maps each of `member_names` to its `kind`, and a network also to its `config`.

    `variates` names the rows of `past_values` if a member is tied to its file's columns, and is else empty.
    """

    def __init__(
        self,
        member_names: Sequence[str] = (),
        members: Mapping[str, Mapping[str, Any]] | None = None,
        variates: Sequence[str] = (),
        **kwargs: Any,
    ) -> None:
        self.member_names, self.variates = list(member_names), list(variates)
        self.members = {name: dict(entry) for name, entry in (members or {}).items()}
        super().__init__(**kwargs)
        if sorted(self.member_names) != sorted(self.members):
            raise ValueError(f"member_names {self.member_names} do not match members {list(self.members)}.")
        for name, entry in self.members.items():
            if entry.get("kind") not in KINDS:
                raise ValueError(f'the kind of the member "{name}" must be one of {", ".join(KINDS)}.')

    def names_of(self, *kinds: str) -> list[str]:
        return [name for name in self.member_names if self.members[name]["kind"] in kinds]


class EnsembleModel(ForecastModel):
    """The members that are networks live in its weights. Others are given to `attach` after loading."""

    def __init__(self, config: EnsembleConfig) -> None:
        super().__init__(config)
        self.networks = nn.ModuleList(
            build_described(config.members[name]["config"], *NETWORKS.values(), FusorModel)
            for name in config.names_of("network")
        )
        self.attached: dict[str, Predict | None] = {}

    @property
    def mixes_variates(self) -> bool:
        return True  # The weights, or a member, may depend on all of a window's variates.

    @property
    def reads_phases(self) -> bool:
        return any(network.reads_phases for network in self.networks)

    @property
    def reads_periods(self) -> bool:
        members = (*self.networks, *self.attached.values())
        return any(getattr(member, "reads_periods", False) for member in members)

    @property
    def takes_effects(self) -> bool:
        """A blend of naive baselines stays plain, as they do."""
        naive = [each for each in self.networks if not getattr(each, "takes_effects", True)]
        return len(naive) < len(self.config.members)

    def attach(self, members: Mapping[str, Predict | None]) -> None:
        """Supply members that the checkpoint does not hold, or replace some.

        Args:
            members: By name, a function from `past_values` (batch, variates, time) and a prediction length
                to a `Forecast` whose quantiles, if any, are the deciles. With None, it goes without that one.

        Example:
            >>> model.attach({"mine": my_network.forecast, "theta": None})
        """
        if unknown := [name for name in members if name not in self.config.members]:
            raise ValueError(
                f"the fusor has no member called {', '.join(unknown)}. "
                f"Its members are {', '.join(self.config.member_names)}."
            )
        self.attached.update(members)

    def _members(self) -> dict[str, Predict | None]:
        """Where there are networks to forecast with, a member that only timeloom has can be dropped."""
        config = self.config
        outside = config.names_of("object", *([] if self.networks else ["built-in"]))
        if missing := [name for name in outside if name not in self.attached]:
            raise ValueError(
                f"the checkpoint cannot hold the members {', '.join(missing)}. Supply them by name, with "
                "fuse.load_fused(folder, members) or, without timeloom, model.attach(members)."
            )
        held = {
            name: NetworkMember(network, config.members[name].get("context_length", config.context_length))
            for name, network in zip(config.names_of("network"), self.networks, strict=True)
        }
        return held | self.attached

    def _run_members(self, past_values: Tensor, horizon: int, inputs: dict[str, Any]) -> list[MemberForecast]:
        if inputs.get("covariates") is not None:
            raise ValueError("a fusor takes covariates only through timeloom's Forecaster.")
        members, past = self._members(), past_values[..., -self.config.context_length :].double()
        nothing, results = MemberForecast(past.new_full((*past.shape[:2], horizon), torch.nan), None), []
        for name in self.config.member_names:
            predict = members.get(name)
            results.append(result := run_member(predict, past, horizon, **inputs) if predict else nothing)
            if name not in members:
                _warn_of_dropping(name, _WHY_ABSENT[self.config.members[name]["kind"]])
            elif predict and result.point[:, 0, 0].isnan().any():
                _warn_of_dropping(name, result.fault or "it returned NaN")
        return results

    def _init_weights(self, module: nn.Module) -> None:
        """A gate starts as it was built, and each network sets its own weights."""


class WindowGate(nn.Module):
    """One linear layer and a softmax, from a window's meta-features to its members' weights.

    It starts as the plain mean. A feature whose `gain` is 0 is ignored.
    """

    center: Tensor
    gain: Tensor

    def __init__(self, members: int, huber_delta: float = 1.0, penalty: float = 0.0) -> None:
        super().__init__()
        self.huber_delta, self.penalty = huber_delta, penalty
        self.weight = nn.Parameter(torch.zeros(members, len(FEATURE_NAMES)))
        self.bias = nn.Parameter(torch.zeros(members))
        self.register_buffer("center", torch.zeros(len(FEATURE_NAMES)))
        self.register_buffer("gain", torch.ones(len(FEATURE_NAMES)))

    def standardize(self, features: Tensor) -> Tensor:
        return ((compress(features) - self.center) * self.gain).clamp(-FEATURE_LIMIT, FEATURE_LIMIT)

    def weigh(self, features: Tensor, available: Tensor) -> Tensor:
        """From (batch, variates, features) to (batch, variates, members).

        The weights add up to 1 over the `available` (batch, members), or to 0 if none is.
        """
        logits = functional.linear(self.standardize(features).to(self.weight.dtype), self.weight, self.bias)
        return logits.float().masked_fill(~available[:, None], -1e30).softmax(-1) * available[:, None]

    def forward(
        self, features: Tensor, forecasts: Tensor, targets: Tensor, importance: Tensor | float = 1.0
    ) -> TrainingOutput:
        """The Huber loss of blending `forecasts` (batch, members, variates, horizon), NaN where dropped."""
        available = ~forecasts[:, :, 0, 0].isnan()
        fused = blend(self.weigh(features, available), forecasts)
        scored = targets.isfinite() & available.any(-1)[:, None, None]
        errors = functional.huber_loss(fused, targets.nan_to_num(), reduction="none", delta=self.huber_delta)
        losses = (errors * scored).sum((1, 2)) / scored.sum((1, 2)).clamp(min=1)
        return TrainingOutput((importance * losses).mean() + self.penalty * self.weight.square().sum())

    def finish_step(self, sum_over_ranks: Callable[[Tensor], Tensor]) -> dict[str, float]:
        return {}


class FusorConfig(EnsembleConfig):
    """Without `each_variate`, all the variates of a window get the same weights."""

    model_type = "fusor"

    def __init__(self, huber_delta: float = 1.0, each_variate: bool = True, **kwargs: Any) -> None:
        self.huber_delta, self.each_variate = huber_delta, each_variate
        super().__init__(**kwargs)


class FusorModel(EnsembleModel):
    """TimeFuse: the members' forecasts, weighted by what each window looks like."""

    config_class = FusorConfig

    def __init__(self, config: FusorConfig) -> None:
        super().__init__(config)
        self.gate = WindowGate(len(config.member_names), config.huber_delta)
        self.post_init()

    def member_weights(self, past_values: Tensor) -> Tensor:
        """The gate's weights if no member fails.

        Args:
            past_values: (batch, variates, time).

        Returns:
            (batch, variates, members), in the order of `config.member_names`.

        Example:
            >>> dict(zip(model.config.member_names, model.member_weights(past)[0, 0].tolist()))
        """
        everyone = torch.ones_like(self.gate.bias, dtype=torch.bool)
        return self.gate.weigh(self._features(past_values), everyone[None])

    def forward(self, past_values: Tensor, future_values: Tensor, **inputs: Tensor) -> TrainingOutput:
        """The Huber loss in each window's own deviations. Gradients reach the gate alone."""
        with torch.no_grad():
            results = self._run_members(past_values, future_values.shape[-1], inputs)
        window = scale_windows(past_values[..., -self.config.context_length :])
        unit = window.deviation.where(window.deviation > 0, 1)
        forecasts = torch.stack([(each.point - window.mean) / unit for each in results], 1)
        targets = ((future_values - window.mean) / unit).where(window.deviation > 0, torch.nan)
        return self.gate(self._features(past_values), forecasts.float(), targets.float())

    def forecast(self, past_values: Tensor, prediction_length: int, **inputs: Tensor) -> Forecast:
        """Quantiles lie around the fused point, at the blended distances of the members that give any."""
        self._check_request(past_values, prediction_length)
        results = self._run_members(past_values, prediction_length, inputs)
        features = self._features(past_values)
        points = torch.stack([each.point for each in results], 1)
        available = ~points[:, :, 0, 0].isnan()
        weights = self.gate.weigh(features, available).double()
        # Normalised again in float64, or a level of 1e9 would be off by a hundred.
        point = blend(weights / weights.sum(-1, keepdim=True).clamp(min=1e-30), points)
        present = past_values[..., -self.config.context_length :].isfinite().any(-1, keepdim=True)
        point = point.where(present & available.any(-1)[:, None, None], torch.nan)
        dtype = torch.promote_types(past_values.dtype, torch.float32)
        if not self.config.quantile_levels:
            return Forecast(point=point.to(dtype))

        has_offsets = available.new_tensor([each.offsets is not None for each in results])
        quantiles = point[..., None].expand(-1, -1, -1, len(DECILES))
        weights = self.gate.weigh(features, available & has_offsets)
        for weight, each in zip(weights.unbind(-1), results, strict=True):
            if each.offsets is not None:
                quantiles = quantiles + weight[..., None, None] * each.offsets.nan_to_num(0, 0, 0)
        return Forecast(point=point.to(dtype), quantiles=quantiles.to(dtype))

    def _features(self, past_values: Tensor) -> Tensor:
        """Of a window that is cut or padded to the context, as those that the gate learned on were."""
        shortfall = self.config.context_length - past_values.shape[-1]
        window = functional.pad(past_values, (shortfall, 0), value=torch.nan)
        features = variate_features(window, unit_free=True)
        return features if self.config.each_variate else pooled(features)


def compress(features: Tensor) -> Tensor:
    """Linear near zero and logarithmic beyond, since rates of change and kurtosis have long tails."""
    return features.float().asinh()


def blend(weights: Tensor, forecasts: Tensor) -> Tensor:
    """Sum `forecasts` (batch, members, variates, time) by `weights` (batch, variates, members). NaN is 0."""
    return (weights.mT[..., None] * forecasts.nan_to_num()).sum(1)


def _warn_of_dropping(name: str, reason: str) -> None:
    message = f'The member "{name}" is dropped where it gave no forecast ({reason}). Others share its weight.'
    warnings.warn(message, stacklevel=4)
