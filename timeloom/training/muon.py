"""Muon's orthogonalisation (Jordan et al., 2024), with the matrices shared out among the ranks."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from timeloom.training.ranks import Ranks
from timeloom.training.slices import Slice

# Jordan et al.'s quintic, which in five rounds takes all but the least singular values to 0.7-1.2.
_LINEAR, _CUBIC, _QUINTIC = 3.4445, -4.7750, 2.0315
_ROUNDS = 5
ELEMENTS_IN_A_TURN = 2**23  # A rank works on no more at once, unless they are one matrix.


@dataclass(frozen=True)
class _Matrix:
    """The elements from `start` on of the `parameter`-th tensor, and the run of them that each rank holds."""

    parameter: int
    start: int
    shape: tuple[int, int]
    runs: dict[int, range]

    @property
    def cost(self) -> int:
        return math.prod(self.shape) * min(self.shape)


class Orthogonaliser:
    """Gives each matrix to one of the ranks that hold it, so that no rank repeats another's work.

    Under ZeRO 1 and 2 a rank holds most of its matrices whole, and only those cut by a border travel.
    """

    def __init__(self, weights: Sequence[Slice], ranks: Ranks, is_mixed: bool = False) -> None:
        self._ranks, self._starts = ranks, [each.start for each in weights]
        self._is_mixed = is_mixed
        self._is_sharded = weights[0].is_sharded
        # Where every rank holds every matrix, a turn's result is sent to them all.
        budget = ELEMENTS_IN_A_TURN // (1 if self._is_sharded else ranks.count)
        turns = [_in_turns(own, budget) for own in _share_out(list(_matrices(weights, ranks)), ranks.count)]
        self._turns = [
            [own[turn] if turn < len(own) else [] for own in turns] for turn in range(max(map(len, turns)))
        ]

    def __call__(self, directions: Sequence[Tensor]) -> None:
        """Replace this rank's slice of each direction by that of its update. Every rank must call this."""
        for by_worker in self._turns:
            self._take_turn(by_worker, directions)

    def _take_turn(self, by_worker: Sequence[Sequence[_Matrix]], directions: Sequence[Tensor]) -> None:
        ranks, own = self._ranks, by_worker[self._ranks.rank]
        stacks = [
            directions[0].new_empty(count, *shape, device=ranks.device)
            for shape, count in Counter(matrix.shape for matrix in own).items()
        ]
        slots = list(zip(own, (slot for stack in stacks for slot in stack.flatten(1)), strict=True))
        worked_on = [
            [
                _part(slot, matrix.start, matrix.runs[holder])
                for matrix, slot in slots
                if holder in matrix.runs
            ]
            for holder in range(ranks.count)
        ]
        held = [
            [
                _part(directions[matrix.parameter], self._starts[matrix.parameter], matrix.runs[ranks.rank])
                for matrix in matrices
                if ranks.rank in matrix.runs
            ]
            for matrices in by_worker
        ]
        travels = any(len(matrix.runs) > 1 for matrices in by_worker for matrix in matrices)
        self._pass(held, worked_on, between_ranks=travels and self._is_sharded)
        for stack in stacks:
            stack.copy_(muon_update(stack, self._is_mixed))
        self._pass(worked_on, held, between_ranks=travels)

    def _pass(self, outgoing: list[list[Tensor]], incoming: list[list[Tensor]], between_ranks: bool) -> None:
        rank = self._ranks.rank
        if outgoing[rank]:
            torch._foreach_copy_(incoming[rank], outgoing[rank])
        if between_ranks:
            self._ranks.exchange(*([*runs[:rank], [], *runs[rank + 1 :]] for runs in (outgoing, incoming)))


def _matrices(weights: Sequence[Slice], ranks: Ranks) -> Iterator[_Matrix]:
    """Each expert of a stack is a matrix of its own."""
    spans = ranks.gather([(each.start, each.stop) for each in weights])
    for parameter, each in enumerate(weights):
        rows, columns = each.shape[-2:]
        for start in range(0, each.shape.numel(), rows * columns):
            runs = (
                range(max(start, held[parameter][0]), min(start + rows * columns, held[parameter][1]))
                for held in spans
            )
            yield _Matrix(parameter, start, (rows, columns), {at: run for at, run in enumerate(runs) if run})


def _share_out(matrices: Sequence[_Matrix], workers: int) -> list[list[_Matrix]]:
    """Those with the least choice go first, then the dearest, each to its holder with the least to do."""
    shares: list[list[_Matrix]] = [[] for _ in range(workers)]
    loads = [0] * workers
    for matrix in sorted(matrices, key=lambda matrix: (len(matrix.runs), -matrix.cost)):
        worker = min(matrix.runs, key=loads.__getitem__)
        shares[worker].append(matrix)
        loads[worker] += matrix.cost
    return shares


def _in_turns(matrices: Sequence[_Matrix], budget: int) -> list[list[_Matrix]]:
    """Matrices of one shape come together, to be worked on as one batch."""
    turns: list[list[_Matrix]] = []
    room = 0
    for matrix in sorted(matrices, key=lambda matrix: matrix.shape):
        if (room := room - math.prod(matrix.shape)) < 0:
            turns.append([])
            room = budget - math.prod(matrix.shape)
        turns[-1].append(matrix)
    return turns


def _part(values: Tensor, start: int, run: range) -> Tensor:
    return values[run.start - start : run.stop - start]


def muon_update(direction: Tensor, is_mixed: bool = False) -> Tensor:
    """Orthogonalise each matrix of (..., rows, columns), and scale it to the RMS of AdamW's update, 0.2."""
    is_tall = direction.shape[-2] > direction.shape[-1]
    wide = direction.mT if is_tall else direction
    stack = wide.reshape(-1, *wide.shape[-2:])
    stack = stack / torch.linalg.matrix_norm(stack, keepdim=True).clamp_min(1e-20)
    rows, columns = stack.shape[-2:]
    if is_mixed or stack.device.type != "cpu":
        stack = _iterate_on_matrices(stack.bfloat16()).float()
    else:  # Most CPUs are far slower in bfloat16, and float32 is exact enough for the cheaper Gram form.
        stack = _iterate_on_grams(stack) if columns >= 2 * rows else _iterate_on_matrices(stack)
    wide = stack.view(wide.shape).mul_(0.2 * math.sqrt(columns))
    return wide.mT if is_tall else wide


def _newton_schulz_factor(gram: Tensor) -> Tensor:
    factor = torch.baddbmm(gram, gram, gram, beta=_CUBIC, alpha=_QUINTIC)
    factor.diagonal(dim1=-2, dim2=-1).add_(_LINEAR)
    return factor


def _iterate_on_matrices(stack: Tensor) -> Tensor:
    for _ in range(_ROUNDS):
        stack = _newton_schulz_factor(stack @ stack.mT) @ stack
    return stack


def _iterate_on_grams(stack: Tensor) -> Tensor:
    """The same product, with every round on the small square side."""
    gram = stack @ stack.mT
    product = factor = _newton_schulz_factor(gram)
    for _ in range(_ROUNDS - 1):
        gram = factor @ gram @ factor
        factor = _newton_schulz_factor(gram)
        product = factor @ product
    return product @ stack
