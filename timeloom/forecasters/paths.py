"""Sample paths: each step keeps the forecast's quantiles, and steps go together as past errors did."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from timeloom.effects import Explained
from timeloom.errors import TimeloomError, collect_warnings
from timeloom.forecasters.bounds import apply_bounds
from timeloom.forecasters.method import Request
from timeloom.forecasters.moments import recent_demand
from timeloom.forecasters.quantiles import DECILES, normal_scores
from timeloom.progress import progress_bar
from timeloom.series.limits import MAX_VALUES
from timeloom.series.panel import Panel
from timeloom.totals.over_time import PROCESSES, USUAL_SHARES, fit_shares, run_process

LEVELS = (0.01, 0.05, *DECILES, 0.95, 0.99)
WINDOWS = 8  # Earlier forecasts of each series.
_LONGEST_WINDOW = 512
_CHUNK_POINTS = 2**20
_CHUNK_SERIES = 512
# A run of zeros has no place among its quantiles, and would pass for one lasting error. These serve instead.
_INTERMITTENT_SHARES = np.array([0.9, 0, 0.07, 0, 0.03, 0])
_SCORES = normal_scores(LEVELS)
_DOUBT = 8  # Windows and steps, together, at which half of a correlation between variates is believed.

Run = Callable[[Panel, Request, bool], Explained]  # It applies no bounds. The flag asks for an explanation.


def draw_paths(run: Run, panel: Panel, request: Request, samples: int, seed: int | None) -> np.ndarray:
    """(items, variates, horizon, samples). Items are independent of each other."""
    shape = (len(panel), panel.variates, request.horizon, samples)
    if np.prod(shape, dtype=float) > MAX_VALUES:
        raise TimeloomError(
            f"Paths of shape {shape} are past the limit of {MAX_VALUES:,} values. "
            "Ask for fewer samples, or take the series in parts."
        )
    try:
        random = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise TimeloomError(f"seed must be a whole number of 0 or more, or None, not {seed!r}.") from None
    free, paths = _as_it_will_be_known(replace(panel, bounds=None), request.horizon), np.empty(shape)
    quantiles = run(free, replace(request, levels=LEVELS), False).quantiles
    season = request.season or _guessed_season(panel)
    for items, shares, mixing in _dependence(run, free, request, season, samples):
        scores = np.zeros((request.horizon, len(items), panel.variates, samples))
        for name, share in zip(PROCESSES, np.moveaxis(shares, -1, 0), strict=True):
            shocks = random.standard_normal(scores.shape)
            shocks = shocks if mixing is None else mixing @ shocks
            scores += np.sqrt(share)[..., None] * run_process(name, shocks, season)
        paths[items] = _values_at(np.moveaxis(scores, 0, 2), quantiles[items])
    apply_bounds(panel, paths.min(-1), paths)
    return paths


def error_shares(run: Run, panel: Panel, request: Request) -> tuple[np.ndarray, int]:
    """How each series' errors persist, (items, variates, PROCESSES), and the season that they were given."""
    free, season = _as_it_will_be_known(replace(panel, bounds=None), request.horizon), request.season
    season, shares = season or _guessed_season(panel), np.empty((len(panel), panel.variates, len(PROCESSES)))
    for items, own, _ in _dependence(run, free, request, season, 1):
        shares[items] = own + recent_demand(panel[items]).intermittence * (_INTERMITTENT_SHARES - own)
    return shares, season


def _dependence(
    run: Run, panel: Panel, request: Request, season: int, samples: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray | None]]:
    """For some items at a time: the shares of the processes, and what correlates their variates."""
    with progress_bar(len(panel), "earlier forecasts", "series") as bar:
        for items, steps in _chunks(panel, request.horizon, samples):
            shares = np.broadcast_to(USUAL_SHARES, (len(items), panel.variates, len(PROCESSES)))
            mixing = None
            if steps > 1 or (steps and panel.variates > 1):
                errors, weights = _past_errors(run, panel[items], request, steps)
                rows = errors.reshape(-1, WINDOWS, steps)
                shares = fit_shares(rows, weights.repeat(panel.variates), season).reshape(shares.shape)
                mixing = _mixing(errors, weights) if panel.variates > 1 else None
            yield items, shares, mixing
            bar.update(len(items))


def _as_it_will_be_known(panel: Panel, horizon: int) -> Panel:
    """A covariate with no future now must have none in the earlier forecasts either."""
    if panel.covariates is None:
        return panel
    given = np.isfinite(panel.beside(1, horizon)[..., 1:]).any((0, 2))
    return replace(
        panel, known=tuple(name for name, is_given in zip(panel.names, given, strict=True) if is_given)
    )


def _chunks(panel: Panel, horizon: int, samples: int) -> Iterator[tuple[np.ndarray, int]]:
    """Items with one length of earlier forecasts: the horizon, if their past has room."""
    room, wanted = panel.lengths // 3, min(horizon, _LONGEST_WINDOW)
    steps = np.where(room >= wanted, wanted, 2 ** np.log2(room.clip(1)).astype(int) * (room > 0))
    most = min(_CHUNK_POINTS // (horizon * max(samples, WINDOWS * len(LEVELS))), _CHUNK_SERIES)
    size = max(most // panel.variates, 1)
    for length in np.unique(steps).tolist():
        alike = np.flatnonzero(steps == length)
        for items in np.array_split(alike, -(-len(alike) // size)):
            yield items, length


def _guessed_season(panel: Panel) -> int:
    """One guess for all: a wrong one only means that no seasonal error is found."""
    from timeloom.series.grid.season import guess_season

    some = panel[:: max(len(panel) // 32, 1)].each_past()
    return guess_season(*(np.where(np.isfinite(past), past, np.nan) for past in some))


def _past_errors(run: Run, panel: Panel, request: Request, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """(items, variates, WINDOWS, steps) from the past's last two thirds, and what a window counts for."""
    room = panel.lengths - panel.lengths // 3 - steps
    strides = (room / (WINDOWS - 1)).clip(max=steps)
    origins = (panel.lengths - steps)[:, None] - np.round(strides[:, None] * np.arange(WINDOWS)).astype(int)
    items = np.arange(len(panel)).repeat(WINDOWS)
    with collect_warnings():  # The forecast has said it.
        quantiles = run(
            panel.windows(items, origins.ravel()), Request(steps, LEVELS, request.season), False
        ).quantiles
    errors = _scores_of(panel.windows(items, origins.ravel() + steps).recent(steps), quantiles)
    weights = (1 + (WINDOWS - 1) * strides / steps) / WINDOWS
    return errors.reshape(len(panel), WINDOWS, -1, steps).swapaxes(1, 2), weights


def _scores_of(values: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """Where each value lies among its quantiles. NaN if it is missing, or as certain as no sun at night."""
    below = (quantiles < values[..., None]).sum(-1)
    equal = (quantiles == values[..., None]).sum(-1)
    segment = (below - 1).clip(0, len(LEVELS) - 2)
    low, high = (np.take_along_axis(quantiles, segment[..., None] + end, -1)[..., 0] for end in (0, 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = _SCORES[segment] + (values - low) / (high - low) * np.diff(_SCORES)[segment]
    scores = np.where(equal > 1, _SCORES[(below + equal // 2).clip(max=len(LEVELS) - 1)], scores)
    return np.where(np.isfinite(values) & (equal < len(LEVELS) - 2), scores.clip(-4, 4), np.nan)


def _values_at(scores: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """The reverse, for scores (..., samples). Past the outermost levels the tails are normal."""
    segment = (np.searchsorted(_SCORES, scores) - 1).clip(0, len(LEVELS) - 2)
    slopes = np.take_along_axis(np.diff(quantiles) / np.diff(_SCORES), segment, -1)
    return np.take_along_axis(quantiles, segment, -1) + slopes * (scores - _SCORES[segment])


def _mixing(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(items, variates, variates): gives independent shocks the correlation that past errors had."""
    rows = np.nan_to_num(errors).reshape(*errors.shape[:2], -1)
    rows /= np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-12)
    evidence = (weights * rows.shape[-1])[:, None, None]
    correlation = rows @ rows.swapaxes(1, 2) * evidence / (evidence + _DOUBT)
    return np.linalg.cholesky(np.where(np.eye(errors.shape[1], dtype=bool), 1, correlation))
