"""Score models on the past of a file."""

import argparse
import json
import logging
from pathlib import Path

from launch.effect_flags import add_effect_flags, effect_options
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
        required=True,
        metavar="STEPS",
        help="how far to forecast; repeat for several, or give 96,192",
    )
    parser.add_argument(
        "--model",
        action="append",
        help="bundled, a checkpoint's folder, a Hub id, seasonal-naive, naive, ets, theta or linear; "
        "repeat for several (default: bundled and seasonal-naive)",
    )
    parser.add_argument("--context", type=int, metavar="STEPS", help="the most past that a model may read")
    parser.add_argument(
        "--score", action="append", metavar="COLUMN", help="count only this target, while models see them all"
    )
    parser.add_argument("--json", type=Path, metavar="FILE", help="write the scores as JSON; - for stdout")
    parser.add_argument("--report", type=Path, metavar="FILE", help="also write a self-contained HTML report")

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
    add_reading_flags(parser)


def horizons(text: str) -> list[int]:
    return [int(steps) for steps in text.split(",")]


def run(arguments: argparse.Namespace) -> None:
    from timeloom.evaluation import evaluate
    from timeloom.evaluation.scores import format_table
    from timeloom.forecasters.columns import with_known
    from timeloom.series import read_series

    check_outputs(arguments, "--json", "--report")
    options = effect_options(arguments)
    series = read_series(arguments.file, future=arguments.future, **reading_options(arguments))
    series = with_known(series, arguments.known)
    scores = evaluate(
        series,
        list(dict.fromkeys(arguments.model or DEFAULT_MODELS)),
        list(dict.fromkeys(arguments.horizon)),
        split=arguments.split,
        stride=arguments.stride,
        windows=arguments.windows,
        context_length=arguments.context,
        scored=arguments.score,
        **options,
    )
    logger.info("Scored by the %s protocol, with a season of %d.", scores[0].protocol, series.season)
    records = [score.to_dict() for score in scores]
    if arguments.json == Path("-"):
        print(json.dumps(records, indent=2))
    else:
        print(format_table(scores))
        if arguments.json:
            write_json(arguments.json, records)
    if arguments.report:
        from timeloom.evaluation.report import write_report

        write_report(arguments.report, series, scores)
        logger.info("Wrote the report to %s", arguments.report)
