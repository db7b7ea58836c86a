"""TimeMosaic's motivation: cluster patches of each size, and measure how distinct and how reused they are.

Series are min-max scaled, cut into patches, projected by PCA and clustered by k-means. Needs scikit-learn.
"""

import argparse
from pathlib import Path

import numpy as np
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import silhouette_score

from benchmarks.measuring import markdown_row, markdown_table
from timeloom import read_series

FILES = ("ETTh1.csv", "ETTh2.csv", "exchange_rate.txt.gz", "epf/NP.csv", "epf/PJM.csv", "epf/BE.csv")
SIZES = (8, 16, 32, 64)
MIXED = (8, 16, 32)
CLUSTERS = (16, 32, 48)
COMPONENTS = 8
SILHOUETTE_SAMPLE = 4000


def cut_patches(series: list[np.ndarray], size: int) -> np.ndarray:
    patches = np.concatenate([values[: len(values) // size * size].reshape(-1, size) for values in series])
    return patches[np.isfinite(patches).all(1)]


def zipf_deviation(labels: np.ndarray) -> float:
    """The root mean square gap between the clusters' log frequencies and those of Zipf's law, 1 / rank."""
    counts = np.sort(np.unique(labels, return_counts=True)[1])[::-1]
    law = 1 / np.arange(1, len(counts) + 1)
    return float(np.sqrt(np.mean(np.log(counts / counts.sum() / (law / law.sum())) ** 2)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data folder, which holds benchmarks/")
    folder = parser.parse_args().data / "benchmarks"
    rows = [row for name in FILES for row in read_series(folder / name).items[0].values]
    series = [(row - np.nanmin(row)) / (np.nanmax(row) - np.nanmin(row)) for row in rows]

    groups = {str(size): cut_patches(series, size) for size in SIZES}
    # Repeating each value brings patches of different sizes into one space.
    groups["mixed"] = np.concatenate([groups[str(size)].repeat(max(MIXED) // size, 1) for size in MIXED])
    print(
        markdown_table(["silhouette / Zipf deviation", "patches", *(f"{n} clusters" for n in CLUSTERS)], [])
    )
    for name, patches in groups.items():
        points, cells = PCA(COMPONENTS, random_state=0).fit_transform(patches), []
        for count in CLUSTERS:
            labels = KMeans(count, random_state=0).fit_predict(points)
            clarity = silhouette_score(points, labels, sample_size=SILHOUETTE_SAMPLE, random_state=0)
            cells.append(f"{clarity:.3f} / {zipf_deviation(labels):.3f}")
        print(markdown_row([name, f"{len(points):,}", *cells]))


if __name__ == "__main__":
    main()
