"""Read a long file of 10 million rows, beside pandas, and a tenth of it; optionally forecast it too."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from timeloom import read_series

STEPS = 1000


def write_long_file(path: Path, series: int, order: str) -> None:
    """Hourly values for `series` ids, with rows sorted by series or by time, or shuffled."""
    rng = np.random.default_rng(0)
    rows = np.arange(series * STEPS)
    if order == "time":
        rows = rows.reshape(series, STEPS).T.ravel()
    elif order == "shuffled":
        rng.shuffle(rows)
    item, step = np.divmod(rows, STEPS)
    stamps = pd.date_range("2024-01-01", periods=STEPS, freq="h").strftime("%Y-%m-%d %H:%M:%S")
    columns = {
        "store": pa.array([f"S{number:05}" for number in range(series)]).take(item),
        "timestamp": pa.array(list(stamps)).take(step),
        "sales": (100 + 20 * np.sin(2 * np.pi * step / 24) + rng.normal(0, 5, len(rows))).round(3),
    }
    csv.write_csv(pa.table(columns), path, csv.WriteOptions(quoting_style="none"))


def read_with_pandas(path: Path) -> None:
    pd.to_datetime(pd.read_csv(path)["timestamp"])


def fastest(readers: list[Callable[[Path], object]], path: Path, repeats: int) -> list[float]:
    """Each reader's least CPU time, taking turns. CPU time gives timeloom no credit for its threads."""
    seconds = np.empty((repeats, len(readers)))
    for repeat, which in np.ndindex(seconds.shape):
        start = time.process_time()
        readers[which](path)
        seconds[repeat, which] = time.process_time() - start
    return seconds.min(axis=0).tolist()


def forecast(path: Path, model: str) -> tuple[float, float]:
    """The seconds and the peak gigabytes of the whole command, start-up included."""
    command = [sys.executable, "-m", "launch", "forecast", str(path), "--horizon", "24"]
    command += ["--output", str(path.with_name("forecast.csv"))]
    start = time.perf_counter()
    process = subprocess.Popen(command if model == "bundled" else [*command, "--model", model])
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=10_000, help=f"of {STEPS} rows each")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--forecast", metavar="MODEL", help="also forecast, with 'bundled' or another model")
    arguments = parser.parse_args()
    tenth, whole = arguments.series // 10, arguments.series

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "long.csv"
        # First, while this process is small: a child's peak memory starts from its parent's.
        if arguments.forecast:
            print("| rows | `timeloom forecast` (s) | peak memory (GB) |\n| --- | --- | --- |")
            for series in (tenth, whole):
                write_long_file(path, series, "series")
                seconds, gigabytes = forecast(path, arguments.forecast)
                print(f"| {series * STEPS:,} | {seconds:.1f} | {gigabytes:.2f} |", flush=True)
            print()
        print("| rows | sorted by | pandas (CPU s) | `read_series` (CPU s) | ratio |\n" + "| --- " * 5 + "|")
        for series, order in ((tenth, "series"), (whole, "series"), (whole, "time"), (whole, "shuffled")):
            write_long_file(path, series, order)
            theirs, ours = fastest([read_with_pandas, read_series], path, arguments.repeats)
            print(
                f"| {series * STEPS:,} | {order} | {theirs:.2f} | {ours:.2f} | {ours / theirs:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
