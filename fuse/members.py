"""From what a user names or hands over to the members of a fusion."""

import hashlib
import json
import logging
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from fuse.saved import SavedForecasts
from fuse.store import digest_files
from fuse.tasks import Task
from modeling.base import DECILES
from modeling.fusor.baselines import LinearConfig, LinearModel, SeasonalNaiveConfig, SeasonalNaiveModel
from modeling.fusor.members import NETWORKS, NetworkMember, Predict
from timeloom.errors import TimeloomError, TimeloomWarning, listed
from timeloom.forecasters import Forecaster
from timeloom.forecasters.checkpoint import Checkpoint
from timeloom.forecasters.exported.bundled import Bundled
from timeloom.forecasters.folders import BASELINES, BUNDLED_FOLDERS, find_folder
from timeloom.forecasters.forecaster import as_forecaster
from timeloom.forecasters.fused import MethodMember
from timeloom.forecasters.linear import Linear
from timeloom.forecasters.naive import Naive, SeasonalNaive
from timeloom.forecasters.statistical import Statistical

logger = logging.getLogger(__name__)

_INCIDENTAL_SETTINGS = ("auto_map", "architectures", "dtype", "transformers_version", "_name_or_path")


@dataclass(frozen=True)
class Member:
    name: str
    entry: dict[str, Any]  # What the fused checkpoint's config says of it.
    fingerprint: str | None  # Changes whenever its forecasts may. With None, they are never reused.
    source: Predict | SavedForecasts
    has_quantiles: bool = False
    network: Any = None  # The model, if the checkpoint can carry it.
    outsider: Forecaster | None = None  # The user's own object, which it cannot.


def name_members(models: Any) -> dict[str, Any]:
    """A mapping is kept. Otherwise a member goes by its name, its folder's or file's, or its class's."""
    if isinstance(models, Mapping):
        return {str(name): model for name, model in models.items()}
    models = models if isinstance(models, list | tuple) else [models]
    names = [_name_of(model) for model in models]
    require_distinct(names)
    return dict(zip(names, models, strict=True))


def named_by_flags(flags: Sequence[str]) -> dict[str, str]:
    """From each `--model [NAME=]M`."""
    pairs: list[tuple[str, str]] = []
    for flag in flags:
        name, equals, model = flag.partition("=")
        pairs += [(name, model)] if equals and not Path(flag).exists() else name_members(flag).items()
    require_distinct([name for name, _ in pairs])
    return dict(pairs)


def require_distinct(names: Sequence[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise TimeloomError(
            f"several members are called {', '.join(repeated)}. Name each, as in --model NAME=FOLDER."
        )


def make_member(name: str, model: Any, tasks: Sequence[Task]) -> Member:
    predict: Predict
    context, fingerprint = tasks[0].context, getattr(model, "fingerprint", None)
    if isinstance(model, str | Path) and model == "linear":
        model = fit_linear(tasks)
    elif isinstance(model, str | Path) and model not in (*BUNDLED_FOLDERS, *BASELINES):
        if Path(model).is_file():
            saved = SavedForecasts(Path(model), len(tasks))
            return Member(name, {"kind": "saved"}, saved.digest, saved)
        folder = find_folder(model)
        fingerprint = digest_files([*folder.glob("config.json"), *folder.glob("model*.safetensors")])
    forecaster = as_forecaster(model)
    method, limit = forecaster.method, min(forecaster.context_length or context, context)
    seasons = [forecaster.season] if forecaster.season else [task.series.season for task in tasks]

    if (network := as_network(method, limit, sorted(set(seasons)))) is not None:
        _require_columns(name, network.config, tasks)
        return _network_member(name, network, limit)
    if isinstance(method, Statistical):
        season = _commonest_season(name, seasons)
        entry = {"kind": "built-in", "model": method.name, "season": season, "context_length": limit}
        predict = MethodMember(method, season, limit, quantiles=False)
        return Member(name, entry, json.dumps([entry, version("statsforecast")]), predict, True)
    if fingerprint is None:
        logger.info('"%s" has no `fingerprint`, so its stored forecasts will not be reused.', name)
    identity = (
        None if fingerprint is None else json.dumps([type(model).__qualname__, str(fingerprint), limit])
    )
    predict = as_member(forecaster, quantiles=False)
    return Member(name, {"kind": "object"}, identity, predict, forecaster.has_quantiles, outsider=forecaster)


def fit_linear(tasks: Sequence[Task]) -> Forecaster:
    training = [values[task.counted] for task in tasks for values in task.training]
    return Forecaster(Linear.fit(training, max(task.horizon for task in tasks), tasks[0].context))


def as_member(model: Any, quantiles: bool = True) -> Predict:
    """For a fusor to call: a `Forecaster`, or whatever one can be made from."""
    model = as_forecaster(model)
    return MethodMember(model.method, model.season, model.context_length, quantiles)


def _name_of(model: Any) -> str:
    if isinstance(model, str | Path):
        path = Path(model)
        return path.stem if path.is_file() else path.resolve().name
    return _name_of(model.name) if isinstance(model, Forecaster) else Forecaster(model).name


def as_network(method: Any, context: int, seasons: list[int]) -> Any:
    """The method as a model that a checkpoint can carry, or None."""
    if isinstance(method, Checkpoint | Bundled) and method.model.config.model_type in NETWORKS:
        return method.model
    if isinstance(method, SeasonalNaive | Naive):
        seasons = [1] if isinstance(method, Naive) else seasons
        return SeasonalNaiveModel(
            SeasonalNaiveConfig(seasons, context_length=context, quantile_levels=DECILES)
        )
    if isinstance(method, Linear):
        steps, horizon = method.weights.shape
        linear = LinearModel(
            LinearConfig(context_length=steps, prediction_length=horizon, quantile_levels=DECILES)
        )
        linear.set_solution(torch.from_numpy(method.weights), torch.from_numpy(method.error_deciles))
        return linear
    return None


def _require_columns(name: str, config: Any, tasks: Sequence[Task]) -> None:
    """An adapted model may be tied to the columns of its file."""
    if getattr(config, "covariates", None):
        raise TimeloomError(
            f'"{name}" reads covariates, whose effects a fusion fits itself. Adapt it without them.'
        )
    for task in tasks:
        if (own := tuple(getattr(config, "variates", ()))) and own != task.series.variates:
            raise TimeloomError(
                f'"{name}" was adapted to the columns {listed(own)}, in that order, and '
                f"{task.series.name} has {listed(task.series.variates)}. Adapt it to this file."
            )


def _network_member(name: str, network: Any, context: int) -> Member:
    settings = json.loads(network.config.to_json_string())
    settings = {key: value for key, value in settings.items() if key not in _INCIDENTAL_SETTINGS}
    entry = {"kind": "network", "config": settings, "context_length": context}
    digest = network_digest(network, json.dumps(entry, sort_keys=True))
    has_quantiles = len(network.config.quantile_levels) > 1
    predict = NetworkMember(network.eval(), context)
    return Member(name, entry, digest, predict, has_quantiles, network)


def network_digest(network: Any, settings: str) -> str:
    digest = hashlib.sha256(settings.encode())
    for weights in network.state_dict().values():
        digest.update(weights.cpu().flatten().contiguous().view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _commonest_season(name: str, seasons: Sequence[int]) -> int:
    [(season, count)] = Counter(seasons).most_common(1)
    if count < len(seasons):
        message = f'The files have different seasons, and "{name}" takes {season} for all. Pass --season.'
        warnings.warn(message, TimeloomWarning, stacklevel=2)
    return season
