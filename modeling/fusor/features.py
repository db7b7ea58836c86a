"""TimeFuse's 24 meta-features of a window. docs/fusion.md defines each."""

import math

import torch
from torch import Tensor
from torch.nn import functional

FEATURE_GROUPS = {
    "statistical": ("mean", "std", "min", "max", "skewness", "kurtosis"),
    "temporal": ("autocorr_mean", "stationarity", "roc_mean", "roc_std", "autoreg_coef", "residual_std"),
    "spectral": (
        "freq_mean",
        "freq_peak",
        "spectral_entropy",
        "spectral_skewness",
        "spectral_kurtosis",
        "spectral_variation",
    ),
    "multivariate": ("cov_mean", "cov_max", "cov_min", "cov_std", "crosscorr_mean", "crosscorr_std"),
}
FEATURE_NAMES = tuple(name for names in FEATURE_GROUPS.values() for name in names)
_SHORTEST_WINDOW = 8
# Where MacKinnon's (1994) approximation of the p-value, which statsmodels also uses, crosses 0.05.
CRITICAL_VALUE = -2.861593
_RIDGE = 1e-10  # Keeps the regression solvable for a line, a sine or a constant.


def meta_features(windows: Tensor, *, unit_free: bool = False) -> Tensor:
    """The paper's features of each window: the mean of `variate_features` over its variates.

    Args:
        windows: (batch, variates, time), with NaN for missing.
        unit_free: Divide each variate by its root mean square first.

    Returns:
        (batch, 24) in float64, in the order of `FEATURE_NAMES`.

    Example:
        >>> meta_features(torch.randn(8, 3, 96)).shape
        torch.Size([8, 24])
    """
    return variate_features(windows, unit_free=unit_free).mean(1)


@torch.no_grad()
def variate_features(windows: Tensor, *, unit_free: bool = False) -> Tensor:
    """From (batch, variates, time) to (batch, variates, 24) in float64, in the order of `FEATURE_NAMES`.

    A gap repeats the value before it, a variate with no value gets the others' mean, and what is undefined
    is 0. With `unit_free`, each variate is first divided by its root mean square.
    """
    values, present = _fill_gaps(windows.double())
    if unit_free:
        values = values * _inverse(values.square().mean(-1, keepdim=True).sqrt())
    # Measured from one of its own values, a constant window is exactly zero.
    centered = values - values[..., :1]
    centered -= centered.mean(-1, keepdim=True)
    deviation = centered.square().mean(-1).sqrt()
    scores = centered * _inverse(deviation)[..., None]
    own = [*_statistical(values, scores, deviation), *_temporal(values, scores, deviation)]
    each = torch.stack([*own, *_spectral(centered)], 1).nan_to_num(0, 0, 0)
    each = each.where(present[:, None], _mean_where(each, present[:, None])[..., None])
    shared = torch.stack(_multivariate(scores, deviation, present), -1).nan_to_num(0, 0, 0)
    return torch.cat([each.mT, shared[:, None].expand(-1, values.shape[1], -1)], -1)


def pooled(features: Tensor) -> Tensor:
    """Give each variate the mean features of its window, and so the same weights, as the paper does."""
    return features.mean(1, keepdim=True).expand_as(features)


def dickey_fuller_statistic(series: Tensor) -> Tensor:
    """The augmented Dickey-Fuller statistic, with a constant and lags by AIC, of (series, time) z-scores."""
    count, length = series.shape
    most_lags = min(math.ceil(12 * (length / 100) ** 0.25), length // 2 - 2)
    changes = series.diff()
    lagged = functional.pad(changes, (most_lags, 0)).unfold(-1, length - 1, 1)
    # The variables of the regression: 1, the level, the changes 1 to most_lags steps ago, the change itself.
    variables = series.new_empty(count, most_lags + 3, length - 1)
    variables[:, 0], variables[:, 1], variables[:, -1] = 1, series[:, :-1], changes
    for lag in range(1, most_lags + 1):
        variables[:, 1 + lag] = lagged[:, most_lags - lag]
    early, common = variables[..., :most_lags], variables[..., most_lags:]
    products = common @ common.mT
    lags = _choose_lags(products, rows=common.shape[-1])

    # The chosen order is fitted again, with the early rows that only longer orders had to leave out.
    steps = torch.arange(most_lags, device=series.device)
    early = early * (steps >= lags[:, None, None])
    products = products + early @ early.mT
    used = functional.pad(functional.pad(steps < lags[:, None], (2, 0), value=True), (0, 1), value=True)
    products = products * (used[:, :, None] & used[:, None])
    # With the level as the last regressor, its t-statistic can be read off the factor.
    order = [0, *range(2, most_lags + 2), 1, most_lags + 2]
    factor = _factorize(products[:, order][:, :, order])
    freedom = (length - 3 - 2 * lags).to(series.dtype)
    return (factor[:, -1, -2] / factor[:, -1, -1] * freedom.sqrt()).nan_to_num(0, 0, 0)


def _choose_lags(products: Tensor, rows: int) -> Tensor:
    """The orders are nested, so the last row of one Cholesky factor holds the residuals of them all."""
    explained = _factorize(products)[:, -1, 2:].square()
    residuals = explained.flip(-1).cumsum(-1).flip(-1)
    orders = torch.arange(residuals.shape[-1], device=products.device)
    return (rows * residuals.log() + 2 * orders).argmin(-1)


def _factorize(products: Tensor) -> Tensor:
    ridge = _RIDGE * torch.eye(products.shape[-1], dtype=products.dtype, device=products.device)
    return torch.linalg.cholesky_ex(products + ridge).L


def _statistical(values: Tensor, scores: Tensor, deviation: Tensor) -> list[Tensor]:
    squares = scores.square()
    skewness, kurtosis = (squares * scores).mean(-1), squares.square().mean(-1) - 3 * (deviation > 0)
    return [values.mean(-1), deviation, values.amin(-1), values.amax(-1), skewness, kurtosis]


def _temporal(values: Tensor, scores: Tensor, deviation: Tensor) -> list[Tensor]:
    before, after = scores[..., :-1], scores[..., 1:]
    autocorrelation = (before * after).sum(-1) / scores.shape[-1]
    statistic = dickey_fuller_statistic(scores.flatten(0, 1)).view_as(deviation)

    rates = values.diff() * _inverse(values[..., :-1])
    rate_mean, rate_deviation = _moments_where(rates, values[..., :-1] != 0)

    before = before - before[..., :1]
    before, after = before - before.mean(-1, keepdim=True), after - after.mean(-1, keepdim=True)
    slope = (before * after).sum(-1) * _inverse(before.square().sum(-1))
    residual = (after - slope[..., None] * before).square().mean(-1).sqrt() * deviation
    return [
        autocorrelation,
        (statistic < CRITICAL_VALUE).double(),
        rate_mean,
        rate_deviation,
        slope,
        residual,
    ]


def _spectral(centered: Tensor) -> list[Tensor]:
    length = centered.shape[-1]
    power = _power(centered)
    density = power * _density_scale(length, power)
    shares = density * _inverse(density.sum(-1, keepdim=True))
    entropy = -(shares * shares.clamp(min=1e-300).log()).sum(-1)

    spread = power.sqrt()
    spread -= spread.mean(-1, keepdim=True)
    spread *= _inverse(torch.linalg.vector_norm(spread, dim=-1, keepdim=True))
    skewness, kurtosis = (spread.square() * spread).sum(-1), spread.square().square().sum(-1)

    frame = length // 4
    spectrogram = _power(centered.unfold(-1, frame, frame // 2)) * _density_scale(frame, power)
    variation = torch.linalg.vector_norm(spectrogram.diff(dim=-2), dim=-1).mean(-1)
    # A lone spike has a flat spectrum, whose peak would otherwise be wherever rounding put it.
    peak = (density >= density.amax(-1, keepdim=True) * (1 - 1e-9)).byte().argmax(-1)
    return [density.mean(-1), peak.double() / length, entropy, skewness, kurtosis, variation]


def _multivariate(scores: Tensor, deviation: Tensor, present: Tensor) -> list[Tensor]:
    """Over the pairs of different variates."""
    length = scores.shape[-1]
    correlation = scores @ scores.mT / length
    covariance = (correlation * deviation[:, :, None] * deviation[:, None] * length / (length - 1)).flatten(1)
    pairs = (present[:, :, None] & present[:, None]).triu(1).flatten(1)
    mean, spread = _moments_where(covariance, pairs)
    largest, least = covariance.where(pairs, -torch.inf).amax(-1), covariance.where(pairs, torch.inf).amin(-1)
    return [mean, largest, least, spread, *_moments_where(correlation.flatten(1), pairs)]


def _fill_gaps(windows: Tensor) -> tuple[Tensor, Tensor]:
    """Also returns which variates have any value. A gap at the start takes the first value."""
    if (shortfall := _SHORTEST_WINDOW - windows.shape[-1]) > 0:
        windows = functional.pad(windows, (shortfall, 0), value=torch.nan)
    if windows.sum().isfinite():
        return windows, torch.ones_like(windows[..., 0], dtype=torch.bool)
    observed = windows.isfinite()
    steps = torch.arange(windows.shape[-1], device=windows.device)
    latest = torch.where(observed, steps, observed.byte().argmax(-1, keepdim=True)).cummax(-1).values
    return windows.gather(-1, latest).nan_to_num(0, 0, 0), observed.any(-1)


def _power(values: Tensor) -> Tensor:
    spectrum = torch.fft.rfft(values)
    return spectrum.real.square() + spectrum.imag.square()


def _density_scale(length: int, like: Tensor) -> Tensor:
    """What turns squared amplitudes into the one-sided periodogram of the values less their mean."""
    scale = like.new_full((length // 2 + 1,), 2 / length)
    scale[0] = 0
    if length % 2 == 0:
        scale[-1] = 1 / length
    return scale


def _inverse(values: Tensor) -> Tensor:
    return values.reciprocal().nan_to_num_(0, 0, 0)


def _mean_where(values: Tensor, counted: Tensor) -> Tensor:
    return values.where(counted, 0).sum(-1) / counted.sum(-1).clamp(min=1)


def _moments_where(values: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation of what is `counted` along the last axis."""
    weights = counted.to(values.dtype)
    count = weights.sum(-1).clamp(min=1)
    mean = (values * weights).sum(-1) / count
    return mean, torch.linalg.vector_norm((values - mean[..., None]) * weights, dim=-1) / count.sqrt()
