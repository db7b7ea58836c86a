"""Write what a model has not seen of its data sets, and new synthetic series, for a fusor to learn from.

python -m pretrain.unseen --config bundled data/unseen

Each item keeps its whole past and its covariates, and gains the step `first_unseen`. A set that the recipe
leaves out is unseen from its start, so the fusor's recipe must leave out any that it will be scored on.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from pretrain.corpus import CorpusConfig, held_out_items
from pretrain.corpus.sets.reading import item_ids
from pretrain.synthetic import generate_with_periods
from pretrain.synthetic.dated import STEPS
from timeloom.commands import add_set_flag, run_script
from timeloom.errors import TimeloomError
from timeloom.files import replacing
from timeloom.periods import calendar_periods
from timeloom.recipes import convert, override, parse_overrides, read_recipe
from timeloom.series.packed import Item, write_items

SYNTHETIC = {96: 1500, 600: 600, 2400: 400}  # How many series of each length.
_SEED = 0x5EED  # Pretraining seeds its generators with several numbers, and so never with this.


def write_unseen(config: CorpusConfig, output: Path) -> int:
    """Returns the number of sets."""
    folders = {Path(source.path or "") for source in config.sources if source.kind == "sets"}
    if not folders or not all(folder.is_dir() for folder in folders):
        raise TimeloomError('The recipe needs a source of kind "sets" in a local folder.')
    if output.resolve() in {folder.resolve() for folder in folders}:
        raise TimeloomError(f"{output} is the corpus itself. Choose another output.")
    firsts: dict[str, dict[str, int]] = defaultdict(dict)
    for item in held_out_items(config):
        firsts[item.set_name][item.item_id] = item.first_unseen
    left_out = set.intersection(
        *(set(each.leave_out or ()) for each in config.sources if each.kind == "sets")
    )
    files = [
        path for folder in folders for path in folder.rglob("*.parquet") if path.stem in {*firsts, *left_out}
    ]
    for path in files:
        table = pq.read_table(path)
        unseen = np.array(
            [0 if path.stem in left_out else firsts[path.stem].get(each, -1) for each in item_ids(table)]
        )
        _write(table.filter(unseen >= 0), unseen[unseen >= 0], output / path.name)
    return len(files) + _write_synthetic(output)


def _write_synthetic(output: Path) -> int:
    """A set for each length and each time step that has a few dozen series."""
    generator, count = np.random.default_rng(_SEED), 0
    for length, rows in SYNTHETIC.items():
        values, periods = generate_with_periods(generator, rows, length)
        none, start = np.empty((0, length)), pd.Timestamp("1950-01-02")
        for frequency in (step.frequency for step in STEPS):
            if len(own := values[(periods == calendar_periods(frequency)).all(-1)]) >= rows // 12:
                first = pd.tseries.frequencies.to_offset(frequency).rollforward(start)
                items = [
                    Item(str(at), first, frequency, row[None], ("y",), none, (), none, ())
                    for at, row in enumerate(own)
                ]
                write_items(path := output / f"synthetic_{frequency}_{length}.parquet", items)
                _write(pq.read_table(path), np.zeros(len(items), int), path)
                count += 1
    return count


def _write(table: pa.Table, first_unseen: np.ndarray, path: Path) -> None:
    with replacing(path) as temporary:
        pq.write_table(table.append_column("first_unseen", pa.array(first_unseen)), temporary)


def _add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("output", type=Path, help="the folder to write")
    parser.add_argument(
        "--config", required=True, metavar="F", help="the recipe that the model was pretrained by"
    )
    add_set_flag(parser, "data.sources.0.path=corpus")


def _run(arguments: argparse.Namespace) -> None:
    recipe = override(read_recipe(arguments.config, "pretrain"), parse_overrides(arguments.set))
    count = write_unseen(convert(CorpusConfig, recipe.get("data"), "data"), arguments.output)
    print(f"{arguments.output}: {count} sets")


if __name__ == "__main__":
    run_script(__doc__, _add_flags, _run)
