"""Train a per-step gate across a folder of data sets, on windows of many horizons and contexts."""

import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from fuse.examples import Examples, ScoredWindows, collect_examples
from fuse.recipe import CorpusRecipe, CorpusSettings
from fuse.step_gate import StepComparison, fit_gate, losses, mean_shares, new_gate, with_added
from fuse.store import Store
from timeloom.errors import TimeloomError, listed, note_logger, warn
from timeloom.evaluation.tasks import FEWEST_VALUES, can_be_scored
from timeloom.forecasters.fusion.assembly import as_model
from timeloom.forecasters.fusion.gate import StepGate
from timeloom.forecasters.fusion.members import Member
from timeloom.forecasters.fusion.method import StepFusor
from timeloom.periods import YEAR, calendar_periods
from timeloom.series.options import Reading, ReadOptions
from timeloom.series.packed import Item, read_items
from timeloom.series.panel import Panel
from timeloom.series.reading import read_with
from timeloom.training.ranks import Ranks

logger = note_logger(__name__)

SYNTHETIC = "synthetic"  # Starts the name of a set that is not real.
FIRST_UNSEEN = "first_unseen"
# A usual horizon, by the steps in a year: from years to minutes.
_HORIZONS = {1: 5, 4: 8, 12: 12, 52: 12, 365: 24, 8766: 36, 35_064: 64, 525_960: 96}


Sets = Mapping[str, Examples]


def fit_on_corpus(
    corpus: Path, recipe: CorpusRecipe, start: StepFusor | None, members: Mapping[str, Member], store: Store
) -> tuple[Any, list[StepComparison], dict[str, Any]]:
    """A first gate over the one of `members` and built-in ones, or a later one that adds them to `start`."""
    earlier, names = start.gates if start else [], list(recipe.members or recipe.others)
    blank = StepGate.zeros(names, reads_errors=recipe.gate.reads_errors)
    fusor = StepFusor(with_added(start, members).members if start else members, [*earlier, blank])
    learned, validation = read_examples(corpus, recipe, fusor, store)
    gates = [*earlier, fit_on_sets(recipe, earlier, learned, validation)]
    blends = {"the fusor that it adds to": earlier} if earlier else {}
    constant = fit_on_sets(with_constant_weights(recipe), earlier, learned, validation)
    blends |= {"constant weights": [*earlier, constant], "fusor": gates}
    offered = {name: each.offered(earlier, len(names))[:, :, 1:] for name, each in validation.items()}
    scores = {name: losses(each, offered[name], names, blends) for name, each in validation.items()}

    forecasts = {name: len(each) for name, each in learned.items()}
    real = [count for name, count in forecasts.items() if not name.startswith(SYNTHETIC)]
    verdict = (
        f"The last gate learned from {sum(real):,} forecasts of {len(real)} real data sets, and "
        f"{sum(forecasts.values()) - sum(real):,} of synthetic series. {len(scores)} sets were held out."
    )
    comparison = StepComparison(verdict, mean_shares(gates, Examples.joined([*learned.values()])), scores)
    metrics = {"forecasts": forecasts, "validation": comparison.means, "validation_sets": scores}
    return as_model(replace(fusor, gates=gates), recipe.by_name), [comparison], metrics


def fit_on_sets(
    recipe: CorpusRecipe, earlier: Sequence[StepGate], learned: Sets, validation: Sets
) -> StepGate:
    sets, is_synthetic = list(learned.values()), [name.startswith(SYNTHETIC) for name in learned]
    part = 1 if all(is_synthetic) else recipe.data.synthetic_share
    sizes = np.sqrt([len(each) for each in sets])  # A handful of forecasts must not count as a whole set.
    shares = [
        (part if kind else 1 - part) * size / sizes[np.equal(is_synthetic, kind)].sum()
        for kind, size in zip(is_synthetic, sizes, strict=True)
    ]
    start = new_gate(list(recipe.members or recipe.others), earlier, sets, recipe.gate, recipe.training.seed)
    return fit_gate(start, earlier, sets, recipe.gate, recipe.training, list(validation.values()), shares)


def with_constant_weights(recipe: CorpusRecipe) -> CorpusRecipe:
    """For the best weights and interval factors that are the same for every series and step."""
    blind = replace(recipe.gate, hidden_size=0, features=(), dropout=0.0, trust=1.0, reads_errors=False)
    return replace(recipe, gate=blind)


def read_examples(corpus: Path, recipe: CorpusRecipe, fusor: StepFusor, store: Store) -> tuple[Sets, Sets]:
    """The sets to learn from, and those to validate on. The ranks share them out, and each ends with all."""
    ranks, data, own = Ranks(), recipe.data, {}
    files = _choose_sets(corpus, data)
    if not (taught := [path for path in files if path.stem not in data.validation]):
        raise TimeloomError(f"{corpus} holds no data set to learn from. Give a Parquet file for each.")
    if unmarked := [path.stem for path in taught if FIRST_UNSEEN not in _columns(path)]:
        warn(
            f"{corpus}: all of {listed(unmarked)} is taken to be new to the members. If the model was "
            "pretrained on it, give what `python -m pretrain.unseen` writes instead."
        )
    for path in files[ranks.rank :: ranks.count]:
        draws = data.validation_draws if path.stem in (*data.validation, *data.new) else data.draws
        drawn = draw_windows(path, data, draws, recipe.training.seed)
        if parts := [part for each in drawn if len(part := collect_examples(store, each, fusor))]:
            own[path] = Examples.joined(parts)
        logger.info("%s: %s forecasts.", path.stem, f"{sum(map(len, parts)):,}")
    found = {path: examples for each in ranks.gather(own) for path, examples in each.items()}
    learned = {path.stem: found[path] for path in taught if path in found}
    if not learned:
        raise TimeloomError(
            f"{corpus} has no window to learn from. A series needs 8 values before an unseen one."
        )
    return learned, {path.stem: found[path] for path in files if path in found and path not in taught}


def _choose_sets(corpus: Path, data: CorpusSettings) -> list[Path]:
    paths = {path.stem: path for path in sorted(corpus.glob("*.parquet")) if path.stem not in data.leave_out}
    others = [name for name in paths if name not in (*data.validation, *data.new)]
    others = [name for name in others if data.synthetic_share or not name.startswith(SYNTHETIC)]
    chosen = sorted(others, key=lambda name: zlib.crc32(name.encode()))[: data.most_sets]
    return [path for name, path in paths.items() if name in (*data.validation, *data.new, *chosen)]


def draw_windows(path: Path, data: CorpusSettings, draws: int, seed: int) -> Iterator[ScoredWindows]:
    """A window's future, and the horizon before it, are unseen. More draws only add to fewer."""
    items, firsts = read_items(path), pq.read_table(path, columns=[*{FIRST_UNSEEN} & {*_columns(path)}])
    pairs = list(zip(items, firsts[0].to_pylist() if firsts.num_columns else [0] * len(items), strict=True))
    frequencies = sorted({item.freq for item in items})
    for draw in range(draws):
        generator = np.random.default_rng([seed, zlib.crc32(path.stem.encode()), draw])
        alike = [pair for pair in pairs if pair[0].freq == frequencies[draw % len(frequencies)]]
        (context, horizon), groups = _draw_shape(alike, data, generator), defaultdict(list)
        for item, origin in _draw_origins(alike, data, generator, context, horizon):
            groups[item.target_names, item.known_names, item.past_names].append((item, origin))
        if groups:
            drawn, origins = zip(*max(groups.values(), key=len), strict=True)
            panel, every, stops = _as_panel(drawn, path.stem), np.arange(len(drawn)), np.array(origins)
            truth = panel.windows(every, stops + horizon).recent(horizon)
            yield ScoredWindows(panel.windows(every, stops, context), truth)


def _draw_shape(
    items: Sequence[tuple[Item, int]], data: CorpusSettings, generator: np.random.Generator
) -> tuple[int, int]:
    length = int(np.median([item.length for item, _ in items]))
    steps_a_year = max(calendar_periods(items[0][0].freq)[YEAR], 1)
    usual = np.interp(np.log(steps_a_year), np.log(list(_HORIZONS)), list(_HORIZONS.values()))
    horizon = max(min(round(usual * generator.choice([0.5, 1, 1, 1.5, 3])), length // 4), 1)
    context = data.longest_context // generator.choice([1, 1, 3, 12] if length > 200 else [1, 1, 1, 40])
    return max(context, min(4 * horizon, data.longest_context), FEWEST_VALUES), horizon


def _draw_origins(
    items: Sequence[tuple[Item, int]],
    data: CorpusSettings,
    generator: np.random.Generator,
    context: int,
    horizon: int,
) -> Iterator[tuple[Item, int]]:
    """Items of a panel are forecast from the same moments, as a user's are, so that they share evidence."""
    length = int(np.median([item.length for item, _ in items]))
    targets, beside = len(items[0][0].target), len(items[0][0].known_names + items[0][0].past_names)
    forecasts = np.clip(
        data.points * targets // (min(context, length) * (targets + beside)), 1, data.most_forecasts
    )
    phase = generator.integers(horizon)
    earliest = [
        max(first and first + horizon, FEWEST_VALUES, min(context, item.length // 3)) for item, first in items
    ]
    latest = np.array([item.length - phase - horizon for item, _ in items])
    counts = ((latest - earliest) // horizon + 1).clip(0)
    backs = generator.permutation(counts.max())
    order, most = generator.permutation(len(items)), max(forecasts // (4 * targets), 1)
    for back in backs:
        order = np.roll(order, most)
        for place in order[counts[order] > back][:most]:
            item, origin = items[place][0], latest[place] - back * horizon
            if can_be_scored(item.target, item.known, origin, horizon, context):
                yield item, origin
                if (forecasts := forecasts - len(item.target)) <= 0:
                    return


def _as_panel(items: Sequence[Item], name: str) -> Panel:
    """By the road that a user's data frame takes."""
    distinct = {id(item): item for item in items}
    rows = pd.DataFrame([vars(item) | {"item_id": str(key)} for key, item in distinct.items()])
    rows = rows.map(lambda cell: list(cell) if np.ndim(cell) else cell)
    series = read_with(rows, None, Reading(name, ReadOptions(), held=[]))
    panel = replace(series, known_covariates=series.covariates[: len(items[0].known)]).panel()
    return replace(panel[[list(distinct).index(id(item)) for item in items]], bounds="auto")


def _columns(path: Path) -> list[str]:
    try:
        return pq.read_schema(path).names
    except (OSError, ValueError) as error:
        raise TimeloomError(f"{path} could not be read as Parquet ({error}). Copy it again.") from None
