"""Check the R peaks that a caller gives."""

from typing import Any

import numpy as np

from bayesecg.recording.intake import Recording


def checked_peaks(r_peaks: Any, recording: Recording) -> np.ndarray:
    """Distinct whole sample indices, in order."""
    peaks, steps = np.asarray(r_peaks), len(recording.values)
    if peaks.ndim != 1 or peaks.dtype.kind not in "iuf" or not np.isfinite(peaks).all():
        raise ValueError("r_peaks must be a list of sample indices")
    if ((peaks < 0) | (peaks > steps - 1)).any():
        raise ValueError(
            f"r_peaks must be sample indices from 0 to {steps - 1}, not {peaks.min()} to {peaks.max()}"
        )
    if len(peaks) > 1 and np.median(np.diff(np.unique(peaks))) < 0.1 * recording.fs:
        raise ValueError("r_peaks are less than 0.1 s apart: give sample indices, not seconds")
    return np.unique(np.round(peaks).astype(np.int64))
