"""Write a Time Tracker checkpoint as one ONNX file, which runs without torch."""

import argparse
import logging
from pathlib import Path

from launch.outputs import check_outputs
from timeloom.errors import TimeloomError

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", help="a checkpoint folder or a Hub id (default: bundled)")
    parser.add_argument(
        "--output", required=True, type=Path, metavar="FILE", help="a name that ends in .onnx"
    )


def run(arguments: argparse.Namespace) -> None:
    from timeloom.forecasters.folders import BASELINES, find_folder, read_config

    check_outputs(arguments, "--output")
    if arguments.output.suffix.lower() != ".onnx" or arguments.output.is_char_device():
        raise TimeloomError(f"--output {arguments.output} must be a file whose name ends in .onnx.")
    if arguments.model in BASELINES:
        raise TimeloomError(f'Only Time Tracker can be exported, and "{arguments.model}" is no network.')
    folder = find_folder(arguments.model)
    read_config(folder)  # Before the slow imports.

    from timeloom.forecasters.exported.writing import write_onnx
    from timeloom.forecasters.loading import load_model

    write_onnx(load_model(folder), arguments.output)
    logger.info("Wrote the model to %s (%.1f MB)", arguments.output, arguments.output.stat().st_size / 1e6)
