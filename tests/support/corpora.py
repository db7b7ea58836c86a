"""Small corpora in the layouts of the real ones, whose values tell where they came from."""

import numpy as np
import pyarrow as pa
import torch

from pretrain.corpus import CorpusConfig, CorpusStream
from timeloom.recipes import convert

ROOM = 10_000


def numbered(lengths, first=0):
    """Series `i` counts up from `i * ROOM`, so `divmod(value, ROOM)` is (series, step)."""
    return [np.arange(length, dtype=np.float32) + ROOM * index for index, length in enumerate(lengths, first)]


def write_arrow(path, table, batch_rows=1000, new=pa.ipc.new_stream, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    with new(path, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table, batch_rows)


def write_utsd(folder, series, shards, subset="UTSD-1G"):
    for shard, rows in enumerate(np.array_split(np.arange(len(series)), shards)):
        stamps = {name: [""] * len(rows) for name in ("start", "end", "freq")}
        target = pa.array([series[row] for row in rows], pa.list_(pa.float32()))
        table = pa.table({"item_id": [f"Energy_{row}" for row in rows], **stamps, "target": target})
        write_arrow(folder / subset / f"data-{shard:05}-of-{shards:05}.arrow", table)
    (folder / subset / "state.json").write_text("{}")
    (folder / subset / "dataset_info.json").write_text("{}")


def write_blast(folder, series, shards=None, part="train"):
    """Rows of 4,096 points padded with NaN, in `shards` files or else merged."""
    rows = np.full((len(series), 4096), np.nan, np.float32)
    for row, values in zip(rows, series, strict=True):
        row[: len(values)] = values
    (folder / part).mkdir(parents=True, exist_ok=True)
    for shard, piece in enumerate(np.array_split(rows, shards or 1)):
        suffix = f"_{shard}_{shards}" if shards else ""
        piece.tofile(folder / part / f"data{suffix}.dat")
        np.save(folder / part / f"shape{suffix}.npy", piece.shape)


def corpus(*sources, context=48, horizon=16, batch_size=24, crop=0, **settings):
    """A config from sources given as mappings, checked as a recipe's is."""
    window = {"context": context, "horizon": horizon, "batch_size": batch_size, "crop": crop}
    return convert(CorpusConfig, {"windows": [window], "sources": sources, **settings}, "data")


def joined(batches):
    """Whole windows (count, span)."""
    return np.concatenate([torch.cat([b["past_values"], b["future_values"]], 2)[:, 0] for b in batches])


def draw(config, steps, **stream_options):
    stream = CorpusStream(config, **stream_options)
    windows = joined([next(stream) for _ in range(steps)])
    stream.close()
    return windows


def points(windows):
    return set(windows[~np.isnan(windows)].tolist())
