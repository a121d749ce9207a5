"""Draws of the sinus intervals that an ectopic or missed beat hides.

Interpolating them would remove HF power. They are drawn instead from their Gaussian distribution given the
others, under an autoregression that is fitted to a segment of a few minutes by stochastic EM. With Q the
autoregression's inverse covariance, m the missing places and o the others::

    x[m] | x[o] ~ N(-Q[m, m]⁻¹ Q[m, o] x[o], Q[m, m]⁻¹)
"""

import numpy as np
from scipy import linalg

_ORDER = 12
_LONGEST_GAP = 2 * _ORDER  # intervals; a longer gap is shortened, since its middle is unrelated to its ends
_LEAST_PRESENT = 0.5  # the share of a segment's series that must be NN intervals
_EM_STEPS = 3
_RIDGE = 1e-12  # s², so that a constant series has an autoregression


def places_of(intervals: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Each interval's index in a series that has room for those that are missing."""
    between = np.diff(ends) - intervals[1:]
    missing = np.clip(np.round(2 * between / (intervals[:-1] + intervals[1:])), 0, _LONGEST_GAP)
    return np.concatenate([[0], np.cumsum(1 + missing.astype(int))])


def can_complete(places: np.ndarray) -> bool:
    """Whether a segment has enough intervals to fit its autoregression."""
    return len(places) > 2 * _ORDER and len(places) >= _LEAST_PRESENT * (places[-1] + 1)


def trend(intervals: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The least-squares line, at every place."""
    centred = np.arange(places[-1] + 1) - places.mean()
    return intervals.mean() + centred * (centred[places] @ intervals) / (centred[places] ** 2).sum()


def completed(intervals: np.ndarray, places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A segment's series, with a draw of each missing interval. `places` starts at zero."""
    line = trend(intervals, places)
    series = np.interp(np.arange(len(line)), places, intervals - line[places])
    is_missing = np.ones(len(series), bool)
    is_missing[places] = False
    missing = np.flatnonzero(is_missing)
    if not len(missing):
        return line + series
    apart = np.minimum(np.abs(missing[:, None] - missing), _ORDER + 1)
    for _ in range(_EM_STEPS):
        precision = _precision(series)
        series[missing] = 0
        pull = np.convolve(series, precision, "same")[missing]
        factor = linalg.lapack.dpotrf(np.append(precision[_ORDER:], 0)[apart], lower=True)[0]
        shaken = factor @ rng.standard_normal(len(missing)) - pull
        series[missing] = linalg.lapack.dpotrs(factor, shaken, lower=True)[0]
    return line + series


def _precision(series: np.ndarray) -> np.ndarray:
    """(2 order + 1,) one row of the inverse covariance matrix of the series' Yule-Walker autoregression."""
    covariance = np.correlate(np.append(series, np.zeros(_ORDER)), series) / len(series)
    covariance[0] += _RIDGE
    lags = np.arange(_ORDER)
    coefficients = np.linalg.solve(covariance[np.abs(lags[:, None] - lags)], covariance[1:])
    whitening = np.append(1, -coefficients)
    return np.correlate(whitening, whitening, "full") / (whitening @ covariance)
