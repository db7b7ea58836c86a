"""Show what is installed on this machine, and what will work."""

import argparse

from launch.doctor import report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """There are none."""


def run(arguments: argparse.Namespace) -> None:
    print(report())
