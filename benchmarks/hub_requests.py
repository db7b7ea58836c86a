"""The requests that the `blast` recipe makes of the Hub, on 64 ranks.

    python -m benchmarks.hub_requests [--steps N]

One rank reads from the tests' stand-in for the Hub, and its requests are multiplied by 64. The 99 shards
are links to one file, a tenth as large as a real shard.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measuring import markdown_table
from pretrain.corpus import CorpusStream, validation_batches
from pretrain.recipe import load_pretrain_recipe
from tests.support.hub import LocalHub

RANKS, SHARDS, ROWS, ROW_LENGTH = 64, 99, 20_000, 4096


def write_blast(folder: Path) -> None:
    rows = np.random.default_rng(0).random((ROWS, ROW_LENGTH), np.float32)
    for part in ("train", "valid"):
        (folder / part).mkdir()
    rows.tofile(folder / "valid/data.dat")
    np.save(folder / "valid/shape.npy", rows.shape)
    for shard in range(SHARDS):
        (folder / f"train/data_{shard}_{SHARDS}.dat").hardlink_to(folder / "valid/data.dat")
        np.save(folder / f"train/shape_{shard}_{SHARDS}.npy", rows.shape)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1800, help="five minutes, at six steps a second")
    steps = parser.parse_args().steps
    data = load_pretrain_recipe("blast").data
    with tempfile.TemporaryDirectory() as root, LocalHub(root) as hub:
        write_blast(hub.folder("ZezhiShao/BLAST", "dataset"))
        validation_batches(data)
        stream, rows = CorpusStream(data, rank=0, world_size=RANKS), []
        for step in range(1, steps + 1):
            next(stream)
            if step in (min(100, steps), steps):
                counts = (len(hub.resolved), len(hub.downloads))
                rows.append([f"{count:,}" for count in (step, *(RANKS * each for each in counts))])
        stream.close()
    print(markdown_table(["steps", "requests that the Hub counts", "ranges downloaded"], rows))


if __name__ == "__main__":
    main()
