"""The bar that a long forecast shows on standard error."""

import sys

from tqdm import tqdm

QUIET_SECONDS = 2.0


def progress_bar(total: int, name: str, unit: str) -> tqdm:
    """Drawn once the work has taken a while, in a terminal or a notebook but never in a log."""
    hidden = False if "ipykernel" in sys.modules else None  # None leaves it to tqdm, which wants a terminal.
    return tqdm(total=total, desc=name, unit=unit, delay=QUIET_SECONDS, leave=False, disable=hidden)
