"""The marks of a beat, and the order that they keep."""

import numpy as np

MARKS = ("p_onset", "p_peak", "p_end", "qrs_onset", "qrs_end", "t_onset", "t_peak", "t_end")
PARTS = ("onset", "peak", "end")
GAP = 0.001
"""The least time between two marks, in seconds."""


def cut_off(marks: np.ndarray, missing: np.ndarray, rate: float) -> np.ndarray:
    """Which waves, given as (beat, part) times, touch the record's edge or a sample that is `missing`."""
    first = np.floor(np.nan_to_num(marks[:, 0], nan=-1) * rate).astype(int)
    last = np.ceil(np.nan_to_num(marks[:, 2], nan=-1) * rate).astype(int)
    holes = np.append(0, np.cumsum(missing))
    within = holes[np.clip(last + 1, 0, len(missing))] - holes[np.clip(first, 0, len(missing))]
    return (first < 0) | (last >= len(missing)) | (within > 0)


def in_order(
    p: np.ndarray, qrs: np.ndarray, t: np.ndarray, r_peaks: np.ndarray, span: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Make the (beat, part) times of the waves rise through the whole record, within `span`.

    Limits give way to peaks, and P and T waves to the QRS. A wave whose peak has no room becomes NaN.
    """
    if not len(r_peaks):
        return p, qrs, t
    p, qrs, t = p.copy(), qrs.copy(), t.copy()
    halfway = (r_peaks[1:] + r_peaks[:-1]) / 2
    qrs[:, 0] = np.clip(qrs[:, 0], np.append(span[0], halfway) + GAP, r_peaks - GAP)
    qrs[:, 2] = np.clip(qrs[:, 2], r_peaks + GAP, np.append(halfway, np.inf))
    starts, stops = np.fmin(qrs[:, 0], r_peaks), np.fmax(qrs[:, 2], r_peaks)
    _confine(t, stops, np.append(starts[1:], span[1]))
    last_t = np.vstack([np.full(3, np.nan), t[:-1]])
    _confine(p, np.fmax(np.append(span[0], stops[:-1]), last_t[:, 1] + GAP), starts)
    overlap = np.flatnonzero(p[:, 0] < last_t[:, 2] + GAP)
    border = (p[overlap, 0] + last_t[overlap, 2]) / 2
    border = np.clip(border, last_t[overlap, 1] + GAP, p[overlap, 1] - 2 * GAP)
    t[overlap - 1, 2], p[overlap, 0] = border, border + GAP
    return p, qrs, t


def _confine(wave: np.ndarray, after: np.ndarray, before: np.ndarray) -> None:
    peak = wave[:, 1]
    wave[:, 0] = np.clip(wave[:, 0], after + GAP, peak - GAP)
    wave[:, 2] = np.clip(wave[:, 2], peak + GAP, before - GAP)
    wave[~((peak >= after + 2 * GAP) & (peak <= before - 2 * GAP)) | np.isnan(wave).any(axis=1)] = np.nan
