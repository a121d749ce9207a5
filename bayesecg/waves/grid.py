"""Resampling to 250 Hz, so that one network and one compiled model serve every sampling rate."""

import numpy as np
from scipy import interpolate, ndimage, signal

from bayesecg.beatwise.windows import windows
from bayesecg.recording.clipping import with_clipped_peaks
from bayesecg.recording.filters import interpolate_gaps
from bayesecg.recording.intake import Recording
from bayesecg.recording.screening import runs

RATE = 250.0
"""Samples a second. Positions and lengths in this package are in these samples unless they say seconds."""
BANDWIDTH = 70.0  # Hz
TINY = 1e-12  # waveforms arrive scaled to about 1
LONGEST_HOLE = 0.03  # seconds


def repaired_samples(recording: Recording, time_scale: float) -> np.ndarray:
    """The usable samples, with two brief faults repaired that do not hide a wave's onset or end.

    A briefly clipped peak keeps its measured values. A pacing spike or a few lost samples are interpolated.
    """
    values, fs = with_clipped_peaks(recording, time_scale), recording.fs * time_scale
    for lead in values.T:
        filled = interpolate_gaps(lead)
        for start, stop in runs(np.isnan(lead)):
            if stop - start <= LONGEST_HOLE * fs:
                lead[start:stop] = filled[start:stop]
    return values


def on_grid(values: np.ndarray, fs: float) -> np.ndarray:
    """`values` (time, lead) at `RATE`, starting at the same instant. Gaps stay NaN."""
    filled = interpolate_gaps(values)
    if fs > 2.2 * BANDWIDTH:
        sos = signal.butter(4, BANDWIDTH, fs=fs, output="sos")
        filled = signal.sosfiltfilt(sos, filled, axis=0, padlen=min(len(values) - 1, int(0.1 * fs)))
    positions = np.arange(int((len(values) - 1) * RATE / fs) + 1) * fs / RATE
    grid = np.stack([ndimage.map_coordinates(lead, [positions], mode="nearest") for lead in filled.T], axis=1)
    grid[np.isnan(values[np.rint(positions).astype(int)])] = np.nan
    return grid


def blurred(values: np.ndarray, width: float, order: int = 0) -> np.ndarray:
    """`values`, or their derivative of the given order, smoothed in time by a Gaussian of SD `width`."""
    return ndimage.gaussian_filter1d(values, width, axis=0, order=order, mode="nearest")


def minus_isoelectric(values: np.ndarray, qrs_onsets: np.ndarray) -> np.ndarray:
    """`values` minus the isoelectric line, a piecewise cubic curve through the PQ segments."""
    result = np.full_like(values, np.nan)
    knots = np.unique(qrs_onsets) - 2.0
    levels = windows(values, knots[:, None] + np.arange(-2, 3)).mean(axis=1)
    for lead, level in enumerate(levels.T):
        known = np.isfinite(level)
        if known.sum() > 1:
            curve = interpolate.PchipInterpolator(knots[known], level[known])
            result[:, lead] = values[:, lead] - curve(np.clip(np.arange(len(values)), *knots[known][[0, -1]]))
        elif np.isfinite(values[:, lead]).any():
            result[:, lead] = values[:, lead] - np.nanmedian(values[:, lead])
    return result
