"""The per-step gate: the members' weights for each series and step ahead, and their blend."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from timeloom.forecasters.fusion.features import TRAITS, disagreement, feature_names

FEATURE_LIMIT = 3.0  # In deviations. Data unlike any that it has seen must not drive a weight to 1.
LOGIT_LIMIT = 15.0
FLOOR_WIDTHS = 5.0
NEAR_ZERO = 0.05  # Of the 80% interval and a typical change together.


class GateInputs(NamedTuple):
    """A member's forecast is `origin + unit * deciles`. The leading axes are series and steps."""

    features: np.ndarray  # (..., features), NaN where undefined
    deciles: np.ndarray  # (..., members, deciles), 0 where a member abstains
    present: np.ndarray  # (..., members)
    origin: np.ndarray  # (..., 1)
    unit: np.ndarray  # (..., 1)


@dataclass(frozen=True)
class StepGate:
    """Blends a first forecast with those of `members`, none of which may stray over `reach` units from it.

    The first forecast is moved only by the share `trust` of the way to the blend. With `reads_errors`, it is
    told how well each member forecast the last horizon of that series, which doubles their work.
    """

    members: tuple[str, ...]
    weights: dict[str, np.ndarray]
    reach: float | None = None
    trust: float = 1.0
    reads_errors: bool = False

    @classmethod
    def zeros(cls, members: Sequence[str], hidden_size: int = 0, **settings: Any) -> Self:
        """Without a hidden layer it is one linear layer and a softmax, as in the paper."""
        features = len(feature_names(len(members) + 1, settings.get("reads_errors", False)))
        outputs = 2 * len(members) + 4
        shapes = {"center": [features], "gain": [features], "linear": [features, outputs], "bias": [outputs]}
        if size := hidden_size:
            shapes |= {"hidden": [features, size], "hidden_bias": [size], "output": [size, outputs]}
        return cls(
            tuple(members), {name: np.zeros(shape, "f4") for name, shape in shapes.items()}, **settings
        )

    @property
    def settings(self) -> dict[str, Any]:
        """Its entry in a config, from which `zeros` builds it again."""
        size = len(self.weights.get("output", ()))
        rest = {"reach": self.reach, "trust": self.trust, "reads_errors": self.reads_errors}
        return {"members": list(self.members), "hidden_size": size, **rest}

    def select(self, traits: np.ndarray, earlier: Sequence["StepGate"]) -> np.ndarray:
        """Its own of `traits`, which may end in all members' errors. The plain one's stand for a blend's."""
        count = len(TRAITS)
        if not self.reads_errors:
            return traits[..., :count]
        first = count + 1 + sum(len(gate.members) for gate in earlier)
        return traits[..., [*range(count + 1), *range(first, first + len(self.members))]]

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


def apply_gates(
    gates: Sequence[StepGate], built_in: np.ndarray, others: np.ndarray, traits: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first gate blends the `built_in` forecasts, and each later one adds the next of `others` to that.

    Both are (..., members, deciles). Returns the last blend, and the shares of all those members in turn.
    """
    deciles, shares = gates[0](built_in, gates[0].select(traits, ()), scale)
    for place, gate in enumerate(gates[1:], 1):
        added, others = np.split(others, [len(gate.members)], -2)
        offered = np.concatenate([deciles[..., None, :], added], -2)
        deciles, own = gate(offered, gate.select(traits, gates[:place]), scale)
        shares = np.concatenate([shares * own[..., :1], own[..., 1:]], -1)
    return deciles, shares


def keep_zeros(blended: np.ndarray, plain: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Any weight on another member would lift a zero a little, and the interval would miss every zero."""
    near = NEAR_ZERO * (blended[..., -1:] - blended[..., :1] + np.nan_to_num(scale)[..., None])
    return np.sort(np.where((plain == 0) & (np.abs(blended) <= near), 0, blended))


@np.errstate(all="ignore")
def gate_inputs(
    deciles: np.ndarray, traits: np.ndarray, scale: np.ndarray, reach: float | None
) -> GateInputs:
    """Measure `deciles` (..., members, deciles) from the first member's median, by its 80% interval."""
    first = deciles[..., 0, :]
    origin, width = first[..., 4:5], first[..., -1:] - first[..., :1]
    floor = 0.1 * np.nan_to_num(scale)[..., None]
    # A stray value in the past swells the scale, and would let the members that it misleads stray with it.
    unit = width + np.where(width > 0, np.minimum(floor, FLOOR_WIDTHS * width), floor)
    unit = np.where(unit > 0, unit, 1)
    scaled = (deciles - origin[..., None]) / unit[..., None]
    present = np.isfinite(scaled.sum(-1))
    limit = reach or 1e30
    scaled = np.where(present[..., None], scaled.clip(-limit, limit), np.nan).astype(np.float32)
    features = np.concatenate([traits, disagreement(scaled)], -1)
    return GateInputs(features, np.where(present[..., None], scaled, 0), present, origin, unit)


def blend(xp: Any, weights: Mapping[str, Any], features: Any, deciles: Any, present: Any) -> tuple[Any, Any]:
    """`xp` is numpy or torch. The median and the distances from it each have weights, so none can cross.

    The gate's outputs are the logits for the median, what those for the distances differ by, and the
    logarithms of a factor on the lower distances and on the upper.
    """
    scores = (features - weights["center"]) * weights["gain"]
    scores = xp.nan_to_num(scores).clip(-FEATURE_LIMIT, FEATURE_LIMIT)
    outputs = scores @ weights["linear"] + weights["bias"]
    if "hidden" in weights:
        hidden = (scores @ weights["hidden"] + weights["hidden_bias"]).clip(0, None)
        outputs = outputs + hidden @ weights["output"]
    count = deciles.shape[-2]
    shares = _softmax(xp, outputs[..., :count], present)
    spread_shares = _softmax(xp, outputs[..., :count] + outputs[..., count:-2], present)
    factors = xp.exp(outputs[..., -2:].clip(-1, 1))

    median = (shares * deciles[..., 4]).sum(-1)[..., None]
    distances = (spread_shares[..., None, :] @ (deciles - deciles[..., 4:5]))[..., 0, :]
    lower, upper = distances.clip(None, 0) * factors[..., :1], distances.clip(0, None) * factors[..., 1:]
    return median + lower + upper, shares


def _softmax(xp: Any, logits: Any, present: Any) -> Any:
    odds = xp.exp(logits.clip(-LOGIT_LIMIT, LOGIT_LIMIT)) * present
    return odds / (odds.sum(-1)[..., None] + 1e-30)
