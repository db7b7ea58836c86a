"""Means, totals, safety stocks and new items on real panels, beside hierarchicalforecast's MinT over AutoETS.

python -m benchmarks.planning SUITE TOURISM.csv [--tables means totals mint stock new large] [--earlier]
"""

import argparse
import logging
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import fmean, geometric_mean
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.measuring import in_turns, markdown_table, peak_bytes
from timeloom import Forecaster
from timeloom.errors import reported_to_user
from timeloom.forecasters.quantiles import DECILES, decile_losses
from timeloom.series.packed import read_items
from timeloom.totals.hierarchy import Hierarchy

PANELS = (
    "car_parts", "cigarette_sales", "flu_districts", "gefcom17_load", "hospital", "m5_foods",
    "montevideo_bus", "orange_juice", "stallion_beverages", "wikipedia_pages",
)  # fmt: skip
LONGEST_PAST, MOST_WINDOWS = 512, 4
COLUMNS = [str(level) for level in DECILES]


@dataclass
class Case:
    """A long frame with `target` and `timestamp`. Its other columns are ids, or are known ahead."""

    name: str
    frame: pd.DataFrame
    ids: list[str]
    totals: list[list[str]]
    horizon: int
    windows: int
    season: int
    earlier: bool = False

    def cuts(self) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """The past and the future of each window, for the items that have all of that future."""
        stamps = np.sort(self.frame.timestamp.unique())
        for window in range(1, min(self.windows, MOST_WINDOWS) + 1):
            origin = len(stamps) - self.horizon * (window + self.earlier * self.windows)
            frame = self.frame[
                self.frame.timestamp.isin(stamps[max(origin - LONGEST_PAST, 0) : origin + self.horizon])
            ]
            is_whole = (frame.notna().all(axis=1) & (frame.timestamp >= stamps[origin - 1])).groupby(
                [frame[name] for name in self.ids]
            )
            frame = frame[is_whole.transform("sum") == self.horizon + 1]
            if origin >= 8 and len(frame):
                yield frame[frame.timestamp < stamps[origin]], frame[frame.timestamp >= stamps[origin]]

    def values(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A row for each item and a column for each step."""
        return frame.set_index([*self.ids, "timestamp"]).target.unstack()

    def predict(
        self, forecaster: Forecaster, past: pd.DataFrame, future: pd.DataFrame, **options: Any
    ) -> pd.DataFrame:
        plan = future.drop(columns="target")
        is_needed = plan.shape[1] > len(self.ids) + 1 or len(self.values(past)) < len(self.values(future))
        given: dict[str, Any] = {"prediction_length": self.horizon, "id_column": self.ids} | options
        return forecaster.predict_df(past, plan if is_needed else None, **given).set_index(self.ids)

    def levels(
        self, past: pd.DataFrame, future: pd.DataFrame
    ) -> tuple[pd.Index, np.ndarray, np.ndarray, np.ndarray]:
        """Every series' key, with the totals first, the summing matrix, and their pasts and futures."""
        values = self.values(pd.concat([past, future]))
        keys = list(values.index.to_frame().itertuples(index=False, name=None))
        hierarchy = Hierarchy.of(keys, [[self.ids.index(name) for name in each] for each in self.totals])
        summing = np.vstack([hierarchy.members.toarray(), np.eye(len(keys))])
        every = summing @ values.interpolate(axis=1, limit_direction="both").to_numpy()
        index = pd.DataFrame(hierarchy.keys + keys, columns=self.ids).set_index(self.ids).index
        return index, summing, every[:, : -self.horizon], every[:, -self.horizon :]

    def losses(self, deciles: np.ndarray, past: np.ndarray, future: np.ndarray) -> np.ndarray:
        """Each series' scaled quantile loss. NaN for one that never changed."""
        lag = self.season if past.shape[1] > self.season else 1
        scale = np.abs(past[:, lag:] - past[:, :-lag]).mean(1)
        return (
            2 * decile_losses(future[..., None] - deciles).mean((1, 2)) / np.where(scale > 0, scale, np.nan)
        )


def packed_case(file: Path, horizon: int, windows: int, season: int, earlier: bool) -> Case:
    """An id such as "store|brand" gives two crossed groupings."""
    frames = []
    for item in read_items(file):
        ids = {f"id{place}": part for place, part in enumerate(item.item_id.split("|"))}
        known = dict(zip(item.known_names, item.known, strict=True))
        frames.append(pd.DataFrame(ids | {"timestamp": item.timestamps(), "target": item.target[0]} | known))
    totals = [[name] for name in ids if len(ids) > 1]
    return Case(
        file.stem, pd.concat(frames, ignore_index=True), list(ids), totals, horizon, windows, season, earlier
    )


def read_cases(suite: Path, tourism: Path, earlier: bool) -> list[Case]:
    index = pd.read_csv(suite / "index.csv", index_col="name").loc[
        list(PANELS), ["horizon", "windows", "season"]
    ]
    cases = [packed_case(suite / f"{name}.parquet", *rest, earlier) for name, *rest in index.itertuples()]  # type: ignore[call-arg]
    trips = pd.read_csv(tourism, parse_dates=["date_time"]).rename(
        columns={"date_time": "timestamp", "Trips": "target"}
    )
    totals = [["State"], ["Purpose"], ["State", "Purpose"], ["State", "Region"]]
    return [
        Case("australia_tourism", trips, ["State", "Region", "Purpose"], totals, 8, 4, 4, earlier),
        *cases,
    ]


def deciles_of(forecast: pd.DataFrame, keys: pd.Index) -> np.ndarray:
    return forecast.loc[keys, COLUMNS].to_numpy().reshape(len(keys), -1, len(DECILES))


def over_levels(losses: np.ndarray, keys: pd.Index) -> float:
    """Each level counts once."""
    summed = (keys.to_frame() == "*").astype(str).sum(axis=1).to_numpy()
    return float(pd.Series(losses).groupby(summed).mean().mean())


def means(forecaster: Forecaster, cases: Sequence[Case]) -> str:
    """Target: 0.85 to 1.2 for the means of car_parts."""
    rows = []
    for case in cases:
        sums = np.zeros(3)
        for past, future in case.cuts():
            forecast = case.predict(forecaster, past, future, point="mean")
            sums += forecast["0.5"].sum(), forecast.predictions.sum(), future.target.sum()
        rows.append([case.name, *(f"{ratio:.2f}" for ratio in sums[:2] / sums[2])])
    return markdown_table(["panel", "sum of medians over the truth", "sum of means"], rows)


def totals(forecaster: Forecaster, cases: Sequence[Case]) -> str:
    """Targets: the grand total's loss within 1.02 of a direct forecast's, and coverage of 70 to 90%."""
    figures = {}
    for case in cases:
        each = []
        for past, future in case.cuts():
            keys, summing, before, truth = case.levels(past, future)
            deciles = deciles_of(case.predict(forecaster, past, future, totals=case.totals), keys)
            count, stamps = len(keys) - summing.shape[1], np.sort(past.timestamp.unique())
            total = pd.DataFrame({"item_id": "all", "timestamp": stamps, "target": before[count - 1]})
            direct = forecaster.predict_df(total, prediction_length=case.horizon)[COLUMNS].to_numpy()
            alone = deciles_of(case.predict(forecaster, past, future), keys[count:])
            ours = case.losses(deciles, before, truth)
            theirs = case.losses(np.concatenate([[direct], alone]), before[count - 1 :], truth[count - 1 :])
            covered = ((deciles[..., 0] <= truth) & (truth <= deciles[..., -1]))[:count].mean()
            each.append(
                [ours[count - 1], theirs[0], np.nanmean(ours[count:]), np.nanmean(theirs[1:]), covered]
            )
        sums = np.mean(each, 0)
        figures[case.name] = sums[0] / sums[1], sums[2] / sums[3], sums[4]
    grand, items, coverage = zip(*figures.values(), strict=True)
    figures["mean"] = geometric_mean(grand), geometric_mean(items), fmean(coverage)
    header = [
        "panel",
        "grand total's loss over a direct forecast's",
        "items' loss over no totals",
        "totals covered",
    ]
    return markdown_table(
        header, [[name, f"{a:.3f}", f"{b:.3f}", f"{c:.0%}"] for name, (a, b, c) in figures.items()]
    )


def mint_deciles(summing: np.ndarray, pasts: np.ndarray, horizon: int, season: int) -> np.ndarray:
    from hierarchicalforecast.methods import MinTrace
    from statsforecast.models import AutoETS

    def fit(past: np.ndarray, errors: str = "Z") -> dict[str, np.ndarray]:
        model = AutoETS(season if season <= 24 else 1, model=f"{errors}ZZ")
        own = model.forecast(past, horizon, level=[80], fitted=True)
        # One series whose multiplicative errors explode would spoil every level, and flatter us.
        explodes = not np.abs(
            [own["hi-80"] - own["mean"], own["fitted"][-horizon:] - past[-horizon:]]
        ).max() <= np.ptp(past)
        return fit(past, "A") if explodes and errors == "Z" else own

    fits = list(map(fit, pasts))
    base, fitted, upper = (np.array([fit[key] for fit in fits]) for key in ("mean", "fitted", "hi-80"))
    deviations = np.nan_to_num((upper - base) / 1.2816).clip(1e-6)
    result = MinTrace("mint_shrink").fit_predict(
        summing, base, pasts, fitted, deviations, level=[20, 40, 60, 80], intervals_method="normality"
    )
    return np.sort(np.concatenate([result["quantiles"], result["mean"][..., None]], -1)).clip(0)


def mint(forecaster: Forecaster, cases: Sequence[Case]) -> str:
    """Target: 0.95. MinT has a shrunk covariance and normal intervals, cut at zero. The last two windows."""
    ratios = {}
    for case in cases:
        sums = np.zeros(2)
        for past, future in list(case.cuts())[:2]:
            keys, summing, before, truth = case.levels(past, future)
            ours = deciles_of(case.predict(forecaster, past, future, totals=case.totals), keys)
            theirs = mint_deciles(summing, before, case.horizon, case.season)
            sums += [over_levels(case.losses(each, before, truth), keys) for each in (ours, theirs)]
        ratios[case.name] = sums[0] / sums[1]
    ratios["geometric mean"] = geometric_mean(ratios.values())
    rows = [[name, f"{ratio:.3f}"] for name, ratio in ratios.items()]
    return markdown_table(["panel", "scaled quantile loss over all levels, over MinT's"], rows)


def stock(forecaster: Forecaster, cases: Sequence[Case]) -> str:
    """The lead time is the horizon. Targets: 7% and 2.5% on any panel."""
    rows = []
    for case in cases:
        exceeded = []
        for past, future in case.cuts():
            forecast = case.predict(forecaster, past, future, cumulative=True, quantile_levels=[0.95, 0.99])
            sold = case.values(future).sum(axis=1)
            stocks = forecast[forecast.timestamp == future.timestamp.max()].loc[sold.index, ["0.95", "0.99"]]
            exceeded += list(sold.to_numpy()[:, None] > stocks.to_numpy())
        rows.append([case.name, len(exceeded), *(f"{share:.1%}" for share in np.mean(exceeded, 0))])
    return markdown_table(["panel", "lead times", "95% stock exceeded", "99% stock exceeded"], rows)


def new(forecaster: Forecaster, cases: Sequence[Case]) -> str:
    """A random fifth of the items lose their past, on the panels that have attributes. Target: 0.9."""
    random, rows = np.random.default_rng(0), []
    for case in (each for each in cases if each.totals):
        each = []
        for past, future in case.cuts():
            truth = case.values(future)
            is_hidden = random.random(len(truth)) < 0.2
            past = past[~past.set_index(case.ids).index.isin(truth.index[is_hidden])]
            deciles, actual = (
                deciles_of(case.predict(forecaster, past, future), truth.index),
                truth.to_numpy()[is_hidden],
            )
            both = deciles[is_hidden], deciles[~is_hidden].mean(0)
            covered = (both[0][..., 0] <= actual) & (actual <= both[0][..., -1])
            each.append([*(decile_losses(actual[..., None] - one).mean() for one in both), covered.mean()])
        ours, theirs, coverage = np.mean(each, 0)
        rows.append([case.name, f"{ours / theirs:.2f}", f"{coverage:.0%}"])
    return markdown_table(
        ["panel", "new items' quantile loss over the panel's mean forecast's", "covered"], rows
    )


def large(forecaster: Forecaster, _: Sequence[Case]) -> str:
    """M5's 12 levels on 30,000 synthetic items of 200 days, 28 ahead. Targets: 2.5×, and under 4 GB."""
    random = np.random.default_rng(0)
    days = pd.date_range("2024-01-01", periods=200)
    frame = pd.MultiIndex.from_product([range(10), range(3000), days]).to_frame(
        False, ["store", "item", "timestamp"]
    )
    frame = frame.assign(state=frame.store % 3, department=frame["item"] % 7, category=frame["item"] % 7 % 3)
    frame["target"] = random.poisson(np.outer(random.lognormal(0, 1, 30_000), 1 + days.dayofweek / 6)).ravel()
    groupings = [
        [place, kind] for place in ("", "state", "store") for kind in ("", "category", "department", "item")
    ]
    job = partial(forecaster.predict_df, frame, prediction_length=28, id_column=["store", "item"])
    summed = partial(job, totals=[list(filter(None, each)) for each in groupings])
    plain, reconciled = in_turns([job, summed], 1, clock=time.process_time)
    row = [f"{reconciled / plain:.1f}×", f"{peak_bytes() / 1e9:.1f} GB"]
    return markdown_table(["CPU time with totals, over none", "peak memory"], [row])


TABLES = {table.__name__: table for table in (means, totals, mint, stock, new, large)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suite", type=Path, help="a folder with index.csv")
    parser.add_argument("tourism", type=Path, help="australia_tourism.csv")
    parser.add_argument("--model", default="bundled")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--earlier", action="store_true", help="score the windows before the last ones")
    arguments = parser.parse_args()
    with reported_to_user():
        warnings.simplefilter("ignore")
        logging.getLogger("timeloom").setLevel(logging.ERROR)
        forecaster = Forecaster.from_pretrained(arguments.model)
        cases = read_cases(arguments.suite, arguments.tourism, arguments.earlier)
        for name in arguments.tables:
            print(f"\n{TABLES[name](forecaster, cases)}", flush=True)


if __name__ == "__main__":
    main()
