"""Cut a set's items into the windows that are scored, and lay those out for `predict_df`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from timeloom.evaluation.suites.layout import CATEGORY_SUFFIX, Item

LONGEST_PAST = 2048
FEWEST_VALUES = 8


@dataclass(frozen=True)
class Window:
    """The steps of an item that a model is given, and those that it forecasts."""

    item: Item
    timestamps: np.ndarray  # Of the whole item.
    given: slice
    ahead: slice

    @property
    def past(self) -> np.ndarray:
        return self.item.target[:, self.given]

    @property
    def truth(self) -> np.ndarray:
        return self.item.target[:, self.ahead]

    @property
    def can_be_scored(self) -> bool:
        return bool(
            np.isfinite(self.past).sum(axis=-1).min() >= FEWEST_VALUES
            and np.isfinite(self.truth).any()
            and np.isfinite(self.item.known[:, self.ahead]).all()
        )


def cut_windows(item: Item, horizon: int, count: int, skipped: int = 0) -> Iterator[Window]:
    """The item's last `count` windows before its last `skipped`, less those that cannot be scored."""
    timestamps = item.timestamps()
    for back in range(min(count + skipped, item.length // horizon), skipped, -1):
        origin = item.length - back * horizon
        given, ahead = slice(max(0, origin - LONGEST_PAST), origin), slice(origin, origin + horizon)
        if (window := Window(item, timestamps, given, ahead)).can_be_scored:
            yield window


def alike_windows(windows: Sequence[Window]) -> list[list[Window]]:
    """Groups that can share a data frame, since their columns and frequency are the same."""
    groups: dict[tuple, list[Window]] = {}
    for window in windows:
        item = window.item
        groups.setdefault((item.freq, item.target_names, item.known_names, item.past_names), []).append(
            window
        )
    return list(groups.values())


def to_frames(windows: Sequence[Window], with_covariates: bool) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The past, and the covariates known ahead. A window's position is its `item_id`."""
    parts = ("target", "known", "past") if with_covariates else ("target",)
    past = _to_frame(windows, [window.given for window in windows], parts)
    if not (with_covariates and windows[0].item.known_names):
        return past, None
    return past, _to_frame(windows, [window.ahead for window in windows], ("known",))


def _to_frame(windows: Sequence[Window], spans: Sequence[slice], parts: Sequence[str]) -> pd.DataFrame:
    pairs = list(zip(windows, spans, strict=True))
    columns = {
        "item_id": np.repeat(np.arange(len(windows)), [span.stop - span.start for span in spans]),
        "timestamp": np.concatenate([window.timestamps[span] for window, span in pairs]),
    }
    for part in parts:
        rows = np.concatenate([getattr(window.item, part)[:, span] for window, span in pairs], axis=-1)
        for name, values in zip(getattr(windows[0].item, f"{part}_names"), rows, strict=True):
            if part != "target" and name.endswith(CATEGORY_SUFFIX):
                columns[name.removesuffix(CATEGORY_SUFFIX)] = _as_text(values)
            else:
                columns[name] = values
    return pd.DataFrame(columns)


def _as_text(codes: np.ndarray) -> np.ndarray:
    """With a letter in front, so that no reader takes a category for a number."""
    distinct, positions = np.unique(codes, return_inverse=True)
    return np.array([None if np.isnan(code) else f"c{code:.0f}" for code in distinct], object)[positions]
