"""Find the series that lead a target: their past tells of its future."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from timeloom.effects.batches import FitBatch
from timeloom.effects.covariates import Covariates
from timeloom.effects.drivers import Driver
from timeloom.effects.filters import filled, lagged, mean
from timeloom.effects.prewhitening import without_cycle

MIN_STEPS = 32
SEARCHED_STEPS = 1024
MAX_DELAY = 256
MAX_VARIATES = 32  # The search grows with their square.
PROOF = 5.5  # A z-score that chance does not reach over all delays.
WORTH = 0.04  # The share of the horizon's surprises that a leader must foretell.

# Given rows and a past (rows, length) for each, the forecast and its standard error, (rows, horizon) each.
Foretell = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Leads(NamedTuple):
    """Each is (followers, leaders). A pair with no lead has lag 0, and its correlation there."""

    lags: np.ndarray
    strengths: np.ndarray


def find_leads(items: Sequence[np.ndarray], season: int, context: int) -> Leads:
    """Which variate leads which, by up to half of `context`, in `items` that are each (variates, time)."""
    reach, parts, room = max(min(context // 2, MAX_DELAY), 1), [], 8 * SEARCHED_STEPS
    for values in items:
        if room > 0 and values.shape[1] > 1:
            surprises = _surprises(np.where(np.isfinite(values), values, np.nan)[None, :, -room:], season)[0]
            parts.append(np.pad(surprises, [(0, 0), (0, reach)]))
            room -= values.shape[1]
    surprises = np.hstack(parts or [np.zeros((len(items[0]), reach), np.float32)])
    spectra, counts = _spectra(surprises, reach), np.count_nonzero(surprises, 1)
    lags, strengths = np.zeros((len(spectra),) * 2, np.int64), np.zeros((len(spectra),) * 2, np.float32)
    for row, follower in enumerate(spectra):
        correlations = _correlations(follower, spectra, reach)[:, reach:]
        sizes = np.abs(correlations[:, 1:])
        lags[row] = (1 + sizes.argmax(-1)) * (
            sizes.max(-1) * np.sqrt(np.minimum(counts, counts[row])) > PROOF
        )
        lags[row, row] = correlations[row] = 0
        strengths[row] = correlations[np.arange(len(spectra)), lags[row]]
    return Leads(lags, strengths)


def leading_drivers(
    batch: FitBatch, covariates: Covariates | None, foretell: Foretell, among_targets: bool
) -> Iterator[Driver]:
    """Each leader, delayed. Where the horizon is longer than its lead, its own forecast carries it on."""
    if batch.length < MIN_STEPS:
        return
    rows, length = np.arange(len(batch.items)), batch.length
    reach = min(min(length, SEARCHED_STEPS) // 4 - 1, MAX_DELAY)

    def spectra(values: np.ndarray) -> np.ndarray:
        return _spectra(_surprises(values[..., -SEARCHED_STEPS:], batch.season), reach)

    target = spectra(batch.target[:, None])
    if covariates is not None:
        past = np.where(np.isnan(batch.covariates[..., :length]), np.nan, covariates.numbers[..., :length])
        delays, _ = _delays(_correlations(target, spectra(past), reach), covariates.known, batch)
        for index in np.flatnonzero(delays.any(0)).tolist():
            values, known = covariates.numbers[:, index], covariates.known[:, index]
            yield _delayed(index, values, known, delays[:, index], batch, foretell)
    if among_targets:
        siblings, item = batch.siblings()
        known = np.zeros((len(rows), siblings.shape[1]), bool)
        delays, worth = _delays(_correlations(target, spectra(siblings)[item], reach), known, batch)
        worth[rows, batch.variates] = delays[rows, batch.variates] = 0
        best = worth.argmax(-1)
        if delays[rows, best].any():
            values = np.pad(_scores(siblings[item, best]), [(0, 0), (0, batch.horizon)])
            if batch.stride < batch.horizon:  # Forecasts that follow on see what the leader did.
                values, known[:] = _scores(np.hstack([siblings[item, best], batch.later[rows, best]])), True
            source = batch.source("other_targets")
            yield _delayed(source, values, known[:, 0], delays[rows, best], batch, foretell)


def _scores(values: np.ndarray) -> np.ndarray:
    seen, values = ~np.isnan(values), filled(values)
    values = values - mean(values, seen)
    values /= np.maximum(np.abs(values).max(-1, keepdims=True), 1e-300 if values.dtype == float else 1e-30)
    return (values / np.maximum(np.sqrt(mean(values**2, seen)), 1e-6)).astype(np.float32)


def _surprises(values: np.ndarray, season: int) -> np.ndarray:
    """What the season and the last steps do not foretell of (rows, series, steps), with outliers tamed."""
    seen, scores = ~np.isnan(values), _scores(values)
    steps = scores.shape[-1]
    scores = without_cycle(scores, np.ones((len(scores), steps), bool), season if 4 * season <= steps else 1)
    for _ in range(2):  # Twice, for series that are smooth as well as persistent.
        last = lagged(scores, 1)
        scores -= last * (mean(scores * last, seen) / np.maximum(mean(last**2, seen), 1e-12))
        scores -= mean(scores, seen)
    return np.tanh(scores / np.maximum(3 * mean(np.abs(scores), seen), 1e-5)) * seen


def _spectra(surprises: np.ndarray, reach: int) -> np.ndarray:
    """Of length 1, so that products are correlations, and padded, so that no lag within `reach` wraps."""
    surprises = surprises / np.maximum(np.sqrt((surprises**2).sum(-1, keepdims=True)), 1e-3)
    return np.fft.rfft(surprises, -(-(surprises.shape[-1] + reach) // 128) * 128)


def _correlations(follower: np.ndarray, leaders: np.ndarray, reach: int) -> np.ndarray:
    """From their spectra, at each lag from -`reach` to `reach`."""
    return np.fft.irfft(follower * leaders.conj())[..., np.r_[-reach : reach + 1]]


def _delays(own: np.ndarray, known: np.ndarray, batch: FitBatch) -> tuple[np.ndarray, np.ndarray]:
    """(rows, leaders) each: by how many steps each leads, or 0, and the share of the horizon foretold."""
    steps, peers = (~np.isnan(batch.target[:, -SEARCHED_STEPS:])).sum(-1)[:, None], batch.peers
    reach = own.shape[-1] // 2
    delays, worths = np.zeros(known.shape, int), np.zeros(known.shape)
    for correlations, count in (
        [(own, steps)] if peers.alone else [(peers.mean(own), peers.total(steps)), (own, steps)]
    ):
        sizes = np.abs(correlations)
        delay, best = sizes.argmax(-1) - reach, sizes.max(-1)
        # A known covariate's next step is among its terms already, and its whole future is there.
        worth = best**2 * np.where(known, delay > 1, np.clip(delay / batch.stride, 0, 1))
        # A shared cycle matches as well one turn back as forth. A leader matches on one side alone.
        found = (best * np.sqrt(count) > PROOF) & (worth > WORTH) & (best > 1.5 * sizes[..., :reach].max(-1))
        delays, worths = np.where(found, delay, delays), np.where(found, worth, worths)
    return delays, worths


def _delayed(
    source: int,
    values: np.ndarray,
    known: np.ndarray,
    delays: np.ndarray,
    batch: FitBatch,
    foretell: Foretell,
) -> Driver:
    length, values = batch.length, values.copy()
    doubt = np.zeros(values.shape)
    if len(rows := np.flatnonzero(~known & (delays > 0) & (delays < batch.horizon))):
        values[rows, length:], doubt[rows, length:] = foretell(rows, values[rows, :length])
    steps = np.maximum(np.arange(values.shape[-1]) - delays[:, None], 0)
    values, doubt = (np.take_along_axis(each, steps, -1) * (delays > 0)[:, None] for each in (values, doubt))
    return Driver(source, values[:, None], np.zeros(len(values), bool), plain=True, doubt=doubt[:, length:])
