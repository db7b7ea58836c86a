"""What adapting gains on the test parts of multivariate sets. A second call skips the runs that ended.

python -m benchmarks.adaptation DATA SUITE --output runs/adaptation [--tables default few_shot graph]
python -m benchmarks.adaptation DATA SUITE --output runs/adaptation --tables dualweaver --model NAME [--bf16]
"""

import argparse
import hashlib
import json
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
import torch
from scipy import stats

from adapt.adapting import adapt
from adapt.inputs import DEFAULT_CONTEXT, load_network
from adapt.search import digest_weights
from adapt.validation import Fold
from benchmarks.measuring import markdown_table
from benchmarks.whole_tasks import whole_task
from modeling import AdaptedModel, DualWeaverModel
from modeling.base import DECILES, Forecast, ForecastModel
from timeloom import Forecaster, read_series
from timeloom.errors import collect_warnings, reported_to_user
from timeloom.evaluation.suites.folder import folder_tasks
from timeloom.files import write_json
from timeloom.recipes import parse_overrides
from timeloom.series import SeriesSet, Split
from timeloom.training.windows import WindowConfig

ETT, ROADS, WEATHER = ("ETTh1", "ETTh2"), "Los-loop", "Weather"
SETS = (*ETT, ROADS, "appliances_energy", "chicago_l", "google_cluster", "nyc_airport_weather", "steel_plant")
WIDE_SETS = (ROADS, WEATHER)  # With 20 variates or more.
TEST_FORECASTS = 2048
DEFAULT_SEEDS = 3
BY_MEAN = {"criterion": "mse", "data.context": DEFAULT_CONTEXT}
# The controls, which train nothing.
FROZEN = {"control": "frozen"}
FROZEN_MEAN, UNTRAINED = FROZEN | BY_MEAN, {"control": "untrained"} | BY_MEAN

Changes = dict[str, Any]


@dataclass(frozen=True)
class Case:
    series: SeriesSet
    horizon: int
    split: str = "0.7,0.1,0.2"


@dataclass(frozen=True, eq=False)
class Bench:
    data: Path
    suite: Path
    output: Path
    network: ForecastModel
    sets: Sequence[str] | None
    seeds: int | None
    earlier: bool
    bf16: bool
    overrides: Changes

    @cached_property
    def digest(self) -> str:
        return digest_weights(self.network)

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
        if name == WEATHER:
            return Case(read_series(self.data / "weather.csv.gz", duplicates="first"), 96)
        [task] = [each for each in folder_tasks(self.suite) if each.name == name]
        return Case(whole_task(task), task.horizon)

    def run(self, name: str, changes: Changes, seed: int) -> dict[str, Any]:
        """The test part's figures, with what the run cost."""
        own = {"training.seed": seed, "training.precision": "bf16" if self.bf16 else "fp32"}
        settings = changes if "control" in changes else self.overrides | changes | own
        key = json.dumps([self.digest, settings, self.earlier, self.bf16], sort_keys=True)
        saved = self.output / f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:8]}.json"
        if not saved.exists():
            began = time.process_time()
            # A cache of cast weights would outlive the steps that change them.
            with torch.autocast("cpu", enabled=self.bf16, cache_enabled=False):
                model, notes = self._model(self.case(name), settings)
                figures = _score(
                    model, self.case(name), "mean" if changes.get("criterion") == "mse" else None
                )
            seconds = time.process_time() - began
            write_json(saved, figures | {"cpu_seconds": seconds, "settings": settings, "notes": notes})
        return json.loads(saved.read_text(encoding="utf-8"))

    def _model(self, case: Case, settings: Changes) -> tuple[ForecastModel, str]:
        network = self.network
        if "control" not in settings:
            result = adapt(
                case.series, horizon=case.horizon, split=case.split, model=network, overrides=settings
            )
            return result.model, result.summary()
        if settings == UNTRAINED:
            network = DualWeaverModel.around(network, variates=len(case.series.variates), means=True)
        context = settings.get("data.context", network.config.context_length)
        return AdaptedModel.around(network, context_length=context), ""

    def ratios(
        self, figure: str, columns: dict[str, tuple[Changes, Changes]], sets: Sequence[str], seeds: int = 1
    ) -> str:
        """For each column, the first run's `figure` over the second's, with a 95% interval over the seeds."""
        sets, seeds = self.sets or sets, self.seeds or seeds
        found, seconds = (
            np.empty((len(columns), len(sets), seeds)),
            np.empty((len(columns), len(sets), seeds)),
        )
        for column, row, seed in np.ndindex(found.shape):
            ours, base = (self.run(sets[row], each, seed) for each in [*columns.values()][column])
            found[column, row, seed], seconds[column, row, seed] = (
                ours[figure] / base[figure],
                ours["cpu_seconds"],
            )
        rows = [
            [name, *map(_with_interval, found[:, row]), f"{seconds[:, row].mean():.0f}"]
            for row, name in enumerate(sets)
        ]
        if len(sets) > 1:
            rows.append(["geometric mean", *map(_with_interval, np.exp(np.log(found).mean(1))), ""])
        return markdown_table([figure, *columns, "CPU seconds a run"], rows)


def _score(model: ForecastModel, case: Case, point: str | None) -> dict[str, Any]:
    """As a user would forecast, and on the deciles, whatever levels the model has."""
    split, windows = Split.parse(case.split), max(TEST_FORECASTS // len(case.series.variates), 32)
    data = WindowConfig(64, case.horizon, validation_windows=windows)
    test = Fold.of(case.series, data, Split(split.train + split.validation, split.test, 0))
    forecast = Forecaster(model).forecast(test.panel, case.horizon, DECILES, point=point)
    return asdict(test.score(Forecast(*map(torch.from_numpy, forecast)), list(DECILES)))


def _with_interval(ratios: np.ndarray) -> str:
    if len(ratios) == 1:
        return f"{ratios[0]:.3f}"
    return f"{geometric_mean(ratios):.3f} ± {stats.t.ppf(0.975, len(ratios) - 1) * stats.sem(ratios):.3f}"


def default(bench: Bench) -> str:
    """Targets: 0.97 on average, and no set over 1.01."""
    return bench.ratios("pinball", {"the default method over frozen": ({}, FROZEN)}, SETS, DEFAULT_SEEDS)


def few_shot(bench: Bench) -> str:
    """Target: no set over 1.01."""
    shares = {
        f"{share:.0%} of the training part": ({"data.train_fraction": share}, FROZEN) for share in (0.05, 0.2)
    }
    return bench.ratios("pinball", shares, SETS, DEFAULT_SEEDS)


def graph(bench: Bench) -> str:
    """Target: 0.98 over `full`."""
    ours = {"method": "graph"}
    columns = {"over `full`": (ours, {"method": "full"}), "over frozen": (ours, FROZEN)}
    return bench.ratios("pinball", columns, WIDE_SETS)


def dualweaver(bench: Bench) -> str:
    """Target: 0.975 over the frozen mean, around another library's network. All read the same past."""
    ours = {"method": "dualweaver"} | BY_MEAN
    columns = {"over the frozen mean": (ours, FROZEN_MEAN), "over the untrained adapter": (ours, UNTRAINED)}
    return bench.ratios("mse", columns, SETS)


TABLES: dict[str, Callable[[Bench], str]] = {
    table.__name__: table for table in (default, few_shot, graph, dualweaver)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("data", type=Path, help="the data folder, which holds benchmarks/")
    add("suite", type=Path, help="the wide suite's folder")
    add("--output", type=Path, required=True, help="a folder to save to and resume from")
    add("--model", default="bundled")
    add("--tables", nargs="+", choices=TABLES, default=["default", "few_shot", "graph"])
    add("--sets", nargs="+", help="in the place of each table's own; any task of the suite will do")
    add("--seeds", type=int, help="by default, three for the default method and one for the rest")
    add("--earlier", action="store_true", help="drop the test part and split the rest, to choose settings")
    add("--bf16", action="store_true", help="train and forecast in bfloat16, the controls too")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="of every recipe")
    given = parser.parse_args()
    with reported_to_user(), collect_warnings():
        places, network = (given.data / "benchmarks", given.suite, given.output), load_network(given.model)
        overrides = parse_overrides(given.set)
        bench = Bench(*places, network, given.sets, given.seeds, given.earlier, given.bf16, overrides)
        for name in given.tables:
            print(f"\n### {name}\n\n{TABLES[name].__doc__}\n\n{TABLES[name](bench)}", flush=True)


if __name__ == "__main__":
    main()
