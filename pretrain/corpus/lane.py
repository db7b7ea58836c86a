"""A lane: one share of every source, mixed by weight. What it draws never depends on which rank runs it."""

from typing import Any

import numpy as np

from pretrain.corpus import windows as transforms
from pretrain.corpus.config import SourceConfig, WindowShape
from pretrain.corpus.distortions import distort
from pretrain.corpus.samplers import StreamingSampler, SyntheticSampler
from pretrain.corpus.sets.sampler import SetSampler
from pretrain.corpus.windows import Windows
from pretrain.synthetic.coupling import couple
from pretrain.synthetic.processes import some_rows
from timeloom.periods import YEAR

Sampler = StreamingSampler | SetSampler | SyntheticSampler


class Lane:
    def __init__(self, samplers: list[tuple[SourceConfig, Sampler]], seed: tuple[int, ...]) -> None:
        self.samplers = samplers
        self.seed = seed

    def draw(self, step: int, shape: WindowShape, count: int) -> Windows:
        rng = np.random.default_rng([*self.seed, step])
        serving = [(source, sampler) for source, sampler in self.samplers if source.serves(shape)]
        cumulative = np.cumsum([0, *(source.weight for source, _ in serving)])
        # Rounding with one random offset gives each source its weight exactly on average, and nearly always.
        counts = np.diff(np.floor(cumulative / cumulative[-1] * count + rng.random()).astype(int))
        drawn = [
            (_draw_augmented if shape.members == 1 else _draw_groups)(rng, source, sampler, shape, rows)
            for (source, sampler), rows in zip(serving, counts.tolist(), strict=True)
            if rows
        ]
        windows = Windows.join(drawn)
        values = windows.values.reshape(count, shape.members, shape.span)
        if shape.crop:
            cropped = transforms.crop(rng, values[:, 0], shape)
            is_cut = np.logical_and.accumulate(np.isnan(cropped), 1)
            is_cut &= ~_is_spoiled(cropped, shape)[:, None]
            values = np.where(is_cut[:, None], np.float32("nan"), values)
        return windows._replace(values=values)

    def state_dict(self) -> list[dict[str, Any]]:
        return [sampler.state_dict() for _, sampler in self.samplers]

    def load_state_dict(self, states: list[dict[str, Any]]) -> None:
        for (_, sampler), state in zip(self.samplers, states, strict=True):
            sampler.load_state_dict(state)


def _draw_augmented(
    rng: np.random.Generator, source: SourceConfig, sampler: Sampler, shape: WindowShape, count: int
) -> Windows:
    pairs, triples, _ = rng.multinomial(
        count, [source.mixup / 2, source.mixup / 2, 1 - source.mixup]
    ).tolist()
    windows = sampler.draw(rng, shape, count + pairs + 2 * triples)
    if source.flip:
        signs = np.where(rng.random((len(windows.values), 1)) < source.flip, np.float32(-1), np.float32(1))
        windows = windows._replace(values=windows.values * signs)
    mixed = 2 * pairs + 3 * triples
    parts = [windows.take(slice(mixed, None))]
    for size, rows in ((2, slice(2 * pairs)), (3, slice(2 * pairs, mixed))):
        if len((group := windows.take(rows)).values):
            if not isinstance(sampler, StreamingSampler):
                # Like frequencies go together, so that a blend's periods hold for all its members.
                # Streamed files blend at random, which a resumed run must go on doing.
                group = group.take(np.argsort(group.periods[:, YEAR], kind="stable"))
            parts.append(_blend(rng, group, size, shape))
    return _some_undated(rng, source, _some_distorted(rng, source, Windows.join(parts), shape))


def _draw_groups(
    rng: np.random.Generator, source: SourceConfig, sampler: Sampler, shape: WindowShape, count: int
) -> Windows:
    values, periods, is_past = sampler.draw_groups(rng, shape, count)
    for variate in range(shape.variates):
        values[:, variate] = _some_distorted(rng, source, Windows(values[:, variate], periods), shape).values
    values[rng.random(values.shape[:2]) < source.flip] *= -1
    if len(rows := some_rows(rng, count, source.couple)):
        with np.errstate(all="ignore"):  # What overflows stays as it was.
            coupled = np.concatenate(couple(rng, *np.split(values[rows], [shape.variates], 1)), 1)
        is_sound = ~np.isinf(coupled).any((1, 2)) & transforms.can_be_scored(coupled[:, 0], shape.context)
        values[rows[is_sound]] = coupled[is_sound]
    values[:, shape.variates :, shape.context :][is_past] = np.nan
    return _some_undated(rng, source, Windows(values, periods))


def _some_distorted(
    rng: np.random.Generator, source: SourceConfig, windows: Windows, shape: WindowShape
) -> Windows:
    if not source.distort:
        return windows
    rows, values = some_rows(rng, len(windows.values), source.distort), windows.values.copy()
    with np.errstate(all="ignore"):  # What overflows stays as it was.
        distorted = distort(rng, windows.take(rows), shape.context)
    is_sound = ~_is_spoiled(distorted, shape)
    values[rows[is_sound]] = distorted[is_sound]
    return windows._replace(values=values)


def _some_undated(rng: np.random.Generator, source: SourceConfig, windows: Windows) -> Windows:
    if source.undated:
        is_undated = rng.random((len(windows.values), 1)) < source.undated
        windows = windows._replace(periods=np.where(is_undated, np.float32(0), windows.periods))
    return windows


def _blend(rng: np.random.Generator, group: Windows, size: int, shape: WindowShape) -> Windows:
    """Blend each `size` windows to one."""
    blends, heaviest = transforms.mixup(rng, group.values.reshape(-1, size, shape.span), shape.context)
    spoiled = _is_spoiled(blends, shape)
    blends[spoiled] = group.values[::size][spoiled]
    return Windows(blends, group.periods[size * np.arange(len(blends)) + np.where(spoiled, 0, heaviest)])


def _is_spoiled(changed: np.ndarray, shape: WindowShape) -> np.ndarray:
    return ~transforms.can_be_scored(changed, shape.context) | np.isinf(changed).any(axis=1)
