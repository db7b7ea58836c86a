"""Which data may go on in a folder, and what a failed run leaves of it."""

import errno
import json
import shutil

import numpy as np
import pandas as pd
import pytest

from fuse.auto import auto
from fuse.auto.folder import SEEN, require_extension
from timeloom import Forecaster, TimeloomError, read_series

WEEK = [3.0, 9, 4, 1, 7, 2, 8]


def sales(days=56, shops=("north", "south"), start="2024-01-01"):
    times = pd.date_range(start, periods=days)
    return pd.concat(
        [pd.DataFrame({"shop": shop, "day": times, "sold": np.resize(WEEK, days)}) for shop in shops],
        ignore_index=True,
    )


def read(frame):
    return read_series(frame, id_column="shop")


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    def naive_wins(default, rivals, slow):
        return next(entry for entry in rivals if entry.name == "seasonal-naive"), "Kept."

    folder = tmp_path_factory.mktemp("auto") / "run"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fuse.auto.running.choose", naive_wins)
        patch.setattr("fuse.auto.running.earned_share", lambda *_: 1)
        return folder, auto(read(sales()), 7, folder, time_limit=3600)


def test_a_naive_winner_is_stored_as_itself(run):
    folder, result = run
    assert result.winner == "seasonal-naive"
    assert json.loads((folder / "model/config.json").read_text())["model_type"] == "seasonal_naive_member"
    again = Forecaster.from_pretrained(folder / "model").predict_series(read(sales()), 7)
    assert again["predictions"].tolist() == result.forecast["predictions"].tolist() == 2 * WEEK


def test_later_rows_and_further_items_go_on(run):
    for frame in (sales(), sales(60), sales(60, ("east", "south", "north"))):
        require_extension(run[0], read(frame))
    with pytest.raises(TimeloomError, match='rows of "north" are missing or changed'):
        require_extension(run[0], read(sales(55)))


@pytest.mark.parametrize(
    "frame",
    [
        sales(60).assign(sold=lambda frame: frame.sold + (frame.index == 70)),
        sales(60, ("north", "west")),
        sales(60, start="2025-01-06"),
    ],
)
def test_other_data_is_refused_and_nothing_is_lost(run, frame):
    before = contents(run[0])
    with pytest.raises(TimeloomError, match=r"does not extend.*Choose another --output"):
        auto(read(frame), 7, run[0])
    assert contents(run[0]) == before


def test_without_a_record_only_a_file_of_the_same_name_goes_on(run, tmp_path):
    folder = shutil.copytree(run[0], tmp_path / "run", ignore=shutil.ignore_patterns(SEEN))
    require_extension(folder, read(sales(60)))
    sales(60).to_csv(tmp_path / "other.csv", index=False)
    with pytest.raises(TimeloomError, match="a file of another name"):
        require_extension(folder, read(tmp_path / "other.csv"))


def test_a_full_disk_leaves_the_earlier_run_whole(run, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    folder = shutil.copytree(run[0], tmp_path / "run")
    (folder / "candidates" / ("a" * 12)).mkdir(parents=True)
    (folder / "candidates" / ("a" * 12) / "config.json").write_text("{}")
    before = contents(folder)
    monkeypatch.setattr("timeloom.training.checkpoint.write_weights", full)
    monkeypatch.setattr("fuse.auto.folder.write_report", lambda path, *_: path.write_text("new"))
    with pytest.raises(TimeloomError, match="No space left"):
        auto(read(sales(60)), 7, folder, time_limit=3600)
    assert contents(folder) == before


def test_its_own_model_is_no_input(run):
    with pytest.raises(TimeloomError, match="is an input"):
        auto(read(sales()), 7, run[0], models={"last": run[0] / "model"})
