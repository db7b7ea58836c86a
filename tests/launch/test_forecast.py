import csv
import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib.image import imread

from launch.cli import main
from tests.support.forecasting import seasonal_series, small_time_tracker
from timeloom import Forecaster, read_series
from timeloom.evaluation.plots import draw_panels, forecast_panels


@pytest.fixture
def file(tmp_path):
    days = pd.date_range("2024-01-01", periods=70, name="day")
    pd.DataFrame(seasonal_series(2, 70, season=7).T, days, ["tea", "$^$"]).to_csv(tmp_path / "sales.csv")
    return tmp_path / "sales.csv"


def forecast(*words):
    main(["forecast", *map(str, words)])


def test_standard_output_holds_the_forecast_alone(file, tmp_path, capsys):
    model = small_time_tracker()
    model.save_pretrained(tmp_path / "model")
    capsys.readouterr()  # Saving imports DeepSpeed, which greets on standard output.
    forecast(file, "--horizon", 3, "--model", tmp_path / "model", "--quantiles", "0.05,0.95")
    written = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert list(written) == ["day", "target_name", "predictions", "0.05", "0.95"]
    assert written["day"].tolist() == ["2024-03-11", "2024-03-12", "2024-03-13"] * 2
    expected = Forecaster(model).predict_quantiles([pd.read_csv(file, index_col=0).T.values], 3, [0.05, 0.95])
    np.testing.assert_allclose(written[["0.05", "0.95"]], expected.reshape(-1, 2), 1e-6)


@pytest.mark.parametrize(("name", "read"), [("out.csv.gz", pd.read_csv), ("out.parquet", pd.read_parquet)])
def test_the_name_of_the_output_gives_its_format(file, name, read):
    forecast(file, "--horizon", 7, "--model", "seasonal-naive", "--output", file.parent / name)
    np.testing.assert_allclose(read(file.parent / name)["predictions"][:7], pd.read_csv(file)["tea"][-7:])


def test_a_workbook_has_totals_real_dates_and_text_as_text(tmp_path):
    months = pd.date_range("2022-01-01", periods=12, freq="MS")
    shops = [("=1+1", "007", 5), ("=1+1", "#N/A!", 7), ("so\x01uth", "9", 1)]
    rows = [(state, shop, month, sold) for state, shop, sold in shops for month in months]
    pd.DataFrame(rows, columns=["state", "shop", "month", "sold"]).to_csv(tmp_path / "in.csv", index=False)
    flags = "--horizon 2 --model naive --id-column shop --totals state --cumulative --quantiles 0.9"
    forecast(tmp_path / "in.csv", *flags.split(), "--output", tmp_path / "out.xlsx")
    header, *rows = openpyxl.load_workbook(tmp_path / "out.xlsx").active.rows
    names = ["shop", "state", "month", "target_name", "predictions", "0.9", "cumulative"]
    assert [cell.value for cell in header] == names
    assert {"".join(cell.data_type for cell in row) for row in rows} == {"ssdsnns"}
    assert rows[1][2].value == datetime.datetime(2023, 2, 1) and rows[1][2].number_format == "yyyy-mm-dd"
    assert {(row[0].value, row[1].value): row[4].value for row in rows[1::2]} == {
        ("007", "=1+1"): 10,
        ("#N/A!", "=1+1"): 14,
        ("9", "so_x0001_uth"): 2,  # How a workbook spells that letter.
        ("*", "=1+1"): 24,
        ("*", "so_x0001_uth"): 2,
        ("*", "*"): 26,
    }


def test_a_model_file_is_not_replaced_by_its_forecast(file, capsys):
    (model := file.parent / "my.onnx").write_bytes(b"weights")
    with pytest.raises(SystemExit):
        forecast(file, "--horizon", 1, "--model", model, "--output", model)
    assert "the input" in capsys.readouterr().err and model.read_bytes() == b"weights"


@pytest.mark.parametrize("horizon", [1, 14])
def test_a_plot_is_drawn(file, horizon):
    forecast(file, "--horizon", horizon, "--model", "linear", "--plot", file.parent / "plot.png")
    red, _, blue, _ = np.moveaxis(imread(file.parent / "plot.png"), -1, 0)
    assert (blue - red > 0.1)[:-60].sum() > 100  # The forecast's color, above the legend.


def test_each_panel_shows_its_own_series(file):
    series = read_series(file)
    frame = Forecaster.from_pretrained("seasonal-naive").predict_series(series, 7)
    figure = draw_panels(forecast_panels(series, frame), "model")
    for axes, name, values in zip(figure.axes, series.variates, series.items[0].values, strict=True):
        past, point = (line.get_ydata() for line in axes.lines[:2])
        assert axes.get_title(loc="left") == name
        np.testing.assert_array_equal([past[-7:], point], [values[-7:]] * 2)


def test_names_are_not_formulas_in_a_spreadsheet(tmp_path, capsys):
    names = {"=1+1": "'=1+1", "@a": "'@a", "-2+3": "'-2+3", "a;=b": "a;'=b", "-7": "-7", "a-b": "a-b"}
    rows = [(name, f"2024-01-0{day}", -1.5) for name in names for day in (1, 2, 3)]
    pd.DataFrame(rows, columns=["+shop", "day", "=units"]).to_csv(tmp_path / "in.csv", index=False)
    forecast(tmp_path / "in.csv", "--horizon", 1, "--model", "naive", "--quantiles", "none")
    header, *lines = csv.reader(io.StringIO(capsys.readouterr().out))
    assert header[0] == "'+shop"
    assert lines == [[safe, "2024-01-04", "'=units", "-1.5"] for safe in names.values()]


def test_standard_output_is_utf8_in_any_locale(file, monkeypatch):
    file.write_text(file.read_text().replace("tea", "thé 茶"), encoding="utf-8")
    monkeypatch.setattr("sys.stdout", stream := io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    forecast(file, "--horizon", 1, "--model", "naive")
    assert ",thé 茶," in stream.buffer.getvalue().decode("utf-8")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--horizon", "0"], "horizon must be"),
        (["--model", "nieve"], 'Did you mean "naive"'),
        (["--target", "coffee"], "coffee"),
        (["--plot", "plot.txt"], "must end in .png"),
        (["--output", "out.xls"], "written as .csv"),
        (["--output", "sales.csv"], "would overwrite the input"),
        (["--quantiles", "10,90"], "between 0 and 1"),
    ],
)
def test_a_mistake_is_explained_and_changes_no_file(file, flags, message, capsys, monkeypatch):
    monkeypatch.chdir(file.parent)
    (file.parent / "earlier.csv").write_text("earlier")
    before = {path: path.read_bytes() for path in file.parent.iterdir()}
    with pytest.raises(SystemExit, match="1"):
        forecast(file, "--horizon", 3, "--model", "naive", "--output", "earlier.csv", *flags)
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in file.parent.iterdir()} == before
