"""What the dry run says of the corpus."""

import math
from collections import defaultdict

from pretrain.corpus.config import FREQUENCY_SHARES, CorpusConfig, SourceConfig, WindowShape
from pretrain.corpus.listing import is_on_hub
from pretrain.corpus.sets.supply import SetSupply
from pretrain.corpus.shares import choose_part_bytes
from pretrain.corpus.sources import find_shards, location_of

Shares = dict[tuple[str, str], list[float]]
# The requests for files that the Hub allows in five minutes, without an account.
HUB_ALLOWANCE, HUB_WINDOW_SECONDS = 3000, 300
# Each process fetches validation data, and for BLAST the shapes.
REQUESTS_BESIDE_PARTS = 3


def describe_corpus(config: CorpusConfig, processes: int) -> tuple[str, ...]:
    """Paragraphs, if there is anything to say. Only sources of kind "sets" are read."""
    paragraphs = []
    at_start, a_step = hub_requests(config, processes)
    if at_start:
        steps = max(HUB_ALLOWANCE - at_start, 0) / a_step / HUB_WINDOW_SECONDS
        paragraphs.append(
            f"Hub requests  about {at_start:,} to start, then {1000 * a_step:,.0f} in 1,000 steps\n"
            f"The Hub allows {HUB_ALLOWANCE:,} in five minutes, enough for {steps:,.0f} steps a second.\n"
            "Few large files take fewer, and many small ones more."
        )
    if any(source.kind == "sets" for source in config.sources):
        paragraphs.append(describe_shares(config))
    return tuple(paragraphs)


def hub_requests(config: CorpusConfig, processes: int) -> tuple[int, float]:
    """Requests by all processes at the start and for a step, if each part is in a file not yet opened."""
    part_bytes = choose_part_bytes(config, is_remote=True)
    readers = config.lanes + processes - math.gcd(config.lanes, processes)  # Pairs that have rows in common.
    at_start, a_step = 0, 0.0
    for source in config.sources:
        if source.kind in ("utsd", "blast", "dataset") and is_on_hub(location_of(source)):
            at_start += readers * 2 * math.ceil(config.pool_points * 4 / part_bytes)
            at_start += processes * REQUESTS_BESIDE_PARTS
            points = sum(
                _share(config, source, s) * s.batch_size * s.drawn * s.span for s in config.shapes_of(source)
            )
            points *= (1 + 1.5 * source.mixup) / len(config.windows)  # A blend has two or three members.
            a_step += points * 4 / part_bytes * readers / config.lanes
    return at_start, a_step


def _share(config: CorpusConfig, source: SourceConfig, shape: WindowShape) -> float:
    return source.weight / sum(each.weight for each in config.sources if each.serves(shape))


def window_shares(config: CorpusConfig) -> Shares:
    """The share of each shape's windows by (set, class of frequency). Other sources are ("", their name)."""
    shares: Shares = defaultdict(lambda: [0.0] * len(config.windows))
    for source in config.sources:
        sets = (
            SetSupply(config, source, find_shards(source, config.retries, False), False)
            if source.kind == "sets"
            else None
        )
        for index, shape in enumerate(config.windows):
            if source.serves(shape):
                weight = _share(config, source, shape)
                for label, share in (sets.shares(shape) if sets else {("", source.name): 1.0}).items():
                    shares[label][index] += weight * share
    return shares


def describe_shares(config: CorpusConfig) -> str:
    """Two tables of percentages, with a column for each shape: by frequency, and by set."""
    by_frequency: dict[str, list[list[float]]] = {name: [] for name in FREQUENCY_SHARES}
    by_set: dict[str, list[list[float]]] = {}
    for (name, frequency), shares in window_shares(config).items():
        by_frequency.setdefault(frequency, []).append(shares)
        if name:
            by_set.setdefault(name, []).append(shares)
    by_set = dict(sorted(by_set.items(), key=lambda entry: -sum(map(sum, entry[1]))))
    return f"{_table('frequency', by_frequency, config)}\n\n{_table('set', by_set, config)}"


def _table(subject: str, rows: dict[str, list[list[float]]], config: CorpusConfig) -> str:
    title = f"% of windows, by {subject} and context"
    width = max(len(title), *map(len, rows))
    lines = [f"{title:<{width}}" + "".join(f"{shape.context:>8}" for shape in config.windows)]
    for name, parts in rows.items():
        if parts:
            cells = "".join(f"{100 * sum(shares):>8.2f}" for shares in zip(*parts, strict=True))
            lines.append(f"{name:<{width}}{cells}")
    return "\n".join(lines)
