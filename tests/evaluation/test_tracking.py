import json
from html import unescape

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from launch.cli import main
from tests.support.forecasting import MeanModel
from timeloom import Forecaster, TimeloomError, TimeloomWarning, evaluate, read_series
from timeloom.evaluation.plots import forecast_panels
from timeloom.forecasters.writing import write_forecast

MONTHS = pd.date_range("2020-01-01", periods=40, freq="MS")
SHOPS = {"007": "north", "=b": "north", "c": "south"}
READ = "--id-column shop --target units"


def sales(months=40):
    units = np.random.default_rng(0).poisson([[20], [50], [200]], (3, 40))
    parts = [
        pd.DataFrame({"shop": shop, "state": state, "month": MONTHS, "units": own})[:months]
        for (shop, state), own in zip(SHOPS.items(), units, strict=True)
    ]
    return pd.concat(parts, ignore_index=True)


def series_of(frame):
    return read_series(frame, id_column="shop", target="units")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sales(37).to_csv("then.csv", index=False)
    sales().to_csv("now.csv", index=False)

    def run(command):
        capsys.readouterr()
        main([*command.split(), *READ.split()])
        return capsys.readouterr().out

    return run


def naive_errors(keys=("shop",)):
    """The truth of the last three months, and the last value before them, for each group."""
    wide = sales().assign(all=0).pivot_table("units", list(keys), "month", "sum").to_numpy()
    return wide[:, 37:], wide[:, 36:37].repeat(3, axis=1)


def figures(truth, forecast):
    return np.abs(forecast - truth).sum() / truth.sum(), (forecast - truth).sum() / truth.sum()


@pytest.mark.parametrize("name", ["f.csv", "f.parquet", "f.xlsx", "f.csv.gz"])
def test_last_months_forecast_is_scored_as_far_as_it_has_come(run, name):
    run(f"forecast then.csv --horizon 6 --model naive --quantiles 0.1,0.5,0.9,0.95 --output {name}")
    saved, fresh = json.loads(
        run(f"evaluate now.csv --model {name} --model naive --json - --items items.csv")
    )
    truth, forecast = naive_errors()
    assert (saved["model"], saved["horizon"], saved["actual"]) == (name, 3, truth.sum())
    assert (saved["wape"], saved["bias"]) == pytest.approx(figures(truth, forecast))
    for figure in ("mase", "crps", "coverage", "below"):
        assert saved[figure] == pytest.approx(fresh[figure], rel=0.02)
    items = pd.read_csv("items.csv").query("model == @name")
    np.testing.assert_allclose(items[["wape", "bias"]], list(map(figures, truth, forecast)))
    np.testing.assert_allclose(items["mean_error"], (forecast - truth).mean(axis=1))


def test_a_forecast_that_a_spreadsheet_saved_again_scores_the_same(run):
    run("forecast then.csv --horizon 3 --model naive --output f.csv")
    table = pd.read_csv("f.csv", parse_dates=["month"]).replace({"007": "7", "'=b": "=b"})[::-1]
    table.to_csv("g.csv", sep=";", decimal=",", date_format="%d.%m.%Y", index=False, encoding="utf-8-sig")
    first, second = json.loads(run("evaluate now.csv --model f.csv --model g.csv --json -"))
    assert second == first | {"model": "g.csv"}


def test_the_forecasts_file_has_each_window_and_scores_as_the_backtest_did(run):
    flags = "--horizon 3 --windows 2 --model naive --model seasonal-naive --quantiles 0.95"
    scores = json.loads(run(f"evaluate now.csv {flags} --forecasts all.csv --json -"))
    table = pd.read_csv("all.csv", parse_dates=["cutoff", "month"])
    own = table.query("model == 'naive' and shop == 'c'")
    units = sales().query("shop == 'c'")["units"].to_numpy()
    assert own["cutoff"].tolist() == [MONTHS[33]] * 3 + [MONTHS[36]] * 3
    assert own["month"].tolist() == list(MONTHS[34:]) and own["actual"].tolist() == list(units[34:])
    assert own["predictions"].tolist() == [units[33]] * 3 + [units[36]] * 3
    below = (table["actual"] <= table["0.95"]).groupby(table["model"]).mean()
    again = json.loads(run("evaluate now.csv --model all.csv --json -"))
    for score, saved in zip(scores, again, strict=True):
        assert score.pop("below") == saved.pop("below") == {"0.95": below[score["model"]]}
        assert saved == pytest.approx(score | {"protocol": "saved"})


@pytest.mark.parametrize(
    ("forecast", "flags"),
    [
        ("--totals state", "--model f.csv"),
        ("", "--model f.csv --totals state"),
        ("", "--model naive --horizon 3 --windows 1 --totals state --bounds none"),
    ],
)
def test_each_level_has_its_own_score(run, forecast, flags):
    run(f"forecast then.csv --horizon 3 --model naive --bounds none {forecast} --output f.csv")
    scores = json.loads(run(f"evaluate now.csv {flags} --json - --report page.html --forecasts all.csv"))
    assert [score["level"] for score in scores] == ["items", "state", "total"]
    for score, key in zip(scores, ("shop", "state", "all"), strict=True):
        assert (score["wape"], score["bias"]) == pytest.approx(figures(*naive_errors([key])), abs=1e-3)
    assert pd.read_csv("all.csv").groupby(["shop", "state"]).ngroups == 6


def test_the_report_opens_with_the_total(run, tmp_path):
    run("evaluate now.csv --model naive --horizon 3 --windows 1 --report page.html")
    truth, forecast = naive_errors()
    page, (off, bias) = unescape((tmp_path / "page.html").read_text()), figures(*naive_errors(["all"]))
    opening = page[: page.index("<section>")]
    assert (
        f"3 months, units came to {truth.sum()} over 3 items, and naive forecast {forecast.sum()}" in opening
    )
    assert f"{abs(bias):.1%} too" in opening and f"the total was off by {off:.1%}" in opening
    assert page.index("<td>c</td>") < page.index("<td>=b</td>") < page.index("<td>007</td>")


def test_new_and_vanished_items_spoil_no_score():
    now = sales().query("shop != '007' or month >= '2023-03-01'")
    saved = pd.DataFrame(
        {"shop": np.repeat(["007", "c", "gone"], 3), "month": [*MONTHS[37:]] * 3, "predictions": 25}
    )
    with pytest.warns(TimeloomWarning, match='left out "gone"'):
        [score] = evaluate(series_of(now), saved)
    assert score.by_item().set_index("shop")["forecast"].to_dict() == {"007": 50, "c": 75}


@pytest.mark.parametrize("zone", [None, "Europe/Madrid"])
def test_steps_and_local_hours_are_matched(zone, tmp_path):
    index = pd.date_range("2024-10-25", periods=54, freq="h", tz=zone, name="time") if zone else None
    frame = pd.DataFrame({"load": np.arange(54.0)}, index)
    Forecaster.from_pretrained("naive").predict_series(read_series(frame[:48]), 6).to_csv(tmp_path / "f.csv")
    [score] = evaluate(frame, tmp_path / "f.csv")
    assert (score.actual, score.forecast) == (sum(range(48, 54)), 6 * 47)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda table: table.drop(columns="predictions"), 'lacks "predictions"'),
        (lambda table: table.assign(shop="east"), "no row matches"),
        (
            lambda table: table.assign(month=table["month"] + pd.DateOffset(years=1)),
            "before the data frame begins",
        ),
        (lambda table: table.assign(month=table["month"] + pd.Timedelta(days=9)), "falls between the steps"),
        (lambda table: table[::2], "steps are longer"),
        (lambda table: table.assign(cutoff=table["month"]), "not later than"),
        (lambda table: pd.concat([table, table]), "two forecasts"),
    ],
)
def test_a_forecast_that_does_not_fit_is_refused(spoil, message):
    with pytest.raises(TimeloomError, match=message):
        evaluate(
            series_of(sales()), spoil(pd.DataFrame({"shop": "c", "month": MONTHS[37:], "predictions": 1.0}))
        )


def test_no_output_replaces_the_saved_forecast(run, capsys):
    run("forecast then.csv --horizon 3 --model naive --output f.csv")
    with pytest.raises(SystemExit):
        run("evaluate now.csv --model f.csv --forecasts f.csv")
    assert "would overwrite the input" in capsys.readouterr().err


@given(st.floats(1e-3, 1e6), st.integers(1, 5))
def test_wape_and_bias_have_no_unit_and_the_items_add_up(unit, horizon):
    values = np.random.default_rng(horizon).gamma(2, size=(3, 2, 30))
    plain, scaled = (evaluate(values * each, MeanModel(), horizon, season=1)[0] for each in (1, unit))
    assert (scaled.wape, scaled.bias, scaled.actual) == pytest.approx(
        (plain.wape, plain.bias, unit * plain.actual)
    )
    assert (
        abs(plain.bias) <= plain.wape == pytest.approx(plain.by_item()["absolute_error"].sum() / plain.actual)
    )


def test_a_plot_gives_each_total_its_own_past():
    series = series_of(sales())
    forecast = Forecaster.from_pretrained("naive").predict_series(series, 2, totals=[["state"]])
    last = sales().query("month == @MONTHS[-1]")["units"].tolist()
    pasts = {panel.title: panel.past[-1] for panel in forecast_panels(series, forecast)}
    assert (pasts["c/south"], pasts["*/north"], pasts["*/*"]) == (last[2], sum(last[:2]), sum(last))


@pytest.mark.parametrize("name", ["totals.csv", "totals.xlsx", "totals.parquet", None])
def test_running_totals_are_not_scored_as_steps(tmp_path, name):
    rows = pd.DataFrame({"timestamp": pd.date_range("2024", periods=40), "target": np.arange(40) % 7 + 1.0})
    naive, series = Forecaster.from_pretrained("naive"), read_series(rows[:35])
    forecast = naive.predict_series(series, 5, cumulative=True)
    if name:
        write_forecast(forecast, tmp_path / name)
    with pytest.raises(TimeloomError, match=r"running totals.*without --cumulative"):
        evaluate(rows, models=[tmp_path / name if name else forecast])
