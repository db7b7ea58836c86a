import numpy as np
import pandas as pd
import pytest

from fuse.members import make_member
from fuse.metaset import collect_meta_set
from fuse.store import Store
from fuse.tasks import FusionTask
from tests.support.fusion import Recent, as_series, cycles, quick_fuse
from tests.support.time_tracker import small_model
from timeloom import Forecaster, TimeloomError, TimeloomWarning, read_series
from timeloom.series import Split

WINDOWS = 115


def stored(folder, model, series=None, split="0.5,0.3,0.2", context=24, horizon=6, stride=1):
    task = FusionTask(series or cycles(), Split.parse(split), context, horizon, stride)
    meta_set = collect_meta_set(
        Store(folder), task, task.validation, {"a": make_member(model, [task], context)}
    )
    return meta_set.take(np.arange(len(meta_set)))["forecasts"].numpy()


def test_adding_a_member_repeats_no_forecast(tmp_path):
    first, again, added = Recent(3, "three"), Recent(3, "three"), Recent(5, "five")
    quick_fuse(cycles(), {"first": first, "naive": "naive"}, output=tmp_path)
    quick_fuse(cycles(), {"renamed": again, "naive": "naive", "added": added}, output=tmp_path)
    assert (first.windows, again.windows, added.windows) == (WINDOWS + 75, 0, WINDOWS + 75)


def test_a_killed_run_goes_on_from_its_last_whole_row(tmp_path, monkeypatch):
    monkeypatch.setattr("fuse.metaset.CHUNK_POINTS", 20 * 2 * 30)
    with pytest.raises(KeyboardInterrupt):
        stored(tmp_path / "killed", Recent(3, "v1", stop_after=40))
    unfinished = min((tmp_path / "killed").glob("*.f32"), key=lambda path: path.stat().st_size)
    unfinished.write_bytes(unfinished.read_bytes()[:-5])
    resumed = Recent(3, "v1")
    np.testing.assert_array_equal(stored(tmp_path / "killed", resumed), stored(tmp_path / "whole", Recent()))
    assert resumed.windows == WINDOWS - 39


def test_whatever_could_change_a_forecast_makes_a_new_entry(tmp_path):
    def computed(fingerprint="v1", changed_row=None, **protocol):
        member, values = Recent(3, fingerprint), cycles().items[0].values
        if changed_row is not None:
            values[0, changed_row] += 1
        stored(tmp_path, member, as_series(values), **protocol)
        return member.windows > 0

    assert computed() and not computed() and not computed(changed_row=320)
    assert computed(changed_row=0) and computed(changed_row=319) and computed("v2")
    assert (
        computed(context=20) and computed(horizon=5) and computed(stride=2) and computed(split="199,121,80")
    )
    assert computed(None) and computed(None)


def test_a_checkpoint_retrained_in_place_is_run_again(tmp_path):
    model = small_model()
    model.save_pretrained(tmp_path / "model")
    before = stored(tmp_path / "store", tmp_path / "model")
    model.embedding.project.bias.data += 1
    model.save_pretrained(tmp_path / "model")
    after = stored(tmp_path / "store", tmp_path / "model")
    assert not np.allclose(before, after)
    np.testing.assert_array_equal(after, stored(tmp_path / "fresh", model))


def long_file():
    days, (north, south) = pd.date_range("2024-01-01", periods=60), cycles(2, 60).items[0].values
    shops = [
        pd.DataFrame({"shop": n, "day": days, "sold": v}) for n, v in (("north", north), ("south", south))
    ]
    return pd.concat(shops, ignore_index=True)


def saved_table(frame):
    """What another tool would write, with the last value as every forecast."""
    rows = [
        (row.shop, row.day, row.day + pd.Timedelta(days=step), row.sold)
        for row in frame.itertuples()
        for step in range(1, 7)
    ]
    return pd.DataFrame(rows, columns=["shop", "cutoff", "day", "predictions"]).sample(frac=1, random_state=0)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_saved_forecasts_are_matched_to_their_windows(tmp_path, suffix):
    series, path = read_series(long_file(), id_column="shop"), tmp_path / f"tool.{suffix}"
    getattr(saved_table(long_file()), f"to_{suffix}")(path, index=False)
    np.testing.assert_allclose(stored(tmp_path, path, series), stored(tmp_path, "naive", series), atol=1e-6)


def test_saved_forecasts_are_dropped_where_there_are_none(tmp_path):
    frame, table = long_file(), saved_table(long_file())
    table[table["shop"] == "north"].to_csv(tmp_path / "tool.csv")
    with pytest.warns(TimeloomWarning, match='"tool" gave no forecast for (13 of 26|7 of 14) windows'):
        quick_fuse(
            read_series(frame, id_column="shop"), [tmp_path / "tool.csv", "naive"], output=tmp_path / "out"
        )
    with pytest.warns(UserWarning, match='"tool" is dropped'):
        assert Forecaster.from_pretrained(tmp_path / "out").predict([1.0, 2.0], 1).item() == 2


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda table: table.drop(columns="cutoff"), "two forecasts"),
        (lambda table: pd.concat([table.assign(model="a"), table.assign(model="b")]), "of one model"),
        (lambda table: table.assign(shop="east"), "no row matches"),
        (lambda table: table.assign(cutoff="some day"), "some day"),
        (lambda table: table.assign(cutoff=table["day"]), "not later than"),
        (lambda table: table.assign(predictions="many"), "many"),
        (lambda table: pd.concat([table, table]), "two forecasts"),
    ],
)
def test_a_faulty_table_is_explained(tmp_path, spoil, message):
    spoil(saved_table(long_file())).to_csv(tmp_path / "tool.csv")
    with pytest.raises(TimeloomError, match=message):
        stored(tmp_path, tmp_path / "tool.csv", read_series(long_file(), id_column="shop"))
