"""Score models on a suite of tasks, and say how sure each difference is."""

import argparse
import json
import logging
from pathlib import Path

from launch.outputs import check_outputs
from timeloom.files import write_json, write_text

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("suite", metavar="SUITE", help="a folder with index.csv, a YAML file, or open-tasks")
    parser.add_argument(
        "--model",
        action="append",
        help="bundled, a checkpoint's folder, a Hub id, naive, ets or theta; "
        "repeat for several (default: bundled)",
    )
    parser.add_argument(
        "--task",
        action="append",
        default=[],
        metavar="NAME",
        help="only this task; may hold * and be repeated",
    )
    parser.add_argument(
        "--no-covariates", action="store_true", help="forecast each target from its own values"
    )
    parser.add_argument("--no-bounds", action="store_true", help="let a never-negative series go below zero")
    parser.add_argument("--json", type=Path, metavar="FILE", help="write all results as JSON; - for stdout")
    parser.add_argument(
        "--csv", type=Path, metavar="FILE", help="write each task's scores, as reference.csv has them"
    )
    parser.add_argument(
        "--data", type=Path, metavar="FOLDER", help="where a YAML suite's paths start (default: beside it)"
    )

    saving = parser.add_mutually_exclusive_group()
    saving.add_argument(
        "--results",
        type=Path,
        metavar="FILE",
        help="save to and resume from this file (default: one in ~/.cache/timeloom)",
    )
    saving.add_argument("--fresh", action="store_true", help="score everything anew, and save nothing")

    folder = parser.add_argument_group("for a suite folder")
    folder.add_argument(
        "--earlier",
        type=int,
        nargs="?",
        const=1,
        default=0,
        metavar="N",
        help="score the windows just before the last ones, to choose settings on; 2 goes as far back again",
    )
    folder.add_argument(
        "--reference",
        action="append",
        default=[],
        metavar="MODEL",
        help="compare with this model of reference.csv or published.csv; may be repeated",
    )
    folder.add_argument(
        "--reference-file", type=Path, metavar="FILE", help="in place of the folder's reference.csv"
    )


def run(arguments: argparse.Namespace) -> None:
    from timeloom.evaluation.suites.cache import default_file
    from timeloom.evaluation.suites.folder import INDEX, REFERENCE
    from timeloom.evaluation.suites.public import PUBLISHED
    from timeloom.evaluation.suites.running import benchmark, find_tasks

    inputs = [file for task in find_tasks(arguments.suite, arguments.data) for file in task.files]
    read = [INDEX, PUBLISHED, *[REFERENCE] * bool(arguments.reference)]
    inputs += [path for name in read if (path := Path(arguments.suite, name)).is_file()]
    check_outputs(arguments, "--json", "--csv", "--results", inputs=inputs)
    options: dict = {"use_covariates": False} if arguments.no_covariates else {}
    if arguments.no_bounds:
        options["bounds"] = None
    result = benchmark(
        arguments.suite,
        arguments.model or ["bundled"],
        tasks=arguments.task,
        earlier=arguments.earlier,
        reference=arguments.reference,
        reference_file=arguments.reference_file,
        data=arguments.data,
        results=None if arguments.fresh else arguments.results or default_file(),
        **options,
    )
    logger.info("timeloom %(version)s, code %(code_fingerprint)s, data %(data_fingerprint)s.", result.record)
    if arguments.json == Path("-"):
        print(json.dumps(result.to_dict(), indent=2))
    else:
        print(result)
        if arguments.json:
            write_json(arguments.json, result.to_dict())
    if arguments.csv:
        write_text(arguments.csv, result.scores.to_csv(index=False, float_format="%.5g", lineterminator="\n"))
