"""Which time zone changes its clocks as a file's stamps do."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

# A zone for each widely used pair of an offset and a rule for summer time, with the names it goes by.
_ZONES = {
    "Europe/Berlin": "CET|CEST|MEZ|MESZ",
    "Europe/London": "BST|WET",
    "Europe/Helsinki": "EET|EEST",
    "America/New_York": "ET|EPT|EDT|Eastern",
    "America/Chicago": "CT|CPT|CDT",
    "America/Denver": "MPT|MDT",
    "America/Los_Angeles": "PT|PPT|PDT|Pacific",
    "America/Halifax": "ADT",
    "Australia/Sydney": "AEDT",
    "Australia/Adelaide": "ACDT",
    "Pacific/Auckland": "NZDT",
    "America/Sao_Paulo": "BRST",
    "America/Santiago": "CLST",
    "Asia/Jerusalem": "IDT",
}
ZONES = tuple(_ZONES)


def zone_named_in(names: Iterable[str]) -> str | None:
    words = set(re.findall("[A-Za-z]+", " ".join(names)))
    return next((zone for zone, known in _ZONES.items() if words & set(known.split("|"))), None)


def came_twice(local: pd.DatetimeIndex, zone: str) -> bool:
    """Whether clocks in `zone` showed each of these times twice."""
    return bool(local.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna().all())


def zone_with_offsets(local: np.ndarray, instants: pd.DatetimeIndex) -> str | None:
    """A zone whose clocks showed the `local` times at those instants."""
    return next(
        (zone for zone in ZONES if (instants.tz_convert(zone).tz_localize(None) == local).all()), None
    )
