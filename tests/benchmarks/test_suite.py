import pandas as pd
import pytest
import yaml

from benchmarks import suite
from tests.support.forecasting import seasonal_series, small_time_tracker
from timeloom import TimeloomError, evaluate
from timeloom.evaluation.suites import listed


@pytest.fixture
def run(tmp_path):
    for name in "ab":
        pd.DataFrame({"units": seasonal_series(120, seed=ord(name))}).to_csv(
            tmp_path / f"{name}.csv", index=False
        )
    tasks = [{"name": name, "file": f"{name}.csv", "horizons": [6], "season": 12} for name in "ab"]
    (tmp_path / "suite.yaml").write_text(yaml.safe_dump({"format_version": 3, "tasks": tasks}))
    return lambda model: suite.run_suite(
        str(tmp_path / "suite.yaml"), tmp_path, [model], tmp_path / "saved.json"
    )


@pytest.fixture
def scored(monkeypatch):
    """The files that were scored, in order."""
    names = []

    def counting(series, *arguments, **options):
        names.append(series.name)
        return evaluate(series, *arguments, **options)

    monkeypatch.setattr(listed, "evaluate", counting)
    return names


def test_a_run_that_was_cut_off_does_only_the_rest(run, scored, tmp_path):
    whole = (tmp_path / "b.csv").read_text()
    (tmp_path / "b.csv").write_text("units\n1\n2\n")
    with pytest.raises(TimeloomError, match="too short"):
        run("naive")
    (tmp_path / "b.csv").write_text(whole)
    scored.clear()
    results = run("naive")
    assert scored == ["b.csv", "a.csv", "b.csv"]  # The baseline's missing task, then the model's two.

    pairs = [evaluate(tmp_path / f"{name}.csv", ["naive", "seasonal-naive"], 6, season=12) for name in "ab"]
    first, second = (naive.mase / seasonal.mase for naive, seasonal in pairs)
    assert suite.relative_score(results, "naive", "mase") == pytest.approx((first * second) ** 0.5)


def test_new_weights_under_the_same_name_are_scored_again(run, scored, tmp_path):
    model = small_time_tracker()
    model.save_pretrained(tmp_path / "model")
    before = run(str(tmp_path / "model"))
    model.norm.weight.data *= 3
    model.save_pretrained(tmp_path / "model")
    scored.clear()
    assert run(str(tmp_path / "model")) != before
    assert scored == ["a.csv", "b.csv"]


def test_another_file_is_not_overwritten(run, tmp_path):
    (tmp_path / "saved.json").write_text("[1]")
    with pytest.raises(TimeloomError, match="something other"):
        run("naive")


def test_the_open_tasks_give_the_measured_baseline(shared_data):
    results = suite.run_suite("open-tasks", shared_data, [])
    expected = [1.001, 1.536, 1.438, 0.935, 1.206, 1.112, 1.193]
    assert [result["mase"] for result in results] == pytest.approx(expected, abs=5e-4)
