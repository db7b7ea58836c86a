"""Forecast with a model's built-in members and any other models, blended by gates."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from timeloom.effects import Explained
from timeloom.errors import TimeloomError
from timeloom.forecasters.columns import Columns
from timeloom.forecasters.gated.gate import Gate
from timeloom.forecasters.gated.polling import WITHOUT_EFFECTS, Poll, ask_other, poll
from timeloom.forecasters.method import Method, Prediction, Request
from timeloom.forecasters.quantiles import DECILES, interpolate
from timeloom.forecasters.running import NoForecastWarning
from timeloom.forecasters.standing_in import gathered, readable, warn_of_remarks
from timeloom.series.panel import Panel

NEAR_ZERO = 0.05  # Of the 80% interval and a typical change together.


class Source(NamedTuple):
    """A model, and what a saved fusor can find it by."""

    method: Method | None  # With None, the fusor goes without it.
    name: str | None = None  # A baseline's, or the Hub id or folder of someone else's model.
    folder: Path | None = None  # Its files. Those of a model without a `name` are copied.


@dataclass(eq=False)
class Gated(Method):
    """The first gate blends `model` with built-in members. Each later one adds some of `others` to that."""

    model: Source
    gates: Sequence[Gate]
    others: Mapping[str, Source] = field(default_factory=dict)
    name = "fused"
    mixes_variates = True  # One may lead another.

    def __post_init__(self) -> None:
        if (
            self.model.method is None
            or self.model.method.mixes_variates
            or not self.model.method.has_quantiles
        ):
            raise TimeloomError("A fusor's own model must give quantiles, and forecast each variate alone.")
        self.base: Method = self.model.method
        self.context_length, self.patch_length = self.base.context_length, self.base.patch_length
        self.columns = _common_columns(self.others)
        self.reads_covariates = bool(self.columns and self.columns.covariates)

    def forecast(self, batch: Panel, request: Request) -> Prediction:
        """As a member of another fusor, which has seen to the effects."""
        return Prediction(*self.forecast_panel(batch, request, None, self.reads_covariates)[:2])

    def forecast_panel(
        self,
        panel: Panel,
        request: Request,
        context_length: int | None,
        use_covariates: bool | None = None,
        explain: bool = False,
    ) -> Explained:
        """In the place of `standing_in.forecast_panel`, since the members differ in what they read."""
        panel, allowed = readable(self, panel, request, use_covariates)
        limit = context_length or self.context_length

        def parts() -> Iterator[tuple[np.ndarray, Explained]]:
            for asked in poll(self.base, self.gates[0].members, panel, request, limit, allowed, explain):
                given = asked, panel[asked.fitted.items], request, limit, use_covariates, explain
                result = self._add_others(self._blend_built_in(asked), *given)
                deciles = _keep_zeros(result.quantiles, asked)
                quantiles = interpolate(deciles, DECILES, request.levels)
                yield asked.fitted.items, result._replace(point=deciles[..., 4], quantiles=quantiles)

        result = gathered(parts(), panel, request, explain)
        warn_of_remarks(panel, result.remarks)
        return result

    def _blend_built_in(self, asked: Poll) -> Explained:
        gate, plain = self.gates[0], asked.plain
        deciles, shares = gate(asked.deciles, asked.traits, asked.scale)
        if plain.contributions is not None and WITHOUT_EFFECTS in gate.members:
            with_effects = 1 - shares[..., 1 + gate.members.index(WITHOUT_EFFECTS)]
            plain = plain._replace(contributions=plain.contributions * with_effects[:, :, None])
        return plain._replace(quantiles=deciles)

    def _add_others(self, result: Explained, asked: Poll, *given: Any) -> Explained:
        absent = result._replace(quantiles=np.full_like(result.quantiles, np.nan))
        for gate in self.gates[1:]:
            methods = [self.others[name].method for name in gate.members]
            with warnings.catch_warnings(
                action="ignore", category=NoForecastWarning
            ):  # Others take its weight.
                each = [result, *(ask_other(one, asked, *given) if one else absent for one in methods)]
            deciles, shares = gate(np.stack([one.quantiles for one in each], -2), asked.traits, asked.scale)
            result = result._replace(quantiles=deciles, used=np.any([one.used for one in each], 0))
            if result.contributions is not None:
                added = np.nan_to_num(np.stack([np.asarray(one.contributions) for one in each], -1))
                result = result._replace(contributions=(added * shares[:, :, None]).sum(-1))
        return result


def _keep_zeros(blended: np.ndarray, asked: Poll) -> np.ndarray:
    """Any weight on another member would lift a zero a little, and the interval would miss every zero."""
    near = NEAR_ZERO * (blended[..., -1:] - blended[..., :1] + np.nan_to_num(asked.scale)[..., None])
    return np.sort(np.where((asked.deciles[..., 0, :] == 0) & (np.abs(blended) <= near), 0, blended))


def _common_columns(others: Mapping[str, Source]) -> Columns | None:
    tied = {name: each.method.columns for name, each in others.items() if each.method and each.method.columns}
    widest = max(tied.values(), key=lambda columns: len(columns.covariates), default=None)
    if widest and any(columns not in (widest, Columns(widest.variates)) for columns in tied.values()):
        raise TimeloomError(f"{', '.join(tied)} were adapted to different columns. Adapt them to one file.")
    return widest
