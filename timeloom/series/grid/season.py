"""The season of values that have no dates. Fused checkpoints copy this file, so it imports only NumPy."""

import numpy as np

_COMMON_SEASONS = (4, 5, 7, 12, 24, 48, 52, 96, 144, 168, 288, 365, 1440)
_SERIES_EXAMINED = 32


def guess_season(*items: np.ndarray) -> int:
    """The shortest common season after which values come back much closer than after half of it, else 1.

    Items are (variates, time). Only their first halves count, so that what is held out has no say.
    """
    lines = [
        line[: min(len(line) // 2, 10_000)]
        for values in items[:: max(len(items) // _SERIES_EXAMINED, 1)]
        for line in values[:: max(len(values) // _SERIES_EXAMINED, 1)]
    ][: 2 * _SERIES_EXAMINED]
    for season in _COMMON_SEASONS:
        near = max(season // 8, 1)
        lags = (season, season // 2, season - near, season + near)
        spreads = np.array(
            [[_spread(line, lag) for lag in lags] for line in lines if len(line) >= 3 * season]
        )
        if len(spreads) and len(spreads := spreads[(spreads[:, 1:] > 0).all(axis=1)]):
            half, before, after = np.median(spreads[:, :1] / spreads[:, 1:], axis=0)
            if half < 0.75 and max(before, after) < 0.95:
                return season
    return 1


def _spread(line: np.ndarray, lag: int) -> float:
    """How much the change over `lag` steps varies, which a steady trend does not affect."""
    changes = line[lag:] - line[:-lag]
    changes = changes[~np.isnan(changes)]
    return float(np.abs(changes - changes.mean()).mean()) if len(changes) > 7 else 0.0
