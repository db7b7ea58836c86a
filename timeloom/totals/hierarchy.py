"""Totals over items, nested or crossed, and the reconciliation that makes their forecasts add up."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

ALL = "*"  # In a total's key, for each id that it sums over.
_ROUNDS = 3  # Of fixing the items that pass a bound, and sharing the rest again.


class Hierarchy(NamedTuple):
    keys: list[tuple[str, ...]]  # Of the totals.
    members: Any  # The summing matrix, sparse (totals, items).

    @classmethod
    def of(cls, keys: Sequence[tuple[str, ...]], groupings: Sequence[Sequence[int]]) -> Self:
        """The totals of the items with these `keys`, by each grouping's places in a key, and then of all."""
        from scipy import sparse  # A forecast with no totals starts sooner without it.

        width, rows = len(keys[0]), []
        numbers: dict[tuple[str, ...], int] = {}
        for kept in dict.fromkeys(map(frozenset, [*groupings, ()])):
            if len(kept) < width:
                totals = (
                    tuple(key[place] if place in kept else ALL for place in range(width)) for key in keys
                )
                rows += [numbers.setdefault(total, len(numbers)) for total in totals]
        columns = np.arange(len(rows)) % len(keys)
        return cls(list(numbers), sparse.csr_array((np.ones(len(rows)), (rows, columns))))


def sum_members(members: Any, values: np.ndarray) -> np.ndarray:
    """From (items, ...) to (totals, ...). NaN counts for nothing."""
    flat = np.where(np.isnan(values), 0, values).reshape(len(values), -1)
    return (members @ flat).reshape(members.shape[0], *values.shape[1:])


def reconcile(
    members: Any,
    means: np.ndarray,
    variances: np.ndarray,
    total_means: np.ndarray,
    total_variances: np.ndarray,
    low: np.ndarray | float = -np.inf,
    high: np.ndarray | float = np.inf,
) -> np.ndarray:
    """The items' means that best agree with the forecasts of every level, within their bounds.

    It is MinT with a diagonal covariance, which is weighted least squares, at each step. An item of no
    variance, such as a closed shop, keeps its mean.

    Args:
        members: The summing matrix, (totals, items).
        means: The items' own forecasts, (items, steps), like their `variances`.
        total_means: The totals' own forecasts, (totals, steps), like their `total_variances`.
        low: The least that an item can be, (items, 1), as `high` is the most.
    """
    for _ in range(_ROUNDS):
        gaps = total_means - members @ means
        moved = means + variances * (members.T @ _multipliers(members, variances, total_variances, gaps))
        bounded = moved.clip(low, high)
        if not (outside := bounded != moved).any():
            break
        means, variances = np.where(outside, bounded, means), np.where(outside, 0, variances)
    return bounded


def _multipliers(
    members: Any, variances: np.ndarray, total_variances: np.ndarray, gaps: np.ndarray
) -> np.ndarray:
    """Solve (S V S' + W) x = gaps by conjugate gradients, which never form the matrix."""
    from scipy.sparse.linalg import LinearOperator, cg

    movable = members @ variances
    scale = (movable > 0) / np.sqrt(np.maximum(movable + total_variances, np.finfo(float).tiny))

    def product(flat: np.ndarray) -> np.ndarray:
        values = scale * flat.reshape(gaps.shape)
        return (scale * (members @ (variances * (members.T @ values)) + total_variances * values)).ravel()

    matrix = LinearOperator((gaps.size, gaps.size), product, dtype=float)
    return scale * cg(matrix, (scale * gaps).ravel(), rtol=1e-5, maxiter=300)[0].reshape(gaps.shape)
