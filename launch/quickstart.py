"""Pretrain a tiny model under DeepSpeed ZeRO-2, then forecast and score real series that it never saw."""

import argparse
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from subprocess import call

import pandas as pd
from statsmodels import datasets

from launch import cli
from timeloom.files import replacing


def carbon_dioxide() -> pd.Series:
    """Weekly CO2 at Mauna Loa, 1958 to 2001, gaps included (Keeling and Whorf; public domain)."""
    return datasets.co2.load_pandas().data["co2"].rename("CO2 (ppm)")


def sea_temperature() -> pd.Series:
    """Monthly sea surface temperature off Peru, 1950 to 2010 (NOAA; public domain)."""
    years = datasets.elnino.load_pandas().data.set_index("YEAR")
    months = pd.date_range(f"{years.index[0]:.0f}-01-01", periods=years.size, freq="MS")
    return pd.Series(years.to_numpy().ravel(), months, name="sea temperature (°C)")


EXAMPLES = {"co2": (carbon_dioxide, 52), "elnino": (sea_temperature, 12)}  # Each with a year's steps.


def announce(heading: str) -> None:
    print(f"\n== {heading}", flush=True)


def show(*words: object) -> list[str]:
    """Print a command as the user would type it, and return its arguments."""
    arguments = [str(word) for word in words]
    print(f"\n$ {shlex.join(['timeloom', *arguments])}", flush=True)
    return arguments


def pretrain(model: Path, steps: int | None) -> None:
    announce("Pretraining a tiny Time Tracker on synthetic series")
    flags = ["--zero-stage", 2, "--processes", 2, *(["--steps", steps] if steps else [])]
    arguments = show("pretrain", "--config", "tiny", "--output", model, *flags)
    if status := call([sys.executable, "-m", "timeloom", *arguments]):
        raise SystemExit(status)


def forecast_and_score(name: str, model: Path, output: Path) -> list[tuple[Path, str]]:
    """Returns the files written, each with what it holds."""
    load, horizon = EXAMPLES[name]
    series = load()
    announce(f"Zero-shot: {series.name}, a year ahead")
    file, forecast, plot, scores, report = (
        output / name / leaf
        for leaf in ("series.csv", "forecast.csv", "forecast.png", "scores.json", "report.html")
    )
    with replacing(file) as temporary:
        series.to_csv(temporary, index_label="date")
    job = [file, "--horizon", horizon, "--model", model]
    cli.main(show("forecast", *job, "--output", forecast, "--plot", plot))
    rivals = ["--model", "bundled", "--model", "seasonal-naive"]
    cli.main(show("evaluate", *job, *rivals, "--json", scores, "--report", report))
    return [
        (plot, f"its forecast of {series.name}; the numbers are in {forecast.name}"),
        (report, "its backtest, beside the bundled model and seasonal naive"),
    ]


def choose_a_model(file: Path, horizon: int, output: Path) -> list[tuple[Path, str]]:
    announce("Letting a backtest choose the model, within a minute")
    cli.main(show("auto", file, "--horizon", horizon, "--time-limit", 60, "--output", output))
    return [(output / "report.html", "what `timeloom auto` tried on the sea temperatures, and what it kept")]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs/quickstart"), metavar="DIR")
    parser.add_argument("--steps", type=int, help="pretraining steps (default: the recipe's)")
    arguments = parser.parse_args(argv)

    model = arguments.output / "tiny"
    pretrain(model, arguments.steps)
    results = [(model, "the checkpoint that was just pretrained")]
    for name in EXAMPLES:
        results += forecast_and_score(name, model, arguments.output)
    results += choose_a_model(arguments.output / "elnino" / "series.csv", 12, arguments.output / "auto")

    announce("Results")
    width = max(len(str(path)) for path, _ in results)
    print("\n".join(f"{path!s:{width}}  {meaning}" for path, meaning in results))
    print("\nNext, your own file: timeloom auto FILE --horizon 24 --output runs/mine")


if __name__ == "__main__":
    main()
