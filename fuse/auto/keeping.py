"""Write the winner as a checkpoint, whatever kind of model it is."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np

from fuse.auto.plan import Plan
from fuse.checkpoint import assemble
from fuse.gated.saving import write_gated
from fuse.gated.sources import as_source
from fuse.members import make_member
from fuse.tasks import Task
from modeling.fusor.gate import FusorGate
from timeloom import Forecaster
from timeloom.forecasters.checkpoint import Checkpoint
from timeloom.forecasters.exported.bundled import Bundled
from timeloom.forecasters.folders import BUNDLED
from timeloom.forecasters.gated.features import feature_names
from timeloom.forecasters.gated.gate import LOGIT_LIMIT, Gate, shapes
from timeloom.forecasters.gated.method import Gated, Source
from timeloom.forecasters.gated.model import GatedModel
from timeloom.forecasters.linear import Linear
from timeloom.forecasters.naive import Naive, SeasonalNaive
from timeloom.forecasters.statistical import Statistical
from timeloom.training.checkpoint import check_output, write_checkpoint


def storable(name: str, forecaster: Forecaster, plan: Plan, source: Source | None) -> Forecaster:
    """One that forecasts as the checkpoint will. A baseline or an outside model becomes a fusor of itself."""
    if isinstance(forecaster.method, Checkpoint | Bundled | Gated):
        return forecaster
    if isinstance(forecaster.method, Linear | Naive | SeasonalNaive | Statistical):
        member = make_member(name, forecaster, [Task(plan.sample, plan.split, plan.context, plan.horizon)])
        return Forecaster(assemble(FusorGate(1), [member], plan.context), name=name)
    gates = [_giving_all_to(()), _giving_all_to((name,))]
    return Forecaster(Gated(as_source(BUNDLED), gates, {name: source or as_source(forecaster)}), name=name)


def write_winner(forecaster: Forecaster, name: str, folder: Path) -> Any:
    """Returns it as a model. An earlier winner may be of another kind, so its folder is replaced whole."""
    check_output(folder)
    method: Any = forecaster.method
    new, old = (folder.with_name(f".{folder.name}-{age}") for age in ("new", "old"))
    for leftover in (new, old):
        shutil.rmtree(leftover, ignore_errors=True)
    if isinstance(method, Gated):
        write_gated(method, new, "Chosen by `timeloom auto`.", {"chosen_by_auto": name})
    else:
        write_checkpoint(method.model, new, metrics={"chosen_by_auto": name})
    if folder.exists():
        folder.rename(old)
    new.rename(folder)
    shutil.rmtree(old, ignore_errors=True)
    return GatedModel(method, folder) if isinstance(method, Gated) else method.model


def _giving_all_to(members: tuple[str, ...]) -> Gate:
    count = len(members) + 1
    weights = {
        name: np.zeros(shape, "f4") for name, shape in shapes(count, len(feature_names(count)), 0).items()
    }
    weights["bias"][:count] = LOGIT_LIMIT * np.array([-1, *[1] * len(members)])
    return Gate(members, weights)
