"""However the matrices are cut among any number of ranks, each is orthogonalised once, as it is alone."""

import math
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate, pairwise
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from timeloom.training import muon
from timeloom.training.muon import Orthogonaliser, muon_update
from timeloom.training.slices import Slice


class Thread:
    """Stands in for a rank. `sent` counts the elements that have left it."""

    device = torch.device("cpu")

    def __init__(self, rank, board, barrier):
        self.rank, self.count, self.board, self.barrier, self.sent = rank, len(board), board, barrier, 0

    def gather(self, value):
        self.board[self.rank] = value
        self.barrier.wait()
        values = list(self.board)
        self.barrier.wait()
        return values

    def exchange(self, outgoing, incoming):
        self.sent += sum(len(part) for parts in outgoing for part in parts)
        posted = self.gather([[part.clone() for part in parts] for parts in outgoing])
        for sender, parts in enumerate(incoming):
            for part, values in zip(parts, posted[sender][self.rank], strict=True):
                part.copy_(values)


def held_by(rank, count, directions, layout):
    sizes = [each.numel() for each in directions]
    if layout == "whole":
        runs = [(0, size) for size in sizes]
    elif layout == "each cut":
        runs = [(size * rank // count, size * (rank + 1) // count) for size in sizes]
    else:
        low, high = sum(sizes) * rank // count, sum(sizes) * (rank + 1) // count
        runs = [
            [min(max(edge, start), stop) - start for edge in (low, high)]
            for start, stop in pairwise(accumulate(sizes, initial=0))
        ]
    return [
        Slice(each.flatten()[start:stop].clone(), each.shape, start, layout != "whole")
        for each, (start, stop) in zip(directions, runs, strict=True)
    ]


def orthogonalise(directions, count, layout, budget=2**23):
    """Each rank's slices, the shapes of its batches, and how much it sent."""
    board, barrier, local = [None] * count, threading.Barrier(count, timeout=60), threading.local()

    def noting(stack, is_mixed):
        local.batches.append(tuple(stack.shape))
        return muon_update(stack, is_mixed)

    def run(rank):
        ranks, held, local.batches = (
            Thread(rank, board, barrier),
            held_by(rank, count, directions, layout),
            [],
        )
        Orthogonaliser(held, ranks)([each.values for each in held])
        return held, local.batches, ranks.sent

    with (
        mock.patch.multiple(muon, muon_update=noting, ELEMENTS_IN_A_TURN=budget),
        ThreadPoolExecutor(count) as pool,
    ):
        return list(pool.map(run, range(count)))


@pytest.mark.parametrize("layout", ["whole", "end to end", "each cut"])
@given(
    shapes=st.lists(st.sampled_from([(4, 4), (2, 2), (3, 7), (7, 3), (3, 2, 5)]), min_size=1, max_size=6),
    count=st.integers(1, 5),
    budget=st.sampled_from([1, 40, 1000]),
)
def test_each_matrix_is_worked_on_once_and_every_holder_gets_its_part(layout, shapes, count, budget):
    torch.manual_seed(0)
    directions = [torch.randn(shape) for shape in shapes]
    results = orthogonalise(directions, count, layout, budget)
    for held, _, _ in results:
        for each, direction in zip(held, directions, strict=True):
            expected = muon_update(direction).flatten()[each.start : each.stop]
            torch.testing.assert_close(each.values, expected, rtol=0, atol=1e-4)
    worked_on = sum(batch[0] for _, batches, _ in results for batch in batches)
    assert worked_on == sum(each[..., 0, 0].numel() for each in directions)


@pytest.mark.parametrize("layout", ["whole", "end to end", "each cut"])
def test_like_layers_are_shared_equally_in_one_batch_a_shape(layout):
    directions = [torch.randn(shape) for shape in [(4, 4), (4, 4), (12, 4), (4, 12)] * 4]
    for _, batches, sent in orthogonalise(directions, 2, layout):
        assert sum(map(math.prod, batches)) == 256 and len({batch[1:] for batch in batches}) == len(batches)
        assert (sent == 0) == (layout == "end to end")
