"""Drivers from the calendar: the days on which a daily series did something unusual."""

import numpy as np

from timeloom.effects.batches import FitBatch
from timeloom.effects.drivers import Driver
from timeloom.effects.filters import filled, mean, quantiles_of

MIN_DAYS = 112  # Four turns of a month.
YEAR = 365
MONTHLY_KEYS = 2
RECURRENCE_PRIOR = 3.0
UNUSUAL = 6.0  # The squared z-score under which a day's past oddities are taken as chance.
SCREEN = 4.0  # The z-score that a recurrence needs to be tried in the regression.
SLOW_SCREEN = 0.3


def recurrence_drivers(batch: FitBatch, target: np.ndarray) -> list[Driver]:
    """What the series did on such a day in other months or years, where that has been a guide so far."""
    seen, peers = ~np.isnan(target), batch.peers
    days = batch.stamps.astype("datetime64[D]")
    values = _tamed(target, seen)
    week = 7 if batch.steps_a_day > 0.9 else 5
    oddity = _oddity(values, week) * seen
    noise = np.maximum(quantiles_of(np.abs(oddity), seen, [0.8]) / 1.28, 0.3 * mean(np.abs(oddity), seen))
    noise = np.maximum(noise, 1e-9)
    keys = [key[peers.group] for key in _keys(days, batch.length > YEAR + 14)]

    candidates = [_recurring(oddity / noise, seen, keys) * noise[..., None]]
    if not peers.alone:
        count = peers.sum(1.0 * seen)
        shared = peers.sum(oddity / noise) / np.maximum(count, 1)
        spread = np.maximum(quantiles_of(np.abs(shared), count > 0, [0.8]) / 1.28, 1e-9)
        found = (
            _recurring(shared / spread, count > 0, [key[peers.firsts] for key in keys]) * spread[..., None]
        )
        candidates.append(found[peers.group] * (noise * peers.accompanied[:, None])[..., None])
    columns = [each * _guides(each.sum(1), oddity, seen, batch)[:, None, None] for each in candidates]
    if batch.length >= 2 * YEAR:
        columns.append(_yearly_shape(values, seen, days[peers.group], week, batch))
    source, numeric = batch.source("calendar"), np.zeros(len(target), bool)
    return [
        Driver(source, each.astype(np.float32), numeric, plain=True, prior=RECURRENCE_PRIOR)
        for each in columns
        if each.any()
    ]


def _tamed(target: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """In spreads, and in logarithms if it is never negative, so that years of unlike levels compare."""
    values = filled(target)
    values = values / np.maximum(mean(np.abs(values), seen), 1e-300)
    values = np.where(values.min(-1, keepdims=True) >= 0, np.log(np.abs(values) + 0.3), values)
    values -= mean(values, seen)
    return values / np.maximum(np.sqrt(mean(values**2, seen)), 1e-12)


def _oddity(values: np.ndarray, week: int) -> np.ndarray:
    """Each day less the median of its weekday in the three weeks before and the three after."""
    steps = values.shape[-1]
    # Past an end, the same weekdays further in stand for those that are lacking.
    padded = np.concatenate([values[:, 4 * week : 7 * week], values, values[:, -7 * week : -4 * week]], 1)
    others = np.stack([padded[:, start * week : start * week + steps] for start in (0, 1, 2, 4, 5, 6)], -1)
    others.sort()
    return values - (others[..., 2] + others[..., 3]) / 2


def _keys(days: np.ndarray, yearly: bool) -> list[np.ndarray]:
    """Ways to say that two days are alike, each as small whole numbers. 0 is like no other day."""
    months = days.astype("datetime64[M]")
    day, left = (days - months).astype(int), (months + 1 - days).astype(int) - 1
    keys = [1 + day, np.where(left < 4, 1 + left, 0)]
    if not yearly:
        return keys
    month, weekday = months.astype(int) % 12, _weekday(days)
    from_easter = (days - _easter(days.astype("datetime64[Y]"))).astype(int)
    return [
        *keys,
        1 + (month * 31 + day),
        1 + (month * 31 + day) * 2 + (weekday >= 5),
        # The fourth Thursday of November. A Tuesday or a Friday follows the holiday on the day before it.
        1 + (month * 6 + (day + 7 - np.isin(weekday, (1, 4))) // 7) * 7 + weekday,
        np.where(
            (left < 7) & ~np.isin(weekday, (3, 4)), 1 + month * 7 + weekday, 0
        ),  # The last Monday of May.
        np.where((from_easter >= -48) & (from_easter <= 60), 49 + from_easter, 0),
    ]


def _recurring(oddity: np.ndarray, seen: np.ndarray, keys: list[np.ndarray]) -> np.ndarray:
    """What the month explains is taken out first, or each first of a month would pass for a yearly event."""
    monthly = _by_keys(oddity, seen, keys[:MONTHLY_KEYS])
    if len(keys) == MONTHLY_KEYS:
        return monthly
    rest = (oddity - monthly.sum(1)[:, : seen.shape[1]]) * seen
    return np.concatenate([monthly, _by_keys(rest, seen, keys[MONTHLY_KEYS:])], 1)


def _by_keys(oddity: np.ndarray, seen: np.ndarray, keys: list[np.ndarray]) -> np.ndarray:
    """(rows, keys, steps): the mean oddity of the other days with a step's key, where it is beyond chance.

    Where several keys speak for a day, the surest has most of the say.
    """
    rows, length = seen.shape
    means, scores = np.zeros((2, rows, len(keys), keys[0].shape[-1]), np.float32)
    padding = [(0, 0), (0, keys[0].shape[-1] - length)]
    own = [np.pad(each, padding) for each in (1.0 * seen, oddity, oddity**2)]
    for index, key in enumerate(keys):
        cell = key + (key.max() + 1) * np.arange(rows)[:, None]
        count, total, squares = (np.bincount(cell.ravel(), each.ravel())[cell] - each for each in own)
        usual = total / np.maximum(count, 1)
        variance = (np.maximum(squares - total * usual, 0) + 2) / (count + 1)
        means[:, index], scores[:, index] = usual, (key > 0) * count * usual**2 / variance
    say = np.maximum(scores - UNUSUAL, 0)
    shrunk = means * say / np.maximum(scores, UNUSUAL)
    say = np.square(say / np.maximum(say.max(1, keepdims=True), 1e-10))
    return shrunk * say / np.maximum(say.sum(1, keepdims=True), 1)


def _guides(guess: np.ndarray, oddity: np.ndarray, seen: np.ndarray, batch: FitBatch) -> np.ndarray:
    """(rows,): whether the days picked out went the way of the guess more than chance would have them."""
    guess = guess[:, : batch.length] * seen
    hits = np.sign(oddity) * np.sign(guess) * np.sqrt(np.abs(guess * oddity))
    own = hits.sum(-1) / np.sqrt(np.maximum((hits**2).sum(-1), 1e-20))
    together = batch.peers.sum(hits)
    shared = together.sum(-1) / np.sqrt(np.maximum((together**2).sum(-1), 1e-20))
    # Or they are few, but large, and came true in size too.
    match, size = (guess * oddity).sum(-1), (guess**2).sum(-1)
    exact = (match > size / 2) & (match**2 > (2 * SCREEN) ** 2 * size * mean(oddity**2, seen)[:, 0])
    return (np.maximum(own, shared[batch.peers.group]) > SCREEN) | exact


def _yearly_shape(
    values: np.ndarray, seen: np.ndarray, days: np.ndarray, week: int, batch: FitBatch
) -> np.ndarray:
    """(rows, 2, steps): the other years' mean at this date of the quick and of the slow swings."""
    weekly, quarterly, yearly = (_centred_mean(values, seen, week * weeks) for weeks in (1, 9, 52))
    date = np.minimum((days - days.astype("datetime64[Y]")).astype(int), YEAR - 1)
    cell = date + YEAR * np.arange(len(values))[:, None]
    padding = [(0, 0), (0, batch.horizon)]
    shapes = []
    for swing in (weekly - quarterly, quarterly - yearly):
        own = [np.pad(each, padding) for each in (1.0 * seen, swing * seen)]
        count, total = (np.bincount(cell.ravel(), each.ravel())[cell] - each for each in own)
        shape = total / (count + 0.5)
        past = shape[:, : batch.length]
        likeness = mean(past * swing, seen) / np.sqrt(
            np.maximum(mean(past**2, seen) * mean(swing**2, seen), 1e-20)
        )
        shapes.append(shape * (likeness > SLOW_SCREEN))
    return np.stack(shapes, 1)


def _centred_mean(values: np.ndarray, seen: np.ndarray, width: int) -> np.ndarray:
    """Near an end, the window stays whole and is no longer centred."""
    steps = values.shape[-1]
    start = np.clip(np.arange(steps) - width // 2, 0, steps - width)
    total, count = (np.cumsum(np.pad(each, [(0, 0), (1, 0)]), -1) for each in (values * seen, seen))
    return (total[:, start + width] - total[:, start]) / np.maximum(
        count[:, start + width] - count[:, start], 1
    )


def _weekday(days: np.ndarray) -> np.ndarray:
    """Monday is 0."""
    return (days.astype(int) + 3) % 7


def _easter(years: np.ndarray) -> np.ndarray:
    from dateutil.easter import easter

    numbers = np.clip(years.astype(int) + 1970, 1, 9999)
    first = int(numbers.min())
    return np.array([easter(year) for year in range(first, numbers.max() + 1)], "datetime64[D]")[
        numbers - first
    ]
