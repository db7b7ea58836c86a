"""Draw windows of many horizons and contexts from a folder of data sets, one set at a time."""

import logging
import warnings
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from fuse.gated.examples import Windows
from fuse.gated.recipe import CorpusSettings
from timeloom.errors import TimeloomError, TimeloomWarning, listed
from timeloom.evaluation.suites.layout import Item, read_items
from timeloom.evaluation.suites.windows import FEWEST_VALUES, Window, alike_windows, to_frames
from timeloom.periods import YEAR, calendar_periods
from timeloom.series import read_series

FIRST_UNSEEN = "first_unseen"
# A usual horizon, by the steps in a year: from years to minutes.
_HORIZONS = {1: 5, 4: 8, 12: 12, 52: 12, 365: 24, 8766: 36, 35_064: 64, 525_960: 96}


def find_sets(folder: Path, data: CorpusSettings) -> tuple[list[Path], list[Path]]:
    """The files to learn from, and those to validate on."""
    files = [path for path in sorted(folder.glob("*.parquet")) if path.stem not in data.leave_out]
    learned = [path for path in files if path.stem not in data.validation]
    if not learned:
        raise TimeloomError(
            f"{folder} holds no data set to learn from. Give a folder with a Parquet file for each."
        )
    if unmarked := [path.stem for path in learned if FIRST_UNSEEN not in _columns(path)]:
        warnings.warn(
            f"{folder}: all of {listed(unmarked)} is taken to be new to the members. If the model was "
            "pretrained on it, give what `python -m pretrain.unseen` writes instead.",
            TimeloomWarning,
            stacklevel=2,
        )
    return learned, [path for path in files if path.stem in data.validation]


def draw_windows(path: Path, data: CorpusSettings, draws: int, seed: int) -> Iterator[Windows]:
    """Each of a window's targets lies at or after its item's `first_unseen`. More draws only add to fewer."""
    items = read_items(path)
    marked = FIRST_UNSEEN in _columns(path)
    firsts = (
        pq.read_table(path, columns=[FIRST_UNSEEN])[0].to_numpy() if marked else np.zeros(len(items), int)
    )
    frequencies = sorted({item.freq for item in items})
    for draw in range(draws):
        generator = np.random.default_rng([seed, zlib.crc32(path.stem.encode()), draw])
        frequency = frequencies[draw % len(frequencies)]
        alike = [
            (item, first)
            for item, first in zip(items, firsts.tolist(), strict=True)
            if item.freq == frequency
        ]
        if windows := _draw(alike, data, generator):
            yield _read(max(alike_windows(windows), key=len), path.stem)


def _draw(
    items: Sequence[tuple[Item, int]], data: CorpusSettings, generator: np.random.Generator
) -> list[Window]:
    length = int(np.median([item.length for item, _ in items]))
    steps_a_year = max(calendar_periods(items[0][0].freq)[YEAR], 1)
    usual = np.interp(np.log(steps_a_year), np.log(list(_HORIZONS)), list(_HORIZONS.values()))
    horizon = max(min(round(usual * generator.choice([0.5, 1, 1, 1.5, 3])), length // 4), 1)
    context = data.longest_context // generator.choice([1, 1, 3, 12] if length > 200 else [1, 1, 1, 40])
    context = max(context, min(4 * horizon, data.longest_context), FEWEST_VALUES)
    forecasts = np.clip(data.points // min(context, length), 1, data.most_forecasts)

    # Items of a panel are forecast from the same moments, as a user's are, so that they share evidence.
    phase = int(generator.integers(horizon))
    origins = [
        range(
            item.length - phase - horizon,
            max(first, FEWEST_VALUES, min(context, item.length // 3)) - 1,
            -horizon,
        )
        for item, first in items
    ]
    counts = np.array([len(each) for each in origins])
    backs = generator.permutation(counts.max())
    order, most = generator.permutation(len(items)), max(forecasts // (4 * len(items[0][0].target)), 1)
    windows: list[Window] = []
    for back in backs:
        order = np.roll(order, most)
        for place in order[counts[order] > back][:most]:
            item, origin = items[place][0], origins[place][back]
            window = Window(
                item,
                item.timestamps(),
                slice(max(origin - context, 0), origin),
                slice(origin, origin + horizon),
            )
            if window.can_be_scored:
                windows.append(window)
                if (forecasts := forecasts - len(item.target)) <= 0:
                    return windows
    return windows


def _read(windows: Sequence[Window], name: str) -> Windows:
    """By the road that a user's data frame takes."""
    past, future = to_frames(windows, with_covariates=True)
    item, logger = windows[0].item, logging.getLogger("timeloom")
    columns = {"id_column": "item_id", "timestamp_column": "timestamp", "target": list(item.target_names)}
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore", category=TimeloomWarning):
            series = read_series(past, future=future, **columns)
    finally:
        logger.setLevel(level)
    truth = np.stack([windows[int(each.key[0])].truth for each in series.items])
    return Windows(replace(series.panel(truth.shape[-1]), name=name, bounds="auto"), truth)


def _columns(path: Path) -> list[str]:
    try:
        return pq.read_schema(path).names
    except (OSError, ValueError) as error:
        raise TimeloomError(f"{path} could not be read as Parquet ({error}). Copy it again.") from None
