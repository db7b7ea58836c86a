"""Call Chronos-Bolt and Chronos-2 on windows that are already standardised."""

from collections.abc import Sequence
from typing import Any

import torch
import transformers
from torch import Tensor, nn
from torch.nn import functional

from modeling.foreign.configuration import ForeignConfig
from modeling.layers.scaling import scale_windows


def build_chronos(config: ForeignConfig) -> Any:
    try:
        from chronos.chronos2 import Chronos2CoreConfig, Chronos2Model
        from chronos.chronos_bolt import ChronosBoltModelForForecasting
    except ImportError:
        raise ValueError("it holds a Chronos model. Run: pip install chronos-forecasting") from None
    if config.family == "chronos-2":
        model = Chronos2Model(Chronos2CoreConfig(**config.settings))
    else:
        model = ChronosBoltModelForForecasting(transformers.T5Config(**config.settings))
    model.instance_norm.register_forward_pre_hook(_as_standardized)
    return model


def forecast_together(inner: Any, targets: Tensor, covariates: Tensor, steps: int) -> Tensor:
    """Chronos-2's quantiles (batch, variates, levels, steps), in which a window's series are one group.

    `targets` (batch, variates, time) and `covariates` (batch, covariates, time + steps) have NaN for gaps.
    """
    batch, variates, length = targets.shape
    rows = torch.cat([functional.pad(targets, (0, steps), value=torch.nan), covariates], 1)
    present = rows.isfinite()
    # An empty row is a group of its own, so that it is as if it had not been given.
    places = torch.arange(batch * rows.shape[1], device=rows.device).view(batch, -1)
    groups = torch.where(present.any(-1), places[:, :1], -1 - places)
    values, present = rows.nan_to_num().flatten(0, 1).to(inner.dtype), present.flatten(0, 1)
    quantiles = inner(
        context=values[:, :length],
        context_mask=present[:, :length],
        group_ids=groups.flatten(),
        future_covariates=values[:, length:],
        future_covariates_mask=present[:, length:].to(inner.dtype),
        num_output_patches=-(-steps // inner.chronos_config.output_patch_size),
    ).quantile_preds
    return quantiles.unflatten(0, (batch, -1))[:, :variates, :, :steps]


def standardize_covariates(covariates: Tensor, targets: Tensor, categories: Sequence[int]) -> Tensor:
    """By their past. As in Chronos-2's package, a lone target's mean in each category stands for it."""
    length, rows = targets.shape[-1], list(covariates.unbind(1))
    for row, count in enumerate(categories if targets.shape[1] == 1 else ()):
        if count:
            rows[row] = _mean_by_category(rows[row], targets[:, 0].detach().to(covariates.dtype), count)
    covariates = torch.stack(rows, 1)
    past = scale_windows(covariates[..., :length])
    scores = (covariates - past.mean) / past.deviation.where(past.deviation > 0, torch.inf)
    return scores.float().where(past.present[..., None] & covariates.isfinite(), torch.nan)


def _mean_by_category(codes: Tensor, target: Tensor, count: int) -> Tensor:
    """(batch, time + steps). One more value at the target's own mean, zero, steadies each category's."""
    members = (codes[..., None] == torch.arange(-1, count, device=codes.device)).to(target.dtype)
    past = members[:, : target.shape[1]] * target.isfinite()[..., None]
    means = (past * target.nan_to_num()[..., None]).sum(1) / (past.sum(1) + 1)
    return (members * means[:, None]).sum(-1).where(codes.isfinite(), torch.nan)


def _as_standardized(_: nn.Module, inputs: tuple[Tensor, ...]) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """Keep Chronos from scaling a window again, which would count the filled gaps as values."""
    values = inputs[0]
    return values, (values.new_zeros(len(values), 1), values.new_ones(len(values), 1))
