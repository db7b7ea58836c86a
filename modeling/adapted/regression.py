"""Correct a forecast by a few lagged terms of the covariates, and of the variates that lead others."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from modeling.adapted.configuration import AdaptedConfig
from modeling.dual_weaver.units import Units


class Signals(NamedTuple):
    """What a term may read. The rows of `values` (batch, rows, longest lag + horizon) are, in order:

    each source about its window's mean, where the sources are the variates, continued by their forecasts,
    and then the encoded covariates; each source's mean; and what the network expected of each known source.
    """

    values: Tensor
    known: list[int]  # The sources that are known in advance.
    units: Units


def encode(values: Tensor, covariate: dict[str, Any]) -> Tensor:
    """(batch, time) to (batch, rows, time): a row for each category, or a number and its size.

    With the size, an effect can bend at the mean, as that of temperature on demand does.
    """
    if "categories" in covariate:
        codes = torch.arange(len(covariate["categories"]), device=values.device)
        rows = (values[:, None] == codes[:, None]).float()
    else:
        scores = ((values - covariate["mean"]) / covariate["scale"]).float()
        rows = torch.stack([scores, scores.abs()], 1)
    return rows.where(values.isfinite()[:, None], torch.nan)


def read_signals(
    config: AdaptedConfig,
    past: Tensor,
    point: Tensor,
    covariates: Tensor | None,
    forecast_alone: Callable[[Tensor], Tensor],
) -> Signals:
    """`covariates` (batch, covariates, time + horizon) is read past `time` only where known in advance."""
    length, horizon = past.shape[-1], point.shape[-1]
    units = Units.of(past, config.mean, config.scale)
    blocks = [units.standardize(torch.cat([past, point], -1))]
    known: list[int] = []
    for values, covariate in zip(
        () if covariates is None else covariates.unbind(1), config.covariates, strict=True
    ):
        rows, first = encode(values, covariate), sum(block.shape[1] for block in blocks)
        if covariate["known"]:
            known += range(first, first + rows.shape[1])
        else:
            rows = functional.pad(rows[..., :length], (0, horizon), value=torch.nan)
        blocks.append(rows)
    sources = torch.cat(blocks, 1)
    means = sources[..., :length].nanmean(-1, keepdim=True).nan_to_num()
    centered = functional.pad((sources - means).nan_to_num(), (config.longest_lag - length, 0))
    signals = [centered, means.expand_as(centered)]
    if known:
        # The forecast already holds the usual effect of a covariate. What it lacks is that of the surprise.
        expected = (forecast_alone(sources[:, known, :length]) - means[:, known]).nan_to_num()
        signals.append(functional.pad(expected, (config.longest_lag, 0)))
    return Signals(torch.cat(signals, 1), known, units)


def gather_terms(signals: Tensor, rows: Tensor, lags: Tensor, horizon: int) -> Tensor:
    """Each term's values over the horizon, (batch, *rows.shape, horizon)."""
    return signals.unfold(-1, horizon, 1)[:, rows, signals.shape[-1] - horizon - lags]


class LaggedRegression(nn.Module):
    """One weight for each term serves every step ahead, so few windows are enough and any horizon works."""

    rows: Tensor
    lags: Tensor
    weights: Tensor

    def __init__(self, config: AdaptedConfig) -> None:
        super().__init__()
        shape = len(config.variates), config.regression_terms
        self.register_buffer("rows", torch.zeros(shape, dtype=torch.int64))
        self.register_buffer("lags", torch.zeros(shape, dtype=torch.int64))
        self.register_buffer("weights", torch.zeros(shape))

    def leads(self) -> list[tuple[int, int]]:
        """Each (follower, leader) among the variates."""
        own = torch.arange(len(self.rows), device=self.rows.device)[:, None]
        used = (self.weights != 0) & (self.rows < len(self.rows)) & (self.rows != own)
        return sorted(set(zip(used.nonzero()[:, 0].tolist(), self.rows[used].tolist(), strict=True)))

    def forward(self, signals: Signals, horizon: int) -> Tensor:
        """What to add to the forecast, (batch, variates, horizon) in the user's units."""
        terms = gather_terms(signals.values, self.rows, self.lags, horizon)
        return signals.units.scale * (terms * self.weights[..., None]).sum(2)
