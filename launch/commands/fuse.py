"""Blend several models into one, with weights that follow each window."""

import argparse

from fuse.run import add_fusing_flags
from fuse.run import run as run_fusion


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_fusing_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    from launch.zoo import train_member

    run_fusion(arguments, train_member)
