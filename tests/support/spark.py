"""A model for Spark's workers to import, which tells of how it was run."""

import os

import numpy as np


class Witness:
    """Forecasts its batch's size, its process's id, and how often that process has unpickled one."""

    loads = 0

    def __getstate__(self):
        return True

    def __setstate__(self, state):
        Witness.loads += 1

    def predict(self, context, prediction_length):
        if (context == 13).any():
            raise ArithmeticError("unlucky")
        return np.broadcast_to([len(context), os.getpid(), Witness.loads], (*context.shape[:2], 3))
