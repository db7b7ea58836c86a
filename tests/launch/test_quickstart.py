import json
from pathlib import Path

import pandas as pd

from launch import cli, quickstart
from tests.support.forecasting import small_time_tracker


def test_the_quickstart_writes_what_it_lists(tmp_path, monkeypatch, capsys):
    def start(command):
        """Stands in for pretraining, which has tests of its own."""
        arguments = cli.build_parser().parse_args(command[3:])
        assert (arguments.zero_stage, arguments.processes) == (2, 2)
        small_time_tracker().save_pretrained(arguments.output)
        return 0

    monkeypatch.setattr(quickstart, "call", start)
    quickstart.main(["--output", str(tmp_path)])

    listed = [line.split()[0] for line in capsys.readouterr().out.split("== Results\n")[1].splitlines()[:-2]]
    assert len(listed) == 6 and all(Path(path).exists() for path in listed)
    assert pd.read_csv(tmp_path / "elnino" / "forecast.csv")["date"][0] == "2011-01-01"
    scores = json.loads((tmp_path / "co2" / "scores.json").read_text())
    assert [score["model"] for score in scores] == [str(tmp_path / "tiny"), "bundled", "seasonal-naive"]
