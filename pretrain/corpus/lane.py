"""A lane: one share of every source, mixed by weight. What it draws never depends on which rank runs it."""

from typing import Any

import numpy as np

from pretrain.corpus import windows as transforms
from pretrain.corpus.config import SourceConfig, WindowShape
from pretrain.corpus.generated import SyntheticSupply
from pretrain.corpus.sets.supply import SetSupply
from pretrain.corpus.stored import StoredSupply
from pretrain.corpus.windows import Windows
from timeloom.periods import YEAR

Supply = StoredSupply | SetSupply | SyntheticSupply


class Lane:
    def __init__(self, supplies: list[tuple[SourceConfig, Supply]], seed: tuple[int, ...]) -> None:
        self.supplies = supplies
        self.seed = seed

    def draw(self, step: int, shape: WindowShape, count: int) -> Windows:
        rng = np.random.default_rng([*self.seed, step])
        serving = [(source, supply) for source, supply in self.supplies if source.serves(shape)]
        cumulative = np.cumsum([0, *(source.weight for source, _ in serving)])
        # Rounding with one random offset gives each source its weight exactly on average, and nearly always.
        counts = np.diff(np.floor(cumulative / cumulative[-1] * count + rng.random()).astype(int))
        drawn = [
            _draw_augmented(rng, source, supply, shape, rows)
            for (source, supply), rows in zip(serving, counts.tolist(), strict=True)
            if rows
        ]
        windows = Windows.join(drawn)
        if not shape.crop:
            return windows
        cropped = transforms.crop(rng, windows.values, shape)
        spoiled = _is_spoiled(cropped, shape)
        cropped[spoiled] = windows.values[spoiled]
        return windows._replace(values=cropped)

    def state_dict(self) -> list[dict[str, Any]]:
        return [supply.state_dict() for _, supply in self.supplies]

    def load_state_dict(self, states: list[dict[str, Any]]) -> None:
        for (_, supply), state in zip(self.supplies, states, strict=True):
            supply.load_state_dict(state)


def _draw_augmented(
    rng: np.random.Generator, source: SourceConfig, supply: Supply, shape: WindowShape, count: int
) -> Windows:
    pairs, triples, _ = rng.multinomial(
        count, [source.mixup / 2, source.mixup / 2, 1 - source.mixup]
    ).tolist()
    windows = supply.draw(rng, shape, count + pairs + 2 * triples)
    if source.flip:
        signs = np.where(rng.random((len(windows.values), 1)) < source.flip, np.float32(-1), np.float32(1))
        windows = windows._replace(values=windows.values * signs)
    mixed = 2 * pairs + 3 * triples
    parts = [windows.take(slice(mixed, None))]
    for size, rows in ((2, slice(2 * pairs)), (3, slice(2 * pairs, mixed))):
        if len((group := windows.take(rows)).values):
            if not isinstance(supply, StoredSupply):
                # Like frequencies go together, so that a blend's periods hold for all its members.
                # Streamed files blend at random, which a resumed run must go on doing.
                group = group.take(np.argsort(group.periods[:, YEAR], kind="stable"))
            parts.append(_blend(rng, group, size, shape))
    windows = Windows.join(parts)
    if source.undated:
        is_undated = rng.random((count, 1)) < source.undated
        windows = windows._replace(periods=np.where(is_undated, np.float32(0), windows.periods))
    return windows


def _blend(rng: np.random.Generator, group: Windows, size: int, shape: WindowShape) -> Windows:
    """Blend each `size` windows to one."""
    blends, heaviest = transforms.mix(rng, group.values.reshape(-1, size, shape.span), shape.context)
    spoiled = _is_spoiled(blends, shape)
    blends[spoiled] = group.values[::size][spoiled]
    return Windows(blends, group.periods[size * np.arange(len(blends)) + np.where(spoiled, 0, heaviest)])


def _is_spoiled(changed: np.ndarray, shape: WindowShape) -> np.ndarray:
    return ~transforms.can_be_scored(changed, shape.context) | np.isinf(changed).any(axis=1)
