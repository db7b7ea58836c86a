"""From features to the members' weights at each step, and their blend. Training runs this in torch."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from timeloom.forecasters.gated.features import disagreement

FEATURE_LIMIT = 3.0  # In deviations. Data unlike any that it has seen must not drive a weight to 1.
LOGIT_LIMIT = 15.0
FLOOR_WIDTHS = 5.0


class Inputs(NamedTuple):
    """A member's forecast is `origin + unit * deciles`. The leading axes are series and steps."""

    features: np.ndarray  # (..., features), NaN where undefined
    deciles: np.ndarray  # (..., members, deciles), 0 where a member abstains
    present: np.ndarray  # (..., members)
    origin: np.ndarray  # (..., 1)
    unit: np.ndarray  # (..., 1)


@dataclass(frozen=True)
class Gate:
    """Blends a first forecast with those of `members`, none of which may stray over `reach` units from it.

    The first forecast is moved only by the share `trust` of the way to the blend.
    """

    members: tuple[str, ...]
    weights: Mapping[str, np.ndarray]
    reach: float | None = None
    trust: float = 1.0

    @np.errstate(invalid="ignore")
    def __call__(
        self, deciles: np.ndarray, traits: np.ndarray, scale: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The blend (..., deciles), and each forecast's share of its median (..., members + 1)."""
        inputs = gate_inputs(deciles, traits, scale, self.reach)
        blended, shares = blend(np, self.weights, *inputs[:3])
        blended = self.trust * blended + (1 - self.trust) * inputs.deciles[..., 0, :]
        shares *= self.trust
        shares[..., 0] += 1 - self.trust
        return inputs.origin + inputs.unit * blended, shares


@np.errstate(all="ignore")
def gate_inputs(deciles: np.ndarray, traits: np.ndarray, scale: np.ndarray, reach: float | None) -> Inputs:
    """Measure `deciles` (..., members, deciles) from the first member's median, by its 80% interval."""
    first = deciles[..., 0, :]
    origin, width = first[..., 4:5], first[..., -1:] - first[..., :1]
    floor = 0.1 * np.nan_to_num(scale)[..., None]
    # A stray value in the past swells the scale, and would let the members that it misleads stray with it.
    unit = width + np.where(width > 0, np.minimum(floor, FLOOR_WIDTHS * width), floor)
    unit = np.where(unit > 0, unit, 1)
    scaled = (deciles - origin[..., None]) / unit[..., None]
    present = np.isfinite(scaled.sum(-1))
    scaled = np.where(present[..., None], scaled.clip(-(reach or 1e30), reach or 1e30), np.nan).astype(
        np.float32
    )
    features = np.concatenate([traits, disagreement(scaled)], -1)
    return Inputs(features, np.where(present[..., None], scaled, 0), present, origin, unit)


def blend(xp: Any, weights: Mapping[str, Any], features: Any, deciles: Any, present: Any) -> tuple[Any, Any]:
    """`xp` is numpy or torch. The median and the distances from it each have weights, so none can cross.

    The gate's outputs are the logits for the median, what those for the distances differ by, and the
    logarithms of a factor on the lower distances and on the upper.
    """
    scores = xp.nan_to_num((features - weights["center"]) * weights["gain"]).clip(
        -FEATURE_LIMIT, FEATURE_LIMIT
    )
    outputs = scores @ weights["linear"] + weights["bias"]
    if "hidden" in weights:
        outputs = (
            outputs + (scores @ weights["hidden"] + weights["hidden_bias"]).clip(0, None) @ weights["output"]
        )
    count = deciles.shape[-2]
    shares = _softmax(xp, outputs[..., :count], present)
    spread_shares = _softmax(xp, outputs[..., :count] + outputs[..., count:-2], present)
    factors = xp.exp(outputs[..., -2:].clip(-1, 1))

    median = (shares * deciles[..., 4]).sum(-1)[..., None]
    distances = (spread_shares[..., None, :] @ (deciles - deciles[..., 4:5]))[..., 0, :]
    lower, upper = distances.clip(None, 0) * factors[..., :1], distances.clip(0, None) * factors[..., 1:]
    return median + lower + upper, shares


def shapes(members: int, features: int, hidden_size: int) -> dict[str, tuple[int, ...]]:
    """Of a gate's weights. Without a hidden layer it is the paper's: one linear layer and a softmax."""
    outputs = 2 * members + 2
    linear = {"center": (features,), "gain": (features,), "linear": (features, outputs), "bias": (outputs,)}
    hidden = {
        "hidden": (features, hidden_size),
        "hidden_bias": (hidden_size,),
        "output": (hidden_size, outputs),
    }
    return {**linear, **hidden} if hidden_size else {**linear}


def _softmax(xp: Any, logits: Any, present: Any) -> Any:
    odds = xp.exp(logits.clip(-LOGIT_LIMIT, LOGIT_LIMIT)) * present
    return odds / (odds.sum(-1)[..., None] + 1e-30)
