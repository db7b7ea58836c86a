"""A forecaster as a GluonTS predictor."""

import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from gluonts.dataset.util import forecast_start
from gluonts.itertools import batcher
from gluonts.model import Predictor, QuantileForecast
from gluonts.time_feature import get_seasonality

from timeloom.errors import TimeloomError, listed, warn
from timeloom.files import write_text
from timeloom.forecasters import Forecaster
from timeloom.forecasters.contexts import as_items
from timeloom.forecasters.quantiles import check_levels
from timeloom.integrations.items import forecast_all, place
from timeloom.recipes import dump_recipe, read_recipe
from timeloom.series import Series, SeriesSet
from timeloom.series.grid.calendars import Grid

_SETTINGS, _MODEL = "timeloom.yaml", "model"
_ENTRIES_AT_ONCE = 1024
_FIELDS = ("feat_dynamic_real", "feat_dynamic_cat", "past_feat_dynamic_real", "past_feat_dynamic_cat")


class GluonTSPredictor(Predictor):
    """Yields a `QuantileForecast` for each entry, whose "mean" is the point forecast."""

    def __init__(
        self, forecaster: Forecaster, prediction_length: int, levels: Sequence[float], **options: Any
    ) -> None:
        super().__init__(prediction_length)
        self.forecaster, self.levels, self.options = forecaster, check_levels(levels), options

    def predict(self, dataset: Iterable[dict[str, Any]], **kwargs: Any) -> Iterator[QuantileForecast]:
        keys, horizon = ["mean", *map(str, self.levels)], self.prediction_length
        for entries in batcher(dataset, _ENTRIES_AT_ONCE):
            if static := [field for field in entries[0] if "feat_static" in field]:
                warn(f"Static features have no effect on a forecast, so it ignores {listed(static)}.")
            series = _as_series(entries)
            point, quantiles = forecast_all(self.forecaster, series, horizon, self.levels, **self.options)
            for entry, values in zip(entries, np.concatenate([point[..., None], quantiles], -1), strict=True):
                # GluonTS wants (keys, time), and a last axis of variates only where the target has one.
                arrays = values.T if np.ndim(entry["target"]) == 2 else values[0].T
                yield QuantileForecast(arrays, forecast_start(entry), keys, item_id=entry.get("item_id"))

    def serialize(self, path: Path) -> None:
        """Save a network as a checkpoint in `path`, and any other model by name. Nothing is pickled."""
        forecaster, path = self.forecaster, Path(path)
        options = {name: _absolute(value) for name, value in self.options.items()}
        settings = {"prediction_length": self.prediction_length, "levels": self.levels}
        settings |= {"name": forecaster.name, "context_length": forecaster._offered}
        settings |= {"season": forecaster.season, "options": options}
        if not isinstance(options.get("holidays"), str | None):
            raise TimeloomError("To serialize a predictor, give its holidays as a code or a file.")
        settings = json.loads(json.dumps(settings, default=lambda array: array.tolist()))
        if hasattr(network := getattr(forecaster.method, "model", None), "forecast_rolling"):
            from timeloom.training.checkpoint import write_checkpoint

            write_checkpoint(network, path / _MODEL)
        elif _is_named(forecaster):
            settings["model"] = _absolute(forecaster.name)
        else:
            raise TimeloomError(
                f'"{forecaster.name}" cannot be serialized: it is no checkpoint, and has no name that '
                "Forecaster.from_pretrained takes. Make its predictor again with to_gluonts."
            )
        write_text(path / _SETTINGS, dump_recipe(settings))
        super().serialize(path)

    @classmethod
    def deserialize(cls, path: Path, device: str | None = None, **kwargs: Any) -> Self:
        if not (file := Path(path) / _SETTINGS).is_file():
            raise TimeloomError(f"{path} has no {_SETTINGS}, so it holds no model. Serialize it again.")
        saved = read_recipe(file, "")
        limits = {key: saved[key] for key in ("context_length", "season")}
        model = saved.get("model", file.with_name(_MODEL))
        forecaster = Forecaster.from_pretrained(model, device=device, **limits)
        forecaster.name = saved["name"]
        return cls(forecaster, saved["prediction_length"], saved["levels"], **saved["options"])


def _is_named(forecaster: Forecaster) -> bool:
    try:
        return type(Forecaster.from_pretrained(forecaster.name).method) is type(forecaster.method)
    except TimeloomError:
        return False


def _absolute(value: Any) -> Any:
    """A path as it is from any working folder."""
    is_path = isinstance(value, str | os.PathLike) and Path(value).exists()
    return str(Path(value).resolve()) if is_path else value


def _as_series(entries: Sequence[dict[str, Any]]) -> SeriesSet:
    fields = {field: len(np.atleast_2d(entries[0][field])) for field in _FIELDS if field in entries[0]}
    names = tuple(f"{field}[{row}]" for field, count in fields.items() for row in range(count))
    items, targets = [], as_items([entry["target"] for entry in entries])
    for number, (entry, target) in enumerate(zip(entries, targets, strict=True)):
        beside = _covariates(entry, fields, target.shape[-1]) if names else ()
        items.append(Series(target, (entry.get("item_id", number),), *_place(entry["start"]), *beside))
    return SeriesSet(
        items,
        tuple(f"target[{row}]" for row in range(len(items[0].values))),
        get_seasonality(entries[0]["start"].freqstr),
        "the dataset",
        covariates=names,
        categories={name: () for name in names if "_cat[" in name},
        known_covariates=tuple(name for name in names if not name.startswith("past_")),
    )


def _covariates(entry: dict[str, Any], fields: dict[str, int], length: int) -> list[np.ndarray]:
    """Over the target's steps, and over those after them."""
    blocks = [np.atleast_2d(np.asarray(entry.get(field, ()), float)) for field in fields]
    for (field, count), block in zip(fields.items(), blocks, strict=True):
        if len(block) != count or block.shape[-1] < length:
            raise TimeloomError(
                f'"{field}" has shape {block.shape} in an entry whose target has {length:,} steps. '
                f"Give every entry {count} rows, each as long as its target or longer."
            )
    steps = max(block.shape[-1] for block in blocks)
    padded = [np.pad(rows, ((0, 0), (0, steps - rows.shape[-1])), constant_values=np.nan) for rows in blocks]
    return np.split(np.vstack(padded), [length], 1)


def _place(start: pd.Period) -> tuple[Grid, int]:
    """A period is stamped with its first moment."""
    frequency = re.sub(r"^(\d*)([MQY])(-\w+)?$", r"\1\2S", start.freqstr)
    try:
        return place(start.start_time, frequency)
    except pd.errors.OutOfBoundsDatetime:  # Some data sets have nominal dates, far from today.
        return Grid(), 0
