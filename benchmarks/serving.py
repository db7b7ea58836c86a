"""The bundled model in use: ONNX against torch, a million series in Spark, and paths.

python -m benchmarks.serving SUITE [--tables onnx spark paths]
"""

import argparse
import logging
import os
import sys
import time
from pathlib import Path
from statistics import fmean

import numpy as np

from benchmarks.measuring import markdown_table, peak_bytes
from timeloom import Forecaster
from timeloom.errors import collect_warnings, reported_to_user
from timeloom.evaluation.suites.folder import folder_tasks
from timeloom.forecasters.folders import find_folder

STEPS, HORIZON = 200, 8


def onnx(arguments: argparse.Namespace) -> str:
    """Target: every task within 0.3%."""
    losses, seconds = [], []
    for model in (None, find_folder(None)):
        forecaster, began = Forecaster.from_pretrained(model, device="cpu"), time.perf_counter()
        losses.append([task.score(forecaster)["sql"] for task in folder_tasks(arguments.suite)])
        seconds.append(f"{time.perf_counter() - began:.1f} s")
    gap = np.abs(np.divide(losses[0], losses[1]) - 1).max()
    return markdown_table(["the largest gap in a task's loss", "ONNX", "torch"], [[f"{gap:.4%}", *seconds]])


def spark(arguments: argparse.Namespace) -> str:
    """Target: 11×, with the driver's memory flat."""
    from pyspark.sql import SparkSession, functions

    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable, "OMP_NUM_THREADS": "1"}
    builder = SparkSession.builder.master("local[2]").config("spark.ui.enabled", "false")
    session, forecaster, rows = (
        builder.config("spark.driver.memory", "4g").getOrCreate(),
        Forecaster.from_pretrained(),
        [],
    )
    for count in (100, arguments.series // 10, arguments.series):
        row = functions.col("id")
        frame = session.range(count * STEPS).select(
            functions.floor(row / STEPS).alias("item_id"),
            functions.date_add(functions.lit("2024-01-01"), (row % STEPS).cast("int")).alias("timestamp"),
            functions.rand(0).alias("target"),
        )
        began = time.perf_counter()
        assert forecaster.predict_df(frame, prediction_length=HORIZON).count() == count * HORIZON
        rows.append((count, time.perf_counter() - began, peak_bytes()))
    return _growth("through Spark, and the Python driver's memory", rows[1:])


def _growth(title: str, rows: list[tuple[int, float, int]]) -> str:
    cells = [
        [f"{n:,}", f"{seconds:.0f} s", f"{seconds / rows[0][1]:.1f}×", f"{peak / 1e9:.2f} GB"]
        for n, seconds, peak in rows
    ]
    return markdown_table([f"series {title}", "time", "ratio", "peak memory"], cells)


def paths(arguments: argparse.Namespace) -> str:
    """The share of horizons whose total lies in the 80% interval. Target: 72 to 88%."""
    forecaster, shares = Forecaster.from_pretrained(), {}
    for task in folder_tasks(arguments.suite):
        largest = max(task.tasks(), key=lambda each: sum(len(cuts.origins) for cuts in each.cuts))
        windows = [(item, origin) for item, cuts in enumerate(largest.cuts) for origin in cuts.origins]
        windows = windows[:: -(-len(windows) * len(largest.variates) // 100)]
        items, origins = np.transpose(windows)
        series = largest.series.panel().windows(items, origins, 2048)
        truth = np.stack(
            [largest.series.items[item].values[:, at : at + task.horizon] for item, at in windows]
        )
        seen = np.isfinite(truth)
        totals = (forecaster.sample_paths(series, task.horizon) * seen[..., None]).sum(2)
        (low, high), actual = np.quantile(totals, [0.1, 0.9], -1), np.nansum(truth, 2)
        shares[task.name] = float(((low <= actual) & (actual <= high))[seen.any(2)].mean())
    shares["mean"] = fmean(shares.values())
    return markdown_table(
        ["task", "totals covered"], [[name, f"{share:.0%}"] for name, share in shares.items()]
    )


TABLES = {table.__name__: table for table in (onnx, spark, paths)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suite", type=Path, help="a folder with index.csv")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--series", type=int, default=1_000_000, help="the larger number, for spark")
    arguments = parser.parse_args()
    with reported_to_user(), collect_warnings():
        logging.getLogger("timeloom").setLevel(logging.ERROR)
        for name in arguments.tables:
            print(f"\n{TABLES[name](arguments)}", flush=True)


if __name__ == "__main__":
    main()
