"""The LF and HF power of one series of NN intervals, in each window, with the variance of their errors.

A window is cut into equal segments of about five minutes or less, and their powers are averaged. A segment's
spectrum is the cosine transform of its intervals, taken as evenly spaced at their mean.

Missing intervals are drawn, by `imputation.py`. A timing error of variance v adds the spectrum
4 v sin²(ω / 2), which is subtracted.
"""

import numpy as np
from scipy import fft

from bayesecg.models.barbieri import BANDS
from bayesecg.rhythms import imputation
from bayesecg.rhythms.normal_intervals import NormalIntervals
from bayesecg.rhythms.variability_time import TIMING_VARIANCE_ERROR, IndexEstimate

SHORTEST = {"lf": 100.0, "hf": 50.0}  # seconds of NN intervals in a segment: 4 and 7 of the slowest cycles
SEGMENT = 300.0  # seconds
_LEAST_POWER = 1e-12  # s², below which there is nothing to divide by


def frequency_domain(
    nn: NormalIntervals,
    times: np.ndarray,
    time_variance: np.ndarray,
    edges: np.ndarray,
    rng: np.random.Generator,
) -> dict[str, IndexEstimate]:
    """`lf` and `hf` in s², and their ratio `lf_hf`."""
    windows, ends = len(edges) - 1, times[nn.last]
    shortest = np.array([SHORTEST[band] for band in BANDS])
    seconds, power, variance, noise = np.zeros((4, windows, len(BANDS)))
    for window in range(windows if len(ends) else 0):
        start, end = np.clip(edges[window : window + 2], times[0], np.nextafter(times[-1], np.inf))
        segments = max(round((end - start) / SEGMENT), 1)
        bounds = np.searchsorted(ends, np.linspace(start, end, segments + 1))
        for part in map(slice, bounds[:-1], bounds[1:]):
            intervals = nn.seconds[part]
            covered = intervals.sum()
            if covered < shortest.min():
                continue
            places = imputation.places_of(intervals, ends[part])
            if not imputation.can_complete(places):
                continue
            series = imputation.completed(intervals, places, rng) - imputation.trend(intervals, places)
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
    lf, hf = map(IndexEstimate, power.T, variance.T)
    divisor = np.where(hf.value > _LEAST_POWER, hf.value, np.nan)
    ratio = lf.value / divisor
    return {
        "lf": lf,
        "hf": hf,
        "lf_hf": IndexEstimate(ratio, (lf.variance + ratio**2 * hf.variance) / divisor**2),
    }


def _band_powers(series: np.ndarray, spacing: float, timing: np.ndarray) -> tuple[IndexEstimate, np.ndarray]:
    """Each band's power, and the part of it that is expected of errors with the variances `timing`."""
    count, limits = len(series), np.array(list(BANDS.values()))
    angles = np.pi * np.arange(count) / count
    hertz = angles / (2 * np.pi * spacing)
    inside = (hertz >= limits[:, :1]) & (hertz < limits[:, 1:])
    passed = fft.idct(fft.dct(series, norm="ortho") * inside, norm="ortho")
    variance = (2 * np.diff(passed) / count) ** 2 @ timing[:-1]
    bias = inside @ (4 * np.sin(angles / 2) ** 2) * timing.mean() / count
    return IndexEstimate((passed**2).mean(axis=1), variance), bias
