"""Run transformers' TimesFM networks on z-scores (series, time), from any patch and with sound gradients."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

_LEAST_DEVIATION = 1e-6  # Under it, TimesFM 2.5 takes a past to be constant.


def frequency_classes(periods: Tensor) -> Tensor:
    """TimesFM's three: 0 up to daily data or with no dates, 1 for weeks and months, 2 for anything slower."""
    week, year = periods[:, 2], periods[:, 3]
    return ((week > 0) & (week < 1.5)).long() + ((year > 0) & (year < 5)).long()


def forecast_from_tokens(inner: Any, series: Tensor, classes: Tensor, origins: int) -> Tensor:
    """Before 2.5: quantiles (series, origins, levels, the model's horizon) from each of the last patches."""
    missing = -series.shape[1] % inner.config.patch_length
    padding = functional.pad(torch.zeros_like(series), (missing, 0), value=1)
    states = inner.decoder(
        past_values=functional.pad(series, (missing, 0)), past_values_padding=padding, freq=classes[:, None]
    )
    outputs = inner.horizon_ff_layer(states.last_hidden_state[:, -origins:])
    quantiles = outputs.unflatten(-1, (inner.config.horizon_length, -1))[..., 1:].mT  # The first is the mean.
    return quantiles * states.scale[:, None, None, None] + states.loc[:, None, None, None]


def forecast_2_5(inner: Any, series: Tensor, seen: Tensor, steps: int, origins: int = 1) -> Tensor:
    """Quantiles (series, origins, levels, steps), as the timesfm package gives with its advised settings.

    One head gives the median, which is fed back past its horizon, and another the distances from it.
    Only a lone origin may go past that horizon.
    """
    config, middle = inner.config, inner.config.decode_index
    series, started = _bridge_gaps(series, seen), seen.cumsum(-1) > 0
    if config.force_flip_invariance:
        series, started = torch.cat([series, -series]), started.repeat(2, 1)
    medians = []
    for done in range(0, steps, config.horizon_length):
        states, mean, deviation = (each[:, -origins:] for each in _read_patches(inner.model, series, started))
        points = inner.output_projection_point(states).float().unflatten(-1, (config.horizon_length, -1))
        medians.append(points[..., middle] * deviation + mean)
        if not done:
            wide = inner.output_projection_quantiles(states).float()
            wide = wide.unflatten(-1, (config.output_quantile_len, -1))[:, :, :steps].mT
            distances = (wide[:, :, 1:] - wide[:, :, middle, None]) * deviation[..., None]
        series = torch.cat([series, medians[-1][:, -1].to(series.dtype)], -1)
        started = functional.pad(started, (0, config.horizon_length), value=True)
    quantiles = torch.cat(medians, -1)[:, :, None, :steps] + distances
    if not config.force_flip_invariance:
        return quantiles
    upright, negated = quantiles.chunk(2)
    return (upright - negated.flip(2)) / 2


def _read_patches(model: Any, series: Tensor, started: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each patch's last state, and the mean and deviation up to it: (series, patches, width or 1).

    transformers' own pass gives NaN gradients for a constant patch.
    """
    size = model.config.patch_length
    values, started = (
        functional.pad(each, (-series.shape[1] % size, 0)).unflatten(1, (-1, size))
        for each in (series * started, started)
    )
    exact = values.float() if values.device.type == "mps" else values.double()
    count = started.sum(-1, keepdim=True).cumsum(1).clamp(min=1)
    mean, square = (each.sum(-1, keepdim=True).cumsum(1) / count for each in (exact, exact.square()))
    variance = square - mean.square()
    varies = variance > _LEAST_DEVIATION**2
    divisor = variance.where(varies, 1).sqrt()
    scores = ((exact - mean) / divisor * started).to(values.dtype)
    states = model.input_ff_layer(torch.cat([scores, (~started).to(values.dtype)], -1))

    places = torch.arange(values.shape[1], device=values.device)
    visible = (places[:, None] >= places) & started[:, None, None, :, -1]
    mask = states.new_zeros(visible.shape).masked_fill(~visible, torch.finfo(states.dtype).min)
    positions = model.rotary_emb(states, started[..., -1].cumsum(1) - 1)
    for layer in model.layers:
        states = layer(states, position_embeddings=positions, attention_mask=mask)
    return states, mean.float(), (divisor * varies).float()


def _bridge_gaps(series: Tensor, seen: Tensor) -> Tensor:
    """With straight lines, and level after the last value."""
    length = series.shape[1]
    places = torch.arange(length, device=series.device)
    before = places.where(seen, 0).cummax(-1).values
    after = places.where(seen, length).flip(-1).cummin(-1).values.flip(-1)
    after = after.where(after < length, before)
    share = (places - before) / (after - before).clamp(min=1)
    return series.gather(1, before).lerp(series.gather(1, after), share.to(series.dtype))
