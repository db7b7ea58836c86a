"""What a per-step gate knows of a series. No feature depends on its unit, and what is undefined is NaN."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

DESCRIBED_STEPS = 512
PEER_TRAITS = ("peers", "likeness")
TRAITS = (
    *("length", "frequency", "season", "cycles", "zeros", "missing", "positive", "repeats"),
    *("variation", "skewness", "kurtosis", "autocorrelation", "change_autocorrelation", "shocks"),
    *("seasonality", "trend", "recent_level", "recent_volatility", "last_change"),
    *("step", "step_of_length", "step_of_season", "spread", "lean", "from_last", "from_level", "from_season"),
    *PEER_TRAITS,
)
MEMBER_FEATURES = ("gap", "distance", "width", "present")
LEAST_BACKTEST_PAST = 8

# (past, the steps of each row to read, periods, horizon, season) -> deciles (rows, horizon, 9)
Ask = Callable[[np.ndarray, np.ndarray, np.ndarray, int, int], np.ndarray]


@dataclass(frozen=True, eq=False)
class MemberInputs:
    """Series of one season, as a built-in member gets them."""

    model: Ask
    past: np.ndarray  # (rows, time). Each has a value.
    plain: np.ndarray  # (rows, horizon, 9): the model's deciles from `past` as it is.
    periods: np.ndarray  # (rows, 4)
    season: int

    @property
    def horizon(self) -> int:
        return self.plain.shape[1]

    @cached_property
    def lengths(self) -> np.ndarray:
        """The steps from each row's first value on."""
        return self.past.shape[-1] - np.isnan(self.past).argmin(-1)

    @cached_property
    def filled(self) -> np.ndarray:
        """A gap repeats the value before it. NaN remains before the first."""
        steps = np.where(np.isnan(self.past), 0, np.arange(self.past.shape[-1]))
        return np.take_along_axis(self.past, np.maximum.accumulate(steps, -1), -1)

    def ask(self, past: np.ndarray, lengths: np.ndarray, coarser: int = 1) -> np.ndarray:
        """The model's deciles from the last `lengths` steps of `past`, and NaN where that is 0."""
        horizon, season = -(-self.horizon // coarser), max(self.season // coarser, 1)
        deciles, asked = np.full((len(past), horizon, 9), np.nan), lengths > 0
        if asked.any():
            periods = np.resize(self.periods / np.float32(coarser), (len(past), 4))
            deciles[asked] = self.model(past[asked], lengths[asked], periods[asked], horizon, season)
        return deciles


def typical_change(past: np.ndarray, season: int) -> np.ndarray:
    """MASE's scale for each of (rows, time): over a season, or over a step if no season was seen whole."""
    seasonal = _mean(np.abs(past[:, season:] - past[:, :-season]))
    return np.where(np.isnan(seasonal), _mean(np.abs(np.diff(past))), seasonal)[:, 0]


def describe(rows: MemberInputs, scale: np.ndarray) -> np.ndarray:
    """The `TRAITS` of each series and of its plain forecast, (rows, horizon, traits)."""
    past, season, lengths = rows.filled[:, -DESCRIBED_STEPS:], rows.season, rows.lengths[:, None]
    mean, daily = _mean(past), rows.periods[:, 1:2]
    deviation = np.sqrt(_mean(np.square(past - mean)))
    scores, seen = (past - mean) / deviation, ~np.isnan(past)
    changes, squares = np.diff(scores), scores * scores
    sizes, span = np.abs(changes), max(season, 8)
    time = np.where(seen, np.arange(past.shape[-1]), np.nan)
    time -= _mean(time)
    changes_square = _mean(changes * changes)
    traits = {
        "length": np.log(lengths),
        "frequency": np.log(np.where(daily > 0, daily, np.nan)),
        "season": np.log(season),
        "cycles": np.log(lengths / season),
        "zeros": _share(past == 0, seen),
        "missing": _share(np.isnan(rows.past[:, -DESCRIBED_STEPS:]), seen),
        "positive": ~(past < 0).any(-1, keepdims=True),
        "repeats": _share(changes == 0, seen[:, :-1]),
        "variation": np.log(deviation / _mean(np.abs(past))),
        "skewness": np.arcsinh(_mean(squares * scores)),
        "kurtosis": np.log(_mean(squares * squares)),
        "autocorrelation": np.log(changes_square),
        "change_autocorrelation": _mean(changes[:, 1:] * changes[:, :-1]) / changes_square,
        "shocks": np.log(changes_square) / 2 - np.log(_mean(sizes)),
        "seasonality": np.log(scale[:, None] / deviation / _mean(sizes)),
        "trend": _mean(time * scores) / np.sqrt(_mean(time * time)),
        "recent_level": np.arcsinh(_mean(scores[:, -span:])),
        "recent_volatility": np.log(_mean(sizes[:, -span:]) / _mean(sizes) + 0.05),
        "last_change": np.arcsinh(_mean(changes[:, -1:]) / _mean(sizes)),
    }

    steps = np.arange(1, rows.horizon + 1)
    low, median, high = np.moveaxis(rows.plain[..., ::4], -1, 0)
    unit = high - low + 0.1 * scale[:, None]
    last_season = np.pad(
        rows.filled[:, -season:], ((0, 0), (max(season - rows.past.shape[-1], 0), 0)), constant_values=np.nan
    )
    traits |= {
        "step": np.log(steps),
        "step_of_length": np.sqrt(steps / lengths),
        "step_of_season": np.log1p(steps / season),
        "spread": np.log(unit / scale[:, None]),
        "lean": (high + low - 2 * median) / unit,
        "from_last": np.arcsinh(3 * (median - past[:, -1:]) / unit),
        "from_level": np.arcsinh(3 * (median - _mean(past[:, -span:])) / unit),
        "from_season": np.arcsinh(3 * (median - last_season[:, (steps - 1) % season]) / unit),
    }
    traits |= dict.fromkeys(PEER_TRAITS, np.nan)  # No series knows them alone.
    return np.stack([np.broadcast_to(traits[name], median.shape) for name in TRAITS], -1, dtype=np.float32)


def disagreement(deciles: np.ndarray) -> np.ndarray:
    """Each of `MEMBER_FEATURES` for each member in turn, from (..., members, deciles) in the gate's units."""
    gap, width = deciles[..., 4], deciles[..., -1] - deciles[..., 0]
    each = [np.arcsinh(5 * gap), np.log(np.abs(gap) + 0.03), np.log(width + 0.1), ~np.isnan(gap)]
    return np.concatenate(each, -1, dtype=np.float32)


@np.errstate(all="ignore")
def recent_errors(deciles: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """From a backtest's `deciles` (..., steps, members, 9) and `truth` (..., steps) to (..., members).

    Each is the logarithm of a quantile loss: the first member's over its own 80% interval, and every
    other's over the first's.
    """
    excess = np.where(np.isfinite(truth), truth, np.nan)[..., None, None] - deciles
    losses = _mean((excess * np.arange(1, 10) / 10 - np.minimum(excess, 0)).mean(-1).swapaxes(-1, -2))[..., 0]
    ratios = losses / losses[..., :1]
    ratios[..., :1] = losses[..., :1] / _mean(deciles[..., 0, -1] - deciles[..., 0, 0])
    return np.log(ratios.clip(0.02, 20), dtype=np.float32)


def with_errors(traits: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """`traits` (..., steps, traits), each step's followed by the `recent_errors`."""
    return np.concatenate([traits, errors[..., None, :].repeat(traits.shape[-2], -2)], -1, dtype=np.float32)


def feature_names(members: int, reads_errors: bool = False) -> list[str]:
    of_each = ("recent_error",) * reads_errors + MEMBER_FEATURES
    return [*TRAITS, *(name for name in of_each for _ in range(members))]


def _mean(values: np.ndarray) -> np.ndarray:
    """Of those that are not NaN, without `nanmean`'s warning if there is none."""
    seen = ~np.isnan(values)
    return values.sum(-1, keepdims=True, where=seen) / np.count_nonzero(seen, -1, keepdims=True)


def _share(which: np.ndarray, seen: np.ndarray) -> np.ndarray:
    return np.count_nonzero(which & seen, -1, keepdims=True) / np.count_nonzero(seen, -1, keepdims=True)
