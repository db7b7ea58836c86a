"""Write the suite that the bundled model's settings are chosen on, from sets that pretraining leaves out.

python -m benchmarks.validation_suite CORPUS data/validation
timeloom benchmark data/validation --model runs/bundled
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from timeloom.errors import reported_to_user
from timeloom.evaluation.suites.folder import INDEX, read_csv
from timeloom.evaluation.tasks import SuiteRolling, can_be_scored
from timeloom.files import write_text
from timeloom.series.packed import Item, read_items, write_items

HELD_OUT = (
    "us_diseases_yearly", "penn_world_table", "us_crops", "aus_tobacco", "house_prices", "texas_housing",
    "nsw_offences", "us_retail_trade", "england_emergency", "jewelry_sales", "ansett_passengers",
    "singapore_infections", "cran_downloads", "lake_buoys", "malaysia_transit", "india_air", "spain_price",
    "ontario_zones", "smart_meters_nsw", "birmingham_parking", "brightwind_mast", "bank_calls",
    "nab_cloud", "barcelona_lte", "alibaba_cluster",
    # These have covariates.
    "polish_scanner", "cheese_promotions", "yaz_restaurant", "french_bakery", "hydromad_rivers",
    "london_bikes", "divvy_bikes", "nyc_flight_delays", "sewage_inflow", "china_solar_farms", "tetouan_load",
    "italy_hospitals",
)  # fmt: skip


class Step(NamedTuple):
    label: str
    horizon: int
    season: int


STEPS = {
    "YS": Step("yearly", 5, 1),
    "QS": Step("quarterly", 8, 4),
    "MS": Step("monthly", 12, 12),
    "W": Step("weekly", 8, 52),
    "D": Step("daily", 28, 7),
    "h": Step("hourly", 48, 24),
    "30min": Step("30min", 48, 48),
    "15min": Step("15min", 96, 96),
    "10min": Step("10min", 432, 144),
    "5min": Step("5min", 144, 288),
    "2min": Step("2min", 60, 720),
    "30s": Step("30s", 60, 120),
}
# A task forecasts about this many series, counting each variate and window. Long ones cost more.
FORECASTS_OF_LONG, FORECASTS_OF_SHORT, LONG = 120, 300, 512
MOST_WINDOWS, FEWEST_WINDOWS = 40, 4
SCORED_SHARE = 0.2  # Of an item's length at most, which leaves room for as many earlier windows.


def write_suite(corpus: Path, output: Path) -> pd.DataFrame:
    credits = read_csv(corpus / INDEX, ["name"]).set_index("name")
    credits = credits.reindex(columns=["domain", "source", "licence", "credit"])
    rows = []
    for name in HELD_OUT:
        for task, step, every_item in _by_frequency(name, read_items(corpus / f"{name}.parquet")):
            items, windows = _sample(every_item, step.horizon)
            write_items(output / f"{task}.parquet", items)
            shape = {"freq": items[0].freq, "items": len(items), "n_known": len(items[0].known)}
            protocol = {"horizon": step.horizon, "windows": windows, "season": step.season}
            rows.append({"name": task, **shape, **protocol, **credits.loc[name]})
    index = pd.DataFrame(rows)
    write_text(output / INDEX, index.to_csv(index=False))
    return index


def _by_frequency(name: str, items: Sequence[Item]) -> Iterator[tuple[str, Step, list[Item]]]:
    frequencies = dict.fromkeys(item.freq for item in items)
    for freq in frequencies:
        step = STEPS[freq.partition("-")[0]]
        task = name if len(frequencies) == 1 else f"{name}_{step.label}"
        yield task, step, [item for item in items if item.freq == freq]


def _sample(items: Sequence[Item], horizon: int) -> tuple[list[Item], int]:
    """Evenly spaced items that have something to score, and how many windows of each."""
    length = np.median([item.length for item in items])
    budget = (FORECASTS_OF_LONG if length > LONG else FORECASTS_OF_SHORT) / np.mean(
        [len(item.target) for item in items]
    )
    windows = np.clip(round(budget / len(items)), FEWEST_WINDOWS, MOST_WINDOWS)
    windows = max(1, int(min(windows, SCORED_SHARE * length // horizon)))
    usable = [item for item in items if _has_a_window(item, horizon, windows)]
    chosen = np.linspace(0, len(usable), min(len(usable), round(budget / windows)), endpoint=False)
    return [usable[int(position)] for position in chosen], windows


def _has_a_window(item: Item, horizon: int, windows: int) -> bool:
    origins = [item.length - horizon * back for back in range(1, min(windows, item.length // horizon) + 1)]
    context = SuiteRolling.longest_past
    return any(can_be_scored(item.target, item.known, origin, horizon, context) for origin in origins)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("corpus", type=Path, help="the folder of real sets (docs/data.md)")
    parser.add_argument("output", type=Path, help="the suite folder to write")
    arguments = parser.parse_args()
    with reported_to_user():
        print(write_suite(arguments.corpus, arguments.output).loc[:, :"season"].to_string(index=False))


if __name__ == "__main__":
    main()
