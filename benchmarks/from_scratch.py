"""Train each architecture with its defaults, and score it by the long-horizon protocol at context 96.

Each run is appended to --results and not run again, so delete that file after changing a model or a recipe.
"""

import argparse
import json
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from adapt import train_from_scratch
from benchmarks.measuring import markdown_table
from timeloom import evaluate, read_series
from timeloom.series import SeriesSet

CONTEXT = 96
SEEDS = (0, 1, 2)
ARCHITECTURES = ("gateformer", "time-mosaic", "time-tracker")
DATASETS = {
    "ETTh1": ("ETTh1.csv", "8640,2880,2880"),
    "ETTh2": ("ETTh2.csv", "8640,2880,2880"),
    "Exchange": ("exchange_rate.txt.gz", "0.7,0.1,0.2"),
    "Los-loop": ("los_speed.csv", "0.7,0.1,0.2"),
}
ABLATIONS: dict[str, dict[str, dict[str, Any]]] = {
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


class Runs:
    """Test figures by run. With `recorded_only`, a run that is not in the file is shown as a dash."""

    def __init__(self, folder: Path, path: Path, recorded_only: bool) -> None:
        self.path, self.recorded_only = path, recorded_only
        self.series: Callable[[str], SeriesSet] = cache(lambda name: read_series(folder / DATASETS[name][0]))
        rows = map(json.loads, path.read_text().splitlines()) if path.exists() else ()
        self.results = {row["run"]: row for row in rows}

    def get(
        self,
        model: str,
        trained_on: Sequence[str],
        horizon: int = 96,
        seed: int = 0,
        changes: Mapping[str, Any] | None = None,
        scored_on: str | None = None,
    ) -> dict[str, float] | None:
        scored_on, changes = scored_on or trained_on[0], dict(changes or {})
        run = f"{model} {'+'.join(trained_on)}>{scored_on} {horizon} {seed} {json.dumps(changes)}"
        if run not in self.results and not self.recorded_only:
            row: dict[str, Any] = {"run": run}
            started, fitted = time.process_time(), model
            if model != "linear":
                result = train_from_scratch(
                    [self.series(name) for name in trained_on],
                    model,
                    context=CONTEXT,
                    horizon=horizon,
                    split=[DATASETS[name][1] for name in trained_on],
                    overrides=changes | {"training.seed": seed, "training.progress": False},
                )
                fitted = result.model
                row |= {
                    "validation": result.progress.best_validation_loss,
                    "parameters": fitted.num_parameters(),
                }
                row["cpu_seconds"] = time.process_time() - started
            split = DATASETS[scored_on][1]
            [score] = evaluate(self.series(scored_on), fitted, horizon, split=split, context_length=CONTEXT)
            self.results[run] = row | {"mse": score.mse, "mae": score.mae}
            with self.path.open("a") as file:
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


def accuracy(runs: Runs, models: Sequence[str]) -> list[list[str]]:
    names = ("ETTh1", "ETTh2", "Exchange")
    table = [["MSE / MAE, horizon 96", *names, "CPU seconds, ETTh1"]]
    for model in (*models, "linear"):
        rows = [
            [runs.get(model, [name], seed=seed) for seed in SEEDS[: 1 if model == "linear" else None]]
            for name in names
        ]
        scores = [f"{cell(each)} / {cell(each, 'mae')}" for each in rows]
        table.append([model, *scores, cell(rows[0], "cpu_seconds", ".0f")])
    return table


def horizons(runs: Runs, models: Sequence[str]) -> list[list[str]]:
    steps = (96, 192, 336, 720)
    rows = [[model, *(cell([runs.get(model, ["ETTh1"], h)]) for h in steps)] for model in (*models, "linear")]
    return [["ETTh1 MSE", *map(str, steps)], *rows]


def ablations(runs: Runs, models: Sequence[str]) -> list[list[str]]:
    table = [["ETTh1, horizon 96", "validation MSE", "test MSE", "test MAE"]]
    for model in models:
        for name, changes in ABLATIONS.get(model, {}).items():
            row = [runs.get(model, ["ETTh1"], changes=changes)]
            table.append([f"{model}, {name}", cell(row, "validation"), cell(row), cell(row, "mae")])
    return table


def transfer(runs: Runs, models: Sequence[str]) -> list[list[str]]:
    sources = (["ETTh2"], ["ETTh1"], ["ETTh1", "Exchange"])
    rows = [[model, *(cell([runs.get(model, s, scored_on="ETTh2")]) for s in sources)] for model in models]
    return [["ETTh2 MSE, trained on", *map(" and ".join, sources)], *rows]


def sampling(runs: Runs, models: Sequence[str]) -> list[list[str]]:
    table = [["Gateformer on Los-loop, horizon 12", "test MSE", "CPU seconds"]]
    everything: dict[str, Any] = {
        "data.batch_size": 8,
        "data.max_variates": None,
        "data.validation_windows": 64,
    }
    variants = {
        "all 207 variates": everything,
        "20% of them": everything | {"data.variate_fraction": 0.2},
        "all, linear attention": everything | {"model.variate_attention": "linear"},
    }
    for name, changes in variants.items():
        row = [runs.get("gateformer", ["Los-loop"], 12, changes=changes)]
        table.append([name, cell(row), cell(row, "cpu_seconds", ".0f")])
    return [*table, ["linear baseline", cell([runs.get("linear", ["Los-loop"], 12)]), ""]]


TABLES = {table.__name__: table for table in (accuracy, sampling, horizons, ablations, transfer)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data folder, which holds benchmarks/")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--models", nargs="+", choices=ARCHITECTURES, default=ARCHITECTURES)
    parser.add_argument("--results", type=Path, default=Path("from_scratch.jsonl"))
    parser.add_argument("--recorded-only", action="store_true", help="train nothing; show what --results has")
    arguments = parser.parse_args()
    runs = Runs(arguments.data / "benchmarks", arguments.results, arguments.recorded_only)
    for name in arguments.tables:
        header, *rows = TABLES[name](runs, arguments.models)
        print(markdown_table(header, rows), end="\n\n")


if __name__ == "__main__":
    main()
