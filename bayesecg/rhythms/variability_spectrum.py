"""The LF and HF power of one series of NN intervals, in each window, with the variance of their errors.

A window is cut into equal segments of about five minutes or less, and their powers are averaged. A segment's
spectrum is the cosine transform of its intervals, taken as evenly spaced at their mean.

Interpolating over an ectopic or missed beat would remove HF power. The missing intervals are drawn instead
from their Gaussian distribution given the others, under an autoregression fitted to the segment (stochastic
EM). A timing error of variance v adds the spectrum 4 v sin²(ω / 2), which is subtracted.
"""

import numpy as np
from scipy import fft, linalg

from bayesecg.rhythms.normal_intervals import NormalIntervals
from bayesecg.rhythms.variability_time import TIMING_VARIANCE_ERROR, Estimate

BANDS = {"lf": (0.04, 0.15), "hf": (0.15, 0.4)}  # Hz
SHORTEST = {"lf": 100.0, "hf": 50.0}  # seconds of NN intervals in a segment: 4 and 7 of the slowest cycles
SEGMENT = 300.0  # seconds
_LEAST_NORMAL = 0.5  # the share of a segment's series that must be NN intervals
_ORDER = 12
_LONGEST_GAP = 2 * _ORDER  # intervals; a longer gap is shortened, since its middle is unrelated to its ends
_EM_STEPS = 3
_RIDGE = 1e-12  # s², so that a constant series has an autoregression


def frequency_domain(
    nn: NormalIntervals,
    times: np.ndarray,
    time_variance: np.ndarray,
    edges: np.ndarray,
    rng: np.random.Generator,
) -> dict[str, Estimate]:
    """`lf` and `hf` in s², and their ratio `lf_hf`."""
    windows, ends = len(edges) - 1, times[nn.last]
    shortest = np.array([SHORTEST[band] for band in BANDS])
    seconds, power, variance, noise = np.zeros((4, windows, len(BANDS)))
    for window in range(windows):
        start, end = np.clip(edges[window : window + 2], times[0], np.nextafter(times[-1], np.inf))
        segments = max(round((end - start) / SEGMENT), 1)
        bounds = np.searchsorted(ends, np.linspace(start, end, segments + 1))
        for part in map(slice, bounds[:-1], bounds[1:]):
            intervals = nn.seconds[part]
            covered = intervals.sum()
            if covered < shortest.min() or len(intervals) <= 2 * _ORDER:
                continue
            places = _places(intervals, ends[part])
            if len(places) < _LEAST_NORMAL * (places[-1] + 1):
                continue
            series = _completed(intervals, places, rng)
            timing = np.interp(np.arange(len(series)), places, time_variance[nn.last[part]])
            weight = np.where(covered >= shortest, covered, 0)
            found, bias = _band_powers(series, intervals.mean(), timing)
            seconds[window] += weight
            power[window] += weight * found.value
            variance[window] += weight**2 * found.variance
            noise[window] += weight * bias
    seconds[seconds == 0] = np.nan
    power = np.maximum(power - noise, 0) / seconds
    variance = (variance + (TIMING_VARIANCE_ERROR * noise) ** 2) / seconds**2
    lf, hf = map(Estimate, power.T, variance.T)
    divisor = np.where(hf.value > _RIDGE, hf.value, np.nan)
    ratio = lf.value / divisor
    return {"lf": lf, "hf": hf, "lf_hf": Estimate(ratio, (lf.variance + ratio**2 * hf.variance) / divisor**2)}


def _places(intervals: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Each interval's index in a series that has room for those that are missing."""
    between = np.diff(ends) - intervals[1:]
    missing = np.clip(np.round(2 * between / (intervals[:-1] + intervals[1:])), 0, _LONGEST_GAP)
    return np.concatenate([[0], np.cumsum(1 + missing.astype(int))])


def _completed(intervals: np.ndarray, places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The series less its linear trend, with a draw of each missing interval."""
    centred, values = places - places.mean(), intervals - intervals.mean()
    series = np.interp(
        np.arange(places[-1] + 1), places, values - centred * (centred @ values) / (centred @ centred)
    )
    is_missing = np.ones(len(series), bool)
    is_missing[places] = False
    missing = np.flatnonzero(is_missing)
    if not len(missing):
        return series
    apart = np.minimum(np.abs(missing[:, None] - missing), _ORDER + 1)
    for _ in range(_EM_STEPS):
        precision = _precision(series)
        series[missing] = 0
        pull = np.convolve(series, precision, "same")[missing]
        factor = linalg.lapack.dpotrf(np.append(precision[_ORDER:], 0)[apart], lower=True)[0]
        shaken = factor @ rng.standard_normal(len(missing)) - pull
        series[missing] = linalg.lapack.dpotrs(factor, shaken, lower=True)[0]
    return series


def _precision(series: np.ndarray) -> np.ndarray:
    """(2 order + 1,) one row of the inverse covariance matrix of the series' Yule-Walker autoregression."""
    covariance = np.correlate(np.append(series, np.zeros(_ORDER)), series) / len(series)
    covariance[0] += _RIDGE
    lags = np.arange(_ORDER)
    coefficients = np.linalg.solve(covariance[np.abs(lags[:, None] - lags)], covariance[1:])
    whitening = np.append(1, -coefficients)
    return np.correlate(whitening, whitening, "full") / (whitening @ covariance)


def _band_powers(series: np.ndarray, spacing: float, timing: np.ndarray) -> tuple[Estimate, np.ndarray]:
    """Each band's power, and the part of it that is expected of errors with the variances `timing`."""
    count, limits = len(series), np.array(list(BANDS.values()))
    angles = np.pi * np.arange(count) / count
    hertz = angles / (2 * np.pi * spacing)
    inside = (hertz >= limits[:, :1]) & (hertz < limits[:, 1:])
    passed = fft.idct(fft.dct(series, norm="ortho") * inside, norm="ortho")
    variance = (2 * np.diff(passed) / count) ** 2 @ timing[:-1]
    bias = inside @ (4 * np.sin(angles / 2) ** 2) * timing.mean() / count
    return Estimate((passed**2).mean(axis=1), variance), bias
