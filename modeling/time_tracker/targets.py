"""Which of the values ahead each token is trained on."""

from itertools import pairwise

import torch
from torch import Tensor
from torch.nn import functional

from modeling.base import TARGET_LIMIT
from modeling.time_tracker.patches import Patches

NEAR_STEPS = 16  # Steps are scored about evenly up to here, and ever more thinly beyond.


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


def choose_scored_steps(
    tokens: int, reach: int, scored: int, device: torch.device, shift: Tensor | None = None
) -> Tensor:
    """(tokens, steps), from 1 to `reach`. Neighbouring steps teach the same, so tokens share them out.

    With a `shift` that changes with each batch, even a few tokens come to score every step.
    """
    if reach <= scored or (shift is None and tokens * scored < reach):
        return torch.arange(1, reach + 1, device=device).expand(tokens, -1)
    turn = (torch.arange(tokens, device=device)[:, None] * 0.618 + (0 if shift is None else shift)) % 1
    position = (torch.arange(scored, device=device) + turn) / scored
    return (NEAR_STEPS * ((1 + reach / NEAR_STEPS) ** position - 1)).long().clamp(max=reach - 1) + 1


def share_out_steps(tokens: int, horizon: int, scored: int, device: torch.device) -> Tensor:
    """(tokens, steps), from 1 to `horizon`. Tokens take turns, so that every step is scored about equally."""
    stride = min(-(-horizon // scored), tokens)
    count = -(-horizon // stride)
    turns = torch.arange(tokens, device=device)[:, None] % stride
    return (turns + stride * torch.arange(count, device=device)) % horizon + 1


def gather_targets(patches: Patches, future: Tensor, ahead: Tensor) -> Tensor:
    """What follows the last len(ahead) tokens, in their units: (series, tokens, patches, patch), or NaN."""
    patch = patches.values.shape[2]
    steps = ahead[..., None] * patch + torch.arange(1, patch + 1, device=ahead.device)
    future = functional.pad(future, (0, -future.shape[1] % patch), value=torch.nan)
    return gather_steps(patches, future, steps.flatten(1)).unflatten(-1, (-1, patch))


def gather_steps(patches: Patches, future: Tensor, steps: Tensor, limit: float = TARGET_LIMIT) -> Tensor:
    """The values `steps` after each of the last len(steps) tokens, in its units, or NaN."""
    tokens, patch = patches.values.shape[1:]
    future = ((future.to(patches.origin.dtype) - patches.origin) / patches.unit).float()
    known = torch.cat([torch.where(patches.observed > 0, patches.values, torch.nan).flatten(1), future], 1)
    scored = torch.arange(tokens - len(steps), tokens, device=steps.device)
    targets = known[:, patch * (scored[:, None] + 1) - 1 + steps]
    # A token whose past is empty or constant has no units: dividing by its zero scale unscores it.
    targets = (targets - patches.mean[:, scored, None]) / patches.output_scale[:, scored, None]
    return torch.where(targets.isfinite(), targets.clamp(-limit, limit), torch.nan)
