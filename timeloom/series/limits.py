"""How much timeloom takes on. Past these it refuses at once, rather than exhaust the machine."""

from timeloom.errors import TimeloomError

MAX_HORIZON = 100_000
MAX_FORECAST_ROWS = 100_000_000
MAX_FILE_BYTES = 2 * 2**30  # After decompression.
MAX_ROWS = 100_000_000
MAX_COLUMNS = 32_000
MAX_VALUES = 500_000_000  # Series × columns × steps on the grid: 4 GB as float64.
MAX_STEPS_PER_ROW = 100  # A grid emptier than this comes from a stray date or a wrong step.
MAX_SHEET_ROWS = 2**20  # Excel's own.
MAX_SHEET_CELLS = 100_000_000  # With the empty ones, which cost time and no space.
# What is larger than SMALL must be in proportion to the file that it comes from.
SMALL = 2**24
MAX_EXPANSION = 200  # Bytes or values for each byte of a compressed file.
MAX_CELLS_PER_VALUE = 100


def check_horizon(horizon: int, series_count: int = 1) -> None:
    """Refuse a horizon that is not a usable number of steps for so many series."""
    if not 1 <= horizon <= MAX_HORIZON:
        raise TimeloomError(f"The horizon must be from 1 to {MAX_HORIZON:,} steps, not {horizon:,}.")
    if horizon * series_count > MAX_FORECAST_ROWS:
        raise TimeloomError(
            f"A horizon of {horizon:,} for {series_count:,} series is past the limit of "
            f"{MAX_FORECAST_ROWS:,} forecast rows. Shorten the horizon, or forecast the series in parts."
        )
