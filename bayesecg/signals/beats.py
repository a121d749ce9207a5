"""Find R peaks in one lead or many, of either polarity, in heavy noise.

A first pass takes bursts of QRS-band energy for beats. Later passes learn the record's usual beat,
noise spectrum and rhythm from the pass before, and weigh each candidate as a usual beat (by a matched
filter) or as a beat of another shape (by its energy). Every pass picks the best whole sequence.
"""

import numpy as np
from scipy import ndimage, signal

from bayesecg.signals.beats_evidence import Evidence, burst_evidence, template_evidence
from bayesecg.signals.beats_rhythm import Candidates, Rhythm, best_sequence
from bayesecg.signals.filters import bridged, zero_phase

WORKING_RATE = 120.0  # Hz, at least; faster records are decimated by a whole factor
PASSES = 4
NO_BEATS = np.zeros(0, dtype=np.int64)


def find_r_peaks(values: np.ndarray, fs: float) -> np.ndarray:
    """Sample indices of the R peaks in `values`, (time,) or (time, lead); empty if there are no beats.

    NaN marks missing samples, and no beat is reported where every lead is missing. Usual beats are all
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
    filled = (filled - filled.mean(axis=0)) / filled.std(axis=0)

    step = max(int(fs / WORKING_RATE), 1)
    leads = signal.resample_poly(filled, 1, step, axis=0, padtype="edge") if step > 1 else filled
    leads = zero_phase(leads, fs / step, low=1.0)
    times, usual = _detect(leads, known[::step], fs / step)
    if not len(times):
        return NO_BEATS
    peaks = _mark(filled, fs, times, usual)
    peaks = np.unique(peaks[(peaks >= 0) & (peaks < len(values))])
    return peaks[known[peaks].any(axis=1)]


def _detect(leads: np.ndarray, seen: np.ndarray, fs: float) -> tuple[np.ndarray, np.ndarray]:
    """The beats' times in seconds, and whether each has the usual shape."""
    valid = seen.any(axis=1)
    bursts = burst_evidence(leads, seen, fs)
    at_bursts = _maxima(bursts, valid)
    size = bursts.output / bursts.level
    first = Candidates(at_bursts / fs, bursts.score[at_bursts], size[at_bursts])
    times = first.time[best_sequence(first, Rhythm.unknown())]
    usual = np.zeros(len(times), dtype=bool)
    if len(times) < 4:
        clear = np.round(times * fs).astype(int)
        clear = bursts.output[clear] > 6 * bursts.noise[clear]
        return times[clear], usual[clear]

    for _ in range(PASSES):
        beats = np.round(times * fs).astype(int).clip(0, len(leads) - 1)
        matches = template_evidence(leads, seen, fs, beats[usual] if usual.sum() > 3 else beats)
        at_matches = _maxima(matches, valid)
        at = np.concatenate([at_matches, at_bursts])
        time = np.concatenate([at_matches + _vertex(matches.output, at_matches), at_bursts]) / fs
        score = np.concatenate([matches.score[at_matches], _as_other_shape(bursts, at_bursts)])
        order = np.argsort(time, kind="stable")
        candidates = Candidates(time[order], score[order], size[at][order])
        chosen = order[best_sequence(candidates, Rhythm.of(times))]
        settled = abs(len(chosen) - len(times)) <= 0.005 * len(times) and _moved(times, time[chosen]) < 0.01
        times, usual = time[chosen], chosen < len(at_matches)
        if settled or len(times) < 4:
            break
    if not len(times) or not _is_heart(times, at[chosen], bursts, matches):
        return times[:0], usual[:0]
    return times, usual


def _maxima(evidence: Evidence, valid: np.ndarray) -> np.ndarray:
    peaks = signal.find_peaks(evidence.output)[0]
    return peaks[(evidence.score[peaks] > -1.5) & valid[peaks]]


def _as_other_shape(bursts: Evidence, at: np.ndarray) -> np.ndarray:
    """A burst counts in full where the record is quiet. In noise it is more often an artefact."""
    return bursts.score[at] - 12 * bursts.noise[at] / bursts.level[at]


def _vertex(curve: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The fraction of a sample by which a parabola moves each maximum."""
    left, middle, right = curve[at - 1], curve[at], curve[at + 1]
    return 0.5 * (left - right) / np.minimum(left - 2 * middle + right, -1e-300)


def _moved(old: np.ndarray, new: np.ndarray) -> float:
    """The share of new beats that are far from every old one."""
    after = np.searchsorted(old, new).clip(1, len(old) - 1)
    return float(np.mean(np.minimum(np.abs(new - old[after]), np.abs(new - old[after - 1])) > 0.06))


def _is_heart(times: np.ndarray, at: np.ndarray, bursts: Evidence, matches: Evidence) -> bool:
    """Noise too has peaks that resemble their own average, but they are neither tall nor regular."""
    contrast = np.median(bursts.output[at] / (bursts.noise[at] + 1e-9))
    height = np.median(matches.output[at] / (matches.noise[at] + 1e-9))
    rhythm = Rhythm.of(times)
    cost = np.mean(rhythm.cost(times[1:], np.diff(times))) if len(times) > 1 else rhythm.pause_cost
    return bool(contrast > 6 or height**2 / 2 - cost > 1.5)


def _mark(values: np.ndarray, fs: float, times: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Move each beat to its largest deflection; the usual beats move together, as their average does."""
    reach, margin = round(0.07 * fs), round(0.14 * fs)
    peaks = np.round(times * fs).astype(np.int64)

    def around(centres: np.ndarray) -> np.ndarray:
        rows = values[(centres[:, None] + np.arange(-margin, margin + 1)).clip(0, len(values) - 1)]
        rows = ndimage.gaussian_filter1d(rows, 0.004 * fs, axis=1)
        return (rows - np.median(rows, axis=1, keepdims=True))[:, margin - reach : margin + reach + 1]

    typical = peaks[usual] if usual.any() else peaks
    shapes = around(typical[:: 1 + len(typical) // 200])
    mean = shapes.mean(axis=0)
    clarity = np.abs(mean).max(axis=0) / (shapes.std(axis=0).mean(axis=0) + 0.05)
    lead = clarity.argmax()
    peaks[usual] += np.abs(mean[:, lead]).argmax() - reach
    if not usual.all():
        peaks[~usual] += (around(peaks[~usual]) ** 2 @ clarity**2).argmax(axis=1) - reach
    return peaks
