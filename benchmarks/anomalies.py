"""What `timeloom anomalies` finds of the faults that are planted in seasonal series, and what else it flags.

python -m benchmarks.anomalies [--model M]

Targets: 95% of each kind found, and under 0.5% of the other points flagged.
"""

import argparse

import numpy as np
import pandas as pd

from benchmarks.measuring import markdown_table
from timeloom import Forecaster, read_series
from timeloom.evaluation.anomalies import find_anomalies

STEPS = np.arange(600)


def spikes(season: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Noise, and what is planted in it: here eight spikes and drops of five deviations."""
    planted = np.isin(STEPS, random.choice(STEPS[4 * season :], 8, replace=False))
    return random.normal(size=len(STEPS)), 5 * planted * random.choice([-1, 1], len(STEPS))


def outage(season: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    start, length = random.integers(4 * season, 500), random.integers(3, 3 * season)
    return random.normal(size=len(STEPS)), -100 * np.isin(STEPS, range(start, start + length))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--model")
    forecaster, rows = Forecaster.from_pretrained(parser.parse_args().model), []
    for plant, count in (spikes, 8), (outage, 3):
        random, found = np.random.default_rng(0), []
        for frequency, season in [("h", 24)] * count + [("D", 7)] * count + [("MS", 12)] * count:
            waves = [
                random.uniform(2, 10) / n * np.sin(2 * np.pi * (n * STEPS / season + random.random()))
                for n in (1, 2)
            ]
            noise, faults = plant(season, random)
            values = 100 + sum(waves) + noise + faults
            stamps = pd.date_range("1970-01-01", periods=len(STEPS), freq=frequency, name="time")
            result = find_anomalies(read_series(pd.DataFrame({"y": values}, stamps)), forecaster)
            found.append(np.stack([faults != 0, result.flagged(0)[0]])[:, np.isfinite(result.scores(0)[0])])
        planted, flagged = np.hstack(found)
        shares = f"{flagged[planted].mean():.1%}", f"{flagged[~planted].mean():.2%}"
        rows.append([plant.__name__, planted.sum(), *shares])
    print(markdown_table(["fault", "points planted", "found", "others flagged"], rows))


if __name__ == "__main__":
    main()
