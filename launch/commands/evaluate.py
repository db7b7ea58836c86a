"""Score models on the past of a file, or a saved forecast against what has happened since."""

import argparse
import json
import logging
from pathlib import Path
from typing import Any

from launch.effect_flags import add_effect_flags, add_planning_flags, effect_options, levels, planning_options
from launch.outputs import check_outputs
from timeloom.files import write_json
from timeloom.series.flags import add_reading_flags, reading_options

logger = logging.getLogger(__name__)

DEFAULT_MODELS = ["bundled", "seasonal-naive"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a table of series, or - for standard input")
    parser.add_argument(
        "--horizon",
        type=horizons,
        action="extend",
        metavar="STEPS",
        help="how far to forecast; repeat for several, or give 96,192",
    )
    parser.add_argument(
        "--model",
        action="append",
        help="bundled, a checkpoint's folder, a Hub id, a baseline such as ets, croston or linear, or a file "
        "that forecast wrote; repeat for several (default: bundled and seasonal-naive)",
    )
    parser.add_argument("--context", type=int, metavar="STEPS", help="the most past that a model may read")
    parser.add_argument(
        "--score", action="append", metavar="COLUMN", help="count only this target, while models see them all"
    )
    parser.add_argument("--json", type=Path, metavar="FILE", help="write the scores as JSON; - for stdout")
    parser.add_argument("--report", type=Path, metavar="FILE", help="also write a self-contained HTML report")

    parser.add_argument(
        "--forecasts", type=Path, metavar="FILE", help="write every window's forecast and truth"
    )
    parser.add_argument("--items", type=Path, metavar="FILE", help="write the WAPE and bias of each item")
    parser.add_argument(
        "--quantiles",
        type=levels,
        default=[],
        metavar="LEVELS",
        help="give the share of values at or under each, as 0.95,0.99",
    )

    rolling = parser.add_argument_group("the rolling protocol (the default): the last windows of each series")
    rolling.add_argument(
        "--windows", type=int, metavar="N", help="how many (default: a tenth of it, up to 20)"
    )
    long_horizon = parser.add_argument_group("the long-horizon protocol: every window of a test part")
    long_horizon.add_argument(
        "--split", metavar="A,B,C", help="the training, validation and test parts, in rows or fractions"
    )
    long_horizon.add_argument(
        "--stride", type=int, default=1, metavar="N", help="score every Nth window only"
    )
    add_effect_flags(parser, backtest=True)
    add_planning_flags(parser, backtest=True)
    add_reading_flags(parser)


def horizons(text: str) -> list[int]:
    return [int(steps) for steps in text.split(",")]


def run(arguments: argparse.Namespace) -> None:
    from timeloom.evaluation import Score, evaluate
    from timeloom.evaluation.saved_forecasts import SAVED
    from timeloom.evaluation.scores import format_table, format_worst, stacked
    from timeloom.forecasters.columns import with_known
    from timeloom.forecasters.writing import check_forecast_path, write_forecast
    from timeloom.series import read_series

    check_outputs(arguments, "--json", "--report", "--forecasts", "--items")
    for path in filter(None, (arguments.forecasts, arguments.items)):
        check_forecast_path(path)
    options = effect_options(arguments) | planning_options(arguments)
    as_in_papers: dict[str, Any] = {"placeholders": "keep"} if arguments.split else {}
    series = read_series(arguments.file, future=arguments.future, **as_in_papers | reading_options(arguments))
    series = with_known(series, arguments.known)
    scores = evaluate(
        series,
        list(dict.fromkeys(arguments.model or DEFAULT_MODELS)),
        arguments.horizon and list(dict.fromkeys(arguments.horizon)),
        split=arguments.split,
        stride=arguments.stride,
        windows=arguments.windows,
        context_length=arguments.context,
        scored=arguments.score,
        quantile_levels=arguments.quantiles,
        keep_forecasts=bool(arguments.forecasts),
        **options,
    )
    logger.info("Scored by the %s protocol, with a season of %d.", scores[0].protocol, series.season)
    records = [score.to_dict() for score in scores]
    if arguments.json == Path("-"):
        print(json.dumps(records, indent=2))
    elif arguments.json:
        write_json(arguments.json, records)
    for path, table in (arguments.forecasts, Score.forecasts), (arguments.items, Score.by_item):
        if path:
            write_forecast(stacked(scores, table), None if path == Path("-") else path)
    if Path("-") not in (arguments.json, arguments.forecasts, arguments.items):
        print(format_table(scores))
        if scores[0].protocol == SAVED:
            print(f"\n{format_worst(scores[0])}")
    if arguments.report:
        from timeloom.evaluation.report import write_report

        write_report(arguments.report, series, scores)
        logger.info("Wrote the report to %s", arguments.report)
