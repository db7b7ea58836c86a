"""Find the series that lead a target: their past tells of its future."""

from collections.abc import Callable, Iterator

import numpy as np

from timeloom.effects.covariates import Covariates
from timeloom.effects.drivers import Driver
from timeloom.effects.filters import filled, lagged, mean
from timeloom.effects.noise import without_cycle
from timeloom.effects.panels import Panel

MIN_STEPS = 32
SEARCHED_STEPS = 1024
MAX_DELAY = 256
MAX_VARIATES = 32  # The search grows with their square.
PROOF = 5.5  # A z-score that chance does not reach over all delays.
WORTH = 0.04  # The share of the horizon's surprises that a leader must foretell.

# Given rows and a past (rows, length) for each, the forecast and its standard error, (rows, horizon) each.
Foretell = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def leading_drivers(
    panel: Panel, covariates: Covariates | None, foretell: Foretell, among_targets: bool
) -> Iterator[Driver]:
    """Each leader, delayed. Where the horizon is longer than its lead, its own forecast carries it on."""
    if panel.length < MIN_STEPS:
        return
    rows, length = np.arange(len(panel.items)), panel.length
    target = _spectra(panel.target[:, None], panel)
    if covariates is not None:
        past = np.where(np.isnan(panel.covariates[..., :length]), np.nan, covariates.numbers[..., :length])
        delays, _ = _delays(target, _spectra(past, panel), covariates.known, panel)
        for index in np.flatnonzero(delays.any(0)).tolist():
            values, known = covariates.numbers[:, index], covariates.known[:, index]
            yield _delayed(index, values, known, delays[:, index], panel, foretell)
    if among_targets:
        siblings, item = panel.siblings()
        known = np.zeros((len(rows), siblings.shape[1]), bool)
        delays, worth = _delays(target, _spectra(siblings, panel)[item], known, panel)
        worth[rows, panel.variates] = delays[rows, panel.variates] = 0
        best = worth.argmax(-1)
        if delays[rows, best].any():
            values = np.pad(_scores(siblings[item, best]), [(0, 0), (0, panel.horizon)])
            source = panel.history.source("other_targets")
            yield _delayed(source, values, known[:, 0], delays[rows, best], panel, foretell)


def _scores(values: np.ndarray) -> np.ndarray:
    seen, values = ~np.isnan(values), filled(values)
    values = values - mean(values, seen)
    values /= np.maximum(np.abs(values).max(-1, keepdims=True), 1e-300 if values.dtype == float else 1e-30)
    return (values / np.maximum(np.sqrt(mean(values**2, seen)), 1e-6)).astype(np.float32)


def _spectra(values: np.ndarray, panel: Panel) -> np.ndarray:
    """Of each series' surprises, of length 1 and with no outliers, so that products are correlations."""
    values = values[..., -SEARCHED_STEPS:]
    seen, scores = ~np.isnan(values), _scores(values)
    steps, season = scores.shape[-1], panel.history.season or 1
    scores = without_cycle(scores, np.ones((len(scores), steps), bool), season if 4 * season <= steps else 1)
    for _ in range(2):  # Twice, for series that are smooth as well as persistent.
        last = lagged(scores, 1)
        scores -= last * (mean(scores * last, seen) / np.maximum(mean(last**2, seen), 1e-12))
        scores -= mean(scores, seen)
    scores = np.tanh(scores / np.maximum(3 * mean(np.abs(scores), seen), 1e-5)) * seen
    scores /= np.maximum(np.sqrt((scores**2).sum(-1, keepdims=True)), 1e-3)
    return np.fft.rfft(scores, 2 * (5 * steps // 8))


def _delays(
    target: np.ndarray, leaders: np.ndarray, known: np.ndarray, panel: Panel
) -> tuple[np.ndarray, np.ndarray]:
    """(rows, leaders) each: by how many steps each leads, or 0, and the share of the horizon foretold."""
    steps, peers = (~np.isnan(panel.target[:, -SEARCHED_STEPS:])).sum(-1)[:, None], panel.peers
    reach = min(min(panel.length, SEARCHED_STEPS) // 4 - 1, MAX_DELAY)
    own = np.fft.irfft(target * leaders.conj())[..., np.r_[-reach : reach + 1]]
    delays, worths = np.zeros(known.shape, int), np.zeros(known.shape)
    for correlations, count in (
        [(own, steps)] if peers.alone else [(peers.mean(own), peers.total(steps)), (own, steps)]
    ):
        sizes = np.abs(correlations)
        delay, best = sizes.argmax(-1) - reach, sizes.max(-1)
        # A known covariate's next step is among its terms already, and its whole future is there.
        worth = best**2 * np.where(known, delay > 1, np.clip(delay / panel.horizon, 0, 1))
        # A shared cycle matches as well one turn back as forth. A leader matches on one side alone.
        found = (best * np.sqrt(count) > PROOF) & (worth > WORTH) & (best > 1.5 * sizes[..., :reach].max(-1))
        delays, worths = np.where(found, delay, delays), np.where(found, worth, worths)
    return delays, worths


def _delayed(
    source: int, values: np.ndarray, known: np.ndarray, delays: np.ndarray, panel: Panel, foretell: Foretell
) -> Driver:
    length, values = panel.length, values.copy()
    doubt = np.zeros(values.shape)
    if len(rows := np.flatnonzero(~known & (delays > 0) & (delays < panel.horizon))):
        values[rows, length:], doubt[rows, length:] = foretell(rows, values[rows, :length])
    steps = np.maximum(np.arange(values.shape[-1]) - delays[:, None], 0)
    values, doubt = (np.take_along_axis(each, steps, -1) * (delays > 0)[:, None] for each in (values, doubt))
    return Driver(source, values[:, None], np.zeros(len(values), bool), plain=True, doubt=doubt[:, length:])
