"""Train a fusor across the data sets of a corpus, in one process or in several."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from fuse.gated.corpus import draw_windows, find_sets
from fuse.gated.examples import Examples, collect
from fuse.gated.recipe import FusorRecipe, GateSettings
from fuse.gated.saving import write_gated
from fuse.gated.sources import as_source, load_gated_fusor
from fuse.gated.training import fit_gate, new_gate, over_plain
from fuse.store import Store
from timeloom.errors import TimeloomError
from timeloom.evaluation.scores import align_columns
from timeloom.forecasters.folders import FUSED
from timeloom.forecasters.gated.gate import Gate
from timeloom.forecasters.gated.method import Gated, Source
from timeloom.recipes import RecipeSource, load_recipe
from timeloom.training.outputs import claim_run
from timeloom.training.ranks import Ranks
from timeloom.training.saves import holding

logger = logging.getLogger(__name__)

FUSOR, CONSTANT = "fusor", "constant weights"
SYNTHETIC = "synthetic"


@dataclass(frozen=True)
class Lessons:
    """The members of a recipe, and their forecasts of a corpus' windows by set."""

    recipe: FusorRecipe
    model: Source
    others: dict[str, Source]
    earlier: Sequence[Gate]
    learned: dict[str, Examples]
    validation: dict[str, Examples]

    def fit(self, settings: GateSettings) -> Gated:
        recipe, sets = self.recipe, list(self.learned.values())
        is_synthetic = [name.startswith(SYNTHETIC) for name in self.learned]
        part = recipe.data.synthetic_share if not all(is_synthetic) else 1
        shares = [(part if kind else 1 - part) / is_synthetic.count(kind) for kind in is_synthetic]
        start = new_gate(
            recipe.members or list(recipe.others), self.earlier, sets, settings, recipe.training.seed
        )
        gate = fit_gate(
            start, self.earlier, sets, settings, recipe.training, list(self.validation.values()), shares
        )
        return Gated(self.model, [*self.earlier, gate], self.others)

    def fit_constant(self) -> Gated:
        """The best weights and interval factors that are the same for every series and step."""
        return self.fit(replace(self.recipe.gate, hidden_size=0, features=(), dropout=0.0, trust=1.0))


@dataclass(frozen=True)
class CorpusResult:
    """`scores` has, for each validation set, each forecast's quantile loss over that of the plain model."""

    model: Gated
    scores: dict[str, dict[str, float]]

    @property
    def means(self) -> dict[str, float]:
        names = next(iter(self.scores.values()), {})
        return {name: geometric_mean(each[name] for each in self.scores.values()) for name in names}

    def __str__(self) -> str:
        if not self.scores:
            return "No set was held out, so there is no score. data.validation names such sets."
        rows = [
            [name, f"{mean:.3f}", f"{max(each[name] for each in self.scores.values()):.3f}"]
            for name, mean in self.means.items()
        ]
        title = f"The quantile loss over the plain model's, on {len(self.scores)} held-out sets"
        return f"{title}\n{align_columns([['', 'geometric mean', 'worst set'], *rows])}"


def fuse_corpus(
    corpus: str | Path,
    output: str | Path,
    recipe: RecipeSource = FUSED,
    overrides: Mapping[str, Any] | None = None,
    *,
    store: str | Path | None = None,
) -> CorpusResult:
    """Train a fusor on a folder of data sets. The same call repeats no forecast that was finished."""
    settings, ranks, folder = load_recipe(FusorRecipe, recipe, "fusors", overrides), Ranks(), Path(output)
    with holding(folder, ranks):
        ranks.on_main(lambda: claim_run(folder, "fuse", {"horizon": None, "columns": None}))
        lessons = gather_lessons(Path(corpus), settings, Store(Path(store or folder / "store")))
        fusor = lessons.fit(settings.gate)
        blends = {CONSTANT: lessons.fit_constant(), FUSOR: fusor}
        result = CorpusResult(
            fusor, {name: _scores(each, blends) for name, each in lessons.validation.items()}
        )
        forecasts = {name: len(each) for name, each in lessons.learned.items()}
        synthetic = sum(count for name, count in forecasts.items() if name.startswith(SYNTHETIC))
        table = "\n".join(f"    {line}" for line in str(result).splitlines())
        real = sum(not name.startswith(SYNTHETIC) for name in forecasts)
        training = (
            f"Its last gate learned from {sum(forecasts.values()) - synthetic:,} forecasts of {real} real "
            f"data sets, and {synthetic:,} of synthetic series. `metrics.json` names the sets.\n\n{table}"
        )
        metrics = {"forecasts": forecasts, "validation": result.means, "validation_sets": result.scores}
        ranks.on_main(lambda: write_gated(fusor, folder, training, metrics, settings))
    return result


def gather_lessons(corpus: Path, recipe: FusorRecipe, store: Store) -> Lessons:
    """The ranks share out the sets, and each ends with the examples of all."""
    ranks, data = Ranks(), recipe.data
    learned, validation = find_sets(corpus, data)
    start = load_gated_fusor(recipe.fusor, ranks.device) if recipe.fusor else None
    model = start.model if start else as_source(recipe.model, ranks.device)
    others = dict(start.others if start else {})
    if repeated := [name for name in recipe.others if name in others]:
        raise TimeloomError(
            f'{recipe.fusor} has a member called "{repeated[0]}" already. Choose another name.'
        )
    others |= {name: as_source(each, ranks.device) for name, each in recipe.others.items()}
    members = start.gates[0].members if start else recipe.members
    Gated(model, [], others)  # Refuses what cannot be fused, before the work.

    own = {}
    for path in (*learned, *validation)[ranks.rank :: ranks.count]:
        draws = data.validation_draws if path in validation else data.draws
        drawn = draw_windows(path, data, draws, recipe.training.seed)
        if parts := [part for each in drawn if len(part := collect(store, each, model, members, others))]:
            own[path] = Examples.joined(parts)
        logger.info("%s: %s forecasts.", path.stem, f"{sum(map(len, parts)):,}")
    found = {path: examples for each in ranks.gather(own) for path, examples in each.items()}
    by_name = [{path.stem: found[path] for path in paths if path in found} for paths in (learned, validation)]
    if not by_name[0]:
        raise TimeloomError(
            f"{corpus} has no window to learn from. A series needs 8 values before an unseen one."
        )
    return Lessons(recipe, model, others, start.gates if start else [], *by_name)


def _scores(examples: Examples, blends: Mapping[str, Gated]) -> dict[str, float]:
    *earlier, last = blends[FUSOR].gates
    offered = examples.offered(earlier, len(last.members))
    forecasts = {"the fusor that it adds to": offered[:, :, 0]} if earlier else {}
    forecasts |= {name: offered[:, :, place] for place, name in enumerate(last.members, 1)}
    forecasts |= {name: examples.through(each.gates)[0] for name, each in blends.items()}
    return {name: over_plain(examples, deciles) for name, deciles in forecasts.items()}
