"""What adapting gains over the frozen model, on the test part. A second call resumes the first.

python -m benchmarks.adaptation DATA --output runs/adaptation
"""

import argparse
import hashlib
import json
import multiprocessing
import statistics
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.signal import lfilter

from adapt.adapting import adapt
from adapt.flags import METHODS
from adapt.graph import add_graph
from adapt.recipe import GraphSettings
from benchmarks.measuring import in_turns, markdown_table, peak_bytes
from timeloom import Forecaster, evaluate, read_series
from timeloom.errors import reported_to_user
from timeloom.files import write_json
from timeloom.forecasters.folders import find_folder
from timeloom.forecasters.loading import load_model
from timeloom.recipes import parse_overrides
from timeloom.series import Series, SeriesSet

ETT = ("ETTh1", "ETTh2")
MARKETS = ("NP", "PJM", "BE")
NOISE_VARIATES = 7
ATTENTION_ALONE = {"regression.leaders": False}
VARIANTS: dict[str, tuple[str, dict[str, Any]]] = {
    **{method: (method, {}) for method in ("head", "lora", "full", "graph", "singleweaver", "dualweaver")},
    "full, then dualweaver": ("dualweaver", {"first_stage": "full"}),
}

Row = Sequence[object]


@dataclass(frozen=True)
class Case:
    series: SeriesSet
    horizon: int
    context: int
    split: str = "0.7,0.1,0.2"
    scored: tuple[str, ...] = ()


@dataclass(frozen=True)
class Bench:
    data: Path
    output: Path
    model: str
    stride: int
    overrides: dict[str, Any]
    ett_horizon: int = 96

    def case(self, name: str) -> Case:
        file, _, context = name.partition(" at ")
        if file in ETT:
            series = read_series(self.data / f"{file}.csv")
            return Case(series, self.ett_horizon, int(context or 512), "8640,2880,2880")
        if name in MARKETS:
            series = read_series(self.data / "epf" / f"{name}.csv", target="OT")
            return Case(replace(series, known_covariates=series.covariates), 24, 168)
        if name == "Los-loop":
            return Case(read_series(self.data / "los_speed.csv"), 12, 288)
        rng = np.random.default_rng(0)
        if name == "follower":
            leader = lfilter([1], [1, -0.8], rng.normal(size=6024))
            values = np.stack([leader[24:], leader[:-24] + 0.1 * rng.normal(size=6000)])
            return Case(SeriesSet([Series(values)], ("leader", "follower")), 24, 96, scored=("follower",))
        plain = self.case(name.removeprefix("noisy "))
        [item], names = plain.series.items, plain.series.variates
        noisy = replace(item, values=np.vstack([item.values, rng.normal(size=(NOISE_VARIATES, item.length))]))
        variates = (*names, *(f"noise {number}" for number in range(NOISE_VARIATES)))
        return replace(plain, series=replace(plain.series, items=[noisy], variates=variates), scored=names)

    def run(self, name: str, method: str, changes: dict[str, Any] | None = None) -> dict[str, Any]:
        """The test scores of one method, of "frozen" or of "linear", with what the run cost."""
        overrides = self.overrides | (changes or {})
        weights = b"".join(
            path.read_bytes() for path in sorted(find_folder(self.model).glob("*.safetensors"))
        )
        key = hashlib.sha256(weights + json.dumps([overrides, self.stride], sort_keys=True).encode())
        folder = self.output / f"{name}-{method}-{key.hexdigest()[:8]}"
        if (saved := folder.with_name(f"{folder.name}.json")).exists():
            return json.loads(saved.read_text(encoding="utf-8"))
        case = self.case(name)
        model: Any = self.model if method == "frozen" else method
        costs = {"parameters": 0, "seconds": 0.0}
        if method in METHODS:
            shape: dict[str, Any] = {"horizon": case.horizon, "context": case.context, "split": case.split}
            started = time.monotonic()
            result = adapt(case.series, method, model=self.model, output=folder, overrides=overrides, **shape)
            # A resumed run was timed in part by an earlier call.
            seconds = max(time.monotonic() - started, sum(trial.seconds for trial in result.trials))
            parameters = sum({trial.method: trial.parameters for trial in result.trials}.values())
            model, costs = result.model, {"parameters": parameters, "seconds": seconds}
        [score] = evaluate(
            case.series,
            model,
            case.horizon,
            split=case.split,
            stride=self.stride,
            context_length=case.context,
            scored=case.scored,
        )
        write_json(saved, score.to_dict() | costs)
        return score.to_dict() | costs

    def compare(self, names: Sequence[str], variants: dict[str, tuple[str, dict[str, Any]]]) -> str:
        frozen = statistics.mean(self.run(name, "frozen")["mse"] for name in names)
        rows: list[Row] = []
        for label, (method, changes) in {
            "frozen": ("frozen", {}),
            "linear": ("linear", {}),
            **variants,
        }.items():
            runs = [self.run(name, method, changes) for name in names]
            rows.append(
                [
                    label,
                    *(f"{run['mse']:.3f}" for run in runs),
                    f"{statistics.mean(run['mse'] for run in runs) / frozen - 1:+.1%}",
                    ", ".join("-" if run["coverage"] is None else f"{run['coverage']:.0%}" for run in runs),
                    f"{runs[0]['parameters']:,}",
                    f"{runs[0]['seconds']:.0f} s",
                ]
            )
        header = ["method", *(f"{name} MSE" for name in names), "against frozen", "80% coverage"]
        return markdown_table([*header, "trainable parameters", f"time on {names[0]}"], rows)


def methods(bench: Bench) -> str:
    """At a context of 512. Targets: dualweaver and graph 4% lower, and 75 to 85% coverage."""
    return bench.compare(ETT, VARIANTS)


def short_context(bench: Bench) -> str:
    """The same at 96, the context of most published tables."""
    variants = {name: VARIANTS[name] for name in ("full", "graph", "dualweaver")}
    variants["dualweaver, CNN"] = ("dualweaver", {"dualweaver.fusion": "cnn"})
    return bench.compare([f"{name} at 96" for name in ETT], variants)


def chronos(bench: Bench) -> str:
    """Chronos-Bolt tiny's published weights, at a context of 512 and its own horizon of 64."""
    variants = {name: VARIANTS[name] for name in ("dualweaver", "lora")}
    variants["dualweaver, untrained"] = ("dualweaver", {"training.steps": 1, "learning_rates": [1e-12]})
    return replace(bench, model="amazon/chronos-bolt-tiny", ett_horizon=64).compare(ETT, variants)


def roads(bench: Bench) -> str:
    """Target: graph 10% lower."""
    known = {"graph.adjacency": str(bench.data / "los_adj.csv")}
    variants = {name: VARIANTS[name] for name in ("full", "graph")}
    return bench.compare(["Los-loop"], variants | {"graph, the road map": ("graph", known)})


def follower(bench: Bench) -> str:
    """Target: graph 50% lower."""
    variants = {
        "full": ("full", {}),
        "graph": ("graph", {}),
        "graph, attention alone": ("graph", ATTENTION_ALONE),
    }
    return bench.compare(["follower"], variants)


def covariates(bench: Bench) -> str:
    """Target: mean MAE 8% lower with them."""
    runs: dict[str, tuple[str, dict[str, Any]]] = {
        "frozen": ("frozen", {}),
        "lora": ("lora", {"regression.covariates": False, "criterion": "mae"}),
        "lora with covariates": ("lora", {"criterion": "mae"}),
        "regression on them alone": ("regression", {"criterion": "mae"}),
    }
    errors = {label: [bench.run(name, *run)["mae"] for name in MARKETS] for label, run in runs.items()}
    rows = [
        [label, *(f"{mae:.3f}" for mae in maes), f"{sum(maes) / sum(errors['lora']) - 1:+.1%}"]
        for label, maes in errors.items()
    ]
    return markdown_table(["MAE", *MARKETS, "against lora"], rows)


def noise(bench: Bench) -> str:
    """Target: MSE within 1%."""
    rows = []
    for name, method in product(("ETTh1", "ETTh1 at 96"), ("dualweaver", "graph")):
        clean, noisy = (bench.run(each, method)["mse"] for each in (name, f"noisy {name}"))
        rows.append([f"{method}, {name}", f"{clean:.3f}", f"{noisy:.3f}", f"{noisy / clean - 1:+.1%}"])
    return markdown_table(["MSE", "alone", f"beside {NOISE_VARIATES} noise variates", "change"], rows)


def scaling(bench: Bench) -> str:
    """Targets: under 4 GB, and at most 15 times as long."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as child:
        few, many, gigabytes = child.submit(inference_costs, bench.model).result()
    row = [f"{few:.2f} s", f"{many:.2f} s", f"{many / few:.1f}×", f"{gigabytes:.2f} GB"]
    return markdown_table(["graph inference, 86 variates", "862 variates", "ratio", "peak memory"], [row])


def inference_costs(model: str, rounds: int = 5) -> tuple[float, float, float]:
    """The CPU seconds of one forecast for 86 and for 862 variates, taken in turns, and the process's peak."""
    torch.set_num_threads(1)
    frozen, rng = load_model(model), np.random.default_rng(0)
    jobs = []
    for count in (86, 862):
        forecaster = Forecaster(add_graph(frozen, GraphSettings(), count, 512, None))
        jobs.append(partial(forecaster.predict_quantiles, rng.normal(size=(1, count, 512)), 96))
    few, many = in_turns(jobs, rounds, clock=time.process_time)
    return few, many, peak_bytes() / 1e9


TABLES: dict[str, Callable[[Bench], str]] = {
    table.__name__: table
    for table in (methods, short_context, chronos, roads, follower, covariates, noise, scaling)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="the data folder, which holds benchmarks/")
    parser.add_argument("--output", type=Path, required=True, help="a folder to save to and resume from")
    parser.add_argument("--model", default="bundled")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--stride", type=int, default=1, help="score every Nth test window, for a rough look")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="of every recipe")
    arguments = parser.parse_args()
    with reported_to_user():
        overrides = parse_overrides(arguments.set)
        bench = Bench(
            arguments.data / "benchmarks", arguments.output, arguments.model, arguments.stride, overrides
        )
        for name in arguments.tables:
            print(f"\n### {name}\n\n{TABLES[name].__doc__}\n\n{TABLES[name](bench)}", flush=True)


if __name__ == "__main__":
    main()
