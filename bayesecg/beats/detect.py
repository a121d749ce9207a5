"""Find R peaks in one lead or many, of either polarity, in heavy noise. `search` says how."""

import numpy as np
from scipy import ndimage, signal

from bayesecg.beats.marks import marks
from bayesecg.beats.search import Search
from bayesecg.recording.filters import bridged, zero_phase

WORKING_RATE = 120.0  # Hz, at least; faster records are decimated by a whole factor
BRIEF_GAP = 0.16  # s; shorter gaps, such as a clipped R wave, are bridged and may hold a beat
NO_BEATS = np.zeros(0, dtype=np.int64)


def find_r_peaks(values: np.ndarray, fs: float) -> np.ndarray:
    """Sample indices of the R peaks in `values`, (time,) or (time, lead); empty if there are no beats.

    NaN marks missing samples, and no beat is reported in a gap in every lead. Usual beats are all
    marked at the same point of their shape: its largest deflection, up or down, in the clearest lead.
    """
    values = np.asarray(values, dtype=float)
    if len(values) < 0.5 * fs:
        return NO_BEATS
    values = values.reshape(len(values), -1)
    known, filled = np.isfinite(values), bridged(values)
    alive = np.ptp(filled, axis=0) > 0
    if not alive.any():
        return NO_BEATS
    known, filled = known[:, alive], filled[:, alive]
    if not known.all():
        width = 2 * round(BRIEF_GAP * fs / 2) + 1
        known = ndimage.minimum_filter1d(ndimage.maximum_filter1d(known, width, axis=0), width, axis=0)
    filled = (filled - filled.mean(axis=0)) / filled.std(axis=0)

    step = max(int(fs / WORKING_RATE), 1)
    leads = signal.resample_poly(filled, 1, step, axis=0, padtype="edge") if step > 1 else filled
    found = Search(zero_phase(leads, fs / step, low=1.0), known[::step], fs / step).run()
    if found is None:
        return NO_BEATS
    peaks = marks(filled, fs, found.times, found.shape)
    peaks = np.unique(peaks[(peaks >= 0) & (peaks < len(values))])
    return peaks[known[peaks].any(axis=1)]
