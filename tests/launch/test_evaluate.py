import json
import re
from base64 import b64decode
from html import unescape
from xml.etree import ElementTree

import pandas as pd
import pytest

from launch.cli import main
from tests.support.browser import MARKUP, needs_chromium, rendered
from tests.support.forecasting import seasonal_series
from timeloom import evaluate


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("evaluate") / "<b>sales.csv"
    days = pd.date_range("2024-01-01", periods=400, name="day")
    pd.DataFrame(seasonal_series(2, 400, season=7).T, days, ["tea", MARKUP]).to_csv(path)
    return path


@pytest.fixture(scope="module")
def report(file):
    path = file.parent / "report.html"
    models = ["--model", "naive", "--model", "seasonal-naive"]
    main(["evaluate", str(file), "--horizon", "5", *models, "--report", str(path)])
    return path


def test_json_has_an_object_for_each_model_and_horizon(file, tmp_path, capsys):
    flags = "--horizon 3 --horizon 7 --model naive --model linear --context 28 --split 0.7,0.1,0.2 --json"
    main(["evaluate", str(file), *flags.split(), str(tmp_path / "scores.json")])
    written = json.loads((tmp_path / "scores.json").read_text())
    found = [(score["model"], score["horizon"], score["windows"]) for score in written]
    assert found == [("naive", 3, 78), ("linear", 3, 78), ("naive", 7, 74), ("linear", 7, 74)]
    [expected] = evaluate(file, "linear", 7, split=(280, 40, 80), context_length=28)
    assert written[-1] == expected.to_dict()
    figures = [f"{expected.mse:.3f}", f"{expected.mae:.3f}", f"{expected.mase:.3f}", f"{expected.crps:.4f}"]
    assert capsys.readouterr().out.splitlines()[-1].split()[3:7] == figures


def test_the_report_ranks_the_models_and_holds_its_pictures(file, report):
    page = report.read_text(encoding="utf-8")
    [best] = evaluate(file, "seasonal-naive", 5)
    assert f"seasonal-naive has the lowest MASE, {best.mase:.3f}, and its lead is larger than chance" in page
    assert "season 7" in page
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert [source.partition(",")[0] for source in sources] == ["data:image/svg+xml;base64"] * 2
    assert MARKUP in ElementTree.fromstring(b64decode(sources[0].partition(",")[2])).itertext()


@needs_chromium
def test_names_stay_text_in_a_browser(report, tmp_path):
    document = rendered(report, tmp_path)
    assert "<script" not in document and "<b>" not in document
    assert "<h1>Backtest of <b>sales.csv</h1>" in unescape(document)
    assert MARKUP in unescape(document)
