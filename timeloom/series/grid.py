"""A regular time grid."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Grid:
    """Numbered steps in time."""

    def stamps(self, positions: np.ndarray) -> pd.Index:
        return pd.Index(positions)
