"""Turn each beat's changes into sizes that mean the same in every segment of a record.

Each size is a linear function of the beat's fitted waveform, such as its height at the T peak above the PQ
level. So it does not depend on the size of the template that the beat was compared with. The PQ segment, the
J point and the waves' polarities are chosen once for the whole lead.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesecg.heart.st_t_changes import OFFSETS, StTChanges
from bayesecg.heart.wave_changes import CHANGES, ST_DELAY, WaveChanges

PQ_SEGMENT = (-0.025, -0.005)  # s from the QRS onset
INVERTED = 2.0  # a segment's wave has changed polarity if its other lobe is this many times as large


class Landmarks(NamedTuple):
    """What all the segments of a lead share. Times are in seconds from the R peak."""

    qrs_onset: float
    j_point: float
    p_sign: float
    t_sign: float

    @classmethod
    def of(cls, segments: Sequence[WaveChanges]) -> "Landmarks":
        qrs_onset, j_point = np.median([(each.qrs_onset, each.j_point) for each in segments], axis=0)
        lobes = [[wave.max() + wave.min() for wave in _p_and_t(each, j_point)] for each in segments]
        return cls(qrs_onset, j_point, *np.where(np.median(lobes, axis=0) < 0, -1.0, 1.0))


def wave_sizes(segment: WaveChanges, landmarks: Landmarks) -> tuple[np.ndarray, np.ndarray]:
    """The sizes and their SDs as (beat, change), NaN where a wave was not seen. A delay is in seconds."""
    time, (p_wave, qrs) = segment.time, segment.functions[:2]
    p_peak, t_peak = map(_peak, _p_and_t(segment, landmarks.j_point), (landmarks.p_sign, landmarks.t_sign))

    usual, loadings = np.zeros(len(CHANGES)), np.eye(len(CHANGES))
    usual[:2] = loadings[[0, 1], [0, 1]] = p_wave[p_peak], np.ptp(qrs)
    for row, at in ((2, time[t_peak]), (3, landmarks.j_point + ST_DELAY)):
        usual[row] = _above_pq(segment.usual, at, time, landmarks)
        loadings[row, :4] = [_above_pq(function, at, time, landmarks) for function in segment.functions[:4]]
    variance = np.einsum(
        "si,nbij,sj,nsb->ns", loadings, segment.covariance, loadings, segment.levels, optimize=True
    )
    seen = segment.seen.copy()
    seen[:, 2:4] = seen[:, 2:4].all(axis=1, keepdims=True)  # each of the two rests on both coefficients
    sizes = usual + segment.coefficients @ loadings.T
    seen &= variance > 0
    return np.where(seen, sizes, np.nan), np.sqrt(np.where(seen, variance, np.nan))


def st_t_levels(segment: StTChanges, time: np.ndarray, landmarks: Landmarks) -> np.ndarray:
    """(2, beat, offset): the levels above the PQ level at `OFFSETS`, and their SDs; NaN where not seen."""
    offsets = OFFSETS[: segment.changes.shape[1]]
    levels = segment.changes + [_above_pq(usual, offsets, time, landmarks) for usual in segment.usual]
    # In a very clean signal the approximate covariance can be indefinite. The usual variance then stands in.
    variance = np.where(segment.variance > 0, segment.variance, np.median(np.abs(segment.variance), axis=0))
    result = np.full((2, len(levels), len(OFFSETS)), np.nan)
    result[..., : len(offsets)] = np.where(np.isfinite(levels), [levels, np.sqrt(variance)], np.nan)
    return result


def _above_pq(
    waveform: np.ndarray, at: float | np.ndarray, time: np.ndarray, landmarks: Landmarks
) -> np.ndarray:
    pq = np.interp(landmarks.qrs_onset + np.linspace(*PQ_SEGMENT, 5), time, waveform).mean()
    return np.interp(at, time, waveform) - pq


def _p_and_t(segment: WaveChanges, j_point: float) -> tuple[np.ndarray, np.ndarray]:
    """The P wave, and the T wave above the chord from the ST segment to its end."""
    time, t_wave = segment.time, segment.functions[2]
    ends = j_point + ST_DELAY, max(segment.end, j_point + 2 * ST_DELAY)
    above = t_wave - np.interp(time, ends, np.interp(ends, time, t_wave))
    return segment.functions[0], above * ((time > ends[0]) & (time < ends[1]))


def _peak(wave: np.ndarray, sign: float) -> int:
    """The index of the peak with the lead's polarity, unless the wave is clearly inverted here."""
    return int(np.maximum(sign * wave, -sign * wave / INVERTED).argmax())
