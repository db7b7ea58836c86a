"""Adapt a checkpoint to a file: DualWeaver, graph finetuning, LoRA, the head or every weight."""

from adapt.run import add_arguments, run

__all__ = ["add_arguments", "run"]
