"""Zero-phase filtering, and bridging the gaps that filters cannot cross."""

from functools import lru_cache

import numpy as np
from scipy import signal


def bridged(values: np.ndarray) -> np.ndarray:
    """A copy of (time,) or (time, lead) with straight lines across NaN. A lead with no sample is zero."""
    filled = np.array(values, dtype=float)
    for lead in filled.reshape(len(filled), -1).T:
        known = np.isfinite(lead)
        if not known.any():
            lead[:] = 0.0
        elif not known.all():
            lead[~known] = np.interp(np.flatnonzero(~known), np.flatnonzero(known), lead[known])
    return filled


def zero_phase(
    values: np.ndarray, fs: float, low: float | None = None, high: float | None = None
) -> np.ndarray:
    """Keep `low` to `high` Hz along the first axis: second-order Butterworth, forward and backward."""
    if high is not None and high >= 0.48 * fs:
        high = None
    slowest = low or high
    if slowest is None:
        return values
    padding = min(round(1.5 * fs / slowest), len(values) - 1)
    return signal.sosfiltfilt(_design(fs, low, high), values, axis=0, padtype="even", padlen=padding)


@lru_cache(maxsize=64)
def _design(fs: float, low: float | None, high: float | None) -> np.ndarray:
    if low is not None and high is not None:
        return signal.butter(2, (low, high), "bandpass", fs=fs, output="sos")
    return signal.butter(2, low or high, "highpass" if low else "lowpass", fs=fs, output="sos")
