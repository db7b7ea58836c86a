"""Train each architecture, and score it by the long-horizon protocol beside its paper's figures.

    python -m benchmarks.from_scratch DATA gateformer --horizons 96 192

Each run is appended to --results and not run again, so delete its lines after changing a model or a recipe.
A table shows every recorded run, whichever were asked for.
"""

import argparse
import hashlib
import json
import statistics
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import pandas as pd

from adapt import train_from_scratch
from benchmarks.measuring import markdown_table
from benchmarks.published import HORIZONS, PAPERS, published
from timeloom import evaluate, read_series
from timeloom.forecasters.folders import find_folder
from timeloom.series import SeriesSet

Row = dict[str, Any]
Table = list[list[str]]

ZERO_SHOT_CONTEXT = 512  # As in TimeMosaic's table of foundation models.
ARCHITECTURES = ("gateformer", "time-mosaic", "time-tracker")


@dataclass(frozen=True)
class Dataset:
    file: str
    split: str = "0.7,0.1,0.2"
    context: int = 96
    horizons: tuple[int, ...] = HORIZONS


DATASETS = {
    "ETTh1": Dataset("ETTh1.csv", "8640,2880,2880"),
    "ETTh2": Dataset("ETTh2.csv", "8640,2880,2880"),
    "ETTm1": Dataset("ETTm1.csv.gz", "34560,11520,11520"),
    "ETTm2": Dataset("ETTm2.csv.gz", "34560,11520,11520"),
    "Weather": Dataset("weather.csv.gz"),
    "Exchange": Dataset("exchange_rate.txt.gz"),
    "ILI": Dataset("national_illness.csv", context=36, horizons=(24, 36, 48, 60)),
    "Los-loop": Dataset("los_speed.csv", horizons=(12,)),
}
LONG_HORIZON_SETS = tuple(name for name in DATASETS if name != "Los-loop")
# The defaults are too small for Weather. These did better on its validation part, at horizon 96.
TUNED: dict[tuple[str, str], Row] = {
    ("gateformer", "Weather"): {
        "model.hidden_size": 128,
        "model.intermediate_size": 256,
        "model.patch_length": 32,
    }
    | {
        "data.batch_size": 16,
        "training.steps": 2400,
        "training.validate_every": 600,
        "training.precision": "bf16",
    }
    | {"training.optimizer": "muon", "training.learning_rate": 3e-3, "training.weight_decay": 0.1},
    ("time-mosaic", "Weather"): {
        "model.hidden_size": 96,
        "model.intermediate_size": 384,
        "model.patch_sizes": [24, 48],
    }
    | {"data.batch_size": 32, "data.max_variates": 7}
    | {"training.steps": 4800, "training.validate_every": 800, "training.precision": "bf16"},
}
# An encoder alone, and inside the gates. Alone, a frozen one has a linear head, as Moment has in the paper.
_FROZEN = {"frozen_encoder": "bundled-v2"}
_UNGATED = {"model.global_embedding": False, "model.variate_layers": 0}
PLUG_INS: dict[str, list[tuple[str, Row]]] = {
    "PatchTST, trained": [("patchtst", {"data.max_variates": 7}), ("gateformer", {"encoder": "patchtst"})],
    "bundled-v2, frozen": [("gateformer", _FROZEN | _UNGATED), ("gateformer", _FROZEN)],
}
ABLATIONS: dict[str, dict[str, Row]] = {
    "gateformer": {
        "defaults": {},
        "no temporal attention": {"model.temporal_encoder": "none"},
        "no global embedding": {"model.global_embedding": False},
        "no gate in variate attention": {"model.variate_gate": False},
        "no variate attention": {"model.variate_layers": 0},
        "linear variate attention": {"model.variate_attention": "linear"},
        "frozen bundled-v1 as temporal encoder": {"frozen_encoder": "bundled-v1"},
    },
    "time-mosaic": {
        "defaults": {},
        "fixed patches of 8": {"model.patch_sizes": [8]},
        "no prompts, one head": {"model.prompt_tokens": 0, "model.segment_length": 96},
        "no budget loss": {"model.budget_weight": 0},
        **{name: {"model.channel_strategy": name} for name in ("CI", "CD-G", "CD-P", "CD-A")},
        "RevIN": {"model.normalization": "revin", "model.revin_variates": 7},
        **{f"positions: {name}": {"model.position_encoding": name} for name in ("learned", "hybrid", "none")},
    },
}


def read_rows(file: Path) -> SeriesSet:
    """As the papers read it: each row is a step, and a -9999 is a value."""
    if file.name != DATASETS["Weather"].file:
        return read_series(file, placeholders="keep")
    # A repeated stamp and a gap, both in the training part, would add eight steps.
    frame = pd.read_csv(file, encoding_errors="replace")
    frame["date"] = pd.date_range(end=frame["date"].iloc[-1], periods=len(frame), freq="10min")
    return read_series(frame, placeholders="keep")


class Runs:
    """Test figures by run. One that is neither recorded nor among the `sets` and `horizons` is None."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        self.series = cache(lambda name: read_rows(options.data / "benchmarks" / DATASETS[name].file))
        lines = options.results.read_text().splitlines() if options.results.exists() else ()
        self.results = {row["run"]: row for row in map(json.loads, lines)}

    def trained(
        self,
        model: str,
        *trained_on: str,
        horizon: int = 96,
        seed: int = 0,
        changes: Mapping[str, Any] | None = None,
        scored_on: str | None = None,
    ) -> Row | None:
        name, changes = scored_on or trained_on[0], dict(changes or {})
        context = DATASETS[name].context

        def train() -> Row:
            if model == "linear":
                return self._score(name, model, horizon, context)
            started = time.process_time()
            result = train_from_scratch(
                [self.series(each) for each in trained_on],
                model,
                context=context,
                horizon=horizon,
                split=[DATASETS[each].split for each in trained_on],
                overrides=changes | {"training.seed": seed, "training.progress": False},
            )
            row = {
                "validation": result.progress.best_validation_loss,
                "cpu_seconds": time.process_time() - started,
            }
            return row | self._score(name, result.model, horizon, context)

        run = f"{model} {'+'.join(trained_on)}>{name} {horizon} {seed} {json.dumps(changes, sort_keys=True)}"
        return self._recorded(run, name, horizon, train)

    def zero_shot(self, name: str, horizon: int) -> Row | None:
        """Of the mean forecast. A run is known by its weights, whatever name they go by."""
        model, stride = self.options.zero_shot, self.options.zero_shot_stride
        run = f"zero-shot {self._weights} {name} {horizon}"
        if run in self.results:
            return self.results[run]
        score = partial(self._score, name, model, horizon, ZERO_SHOT_CONTEXT, point="mean", stride=stride)
        if stride > 1 and name != "ILI":  # It has only 170 windows.
            self._recorded(f"{run} every {stride}", name, horizon, lambda: score() | {"stride": stride})
        else:
            self._recorded(run, name, horizon, partial(score, stride=1))
        made = [row for key, row in self.results.items() if key.partition(" every")[0] == run]
        return min(made, key=lambda row: row.get("stride", 1), default=None)

    @cached_property
    def _weights(self) -> str:
        weights = find_folder(self.options.zero_shot) / "model.safetensors"
        return hashlib.sha256(weights.read_bytes()).hexdigest()[:12]

    def _score(self, name: str, model: Any, horizon: int, context: int, **how: Any) -> Row:
        [score] = evaluate(
            self.series(name), model, horizon, split=DATASETS[name].split, context_length=context, **how
        )
        return {"mse": score.mse, "mae": score.mae}

    def _recorded(self, run: str, name: str, horizon: int, measure: Callable[[], Row]) -> Row | None:
        options = self.options
        is_wanted = name in options.sets and horizon in (options.horizons or DATASETS[name].horizons[:1])
        if run not in self.results and is_wanted and not options.recorded_only:
            self.results[run] = {"run": run} | {key: round(value, 5) for key, value in measure().items()}
            with options.results.open("a") as file:
                file.write(json.dumps(self.results[run]) + "\n")
        return self.results.get(run)


def cell(rows: Iterable[Mapping[str, float] | None], figure: str = "mse", form: str = ".3f") -> str:
    """A figure's mean over the runs that were made, and its deviation if they are several."""
    values = [row.get(figure) if row else None for row in rows]
    known = [value for value in values if value is not None]
    if not known:
        return "–"
    spread = f" ± {statistics.stdev(known):{form}}" if len(known) > 1 else ""
    count = f" ({len(known)} of {len(values)})" if len(known) < len(values) else ""
    return f"{statistics.mean(known):{form}}{spread}{count}"


def errors(row: Row | None) -> str:
    thinned = f" (1 window in {row['stride']})" if row and "stride" in row else ""
    return f"{row['mse']:.3f}/{row['mae']:.3f}{thinned}" if row else "–"


def change(row: Row | None, control: Row | None) -> str:
    return f"{row['mse'] / control['mse'] - 1:+.1%}" if row and control else "–"


def beside_paper(model: str, runs: Runs) -> Table:
    table = [
        [
            "MSE/MAE",
            "horizon",
            model,
            "its paper",
            "MSE over it",
            "linear",
            f"{runs.options.zero_shot}, zero-shot",
        ]
    ]
    for name in LONG_HORIZON_SETS:
        for horizon in DATASETS[name].horizons:
            if ours := runs.trained(model, name, horizon=horizon, changes=TUNED.get((model, name))):
                paper = published(model, name, horizon)
                others = runs.trained("linear", name, horizon=horizon), runs.zero_shot(name, horizon)
                table.append(
                    [
                        name,
                        str(horizon),
                        errors(ours),
                        errors(paper),
                        change(ours, paper),
                        *map(errors, others),
                    ]
                )
    return table


def plug_in(runs: Runs) -> Table:
    table = [["MSE/MAE, horizon 96", "encoder", "alone", "inside the gates", "MSE", "linear"]]
    for name in LONG_HORIZON_SETS[:5]:
        for encoder, arms in PLUG_INS.items():
            alone, gated = (runs.trained(model, name, changes=changes) for model, changes in arms)
            if alone and gated:
                linear = runs.trained("linear", name)
                table.append(
                    [name, encoder, errors(alone), errors(gated), change(gated, alone), errors(linear)]
                )
    return table


def seeds(runs: Runs) -> Table:
    names = ("ETTh1", "ETTh2", "Exchange")
    table = [["MSE / MAE, horizon 96", *names, "CPU seconds, ETTh1"]]
    for model in runs.options.models:
        rows = [[runs.trained(model, name, seed=seed) for seed in range(3)] for name in names]
        scores = [f"{cell(each)} / {cell(each, 'mae')}" for each in rows]
        table.append([model, *scores, cell(rows[0], "cpu_seconds", ".0f")])
    return table


def ablations(runs: Runs) -> Table:
    table = [["ETTh1, horizon 96", "validation MSE", "test MSE", "test MAE"]]
    for model in runs.options.models:
        for name, changes in ABLATIONS.get(model, {}).items():
            row = [runs.trained(model, "ETTh1", changes=changes)]
            table.append([f"{model}, {name}", cell(row, "validation"), cell(row), cell(row, "mae")])
    return table


def transfer(runs: Runs) -> Table:
    sources, models = (["ETTh2"], ["ETTh1"], ["ETTh1", "Exchange"]), runs.options.models
    rows = [
        [model, *(cell([runs.trained(model, *s, scored_on="ETTh2")]) for s in sources)] for model in models
    ]
    return [["ETTh2 MSE, trained on", *map(" and ".join, sources)], *rows]


def sampling(runs: Runs) -> Table:
    table = [["Gateformer on Los-loop, horizon 12", "test MSE", "CPU seconds"]]
    everything: Row = {"data.batch_size": 8, "data.max_variates": None, "data.validation_windows": 64}
    variants = {
        "all 207 variates": everything,
        "20% of them": everything | {"data.variate_fraction": 0.2},
        "all, linear attention": everything | {"model.variate_attention": "linear"},
    }
    for name, changes in variants.items():
        row = [runs.trained("gateformer", "Los-loop", horizon=12, changes=changes)]
        table.append([name, cell(row), cell(row, "cpu_seconds", ".0f")])
    return [*table, ["linear baseline", cell([runs.trained("linear", "Los-loop", horizon=12)]), ""]]


TABLES: dict[str, Callable[[Runs], Table]] = {model: partial(beside_paper, model) for model in PAPERS}
TABLES |= {"plug-in": plug_in} | {table.__name__: table for table in (seeds, ablations, transfer, sampling)}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("data", type=Path, help="the data folder, which holds benchmarks/")
    add("tables", nargs="+", choices=TABLES)
    add("--sets", nargs="+", choices=DATASETS, default=list(DATASETS), help="those to run (default: all)")
    add("--horizons", nargs="+", type=int, help="those to run (default: each set's first)")
    add("--models", nargs="+", choices=ARCHITECTURES, default=ARCHITECTURES, help="of the last four tables")
    add("--zero-shot", default="bundled", metavar="MODEL", help="the checkpoint of that column")
    add(
        "--zero-shot-stride",
        type=int,
        default=1,
        metavar="N",
        help="score it on every Nth window, and say so",
    )
    add("--results", type=Path, default=Path(__file__).with_suffix(".jsonl"))
    add("--recorded-only", action="store_true", help="run nothing")
    options = parser.parse_args(argv)
    runs = Runs(options)
    for name in options.tables:
        header, *rows = TABLES[name](runs)
        print(markdown_table(header, rows), end="\n\n")


if __name__ == "__main__":
    main()
