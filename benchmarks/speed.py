"""Forecasting speed and memory against their targets, and the plot of loss against speed.

    python -m benchmarks.speed [--rows start million ...] [--model M] [--cpu-time]
    python -m benchmarks.speed --plot SUITE docs/images/speed.png

Both sides of a ratio run in turns, on the CPU with the same threads. It exits with 1 if a target is missed.
The peers' weights come from the Hub, and TTM-R2 needs `pip install --no-deps granite-tsfm`.
"""

import argparse
import logging
import os
import platform
import re
import shutil
import subprocess
import sys
import sysconfig
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from statistics import geometric_mean, median
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.measuring import in_turns, markdown_row, markdown_table, peak_bytes
from timeloom import Forecaster, read_series
from timeloom.errors import collect_warnings, reported_to_user
from timeloom.forecasters.quantiles import DECILES
from timeloom.threads import thread_count

ROOT = Path(__file__).parents[1]
STEPS = 200  # Of the small file, and of each of the million series.
SECONDS, RATE, MEGABYTES = "{:.3g} s", "{:,.0f}", "{:,.0f} MB"


class Ratio(NamedTuple):
    what: str
    top: float
    bottom: float
    style: str = SECONDS
    least: float = 0
    most: float = np.inf

    @property
    def is_met(self) -> bool:
        return self.least <= self.top / self.bottom <= self.most

    def cells(self) -> list[str]:
        target = f"{self.least:g}× or more" if self.least else f"{self.most:g}×" * (self.most < np.inf)
        measured = " / ".join(map(self.style.format, (self.top, self.bottom)))
        return [
            self.what,
            measured,
            f"{self.top / self.bottom:.2f}×",
            target + ", missed" * (not self.is_met),
        ]


class Usage(NamedTuple):
    seconds: float
    megabytes: float
    output: str


@dataclass(frozen=True)
class Bench:
    """Each of `ROWS` is a method that gives ratios."""

    model: str
    series: int
    turns: int
    cpu_time: bool

    @cached_property
    def forecaster(self) -> Forecaster:
        return Forecaster.from_pretrained(self.model, device="cpu")

    def timed(self, *jobs: Callable[[], object], warm_up: int = 1) -> list[float]:
        clock = time.process_time if self.cpu_time else time.perf_counter
        return in_turns(jobs, self.turns, warm_up=warm_up, clock=clock)

    def python(self, *words: str, **environment: str) -> Usage:
        """Run another process. Its peak memory starts from this one's, so such rows go first."""
        began, command = time.perf_counter(), [sys.executable, *words]
        pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        with subprocess.Popen(command, cwd=ROOT, env=os.environ | environment, **pipes) as process:
            output = process.stdout.read() if process.stdout else ""
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise ChildProcessError(f"{' '.join(command)} failed:\n{output}")
        seconds = usage.ru_utime + usage.ru_stime if self.cpu_time else time.perf_counter() - began
        return Usage(seconds, peak_bytes(usage) / 1e6, output)

    def start(self) -> Iterator[Ratio]:
        """On a first run only the standard library has its bytecode, as after `uv pip install`."""
        with TemporaryDirectory() as folder:
            daily_frame(STEPS, 0).to_csv(file := f"{folder}/sales.csv", index=False)
            ours = "-m", "timeloom", "forecast", file, "--horizon", "14", "--model", self.model
            run = partial(self.python, PYTHONPYCACHEPREFIX=folder, PYTHONDONTWRITEBYTECODE="")
            jobs, firsts = (partial(run, *ours), partial(run, "-c", "import pandas")), []
            jobs[0]()
            later = [[job().seconds for job in jobs] for _ in range(2 * self.turns + 1)]
            for job in jobs:
                for packages in (sysconfig.get_path("purelib"), ROOT):
                    shutil.rmtree(f"{folder}/{packages}", ignore_errors=True)
                firsts.append(job().seconds)
        top, bottom = map(median, zip(*later, strict=True))
        yield Ratio("a small file's forecast, over importing pandas", top, bottom, most=2)
        yield Ratio("the same on the first run after installing", firsts[0], firsts[1], most=2)

    def million(self) -> Iterator[Ratio]:
        def run(threads: int) -> tuple[float, float, float]:
            code = f"from benchmarks.speed import forecast_many as run; run({self.model!r}, {self.series})"
            usage = self.python("-c", code, OMP_NUM_THREADS=str(threads))
            seconds, frame = map(float, usage.output.split()[-2:])
            return seconds, usage.megabytes, frame

        alone, peak, frame = run(1)
        what = f"{self.series:,} series of {STEPS} steps: peak memory, over the frame's own"
        yield Ratio(what, peak, frame, MEGABYTES, most=2)
        if not self.cpu_time:
            yield Ratio("the same: time on one thread, over two", alone, run(2)[0], least=1.7)

    def anomalies(self) -> Iterator[Ratio]:
        with TemporaryDirectory() as folder:
            usages = []
            for count in (0, 10, 50):
                daily_frame(900, count).to_csv(file := f"{folder}/sales.csv", index=False)
                command = "-m", "timeloom", "anomalies", file, "--target", "sold", "--model", self.model
                usages.append(self.python(*command))
        none, ten, fifty = usages
        yield Ratio("`anomalies` on 900 rows: ten covariates, over none", ten.seconds, none.seconds, most=3)
        yield Ratio("the same: 50 covariates, over none", fifty.seconds, none.seconds)
        yield Ratio("the same: peak memory", fifty.megabytes, none.megabytes, MEGABYTES)

    def covariates(self) -> Iterator[Ratio]:
        """100 lone series of 512 steps, 28 ahead. Every covariate matters, which is the costliest case."""
        random = np.random.default_rng(0)

        def job(count: int) -> partial:
            covariates = random.normal(size=(100, count, 540))
            past = 50 + covariates[..., :512].sum(1, keepdims=True) + random.normal(size=(100, 1, 512))
            return partial(self.forecaster.forecast, past, 28, covariates=covariates if count else None)

        none, five, fifty = self.timed(job(0), job(5), job(50))
        yield Ratio("five covariates, over none", five, none, most=2.5)
        yield Ratio("50 covariates, over five", fifty, five, most=10)

    def holidays(self) -> Iterator[Ratio]:
        forecast = partial(self.forecaster.predict_series, read_series(daily_frame(1100, 0)), 28)
        top, bottom = self.timed(partial(forecast, holidays="US"), forecast)
        yield Ratio("three years of days with holidays, over none", top, bottom)

    def horizon(self) -> Iterator[Ratio]:
        forecast = partial(self.forecaster.predict_quantiles, lone_series(1, 512))
        far, near = self.timed(partial(forecast, 100_000), partial(forecast, 10_000), warm_up=0)
        yield Ratio("a horizon of 100,000, over one of 10,000", far, near, most=12)

    def peers(self) -> Iterator[Ratio]:
        """The peers are called directly, and each counts at the fastest of some batch sizes."""
        import torch

        from benchmarks.peers import TinyTimeMixer, chronos

        @torch.inference_mode()
        def rates(context: int, horizon: int, theirs: Callable, *sizes: int) -> tuple[float, float]:
            series = lone_series(1024, context)
            jobs = [partial(theirs, torch.from_numpy(series[:size, 0]).float()) for size in sizes]
            ours, *others = self.timed(partial(self.forecaster.predict_quantiles, series, horizon), *jobs)
            return len(series) / ours, np.divide(sizes, others).max()

        mixer, bolt = TinyTimeMixer().network, chronos("chronos-bolt-small")
        top, bottom = rates(512, 96, lambda past: mixer(past[..., None]), 64, 256, 1024)
        what = "series a second with deciles, at context 512 and horizon 96, over TTM-R2's points"
        yield Ratio(what, top, bottom, RATE, least=1)
        top, bottom = rates(1024, 64, partial(bolt.predict_quantiles, prediction_length=64), 8, 32)
        yield Ratio("the same at 1,024 and 64, over Chronos-Bolt small", top, bottom, RATE, least=60)

    def rate(self, forecaster: Forecaster) -> float:
        """Lone series a second at context 512 and horizon 64, on as many as take a second or more."""
        levels, count = DECILES if forecaster.has_quantiles else (), 1
        while True:
            job = partial(forecaster.forecast, lone_series(count, 512), 64, levels, season=24)
            if (seconds := replace(self, turns=1).timed(job, warm_up=count == 1)[0]) > 1:
                return count / seconds
            count *= 4


ROWS = ("start", "million", "anomalies", "covariates", "holidays", "horizon", "peers")


def lone_series(count: int, length: int) -> np.ndarray:
    """(count, 1, length): noisy cycles of many periods, on walks."""
    random = np.random.default_rng(0)
    periods, (noise, walk) = random.integers(4, 100, (count, 1, 1)), random.normal(size=(2, count, 1, length))
    return 100 + 10 * np.sin(2 * np.pi * np.arange(length) / periods) + noise + walk.cumsum(-1) / 4


def daily_frame(rows: int, covariates: int) -> pd.DataFrame:
    """Sales with a weekly cycle and a dip at Christmas. The first three covariates move them."""
    random, days = np.random.default_rng(0), pd.date_range("2021-01-01", periods=rows)
    beside = random.normal(size=(covariates, rows))
    usual = 100 + 10 * (days.weekday < 5) - 30 * (days.strftime("%m-%d") == "12-25")
    sold = usual + 2 * beside[:3].sum(0) + random.normal(size=rows)
    return pd.DataFrame({"day": days, "sold": sold} | {f"x{at}": each for at, each in enumerate(beside)})


def forecast_many(model: str, count: int) -> None:
    """Print the seconds of `predict_df`, and the frame's megabytes. It keeps to as many cores as threads."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-thread_count() :])
    columns = {
        "item_id": np.arange(count, dtype="i4").repeat(STEPS),
        "timestamp": np.tile(pd.date_range("2024-01-01", periods=STEPS).to_numpy(), count),
        "target": np.random.default_rng(0).random(count * STEPS, "f4"),
    }
    frame, forecaster = pd.DataFrame(columns, copy=False), Forecaster.from_pretrained(model, device="cpu")
    began = time.perf_counter()
    forecaster.predict_df(frame, prediction_length=8)
    print(time.perf_counter() - began, frame.memory_usage().sum() / 1e6)


def losses_and_rates(
    bench: Bench, suite: Path, items: int, windows: int
) -> Iterator[tuple[str, float, float]]:
    """The loss is the MASE over seasonal naive's, as TTM-R2 has no quantiles. No peer gets our effects."""
    from benchmarks.peers import PEERS
    from timeloom.evaluation.suites.folder import folder_tasks
    from timeloom.series.packed import read_items, write_items

    with TemporaryDirectory() as folder:
        tasks = []
        for task in folder_tasks(suite):
            every = read_items(task.file)
            write_items(file := Path(folder, task.file.name), every[:: -(-len(every) // items)])
            tasks.append(replace(task, file=file, windows=min(task.windows, windows)))
        naive = geometric_mean(task.score(task.baseline)["mase"] for task in tasks)
        for name, load in {"timeloom": lambda: bench.forecaster, **PEERS}.items():
            forecaster, use = load(), None if name in ("timeloom", "Chronos-2") else False
            loss = geometric_mean(task.score(forecaster, use_covariates=use)["mase"] for task in tasks)
            yield name, loss / naive, bench.rate(forecaster)


def draw(points: Sequence[tuple[str, float, float]], machine: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for name, loss, rate in points:
        colour = "tab:blue" if name == "timeloom" else "dimgray"
        axes.scatter(rate, loss, 60, colour, zorder=2)
        axes.annotate(name, (rate, loss), (0, 8), textcoords="offset points", ha="center", color=colour)
    axes.set(xscale="log", ylabel="MASE over seasonal naive's (lower is better)")
    axes.set_xlabel(f"series a second, at context 512 and horizon 64\n{machine}")
    axes.xaxis.set_major_formatter("{x:,g}")
    axes.margins(0.15)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=130)


def processor() -> str:
    described = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", described.read_text()) if described.exists() else None
    return named[1] if named else platform.processor()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    parser.add_argument("--model", default="bundled")
    parser.add_argument("--series", type=int, default=1_000_000, help="for the row million")
    parser.add_argument("--turns", type=int, default=3, help="timings of which the median is taken")
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine; leaves out two threads")
    parser.add_argument("--plot", nargs=2, type=Path, metavar=("SUITE", "FILE"), help="in place of the rows")
    parser.add_argument("--items", type=int, default=4, help="the most of a task that the plot scores")
    parser.add_argument("--windows", type=int, default=3, help="the same, of an item")
    arguments = parser.parse_args()
    bench = Bench(arguments.model, arguments.series, arguments.turns, arguments.cpu_time)
    machine = f"{processor()}; threads: {thread_count()}; {'CPU' if bench.cpu_time else 'wall'} time"
    with reported_to_user(), collect_warnings():
        logging.disable(logging.INFO)
        print(f"{machine}.\n")
        if arguments.plot:
            (suite, file), points = arguments.plot, []
            print(markdown_table(["model", "MASE over seasonal naive's", "series a second"], []))
            for name, loss, rate in losses_and_rates(bench, suite, arguments.items, arguments.windows):
                print(markdown_row([name, f"{loss:.3f}", f"{rate:,.1f}"]), flush=True)
                points.append((name, loss, rate))
            draw(points, machine, file)
            return
        print(markdown_table(["what", "measured", "ratio", "target"], []))
        are_met = True
        for row in sorted(arguments.rows, key=ROWS.index):
            for ratio in getattr(bench, row)():
                print(markdown_row(ratio.cells()), flush=True)
                are_met &= ratio.is_met
        sys.exit(not are_met)


if __name__ == "__main__":
    main()
