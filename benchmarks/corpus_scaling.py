"""What a corpus ten times larger costs in memory, and in time to the first batch and to resume.

python -m benchmarks.corpus_scaling [SCRATCH_FOLDER]
"""

import argparse
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.measuring import markdown_row, markdown_table, peak_bytes
from pretrain.corpus import CorpusConfig, CorpusStream, SourceConfig, WindowShape, validation_batches

ROW_LENGTH = 4096
SMALL_SHARDS = 8
SHAPE = WindowShape(context=2048, horizon=256, batch_size=64)
# Enough to empty the pool twice, so that the peak includes the pool being read ahead.
STEPS = 250


def write_utsd(folder: Path, rows: np.ndarray, shards: int) -> SourceConfig:
    (folder / "UTSD-1G").mkdir()
    table = _to_table(rows)
    for shard in range(shards):
        with pa.ipc.new_stream(
            folder / f"UTSD-1G/data-{shard:05}-of-{shards:05}.arrow", table.schema
        ) as file:
            file.write_table(table, max_chunksize=1000)
    return SourceConfig("utsd", path=str(folder), subset="UTSD-1G")


def write_merged_blast(folder: Path, rows: np.ndarray, shards: int) -> SourceConfig:
    for part, copies in (("train", shards), ("valid", 1)):
        (folder / part).mkdir()
        np.save(folder / part / "shape.npy", (len(rows) * copies, ROW_LENGTH))
        with (folder / part / "data.dat").open("wb") as file:
            for _ in range(copies):
                rows.tofile(file)
    return SourceConfig("blast", path=str(folder))


def write_parquet(folder: Path, rows: np.ndarray, shards: int) -> SourceConfig:
    first = folder / "train-00000.parquet"
    pq.write_table(_to_table(rows), first, row_group_size=400, use_dictionary=False)
    for shard in range(1, shards):
        (folder / f"train-{shard:05}.parquet").write_bytes(first.read_bytes())
    return SourceConfig("dataset", path=str(folder))


def _to_table(rows: np.ndarray) -> pa.Table:
    offsets = np.arange(len(rows) + 1, dtype=np.int32) * ROW_LENGTH
    return pa.table(
        {"item_id": ["walk"] * len(rows), "target": pa.ListArray.from_arrays(offsets, rows.ravel())}
    )


def measure(source: SourceConfig, clock: Callable[[], float]) -> dict[str, float]:
    """Run in a fresh process. Imports and the model, which cost the same for any corpus, are not timed."""
    config = CorpusConfig([SHAPE], [source], lanes=1)
    started = clock()
    validation_batches(config)
    stream = CorpusStream(config)
    next(stream)
    first_batch = clock() - started

    started = time.process_time()
    for _ in range(STEPS):
        next(stream)
    rate = STEPS * SHAPE.batch_size * SHAPE.span / (time.process_time() - started)
    peak = peak_bytes()
    stream.close()

    started = clock()
    resumed = CorpusStream(config)
    resumed.load_state_dict(stream.state_dict())
    next(resumed)
    resume = clock() - started
    resumed.close()
    return {"peak": peak / 1e6, "first": first_batch, "resume": resume, "rate": rate / 1e6}


def compare(sources: list[SourceConfig], repeats: int, clock: Callable[[], float]) -> list[dict[str, Any]]:
    """Each source's median figures, measured in turns."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pretrain.corpus.stream"])
    with context.Pool(1, maxtasksperchild=1) as pool:
        turns = [[pool.apply(measure, (source, clock)) for source in sources] for _ in range(repeats)]
    return [
        {key: np.median([run[key] for run in runs]) for key in runs[0]} for runs in zip(*turns, strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", nargs="?", help="where to write the corpora, which are then deleted")
    parser.add_argument("--megabytes", type=int, default=220, help="the size of the smaller corpus")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--cpu-time", action="store_true", help="count CPU seconds, on a busy machine")
    arguments = parser.parse_args()
    clock = time.process_time if arguments.cpu_time else time.perf_counter
    count = arguments.megabytes * 10**6 // (SMALL_SHARDS * ROW_LENGTH * 4)
    rows = np.random.default_rng(0).standard_normal((count, ROW_LENGTH), np.float32).cumsum(axis=1)

    print(f"Each cell: {arguments.megabytes:,} MB → {10 * arguments.megabytes:,} MB (ratio).\n")
    header = ["layout", "peak memory, MB", "first batch, s", "resume, s", "million points a CPU second"]
    print(markdown_table(header, []))
    for layout, write in (
        ("UTSD", write_utsd),
        ("BLAST, merged", write_merged_blast),
        ("Parquet", write_parquet),
    ):
        with (
            tempfile.TemporaryDirectory(dir=arguments.scratch) as small_folder,
            tempfile.TemporaryDirectory(dir=arguments.scratch) as large_folder,
        ):
            sources = [
                write(Path(small_folder), rows, SMALL_SHARDS),
                write(Path(large_folder), rows, 10 * SMALL_SHARDS),
            ]
            small, large = compare(sources, arguments.repeats, clock)
        cells = [
            f"{small[key]:.{digits}f} → {large[key]:.{digits}f} ({large[key] / small[key]:.2f}×)"
            for key, digits in (("peak", 0), ("first", 2), ("resume", 2), ("rate", 0))
        ]
        print(markdown_row([layout, *cells]), flush=True)


if __name__ == "__main__":
    main()
