"""Time reading a long file of 10 million rows beside pandas, forecasting it, and starting the command."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from benchmarks.measuring import in_turns, markdown_row, markdown_table, peak_bytes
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
    return time.perf_counter() - start, peak_bytes(usage) / 1e9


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
            print(markdown_table(["rows", "`timeloom forecast` (s)", "peak memory (GB)"], []))
            for series in (1, tenth, whole):  # One series shows the start-up.
                write_long_file(path, series, "series")
                seconds, gigabytes = forecast(path, arguments.forecast)
                print(markdown_row([f"{series * STEPS:,}", f"{seconds:.1f}", f"{gigabytes:.2f}"]), flush=True)
            print()
        print(markdown_table(["rows", "sorted by", "pandas (CPU s)", "`read_series` (CPU s)", "ratio"], []))
        for series, order in ((tenth, "series"), (whole, "series"), (whole, "time"), (whole, "shuffled")):
            write_long_file(path, series, order)
            # CPU time gives timeloom no credit for its threads.
            readers = partial(read_with_pandas, path), partial(read_series, path)
            theirs, ours = in_turns(readers, arguments.repeats, clock=time.process_time)
            cells = [f"{figure:.2f}" for figure in (theirs, ours, ours / theirs)]
            print(markdown_row([f"{series * STEPS:,}", order, *cells]), flush=True)

    commands = [sys.executable, "-c", "pass"], [sys.executable, "-m", "launch", "--help"]
    runs = [partial(subprocess.run, command, stdout=subprocess.DEVNULL, check=True) for command in commands]
    print("\n`python -c pass` takes {:.3f} s, and `timeloom --help` {:.3f} s.".format(*in_turns(runs, 9)))


if __name__ == "__main__":
    main()
