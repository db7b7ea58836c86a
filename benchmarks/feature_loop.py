"""The 24 meta-features of one window, a variate at a time with statsmodels and scipy: the reference."""

import warnings

import numpy as np
from scipy import signal, stats
from statsmodels.tsa.ar_model import AutoReg
from statsmodels.tsa.stattools import acf, adfuller


def window_features(window: np.ndarray) -> np.ndarray:
    """`window` is (variates, time), with no gap and no constant variate."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        own = np.mean([_variate_features(series) for series in window], axis=0)
    if len(window) == 1:
        return np.concatenate([own, np.zeros(6)])
    pairs = np.triu_indices(len(window), 1)
    covariance, correlation = np.cov(window)[pairs], np.corrcoef(window)[pairs]
    extremes = covariance.max(), covariance.min()
    return np.array(
        [*own, covariance.mean(), *extremes, covariance.std(), correlation.mean(), correlation.std()]
    )


def _variate_features(series: np.ndarray) -> list[float]:
    nonzero = series[:-1] != 0
    rates = np.diff(series)[nonzero] / series[:-1][nonzero]
    autoregression = AutoReg(series, lags=1).fit()
    frequencies, density = signal.periodogram(series)
    amplitudes = np.abs(np.fft.rfft(series - series.mean()))
    spread = amplitudes - amplitudes.mean()
    frame = len(series) // 4
    *_, spectrogram = signal.spectrogram(series, window="boxcar", nperseg=frame, noverlap=frame - frame // 2)
    return [
        series.mean(),
        series.std(),
        series.min(),
        series.max(),
        stats.skew(series),
        stats.kurtosis(series),
        acf(series, nlags=1)[1],
        float(adfuller(series)[1] < 0.05),
        rates.mean(),
        rates.std(),
        autoregression.params[1],
        autoregression.resid.std(),
        density.mean(),
        frequencies[np.isclose(density, density.max(), rtol=1e-9, atol=0)].min(),
        stats.entropy(density),
        (spread**3).sum() / (spread**2).sum() ** 1.5,
        (spread**4).sum() / (spread**2).sum() ** 2,
        np.linalg.norm(np.diff(spectrogram), axis=0).mean(),
    ]
