"""Forecasting speed and memory against their targets.

    python -m benchmarks.speed [--rows start million ...] [--model M] [--cpu-time]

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
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.measuring import in_turns, markdown_row, markdown_table, peak_bytes
from timeloom import Forecaster, read_series
from timeloom.errors import TimeloomError, collect_warnings, reported_to_user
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
        from chronos import BaseChronosPipeline

        try:
            from tsfm_public.models.tinytimemixer import TinyTimeMixerForPrediction
        except ImportError as error:  # No extra holds it, since it would hold torch back.
            raise TimeloomError(f"TTM-R2 needs: pip install --no-deps granite-tsfm ({error})") from None

        @torch.inference_mode()
        def rates(context: int, horizon: int, theirs: Callable, *sizes: int) -> tuple[float, float]:
            series = lone_series(1024, context)
            jobs = [partial(theirs, torch.from_numpy(series[:size, 0]).float()) for size in sizes]
            ours, *others = self.timed(partial(self.forecaster.predict_quantiles, series, horizon), *jobs)
            return len(series) / ours, np.divide(sizes, others).max()

        mixer = TinyTimeMixerForPrediction.from_pretrained("ibm-granite/granite-timeseries-ttm-r2")
        bolt = BaseChronosPipeline.from_pretrained("amazon/chronos-bolt-small", device_map="cpu")
        top, bottom = rates(512, 96, lambda past: mixer(past[..., None]), 64, 256, 1024)
        what = "series a second with deciles, at context 512 and horizon 96, over TTM-R2's points"
        yield Ratio(what, top, bottom, RATE, least=1)
        top, bottom = rates(1024, 64, partial(bolt.predict_quantiles, prediction_length=64), 8, 32)
        yield Ratio("the same at 1,024 and 64, over Chronos-Bolt small", top, bottom, RATE, least=60)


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
    arguments = parser.parse_args()
    bench = Bench(arguments.model, arguments.series, arguments.turns, arguments.cpu_time)
    machine = f"{processor()}; threads: {thread_count()}; {'CPU' if bench.cpu_time else 'wall'} time"
    with reported_to_user(), collect_warnings():
        logging.disable(logging.INFO)
        print(f"{machine}.\n")
        print(markdown_table(["what", "measured", "ratio", "target"], []))
        are_met = True
        for row in sorted(arguments.rows, key=ROWS.index):
            for ratio in getattr(bench, row)():
                print(markdown_row(ratio.cells()), flush=True)
                are_met &= ratio.is_met
        sys.exit(not are_met)


if __name__ == "__main__":
    main()
