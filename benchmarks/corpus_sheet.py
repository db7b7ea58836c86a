"""Draw synthetic series beside the real ones that the bundled model trains on."""

import argparse
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pretrain.real_series import SHORT, training_series
from pretrain.synthetic import generate

ROWS = 10


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public data (docs/data.md)")
    parser.add_argument("output", type=Path, help="a PNG file")
    arguments = parser.parse_args()
    rng = np.random.default_rng(0)
    real = list(training_series(arguments.data / "corpus"))
    real = [real[index] for index in rng.permutation(len(real))]
    columns: dict[str, Iterable[np.ndarray]] = {
        "synthetic, long": generate(rng, ROWS, 2816)[:, :500],
        "real, long": [values[:500] for values in real if len(values) > SHORT],
        "synthetic, short": generate(rng, ROWS, 192)[:, :100],
        "real, short": [values[:100] for values in real if len(values) <= SHORT],
    }
    figure = Figure(figsize=(14, 8), layout="constrained")
    for panels, (title, series) in zip(figure.subplots(ROWS, len(columns)).T, columns.items(), strict=True):
        panels[0].set_title(title)
        for panel, values in zip(panels, series, strict=False):
            panel.plot(values, linewidth=0.7, color="C1" if title.startswith("real") else "C0")
            panel.set_axis_off()
    figure.savefig(arguments.output, dpi=80)


if __name__ == "__main__":
    main()
