"""Settle what a run starts from: the model, the columns' roles, and the sizes that suit the file."""

import logging
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from adapt.recipe import AdaptRecipe
from modeling.adapted.model import AdaptedModel
from modeling.base import ForecastModel
from modeling.foreign.model import FAMILIES, ForeignModel
from modeling.fusor.model import FusorModel
from timeloom.errors import TimeloomError
from timeloom.forecasters.columns import Columns, with_known
from timeloom.forecasters.folders import find_folder, read_config
from timeloom.forecasters.loading import load_chronos, load_model, load_timesfm
from timeloom.series import SeriesSet, Split

logger = logging.getLogger(__name__)

DEFAULT_CONTEXT = 512
MOST_CATEGORIES = 32
SERIES_IN_A_STEP = 512
SERIES_TO_VALIDATE_ON = 4096


def load_network(model: Any) -> ForecastModel:
    """From a name, a folder, one of timeloom's models, Chronos-Bolt or its pipeline, or TimesFM."""
    if isinstance(model, str | Path):
        folder = find_folder(model)
        settings = read_config(folder)
        if "chronos_config" in settings:
            model = load_chronos(folder, "cpu")
        else:
            model = load_timesfm(folder) if settings["model_type"] == "timesfm" else load_model(folder)
    if isinstance(model, FusorModel):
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
        f"a {type(model).__name__} cannot be adapted. Give a timeloom checkpoint, Chronos-Bolt, TimesFM or "
        "a subclass of modeling.ForecastModel."
    )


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
            f"--split {split} has no validation part, which is where adapting is judged. Try 0.8,0.2,0."
        )
    return split


def fit_sizes(
    settings: AdaptRecipe, given: Collection[str], series: SeriesSet, longest: int, processes: int
) -> AdaptRecipe:
    """Choose the context, and fewer windows at once for many variates, unless they are among `given`."""
    data, variates = settings.data, settings.data.sampled_variates(len(series.variates))
    if "data.context" not in given:
        length = int(np.median([item.length for item in series.items]))
        rows = len(split_of(settings).parts(length, series.name).train)
        data = replace(data, context=max(min(DEFAULT_CONTEXT, longest, (rows - data.horizon) // 2), 1))
        logger.info("The model will read %d steps of past. --context sets it.", data.context)
    elif data.context > longest:
        raise TimeloomError(
            f"--context is {data.context:,}, and the model reads at most {longest:,}. Lower it."
        )
    if "data.batch_size" not in given:
        fitting = 2 ** (max(SERIES_IN_A_STEP // variates, 2).bit_length() - 1)
        data = replace(data, batch_size=-(-min(data.batch_size, fitting) // processes) * processes)
    if "data.validation_windows" not in given:
        affordable = max(SERIES_TO_VALIDATE_ON // len(series.variates), 32)
        data = replace(data, validation_windows=min(data.validation_windows, affordable))
    return replace(settings, data=data)


def _commonest(series: SeriesSet, name: str, split: Split) -> tuple[str, ...]:
    row, labels = series.covariates.index(name), series.categories[name]
    counts = np.zeros(len(labels))
    for item in series.items:
        assert item.covariates is not None
        codes = item.covariates[row, : split.parts(item.length, series.name).train.stop]
        counts += np.bincount(codes[np.isfinite(codes)].astype(int), minlength=len(labels))
    return tuple(
        labels[code] for code in np.argsort(-counts, kind="stable")[:MOST_CATEGORIES] if counts[code]
    )
