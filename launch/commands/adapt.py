"""Adapt a checkpoint to a file: DualWeaver, graph finetuning, LoRA, the head or every weight."""

from adapt.flags import add_adapting_flags as add_arguments
from adapt.run import run

__all__ = ["add_arguments", "run"]
