"""The flags for covariates, holidays, bounds and totals, which the commands that forecast share."""

import argparse
from typing import Any


def add_effect_flags(parser: argparse.ArgumentParser, backtest: bool = False, future: bool = True) -> None:
    add = parser.add_argument_group("covariates, holidays and bounds").add_argument
    if backtest:
        add(
            "--known", action="append", metavar="COLUMN", help="a covariate known in advance; may be repeated"
        )
        add("--future", metavar="FILE", help="its columns are the covariates known in advance")
    elif future:
        add("--future", metavar="FILE", help="future values of the covariates known in advance")
    add("--holidays", metavar="CODE|FILE", help="such as US or DE-BY, or a table of dates and names")
    add(
        "--covariates",
        action=argparse.BooleanOptionalAction,
        help="fit the effects of other columns and of the calendar (default: for all but a few baselines)",
    )
    add(
        "--bounds",
        type=bounds,
        default="auto",
        metavar="LOW,HIGH",
        help='such as "0,100", ",1" or none (default: auto, a floor of 0 if the past keeps to it)',
    )


def add_planning_flags(parser: argparse.ArgumentParser, backtest: bool = False) -> None:
    add = parser.add_argument_group("means and totals").add_argument
    add(
        "--point",
        choices=("median", "mean"),
        help="what `predictions` is (default: the mean for a total, else the median)",
    )
    add(
        "--totals",
        action="append",
        nargs="?",
        const="",
        metavar="COLUMNS",
        help="add totals by columns such as state or state,kind, and of all; may be repeated, or bare",
    )
    if not backtest:
        add(
            "--cumulative",
            action="store_true",
            help="each row is the total up to its step, as over a lead time",
        )
        add(
            "--keep-ended",
            action="store_true",
            help="forecast also the items that ended, each from its own end",
        )


def planning_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of a forecast that those flags give."""
    totals = arguments.totals and [
        [name.strip() for name in each.split(",") if name.strip()] for each in arguments.totals
    ]
    flags = {
        name: getattr(arguments, name) for name in ("point", "cumulative", "keep_ended") if name in arguments
    }
    return flags | {"totals": totals}


def levels(text: str) -> list[float]:
    return [] if text == "none" else [float(level) for level in text.split(",")]


def bounds(text: str) -> Any:
    if text in ("auto", "none"):
        return None if text == "none" else text
    low, high = text.split(",")
    return tuple(None if end.strip() in ("", "none") else float(end) for end in (low, high))


def effect_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of a forecast, checked before a large file is read."""
    from timeloom.forecasters.options import ForecastOptions

    checked = ForecastOptions.of(arguments.holidays, arguments.bounds, arguments.covariates)
    return {"holidays": checked.events, "bounds": checked.bounds, "use_covariates": arguments.covariates}
