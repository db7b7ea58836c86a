"""Settle what a run starts from: the model, the columns' roles, and the sizes that suit the file."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from adapt.recipe import AdaptRecipe
from modeling.adapted.model import AdaptedModel, reads_any_covariates
from modeling.base import ForecastModel
from modeling.foreign.model import FAMILIES, ForeignModel
from modeling.fusor.model import EnsembleModel
from modeling.time_tracker.model import TimeTrackerModel
from timeloom.errors import TimeloomError, note_logger
from timeloom.forecasters.columns import Columns, with_known
from timeloom.forecasters.loading import load_model
from timeloom.series import SeriesSet, Split
from timeloom.series.split import mean_and_deviation
from timeloom.training.windows import Timeline, WindowConfig

logger = note_logger(__name__)

DEFAULT_CONTEXT = 512
LEAST_STEP_HEAD_CONTEXT = 672  # That a window must have, if the file is long.
STEP_HEAD_COST = 3072  # In points of a step, for one series.
COVARIATES_FOR_A_TARGET = 3  # That cost as much, since they pass through neither its layers nor its head.
MOST_CATEGORIES = 32
POINTS_IN_A_STEP = 2**16
# Parameters. A larger model takes lower rates, and fewer points a step, or Chronos-2 would need 20 GB.
SMALL_MODEL = 4_000_000
MOST_SERIES_IN_A_STEP = 256
SERIES_TO_VALIDATE_ON = 1024


@dataclass(frozen=True)
class TrainingTask:
    """What a method may read as it builds the network to train."""

    settings: AdaptRecipe
    series: SeriesSet
    timeline: Timeline  # It says which rows are trained on.
    known_graph: np.ndarray | None


def load_network(model: Any) -> ForecastModel:
    """From a name, a folder, one of timeloom's models, Chronos or its pipeline, TimesFM or TTM."""
    if isinstance(model, str | Path):
        model = load_model(model)
    if isinstance(model, EnsembleModel):
        raise TimeloomError("--model is a fusion of several. Adapt its members, and fuse them afterwards.")
    if isinstance(model, AdaptedModel):
        if model.config.variates:
            raise TimeloomError(
                "--model is already tied to the columns of one file. Adapt the model that it came from."
            )
        return model.network
    if isinstance(model, ForecastModel):
        return model
    for inner in (model, getattr(model, "model", None)):
        if type(inner).__name__ in FAMILIES:
            return ForeignModel.around(inner)
    raise TimeloomError(
        f"a {type(model).__name__} cannot be adapted. Give a timeloom checkpoint, Chronos, TimesFM, TTM or "
        "a subclass of modeling.ForecastModel."
    )


def check_method(settings: AdaptRecipe, network: ForecastModel) -> None:
    settings.traits.call("check", network)
    if settings.loss == "own" and not settings.traits.surrogates and isinstance(network, ForeignModel):
        raise TimeloomError("timeloom does not have this model's own loss. Pass --set loss=forecast.")


def as_adapted(
    network: ForecastModel, series: SeriesSet, settings: AdaptRecipe, by_place: bool = False, **others: Any
) -> AdaptedModel:
    """`network` as an adapted model, tied to the file's columns if it knows any of them by its place."""
    is_named = network.reads_covariates and not reads_any_covariates(network)
    covariates = _describe_covariates(series, split_of(settings)) if is_named else []
    if isinstance(network, ForeignModel):
        network.config.categories = [len(entry.get("categories", ())) for entry in covariates]
    inputs = {"variates": series.variates if covariates or by_place else (), "covariates": covariates}
    return AdaptedModel.around(network, context_length=settings.reading(network), **inputs, **others)


def trains_in_groups(series: SeriesSet, settings: AdaptRecipe, network: ForecastModel) -> bool:
    """Whether a network that can do without its group is trained, and then forecasts, with it."""
    is_wanted = bool(series.known_covariates) or settings.traits.mixes_variates
    return is_wanted and reads_any_covariates(network)


def _describe_covariates(series: SeriesSet, split: Split) -> list[dict[str, Any]]:
    """As an adapted model's config lists them."""
    described = []
    for row, name in enumerate(series.covariates):
        entry: dict[str, Any] = {"name": name, "known": name in series.known_covariates}
        if name in series.categories:
            entry["categories"] = list(series.categories[name])
        else:
            mean, deviation = mean_and_deviation(_training_values(series, row, split)[None])
            entry |= {"mean": mean.item(), "scale": deviation.item()}
        described.append(entry)
    return described


def assign_roles(series: SeriesSet, settings: AdaptRecipe) -> SeriesSet:
    """Make the known columns covariates, and keep the categories that the training part has most of."""
    series = with_known(series, settings.regression.known)
    covariates = series.covariates if settings.regression.covariates else ()
    split = split_of(settings)
    categories = {name: _commonest(series, name, split) for name in covariates if name in series.categories}
    known = tuple(name for name in covariates if name in series.known_covariates)
    return Columns(series.variates, covariates, known, categories).arrange(series)


def split_of(settings: AdaptRecipe) -> Split:
    given = settings.data.split
    split = Split.parse(given[0] if isinstance(given, tuple) and len(given) == 1 else given)  # type: ignore[arg-type]
    if not split.validation:
        raise TimeloomError(
            f"--split {split} has no validation part, which is where adapting is judged. Try 0.85,0.15,0."
        )
    return split


def fit_sizes(
    settings: AdaptRecipe, given: Collection[str], series: SeriesSet, network: ForecastModel, processes: int
) -> AdaptRecipe:
    """Choose the context, the rates and how much a step holds, unless they are among `given`."""
    has_step_head = isinstance(network, TimeTrackerModel) and network.config.head == "steps"
    if settings.whole_past is None:
        settings = replace(settings, whole_past="data.context" not in given)
    data = _with_context(settings, given, series, network.config.context_length, has_step_head)
    shrink = min(SMALL_MODEL / max(network.num_parameters(), 1), 1) ** 0.5
    if shrink < 1 and "learning_rates" not in given and not settings.traits.surrogates:
        rates = tuple(float(f"{shrink * rate:.1g}") for rate in settings.learning_rates)
        settings = replace(settings, learning_rates=rates)
    if "data.batch_size" not in given:
        # A step head's cost lies in the tokens that it scores, and hardly grows with the past behind them.
        cost = min(2 * data.context, STEP_HEAD_COST) if has_step_head else data.context
        room = int(shrink * min(POINTS_IN_A_STEP // cost, MOST_SERIES_IN_A_STEP))
        mixes = network.mixes_variates and not reads_any_covariates(network)
        mixes |= settings.traits.mixes_variates
        # More windows teach more than more columns, but a target needs as many neighbours as in a forecast.
        in_groups = trains_in_groups(series, settings, network)
        neighbors = network.config.max_neighbors if has_step_head and in_groups else 0
        most = max(room // 4, 1 + neighbors)
        if not mixes and "data.max_variates" not in given and len(series.variates) > most:
            data = replace(data, max_variates=most)
        covariates = len(series.covariates) if network.reads_covariates and (mixes or in_groups) else 0
        covariates //= COVARIATES_FOR_A_TARGET if has_step_head else 1
        rows = data.sampled_variates(len(series.variates)) + covariates
        fitting = max(room // rows, 1 if rows > MOST_SERIES_IN_A_STEP // 2 else 2)
        data = replace(data, batch_size=-(-fitting // processes) * processes)
    if "data.validation_windows" not in given:
        passes: float = 1 + settings.traits.surrogates
        if settings.whole_past and not has_step_head:  # A forecast costs by the past that it reads.
            read = min(network.config.context_length, max(item.length for item in series.items))
            passes *= max(read / DEFAULT_CONTEXT, 1)
        affordable = max(int(SERIES_TO_VALIDATE_ON / (passes * len(series.variates))), 16)
        data = replace(data, validation_windows=min(data.validation_windows, affordable))
    return replace(settings, data=data)


def _with_context(
    settings: AdaptRecipe, given: Collection[str], series: SeriesSet, longest: int, has_step_head: bool
) -> WindowConfig:
    data = settings.data
    if "data.context" in given:
        if data.context > longest:
            raise TimeloomError(
                f"--context is {data.context:,}, and the model reads at most {longest:,}. Lower it."
            )
        return data
    parts = split_of(settings).parts(int(np.median([item.length for item in series.items])), series.name)
    half = max((len(parts.train) - data.horizon) // 2, 1)
    if has_step_head:
        # It finds its seasons in the past. On less than it will forecast from, it learns to do without them.
        least = data.min_context or min(-(-half // 3), LEAST_STEP_HEAD_CONTEXT)
        whole = max(parts.validation.stop - data.horizon, 1)
        data = replace(data, context=min(whole, longest), min_context=least)
    else:
        data = replace(data, context=min(DEFAULT_CONTEXT, longest, half))
    logger.info("The model will train on up to %d steps of past. --context sets it.", data.context)
    return data


def _commonest(series: SeriesSet, name: str, split: Split) -> tuple[str, ...]:
    codes, labels = _training_values(series, series.covariates.index(name), split), series.categories[name]
    counts = np.bincount(codes[np.isfinite(codes)].astype(int), minlength=len(labels))
    return tuple(
        labels[code] for code in np.argsort(-counts, kind="stable")[:MOST_CATEGORIES] if counts[code]
    )


def _training_values(series: SeriesSet, row: int, split: Split) -> np.ndarray:
    """Of one covariate, over all the items."""
    stops = [split.parts(item.length, series.name).train.stop for item in series.items]
    parts = zip(series.items, stops, strict=True)
    return np.concatenate([item.covariates_ahead(0)[row, :stop] for item, stop in parts])
