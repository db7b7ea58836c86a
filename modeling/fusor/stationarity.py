"""The augmented Dickey-Fuller test with a constant, its lag order chosen by AIC, for many series at once."""

import math

import torch
from torch import Tensor
from torch.nn import functional

# Where MacKinnon's (1994) approximation of the p-value, which statsmodels also uses, crosses 0.05.
CRITICAL_VALUE = -2.861593
_RIDGE = 1e-10  # Keeps the regression solvable for a line, a sine or a constant.


def dickey_fuller_statistic(series: Tensor) -> Tensor:
    """From (series, time) float64 z-scores of 8 steps or more, to (series,). A constant gives 0."""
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
