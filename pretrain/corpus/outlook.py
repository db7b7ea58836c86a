"""What the dry run says of the corpus."""

from collections import defaultdict

from pretrain.corpus.config import FREQUENCY_SHARES, CorpusConfig
from pretrain.corpus.sets.supply import SetSupply
from pretrain.corpus.sources import find_sets

Shares = dict[tuple[str, str], list[float]]


def window_shares(config: CorpusConfig) -> Shares:
    """The share of each shape's windows by (set, class of frequency). Other sources are ("", their name)."""
    shares: Shares = defaultdict(lambda: [0.0] * len(config.windows))
    for source in config.sources:
        sets = (
            SetSupply(config, source, find_sets(source, config.retries), False)
            if source.kind == "sets"
            else None
        )
        for index, shape in enumerate(config.windows):
            if source.serves(shape):
                weight = source.weight / sum(each.weight for each in config.sources if each.serves(shape))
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
