"""What adapting gains on the test part of eight multivariate sets. A second call resumes the first.

python -m benchmarks.adaptation DATA SUITE --output runs/adaptation [--seeds 3] [--tables default ...]
"""

import argparse
import hashlib
import json
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
from scipy import stats
from scipy.signal import lfilter

from adapt.adapting import adapt
from adapt.inputs import load_network
from adapt.search import digest_weights
from adapt.validation import Fold
from benchmarks.measuring import markdown_table
from benchmarks.whole_tasks import whole_task
from modeling import AdaptedModel, DualWeaverModel
from timeloom import read_series
from timeloom.errors import collect_warnings, reported_to_user
from timeloom.evaluation.suites.folder import folder_tasks
from timeloom.files import write_json
from timeloom.recipes import parse_overrides
from timeloom.series import Series, SeriesSet, Split
from timeloom.training.windows import WindowConfig

ETT, ROADS = ("ETTh1", "ETTh2"), "Los-loop"
SETS = (*ETT, ROADS, "appliances_energy", "chicago_l", "google_cluster", "nyc_airport_weather", "steel_plant")
TEST_FORECASTS = 2048
FROZEN, UNTRAINED = {"method": "frozen"}, {"method": "untrained"}
BY_MSE = {"criterion": "mse"}

Changes = dict[str, Any]


@dataclass(frozen=True)
class Case:
    series: SeriesSet
    horizon: int
    split: str = "0.7,0.1,0.2"
    scored: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Bench:
    data: Path
    suite: Path
    output: Path
    model: str
    sets: Sequence[str]
    seeds: int
    earlier: bool
    overrides: Changes

    @cache  # noqa: B019
    def case(self, name: str) -> Case:
        case = self._whole(name)
        if not self.earlier:
            return case
        split = Split.parse(case.split)
        items = [item.until(split.parts(item.length).test.start) for item in case.series.items]
        return replace(case, series=replace(case.series, items=items), split="0.7,0.1,0.2")

    def _whole(self, name: str) -> Case:
        if name in ETT:
            return Case(read_series(self.data / f"{name}.csv"), 96, "8640,2880,2880")
        if name == ROADS:
            return Case(read_series(self.data / "los_speed.csv"), 12)
        if name == "follower":
            random = np.random.default_rng(0)
            leader, other = lfilter([1], [1, -0.8], random.normal(size=(2, 6024)))
            values = np.stack([leader[24:], leader[:-24] + 0.1 * random.normal(size=6000), other[24:]])
            return Case(
                SeriesSet([Series(values)], ("leader", "follower", "other")), 24, scored=("follower",)
            )
        [task] = [each for each in folder_tasks(self.suite) if each.name == name]
        return Case(whole_task(task), task.horizon)

    def run(self, name: str, changes: Changes, seed: int = 0) -> dict[str, Any]:
        """The test part's figures, with what the run cost."""
        is_trained = changes not in (FROZEN, UNTRAINED)
        settings = self.overrides | changes | {"training.seed": seed} if is_trained else changes
        network, case = load_network(self.model), self.case(name)
        key = json.dumps([digest_weights(network), settings, self.earlier], sort_keys=True)
        saved = self.output / f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:8]}.json"
        if saved.exists():
            return json.loads(saved.read_text(encoding="utf-8"))
        began, series, split = time.monotonic(), case.series, Split.parse(case.split)
        if is_trained:
            result = adapt(series, horizon=case.horizon, split=case.split, model=network, overrides=settings)
            model, notes = result.model, result.summary()
        else:
            network = (
                DualWeaverModel.around(network, variates=len(series.variates))
                if changes == UNTRAINED
                else network
            )
            model, notes = AdaptedModel.around(network, context_length=network.config.context_length), ""
        seconds = time.monotonic() - began
        windows = max(TEST_FORECASTS // len(series.variates), 32)
        data = WindowConfig(64, case.horizon, scored=case.scored, validation_windows=windows)
        test = Fold.of(series, data, Split(split.train + split.validation, split.test, 0))
        forecast = test.forecast(model, effects=not case.scored)  # They would find its leader too.
        record = asdict(test.score(forecast, model.config.quantile_levels))
        write_json(saved, record := record | {"seconds": seconds, "settings": settings, "notes": notes})
        return record

    def ratios(
        self, figure: str, columns: dict[str, tuple[Changes, Changes]], sets: Sequence[str] = ()
    ) -> str:
        """For each column, the first run's `figure` over the second's, with a 95% interval over the seeds."""
        sets, seeds = sets or self.sets, range(self.seeds)
        found = np.array(
            [
                [
                    [
                        self.run(name, ours, seed)[figure] / self.run(name, base, seed)[figure]
                        for seed in seeds
                    ]
                    for name in sets
                ]
                for ours, base in columns.values()
            ]
        )
        rows = [[name, *map(_with_interval, found[:, row])] for row, name in enumerate(sets)]
        if len(sets) > 1:
            rows.append(["geometric mean", *map(_with_interval, np.exp(np.log(found).mean(1)))])
        return markdown_table([figure, *columns], rows)


def _with_interval(ratios: np.ndarray) -> str:
    if len(ratios) == 1:
        return f"{ratios[0]:.3f}"
    return f"{geometric_mean(ratios):.3f} ± {stats.t.ppf(0.975, len(ratios) - 1) * stats.sem(ratios):.3f}"


def default(bench: Bench) -> str:
    """Targets: 0.95 on average, and no set over 1.01."""
    return bench.ratios("pinball", {"the default method over frozen": ({}, FROZEN)})


def few_shot(bench: Bench) -> str:
    """Target: never over 1.01."""
    shares = {
        f"{share:.0%} of the training part": ({"data.train_fraction": share}, FROZEN) for share in (0.05, 0.2)
    }
    return bench.ratios("pinball", shares)


def dualweaver(bench: Bench) -> str:
    """Targets: 0.97 on average over the untrained adapter, and no set over 1.01."""
    ours = {"method": "dualweaver"} | BY_MSE
    over_frozen = {"over frozen": (ours, FROZEN)}
    squared = bench.ratios("mse", {"over the untrained adapter": (ours, UNTRAINED)} | over_frozen)
    return f"{squared}\n\n{bench.ratios('pinball', over_frozen)}"


def graph(bench: Bench) -> str:
    """Targets: 0.97 on Los-loop over `full`, and no set over 1.01."""
    ours, full = ({"method": name} | BY_MSE for name in ("graph", "full"))
    return bench.ratios("mse", {"over `full`": (ours, full), "over frozen": (ours, FROZEN)})


def follower(bench: Bench) -> str:
    """It repeats another series 24 steps later, beside an unrelated one, without effects. Target: 0.15."""
    return bench.ratios(
        "mse", {"`graph` over the follower alone": ({"method": "graph"} | BY_MSE, FROZEN)}, ["follower"]
    )


TABLES: dict[str, Callable[[Bench], str]] = {
    table.__name__: table for table in (default, few_shot, dualweaver, graph, follower)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("data", type=Path, help="the data folder, which holds benchmarks/")
    add("suite", type=Path, help="the wide suite's folder")
    add("--output", type=Path, required=True, help="a folder to save to and resume from")
    add("--model", default="bundled")
    add("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    add("--sets", nargs="+", choices=SETS, default=SETS)
    add("--seeds", type=int, default=3)
    add(
        "--earlier",
        action="store_true",
        help="leave the test part out and split the rest, to choose settings",
    )
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="of every recipe")
    given = parser.parse_args()
    with reported_to_user(), collect_warnings():
        places = given.data / "benchmarks", given.suite, given.output
        bench = Bench(
            *places, given.model, given.sets, given.seeds, given.earlier, parse_overrides(given.set)
        )
        for name in given.tables:
            print(f"\n### {name}\n\n{TABLES[name].__doc__}\n\n{TABLES[name](bench)}", flush=True)


if __name__ == "__main__":
    main()
