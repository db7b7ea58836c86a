"""Show how a file is read, and which flag changes each guess."""

import argparse

from timeloom.series.flags import add_reading_flags, reading_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a table of series, or - for standard input")
    parser.add_argument("--future", metavar="FILE", help="future values of the covariates known in advance")
    add_reading_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    from timeloom.series.inspection import describe_reading

    print(describe_reading(arguments.file, arguments.future, **reading_options(arguments)))
