"""Put members and a gate into one model that can be saved, and take them out again."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from modeling.backbones import describe
from modeling.base import DECILES, Forecast
from modeling.fusor.members import NETWORKS
from timeloom.errors import collect_warnings
from timeloom.forecasters.checkpoint import Checkpoint
from timeloom.forecasters.fusion.members import COPIES, Member, digest, model_files
from timeloom.forecasters.fusion.method import StepFusor
from timeloom.forecasters.fusion.model import StepFusorModel
from timeloom.forecasters.method import Request
from timeloom.forecasters.running import NoForecastWarning, run_method
from timeloom.series.panel import Panel


@dataclass(frozen=True)
class MethodMember:
    """A member that runs through timeloom, as a fusor in torch calls it."""

    member: Any
    quantiles: bool = True
    reads_periods = True

    def __call__(
        self, past_values: Tensor, prediction_length: int, periods: Tensor | None = None
    ) -> Forecast:
        method, panel = self.member.method, Panel.of(past_values.detach().cpu().double().numpy())
        if periods is not None:
            panel = replace(panel, periods=periods.cpu().numpy())
        levels = DECILES if self.quantiles and method.has_quantiles else ()
        request = Request(prediction_length, levels, self.member.season)
        with collect_warnings(NoForecastWarning):  # The fusor says it.
            point, deciles = run_method(method, panel, request, self.member.context_length)
        return Forecast(torch.from_numpy(point), torch.from_numpy(deciles) if levels else None)


def network_of(member: Member) -> Any:
    """The member as a network that a fused checkpoint can hold in its weights, or None."""
    model: Any = getattr(member.method, "model", None)
    kind = getattr(getattr(model, "config", None), "model_type", None)
    is_closed_fusor = kind == "fusor" and len(model.networks) == len(model.config.members)
    is_users = hasattr(getattr(model, "config", None), "model_class")
    return model if kind in NETWORKS or is_closed_fusor or is_users else None


def assemble(
    kind: Any,
    members: Mapping[str, Member],
    weights: Mapping[str, Tensor],
    by_name: bool = False,
    **settings: Any,
) -> Any:
    """An `EnsembleModel` with its gate's `weights`. With `by_name` it holds no network that has a name."""
    networks = {name: None if by_name and each.source else network_of(each) for name, each in members.items()}
    entries = {name: _entry(members[name], networks[name], place) for place, name in enumerate(members)}
    variates = max((entry.get("config", {}).get("variates", []) for entry in entries.values()), key=len)
    has_quantiles = any(each.method and each.method.has_quantiles for each in members.values())
    settings |= {"variates": variates, "quantile_levels": DECILES if has_quantiles else ()}
    model = kind(kind.config_class(member_names=list(members), members=entries, **settings))
    model.load_state_dict(weights, strict=False)
    for copy, name in zip(model.networks, model.config.names_of("network"), strict=True):
        copy.load_state_dict(network_of(members[name]).state_dict())
    outside = {name: members[name] for name in model.config.names_of("built-in", "object")}
    return with_members(model.eval(), outside).model


def as_model(fusor: StepFusor, by_name: bool = False) -> StepFusorModel:
    weights = {
        f"gates.{place}.{name}": torch.tensor(values)
        for place, gate in enumerate(fusor.gates)
        for name, values in gate.weights.items()
    }
    lengths = {"context_length": fusor.context_length or 1, "patch_length": fusor.patch_length}
    gates = [gate.settings for gate in fusor.gates]
    model = assemble(StepFusorModel, fusor.members, weights, by_name, gates=gates, **lengths)
    model.step_fusor = fusor  # `Forecaster` runs this, since it can read covariates and peers.
    return model


def with_members(model: Any, members: Mapping[str, Member]) -> Checkpoint:
    model.attach({name: each.method and MethodMember(each) for name, each in members.items()})
    return Checkpoint(model)


def held_members(model: Any) -> dict[str, Member]:
    return {
        name: Member(Checkpoint(network), context_length=model.config.members[name].get("context_length"))
        for name, network in zip(model.config.names_of("network"), model.networks, strict=True)
    }


def _entry(member: Member, network: Any, place: int) -> dict[str, Any]:
    """What the config says of a member. It names no path outside the checkpoint."""
    entry: dict[str, Any] = {"kind": "saved" if member.table else "object"}
    if network is not None:
        entry = {"kind": "network", "config": describe(network)}
    elif member.source or member.folder:
        entry = {"kind": "built-in", "model": member.source or f"{COPIES}/{place}"}
        if member.source and member.folder and member.folder.parent.name == "snapshots":
            entry["revision"] = member.folder.name
    if member.folder and (network is not None or not member.source):
        entry["sha256"] = digest(*model_files(member.folder))
    return entry | {key: value for key in ("season", "context_length") if (value := getattr(member, key))}
