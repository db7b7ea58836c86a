"""Training, validation and test parts, and the units that the first of them sets."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from timeloom.errors import TimeloomError

_FORM = (
    "Give three row counts, as in 8640,2880,2880 or rest,24,24, or three fractions that add up to 1, as in "
    "0.7,0.1,0.2."
)
REST = math.inf


class Parts(NamedTuple):
    """The steps of a series that each part holds."""

    train: range
    validation: range
    test: range


@dataclass(frozen=True)
class Split:
    """Three consecutive parts of a series: fractions if they add up to 1, else rows from its start.

    If the training part is the `REST`, the other two are counted back from the end of each series.

    Example:
        ```python
        Split.parse("rest,24,24").parts(100).test  # range(76, 100)
        ```
    """

    train: float = 0.7
    validation: float = 0.1
    test: float = 0.2

    def __post_init__(self) -> None:
        sizes = (self.train, self.validation, self.test)
        counted = sizes[1:] if self.train == REST else sizes
        in_rows = all(float(size).is_integer() for size in counted) and sum(sizes) > 1
        if min(sizes) < 0 or not (in_rows or self.in_fractions):
            raise TimeloomError(f"--split {self} is not a split. {_FORM}")

    def __str__(self) -> str:
        train = "rest" if self.train == REST else f"{self.train:.12g}"
        return f"{train},{self.validation:.12g},{self.test:.12g}"

    @property
    def in_fractions(self) -> bool:
        return abs(self.train + self.validation + self.test - 1) < 1e-6

    @classmethod
    def parse(cls, sizes: "str | Sequence[float] | Self") -> Self:
        """Read "8640,2880,2880", "0.7,0.1,0.2", "rest,24,24", or three numbers."""
        if isinstance(sizes, Split):
            return sizes
        try:
            given = sizes.split(",") if isinstance(sizes, str) else sizes
            train, validation, test = (REST if size == "rest" else float(size) for size in given)
        except (TypeError, ValueError):
            raise TimeloomError(f"--split {sizes} is not a split. {_FORM}") from None
        return cls(train, validation, test)

    def parts(self, length: int, name: str = "the series") -> Parts:
        """Divide `length` steps. Fractions round as in the papers: validation takes what is left over."""
        if self.in_fractions:
            train, test = int(length * self.train), int(length * self.test)
            if not self.validation and self.train:
                train = length - test
            validation = length - train - test
        elif self.train == REST:  # A short series loses its training part first.
            test = min(int(self.test), length)
            validation = min(int(self.validation), length - test)
            train = length - validation - test
        else:
            train, validation, test = int(self.train), int(self.validation), int(self.test)
        end = train + validation + test
        if end > length:
            raise TimeloomError(
                f"--split {self} needs {end:,} rows, and {name} has {length:,}. "
                "Give smaller parts, or fractions such as 0.7,0.1,0.2."
            )
        return Parts(range(train), range(train, train + validation), range(train + validation, end))


def mean_and_deviation(training: np.ndarray, *longer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each variate of (variates, time), as (variates, 1).

    A variate that is constant or empty there has no unit yet, and takes that of the first of the `longer`
    stretches in which it varies. If it never does, its deviation is 1.
    """
    present = np.isfinite(training)
    count = present.sum(1, keepdims=True)
    mean = np.where(present, training, 0).sum(1, keepdims=True) / count.clip(1)
    squares = np.square(np.where(present, training - mean, 0)).sum(1, keepdims=True)
    deviation = np.sqrt(squares / count.clip(1))
    varies = deviation > 1e-14 * np.abs(mean)  # A constant such as 0.1 leaves rounding errors.
    later_mean, later_deviation = mean_and_deviation(*longer) if longer and not varies.all() else (0, 1)
    return np.where(count > 0, mean, later_mean), np.where(varies, deviation, later_deviation)
