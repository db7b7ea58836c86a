"""Next-patch training: which patches each token is scored on, and the score."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn import functional

from modeling.base import TARGET_LIMIT
from modeling.layers.quantiles import pinball_loss
from modeling.time_tracker.head import LEAST_DIFFICULTY, Prediction
from modeling.time_tracker.patches import Patches


def choose_scored_patches(tokens: int, reach: int, scored: int, device: torch.device) -> Tensor:
    """(tokens, patches): the next patch, and one from each of a few widening bands out to `reach` patches.

    Tokens take turns within a band, so every distance is trained at a fraction of the head's full cost.
    """
    turn = torch.arange(tokens, device=device)
    if reach <= scored or tokens < reach:
        return torch.arange(reach, device=device).expand(tokens, -1)
    edges = [0, 1]
    for band in range(1, scored):
        edges.append(max(round(reach ** (band / (scored - 1))), edges[-1] + 1))
    return torch.stack([start + turn % (stop - start) for start, stop in pairwise(edges)], 1)


def gather_targets(patches: Patches, future: Tensor, ahead: Tensor) -> Tensor:
    """What follows the last len(ahead) tokens, in their units: (series, tokens, patches, patch), or NaN."""
    tokens, patch = patches.values.shape[1:]
    future = ((future.to(patches.origin.dtype) - patches.origin) / patches.unit).float()
    future = functional.pad(future, (0, -future.shape[1] % patch), value=torch.nan).unflatten(1, (-1, patch))
    known = torch.cat([torch.where(patches.observed > 0, patches.values, torch.nan), future], 1)
    scored = torch.arange(tokens - len(ahead), tokens, device=ahead.device)
    targets = known[:, scored[:, None] + 1 + ahead]
    # A token whose past is empty or constant has no units: dividing by its zero scale unscores it.
    targets = (targets - patches.mean[:, scored, None, None]) / patches.scale[:, scored, None, None]
    return torch.where(targets.isfinite(), targets.clamp(-TARGET_LIMIT, TARGET_LIMIT), torch.nan)


def next_patch_loss(
    prediction: Prediction, targets: Tensor, levels: Sequence[float], relative: bool
) -> Tensor:
    """Pinball loss (squared error with no levels), averaged within each series and then over series."""
    present = (~targets.isnan()).float()
    shortfall = targets.nan_to_num()[..., None, :] - prediction.quantiles
    errors = pinball_loss(shortfall, levels, dim=-2) if levels else shortfall.squeeze(-2).square()
    errors, counts = (errors * present).sum(-1), present.sum(-1)
    if relative:
        # A Laplace likelihood: a tenth off an easy series' error is worth a tenth off a hard one's.
        errors = errors / prediction.difficulty + counts * (prediction.difficulty / LEAST_DIFFICULTY).log()
    return (errors.sum((1, 2)) / counts.sum((1, 2)).clamp(min=1)).mean()
