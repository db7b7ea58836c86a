"""Put a gate and its members in one checkpoint, and load one with the members that it could not hold."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fuse.gated.sources import is_gated, load_gated_fusor
from fuse.members import Member, as_member
from modeling.base import DECILES
from modeling.fusor.configuration import FusorConfig
from modeling.fusor.gate import FusorGate
from modeling.fusor.model import FusorModel
from timeloom.errors import TimeloomError
from timeloom.files import write_text
from timeloom.forecasters import Forecaster
from timeloom.forecasters.forecaster import as_forecaster
from timeloom.forecasters.fused import attach_built_ins
from timeloom.forecasters.networks import load_checkpoint
from timeloom.training.checkpoint import write_checkpoint

_NEEDS = {
    "network": "nothing: it is in these weights",
    "built-in": "timeloom, or it is dropped with a warning",
    "object": "to be supplied: `fuse.load_fused(folder, {name: model})`",
    "saved": "to be supplied in the same way, or it is dropped with a warning",
}


def load_fused(name_or_path: str | Path, members: Mapping[str, Any] | None = None) -> Forecaster:
    """A fused checkpoint, with `members` supplied or replaced by name. With None, it goes without one."""
    if is_gated(name_or_path):
        supplied = {
            name: None if each is None else as_forecaster(each).method
            for name, each in (members or {}).items()
        }
        return Forecaster(load_gated_fusor(name_or_path, supplied=supplied), name=str(name_or_path))
    model = load_fusor(name_or_path)
    given = {name: None if member is None else as_member(member) for name, member in (members or {}).items()}
    try:
        model.attach(given)
        model.require_members()
    except ValueError as error:
        raise TimeloomError(f"{name_or_path}: {error}") from None
    return Forecaster(model, name=str(name_or_path))


def load_fusor(name_or_path: str | Path) -> FusorModel:
    model = load_checkpoint(name_or_path)
    if not isinstance(model, FusorModel):
        raise TimeloomError(
            f"{name_or_path} is not a fused checkpoint. Give the --output of `timeloom fuse`."
        )
    return model


def assemble(
    gate: FusorGate, members: Sequence[Member], context: int, each_variate: bool = True
) -> FusorModel:
    columns = [member.entry.get("config", {}).get("variates", []) for member in members]
    config = FusorConfig(
        [member.name for member in members],
        {member.name: member.entry for member in members},
        gate.huber_delta,
        variates=max(columns, key=len),
        each_variate=each_variate,
        context_length=context,
        quantile_levels=DECILES if any(member.has_quantiles for member in members) else (),
    )
    model = FusorModel(config)
    model.gate.load_state_dict(gate.state_dict())
    networks = [member.network for member in members if member.network is not None]
    for copy, network in zip(model.networks, networks, strict=True):
        copy.load_state_dict(network.state_dict())
    attach_built_ins(model)
    model.attach({member.name: as_member(member.outsider) for member in members if member.outsider})
    return model.eval()


def write_fused(model: FusorModel, folder: Path, recipe: Any, metrics: Mapping[str, Any]) -> None:
    write_checkpoint(model, folder, recipe=recipe, metrics=metrics)
    config, card = model.config, folder / "README.md"
    rows = [f"| {name} | {_NEEDS[config.members[name]['kind']]} |\n" for name in config.member_names]
    table = "".join(["\n## Members\n\n| member | needs |\n| --- | --- |\n", *rows])
    write_text(card, card.read_text(encoding="utf-8") + table)
