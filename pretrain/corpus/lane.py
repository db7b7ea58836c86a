"""A lane: one share of every source, mixed by weight. What it draws never depends on which rank runs it."""

from typing import Any

import numpy as np

from pretrain.corpus import windows as transforms
from pretrain.corpus.config import SourceConfig, WindowShape
from pretrain.corpus.generated import SyntheticSupply
from pretrain.corpus.stored import StoredSupply

Supply = StoredSupply | SyntheticSupply


class Lane:
    def __init__(self, supplies: list[tuple[SourceConfig, Supply]], seed: tuple[int, ...]) -> None:
        self.supplies = supplies
        self.seed = seed

    def draw(self, step: int, shape: WindowShape, count: int) -> np.ndarray:
        """Windows (count, span)."""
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
        windows = np.concatenate(drawn)
        if shape.crop:
            windows = _where_scorable(transforms.crop(rng, windows, shape), windows, shape)
        return windows

    def state_dict(self) -> list[dict[str, Any]]:
        return [supply.state_dict() for _, supply in self.supplies]

    def load_state_dict(self, states: list[dict[str, Any]]) -> None:
        for (_, supply), state in zip(self.supplies, states, strict=True):
            supply.load_state_dict(state)


def _draw_augmented(
    rng: np.random.Generator, source: SourceConfig, supply: Supply, shape: WindowShape, count: int
) -> np.ndarray:
    pairs, triples, _ = rng.multinomial(
        count, [source.mixup / 2, source.mixup / 2, 1 - source.mixup]
    ).tolist()
    windows = supply.draw(rng, shape, count + pairs + 2 * triples)
    if source.flip:
        windows = windows * np.where(
            rng.random((len(windows), 1)) < source.flip, np.float32(-1), np.float32(1)
        )
    *groups, alone = np.split(windows, [2 * pairs, 2 * pairs + 3 * triples])
    parts = [alone]
    for size, group in enumerate(groups, start=2):
        if len(group):
            members = group.reshape(-1, size, shape.span)
            parts.append(_where_scorable(transforms.mix(rng, members, shape.context), members[:, 0], shape))
    return np.concatenate(parts)


def _where_scorable(changed: np.ndarray, original: np.ndarray, shape: WindowShape) -> np.ndarray:
    """Undo a change in the windows that it spoiled."""
    spoiled = ~transforms.can_be_scored(changed, shape.context) | np.isinf(changed).any(axis=1)
    changed[spoiled] = original[spoiled]
    return changed
