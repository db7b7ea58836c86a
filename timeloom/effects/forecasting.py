"""Take the effects out of the past, forecast the remainder, and put the future's effects back."""

from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from timeloom.effects.closures import closures
from timeloom.effects.drivers import MIN_VALUES, Remark, covariate_drivers
from timeloom.effects.history import MAX_COVARIATES, SOURCES, Arrays, History
from timeloom.effects.panels import panels_of
from timeloom.effects.regression import fit_effects
from timeloom.errors import TimeloomError

Base = Callable[[Arrays, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Explained(NamedTuple):
    """A forecast and what moved it. The sources are the covariates, followed by `SOURCES`."""

    point: np.ndarray  # (items, variates, horizon)
    quantiles: np.ndarray  # (items, variates, horizon, levels)
    contributions: np.ndarray | None  # (items, variates, sources, horizon), in the target's units.
    used: np.ndarray  # (sources,): whether each moved any forecast.
    remarks: dict[int, str]  # What a user should know of a covariate, as a phrase to follow its name.


def forecast_with_effects(
    base: Base,
    history: History,
    horizon: int,
    levels: Sequence[float] = (),
    *,
    share: bool = True,
    calendar: bool = True,
    leads: bool = True,
    explain: bool = False,
) -> Explained:
    """Forecast with `base(pasts, their items' indices)`, which gives the point forecast and the quantiles."""
    items, variates = len(history.targets), len(history.targets[0])
    sources = history.covariate_count + len(SOURCES)
    if history.covariates is not None and history.covariate_count > MAX_COVARIATES:
        known = int((~np.isnan(history.covariates[0][:, -horizon:])).any(-1).sum())
        if known > MAX_COVARIATES:
            raise TimeloomError(
                f"{known:,} covariates are known ahead, and the limit is {MAX_COVARIATES}. "
                "Keep those that matter most, or pass use_covariates=False."
            )
    used, remarks = np.zeros(sources, bool), {}
    contributions = np.zeros((items, variates, sources, horizon)) if explain else None
    pasts, fits = history.targets, []
    for panel in panels_of(history, horizon, share, MIN_VALUES) if history.covariate_count else ():
        drivers, found = covariate_drivers(panel)
        for remark in Remark:
            for index in np.flatnonzero(found[remark].all(0)).tolist() if remark in found else ():
                remarks.setdefault(index, remark.value)
        if not drivers:
            continue
        closed_by = closures(panel.target, drivers, panel.peers)
        target = np.where(closed_by[:, : panel.length] >= 0, np.nan, panel.target)
        fit = fit_effects(panel, target, drivers)
        remainder = (target - fit.shift[:, : panel.length]) / fit.scale[:, : panel.length]
        pasts = list(pasts) if pasts is history.targets else pasts
        for row, (item, variate) in enumerate(
            zip(panel.items.tolist(), panel.variates.tolist(), strict=True)
        ):
            pasts[item] = pasts[item][:, -panel.length :].astype(float)
            pasts[item][variate] = remainder[row, -pasts[item].shape[-1] :]
        fits.append((panel.items, panel.variates, fit, closed_by[:, panel.length :], drivers))
    point, quantiles = base(pasts, np.arange(items))
    scores = np.array([NormalDist().inv_cdf(level) for level in levels])
    for item, variate, fit, closed_by, drivers in fits:
        scale, shift = fit.scale[:, -horizon:] * (closed_by < 0), fit.shift[:, -horizon:] * (closed_by < 0)
        plain = point[item, variate]
        point[item, variate] = moved = plain * scale + shift
        apart = (quantiles[item, variate] - plain[..., None]) * scale[..., None]
        apart = np.sign(apart) * np.hypot(apart, (fit.doubt * (closed_by < 0))[..., None] * scores)
        quantiles[item, variate] = np.sort(moved[..., None] + apart)
        for index, driver in enumerate(drivers):
            used[driver.source] |= fit.parts[:, index].any()
            if contributions is not None:
                contributions[item, variate, driver.source] = fit.parts[:, index]
    return Explained(point, quantiles, contributions, used, remarks)
