"""What people do: trips, visits and downloads that follow the working week, the holidays and the weather."""

import numpy as np
from numpy.random import Generator

from pretrain.synthetic import processes
from pretrain.synthetic.processes import coin, log_uniform, normal, remember, some_rows, uniform, wander
from pretrain.synthetic.seasons import cycle_shapes
from timeloom.periods import DAY, WEEK, YEAR

DATES = 365
CLOCK = 288  # A day's shape is drawn at this many times.


def activity(rng: Generator, length: int, periods: np.ndarray) -> np.ndarray:
    """A series for each row of `calendar_periods`. All its parts multiply."""
    count, steps_a_day = len(periods), np.maximum(periods[:, [DAY]], 1).astype(float)
    time = (np.arange(length) + rng.integers(10_000, size=(count, 1))) / steps_a_day
    day = time.astype(int) - time[:, :1].astype(int)
    values, rest = (_at(each, day) for each in _days(rng, day.max() + 1, periods / steps_a_day))

    rows = np.flatnonzero(steps_a_day[:, 0] > 1)
    clock = (time[rows] % 1 * CLOCK).astype(int)
    working, resting = (_at(each, clock) for each in _hours(rng, len(rows)))
    values[rows] *= working + rest[rows] * (resting - working)

    unrest = log_uniform(rng, count, 0.01, 0.25)
    noise = remember(processes.shocks(rng, count, length), log_uniform(rng, count, 0.2, 12))
    values *= np.exp((unrest * (noise + uniform(rng, count, 0, 1) * normal(rng, count, length))).clip(-3, 3))
    rows = some_rows(rng, count, 0.5)
    values[rows] = rng.poisson(log_uniform(rng, len(rows), 1, 3000) * values[rows])
    return values


def _days(rng: Generator, days: int, periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each day's height, and how far it is a day of rest. With steps longer than a day, each is a "day"."""
    count, day = len(periods), np.arange(days) + rng.integers(7, size=(len(periods), 1))
    week, year = periods[:, [WEEK]], periods[:, [YEAR]]
    years = day / year + uniform(rng, count, 0, 1)
    date, by_year = (years * DATES).astype(int), normal(rng, 2 * count, int(years.max()) + 1)
    late, strength = (_at(each, years.astype(int)) for each in np.split(by_year, 2))
    late = (coin(rng, count, 0.5) * log_uniform(rng, count, 0.5, 6) * late).astype(int)
    yearly, vacation = (_at(each, (date + late) % DATES) for each in _year(rng, count))
    yearly *= np.exp(uniform(rng, count, 0, 0.3) * strength)

    is_fixed_holiday = _at(rng.random((count, DATES)) < uniform(rng, count, 0, 0.03), date % DATES)
    is_moving_holiday = rng.random((count, days)) < uniform(rng, count, -0.01, 0.015)
    weekday = day % np.maximum(week, 1).round().astype(int)
    rest = np.where(weekday == 5, uniform(rng, count, 0.3, 1.6).clip(max=1), weekday == 6)
    rest = np.maximum(rest, (is_fixed_holiday | is_moving_holiday) & (week > 1))
    rest += (1 - rest) * vacation * uniform(rng, count, -0.5, 0.8).clip(0)
    weekly = log_uniform(rng, count, 0.05, 1.5) * np.where(coin(rng, count, 0.7), -1, 0.6) * rest
    weekly += log_uniform(rng, count, 0.01, 0.25) * _at(normal(rng, count, 7), weekday)

    growth = coin(rng, count, 0.5) * log_uniform(rng, count, 0.02, 0.4) * (normal(rng, count) + 0.5)
    growth = growth * (years - years.mean(1, keepdims=True)) / np.maximum(days / year / 8, 1)
    logs = yearly + weekly + growth + log_uniform(rng, count, 0.02, 0.25) * _level(rng, count, days)
    return np.exp(logs.clip(-7, 5)).astype(np.float32), rest


def _level(rng: Generator, count: int, days: int) -> np.ndarray:
    """The weather, whose bad days may weigh more than its good ones, and slower changes."""
    weather = wander(rng, count, days, 0.4, 4)
    level = uniform(rng, count, 0.1, 0.7) * weather
    level -= 2 * coin(rng, count, 0.4) * np.minimum(weather + 0.8, 0) ** 2
    level += log_uniform(rng, count, 0.1, 1) * wander(rng, count, days, 4, 60)
    level += log_uniform(rng, count, 0.3, 3) * wander(rng, count, days, 100, 2000)
    return level + 3 * coin(rng, count, 0.2) * processes.level_shifts(rng, count, days)


def _year(rng: Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """By date: the logarithm of the height, and how far it lies in a spell such as a school vacation."""
    logs = log_uniform(rng, count, 0.02, 0.5) * cycle_shapes(rng, count, DATES).clip(-3, 3)
    vacation, size = np.zeros_like(logs), log_uniform(rng, count, 0.1, 1)
    for chance in (0.75, 0.6, 0.4, 0.3, 0.2):
        date = (np.arange(DATES, dtype=np.float32) - uniform(rng, count, 0, DATES)) % DATES
        inside = 1 - np.abs(date - DATES / 2) / log_uniform(rng, count, 1.5, 35)
        spell = coin(rng, count, chance) * _soft_step(inside * log_uniform(rng, count, 2, 20))
        logs += spell * size * (normal(rng, count) - 0.3)
        vacation = np.maximum(vacation, spell)
    return logs, vacation


def _hours(rng: Generator, count: int) -> np.ndarray:
    """(2, count, CLOCK): a working day's shape and a day of rest's, each opening hours with peaks on them."""
    from_noon = (np.arange(CLOCK, dtype=np.float32) / CLOCK - 0.5) * 24
    open_for, sharpness = uniform(rng, count, 4, 9), log_uniform(rng, count, 0.3, 6)
    night, shapes = log_uniform(rng, count, 0.004, 1.5) * coin(rng, count, 0.85), []
    for delay in (0, uniform(rng, count, 0, 2.5)):
        shape = np.ones((count, CLOCK), np.float32)
        for _ in range(3):
            distance = (from_noon - open_for * uniform(rng, count, -1, 1)) / log_uniform(rng, count, 0.6, 4)
            shape += coin(rng, count, 0.7) * log_uniform(rng, count, 0.1, 2.5) / (1 + distance**2) ** 2
        shapes.append(night + shape * _soft_step((open_for - np.abs(from_noon - delay)) * sharpness))
    shapes[1] = np.where(coin(rng, count, 0.3), shapes[0], shapes[1])
    return np.stack(shapes)


def _soft_step(values: np.ndarray) -> np.ndarray:
    return (1 + np.tanh(values)) / 2


def _at(table: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.take_along_axis(table, places, 1)
