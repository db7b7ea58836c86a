import json
from statistics import NormalDist, fmean, geometric_mean

import numpy as np
import pandas as pd
import pytest
import yaml

from launch.cli import main
from tests.support.suites import item, write_suite
from timeloom import Forecaster, TimeloomError, TimeloomWarning, evaluate
from timeloom.evaluation.suites import benchmark, cache
from timeloom.evaluation.suites.results import ratio_interval

LEVELS = [level / 10 for level in range(1, 10)]
pytestmark = pytest.mark.filterwarnings("ignore::timeloom.TimeloomWarning")


def walk(seed, length=60):
    return 20 + np.random.default_rng(seed).normal(size=length).cumsum()


class Fan:
    """The last value seen, with deciles from 4 below it to 4 above."""

    def predict(self, context, horizon):
        return self.predict_quantiles(context, horizon, [0.5])[..., 0]

    def predict_quantiles(self, context, horizon, levels):
        last = np.array([[row[np.isfinite(row)][-1] for row in rows] for rows in context])
        return last[..., None, None] + np.zeros((horizon, 1)) + 10 * (np.array(levels) - 0.5)


@pytest.fixture
def calls(monkeypatch):
    """The panel of each forecast, but for the baseline's."""
    seen, forecast_panel = [], Forecaster.forecast_panel

    def recording(self, panel, *arguments, **options):
        if self.name != "seasonal-naive":
            seen.append(panel)
        return forecast_panel(self, panel, *arguments, **options)

    monkeypatch.setattr(Forecaster, "forecast_panel", recording)
    return seen


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    sets = {name: [item("x", walk(ord(name)))] for name in "abcd"}
    sets["shop"] = [item("x", walk(0), known={"price": walk(1)})]
    return write_suite(tmp_path / "suite", sets)


def by_plain_loop(series, forecast):
    """The mean MASE and SQL of the last two windows of four steps, with a season of seven."""
    mase, sql = [], []
    for values in series:
        for origin in (len(values) - 8, len(values) - 4):
            past = values[:origin]
            changes = [past[t] - past[t - 7] for t in range(7, origin) if not np.isnan(past[t] - past[t - 7])]
            scale = fmean(map(abs, changes))
            steps = [(y, forecast(past, changes, h)) for h, y in enumerate(values[origin:][:4]) if y == y]
            if scale > 0:
                mase.append(fmean(abs(y - deciles[4]) for y, deciles in steps) / scale)
                misses = [(y - q, level) for y, each in steps for q, level in zip(each, LEVELS, strict=True)]
                sql.append(2 * fmean(max(level * miss, (level - 1) * miss) for miss, level in misses) / scale)
    return np.array([fmean(mase), fmean(sql)])


def test_scores_equal_those_of_a_plain_loop(tmp_path):
    gappy = walk(1)
    gappy[[5, 47, 51, 58]] = np.nan
    items = [item("a", [walk(0), gappy]), item("b", [walk(2, 40), np.full(40, 3.0)])]
    series = [row.astype(float) for each in items for row in each.target]

    def fan(past, changes, step):
        return [past[~np.isnan(past)][-1] + 10 * (level - 0.5) for level in LEVELS]

    def naive(past, changes, step):
        point, spread = pd.Series(past).ffill().iloc[step - 7], fmean(c * c for c in changes) ** 0.5
        return [point + spread * NormalDist().inv_cdf(level) for level in LEVELS]

    scores = benchmark(write_suite(tmp_path, {"set": items}), Forecaster(Fan())).scores
    expected = by_plain_loop(series, fan) / by_plain_loop(series, naive)
    assert scores[["mase", "sql"]].to_numpy()[0] == pytest.approx(expected)


def test_a_model_is_given_the_past_and_the_known_future_and_nothing_else(tmp_path, calls):
    steps = np.arange(3000.0)
    covariates = {"known": {"price": -steps, "kind:cat": steps % 3}, "past": {"visits": steps + 0.5}}
    write_suite(tmp_path, {"set": [item("x", steps, "h", **covariates)]})
    for earlier, origins in enumerate([(2992, 2996), (2984, 2988)]):
        benchmark(tmp_path, Forecaster(Fan()), earlier=earlier)
        panel = calls.pop()
        assert (panel.known, list(panel.categories)) == (("price", "kind"), ["kind"])
        for window, origin in enumerate(origins):
            [past], (price, _, visits) = panel.each_past()[window], panel.each_beside(4)[window]
            assert past.tolist() == (visits[:-4] - 0.5).tolist() == list(range(origin - 2048, origin))
            assert (-price[-4:]).tolist() == list(range(origin, origin + 4)) and np.isnan(visits[-4:]).all()
            assert panel.local_stamps(window, 4)[-4] == pd.Timestamp("2020-01-01") + pd.Timedelta(
                hours=origin
            )


def test_windows_that_cannot_be_scored_are_left_out(tmp_path, calls):
    no_truth, no_price = walk(0), walk(1)
    no_truth[-4:] = no_price[-6] = np.nan
    price = {"price": walk(2)}
    items = [
        item("no truth", no_truth, known=price),
        item("no price", walk(3), known={"price": no_price}),
        item("short", walk(4, 15), known={"price": walk(5, 15)}),
    ]
    write_suite(tmp_path, {"set": items, "flat": [item("x", np.ones(60))]})
    with pytest.warns(TimeloomWarning, match='"flat". Left out'):
        result = benchmark(tmp_path, "naive")
    assert calls[0].lengths.tolist() == [52, 56, 11]
    assert result.scores["task"].tolist() == ["set"]


def test_only_what_has_changed_is_scored_again(folder, calls, tmp_path, monkeypatch):
    def scored(**options):
        calls.clear()
        benchmark(folder, "naive", results=tmp_path / "saved.json", **options)
        return len(calls)

    assert [scored(tasks="a"), scored(), scored()] == [1, 4, 0]
    assert [scored(earlier=1), scored(context_length=9), scored(context_length=9)] == [5, 5, 0]
    write_suite(folder, {"a": [item("x", walk(7))], "b": [item("x", walk(ord("b")))]})
    assert scored() == 1
    write_suite(folder, {"b": [item("x", walk(ord("b")))]}, season=6)
    assert scored() == 1
    monkeypatch.setattr(cache, "code_fingerprint", lambda: "edited")
    assert scored() == 1


def test_the_command_resumes_and_compares_with_a_reference(folder, calls, tmp_path, capsys):
    main(["benchmark", str(folder), "--model", "naive", "--csv", str(folder / "reference.csv")])
    assert "known covariates (1)" in capsys.readouterr().out
    calls.clear()
    main(["benchmark", str(folder), "--model", "naive", "--json", "-"])
    first = json.loads(capsys.readouterr().out)
    assert not calls and first["version"] and first["data_fingerprint"]
    mean = geometric_mean(row["sql"] for row in first["scores"])
    assert first["summary"][0]["sql"] == pytest.approx(mean)

    [comparison, *_] = benchmark(folder, "seasonal-naive", reference="naive").comparisons().itertuples()
    assert comparison.low < comparison.ratio == pytest.approx(1 / mean, rel=1e-3)
    with pytest.raises(TimeloomError, match='no score of "naive" on these windows'):
        benchmark(folder, "seasonal-naive", reference="naive", earlier=1)


def test_a_yaml_suite_gives_what_evaluate_gives(tmp_path):
    pd.DataFrame({"units": walk(0, 120)}).to_csv(tmp_path / "a.csv", index=False)
    tasks = [{"name": "a", "file": "a.csv", "horizons": [3, 6], "season": 12}]
    (tmp_path / "suite.yaml").write_text(yaml.safe_dump({"format_version": 3, "tasks": tasks}))
    scores = benchmark(tmp_path / "suite.yaml", "naive", tasks="a").scores.set_index("task")
    naive, seasonal = evaluate(tmp_path / "a.csv", ["naive", "seasonal-naive"], 6, season=12)
    assert scores.loc["a / 6", "crps"] == pytest.approx(naive.crps / seasonal.crps)


def test_a_bare_model_is_scored_and_its_empty_pasts_blank_nothing(tmp_path):
    class ShortSighted(Fan):
        context_length = 3

    gappy = walk(1)
    gappy[50:56] = np.nan
    write_suite(tmp_path, {"set": [item("a", walk(0)), item("b", gappy)]})
    with pytest.warns(TimeloomWarning, match="set: ShortSighted gave no forecast 1 times"):
        short, whole = benchmark(tmp_path, [ShortSighted(), Fan()]).summary().itertuples()
    assert short.mase == pytest.approx(whole.mase) and np.isfinite(short.sql)


@pytest.mark.parametrize("name", ["a.parquet", "index.csv", "reference.csv"])
def test_no_output_replaces_a_file_of_the_suite(folder, name, capsys):
    (folder / "reference.csv").write_text("task,model,mase,sql\n")
    before = (folder / name).read_bytes()
    with pytest.raises(SystemExit):
        main(["benchmark", str(folder), "--reference", "ets", "--csv", str(folder / name)])
    assert "would overwrite the input" in capsys.readouterr().err and (folder / name).read_bytes() == before


def test_public_tasks_are_scored_by_their_own_loss_beside_the_published_ones(tmp_path, capsys):
    values = np.array([[walk(0), walk(1)], [walk(2), 3 * walk(3)]])  # (items, targets, time)
    values[0, 0, -2:], values[1, 1, 20] = np.nan, -9999
    table = {"item_id": np.repeat([0, 1], 60), "timestamp": [*pd.date_range("2020", periods=60)] * 2}
    table |= {"a": values[:, 0].ravel(), "b": values[:, 1].ravel(), "price": 1.0}
    pd.DataFrame(table).to_parquet(tmp_path / "x.parquet")
    rows = "".join(f"{bench},{bench} x,x.parquet,4,2,7,a|b,price,\n" for bench in ("fev", "gift"))
    (tmp_path / "index.csv").write_text(f"bench,task,file,horizon,windows,season,targets,known,past\n{rows}")
    (tmp_path / "published.csv").write_text("bench,task,Big,Small\nfev,fev x,2,4\ngift,gift x,0.5,\n")

    sql, pinballs = [], []
    for origin in (52, 56):
        past, truth = values[..., :origin], values[..., origin : origin + 4]
        miss = truth[..., None] - Fan().predict_quantiles(past, 4, LEVELS)
        pinballs.append(2 * np.maximum(miss * LEVELS, miss * LEVELS - miss).mean(-1))
        scale = np.abs(past[..., 7:] - past[..., :-7]).mean(-1, keepdims=True)
        sql += [np.nanmean((pinballs[-1] / scale)[:, target]) for target in (0, 1)]
    fev, gift = fmean(sql), np.nansum(pinballs) / np.nansum(np.abs(values[..., 52:]))
    result = benchmark(tmp_path, Fan(), use_covariates=False, bounds=None)
    assert result.comparisons().set_index(["group", "other"])["ratio"].to_dict() == pytest.approx(
        {("fev-bench", "Big"): fev / 2, ("fev-bench", "Small"): fev / 4, ("GIFT-Eval", "Big"): gift / 0.5}
    )
    assert f"{gift:.4f}" in str(result)
    assert set(benchmark(tmp_path, "naive", earlier=1).scores["model"]) == {"naive"}


def test_seasonal_naive_gives_its_published_scores(shared_data):
    if not (public := shared_data.parent / "public").is_dir():
        pytest.skip("needs the public benchmarks' tasks beside the data")
    names = ["uci_air_quality_1H", "australian_tourism", "jena_weather/H/long", "saugeen/M/short"]
    scores = benchmark(public, "naive", tasks=names, reference="Seasonal Naive").scores
    assert scores["loss"][scores["model"] == "Seasonal Naive"].tolist() == pytest.approx([1] * 4, abs=2e-6)


def test_intervals_hold_the_true_ratio_as_often_as_they_say():
    draws = 0.9 * np.exp(np.random.default_rng(0).normal(0, 0.2, (300, 8)))
    held = fmean(low <= 0.9 <= high for low, high in map(ratio_interval, draws))
    assert 0.91 <= held <= 0.98


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("index.csv", "name,horizon\na,4\n", 'no column "windows", "season"'),
        ("index.csv", "name,horizon,windows,season\na,4,0,7\n", 'the windows of "a" is "0"'),
        ("index.csv", "name,horizon,windows,season\nz,4,1,7\n", "no file .*z.parquet"),
        ("index.csv", "name,horizon,windows,season\na,400,1,7\n", "no window to score"),
        ("index.csv", "name,horizon,windows,season\n", "lists no task"),
        ("a.parquet", "text", "a.parquet could not be read as Parquet"),
    ],
)
def test_a_broken_suite_is_refused(folder, file, content, message):
    (folder / file).write_text(content)
    with pytest.raises(TimeloomError, match=message):
        benchmark(folder, "naive")
