"""The lagged regression that some stored checkpoints hold. Nothing fits one now: the effects do better."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from modeling.base import ForecastConfig
from modeling.layers.scaling import Units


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


class LaggedRegression(nn.Module):
    """Each variate's correction is a weighted sum of a few `rows` of the signals, each at one of `lags`."""

    rows: Tensor
    lags: Tensor
    weights: Tensor

    def __init__(self, config: ForecastConfig) -> None:
        super().__init__()
        self.config, shape = config, (len(config.variates), config.regression_terms)
        self.register_buffer("rows", torch.zeros(shape, dtype=torch.int64))
        self.register_buffer("lags", torch.zeros(shape, dtype=torch.int64))
        self.register_buffer("weights", torch.zeros(shape))

    def forward(
        self, past: Tensor, point: Tensor, covariates: Tensor | None, forecast: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """What to add to `point` (batch, variates, horizon). `forecast` continues each series alone.

        The sources are the variates, continued by `point`, and then the encoded covariates. The signals are
        each source about its window's mean, each source's mean, and the forecast of each known source.
        """
        config, length, horizon = self.config, past.shape[-1], point.shape[-1]
        units = Units.of(past, config.mean, config.scale)
        blocks = [units.standardize(torch.cat([past, point], -1))]
        known = [False] * past.shape[1]
        for row, covariate in enumerate(config.covariates):
            assert covariates is not None
            rows = encode(covariates[:, row, -length - horizon :], covariate)
            if not covariate["known"]:
                rows = functional.pad(rows[..., :length], (0, horizon), value=torch.nan)
            blocks.append(rows)
            known += [covariate["known"]] * rows.shape[1]
        sources = torch.cat(blocks, 1)
        means = sources[..., :length].nanmean(-1, keepdim=True).nan_to_num()
        centered = functional.pad((sources - means).nan_to_num(), (config.longest_lag - length, 0))
        signals = [centered, means.expand_as(centered)]
        if ahead := [row for row, is_known in enumerate(known) if is_known]:
            expected = (forecast(sources[:, ahead, :length]) - means[:, ahead]).nan_to_num()
            signals.append(functional.pad(expected, (config.longest_lag, 0)))
        terms = torch.cat(signals, 1).unfold(-1, horizon, 1)[:, self.rows, config.longest_lag - self.lags]
        return units.scale * (terms * self.weights[..., None]).sum(2)
