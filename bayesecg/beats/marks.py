"""Where within a beat its mark goes, and whether the beat has the record's usual shape."""

import numpy as np
from scipy import ndimage

MOST_AVERAGED = 200  # beats; more would cost time and add nothing
USUAL, SECOND, LONE = range(3)  # a beat has the commonest shape, the next, or one of its own


def aligned(band: np.ndarray, fs: float, beats: np.ndarray) -> np.ndarray:
    """Move each beat to its extreme along the direction, among the leads, in which most beats point."""
    reach = round(0.05 * fs)
    rows = _windows(band, beats, reach)
    extremes = rows[np.arange(len(rows)), (rows**2).sum(axis=2).argmax(axis=1)]
    extremes /= np.linalg.norm(extremes, axis=1, keepdims=True) + 1e-12
    direction = np.linalg.eigh(extremes.T @ extremes)[1][:, -1]
    direction *= np.sign(np.sum((extremes @ direction) * np.linspace(1, 1.01, len(rows))))  # no ties
    return (beats + (rows @ direction).argmax(axis=1) - reach).clip(0, len(band) - 1)


def centred(band: np.ndarray, fs: float, beats: np.ndarray) -> np.ndarray:
    """Shift beats that have locked onto a P or T wave to where their average has its QRS complex."""
    reach = round(min(0.4 * fs, 0.5 * np.median(np.diff(beats))))
    mean = np.median(_windows(band, _some(beats), reach), axis=0)
    shift = ndimage.gaussian_filter1d((mean**2).sum(axis=1), 0.025 * fs).argmax() - reach
    return (beats + shift).clip(0, len(band) - 1) if abs(shift) > 0.04 * fs else beats


def is_usual(
    leads: np.ndarray, seen: np.ndarray, fs: float, beats: np.ndarray, anchors: np.ndarray
) -> np.ndarray:
    """Whether each QRS complex is like the median of those at `anchors`, in shape or to within the noise."""
    reach = round(0.09 * fs)
    rows, template = _windows(leads, beats, reach), np.median(_windows(leads, _some(anchors), reach), axis=0)
    present = seen[beats][:, None, :]
    rows, template = ((each - each.mean(axis=-2, keepdims=True)) * present for each in (rows, template))
    energy, overlap, full = (
        np.sum(a * b, axis=(1, 2)) for a, b in [(rows, rows), (rows, template), (template,) * 2]
    )
    misfit = energy - np.maximum(overlap, 0) ** 2 / (full + 1e-18)
    return (misfit < 0.3 * energy) | ((misfit < 3 * np.quantile(misfit, 0.3)) & (overlap > 0.3 * full))


def is_usual_wave(envelope: np.ndarray, fs: float, bursts: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """Whether each burst is what most beats have at that distance: their own P or T wave."""
    reach = round(0.36 * fs)
    profile = np.quantile(_windows(envelope, _some(anchors), reach), 0.35, axis=0)
    profile[profile > 0.75 * profile[reach]] = 0.0  # the QRS complex, or the next one
    after = np.searchsorted(anchors, bursts)
    expected = np.zeros(len(bursts))
    for neighbour in (after - 1, after):
        lag = bursts - anchors[neighbour.clip(0, len(anchors) - 1)]
        near = (np.abs(lag) > 0.12 * fs) & (np.abs(lag) <= reach)
        expected[near] = np.maximum(expected[near], profile[lag[near] + reach])
    return envelope[bursts] < 1.6 * expected


def marks(values: np.ndarray, fs: float, times: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Move each beat to its largest deflection; beats of one shape move together, as their average does."""
    reach, margin = round(0.08 * fs), round(0.2 * fs)
    peaks = np.round(times * fs).astype(np.int64)

    def deflections(beats: np.ndarray) -> np.ndarray:
        rows = ndimage.gaussian_filter1d(_windows(values, beats, margin), 0.004 * fs, axis=1)
        level = np.median(rows[:, : margin + reach], axis=1, keepdims=True)
        return (rows - level)[:, margin - reach : margin + reach + 1]

    typical = deflections(_some(peaks[shape == shape.min()]))
    clarity = np.abs(typical.mean(axis=0)).max(axis=0) / (typical.std(axis=0).mean(axis=0) + 0.05)
    for family in (shape == USUAL, shape == SECOND):
        if family.any():
            mean = deflections(_some(peaks[family])).mean(axis=0)
            peaks[family] += np.abs(mean[:, clarity.argmax()]).argmax() - reach
    lone = shape == LONE
    if lone.any():
        peaks[lone] += (deflections(peaks[lone]) ** 2 @ clarity**2).argmax(axis=1) - reach
    return peaks


def _windows(values: np.ndarray, beats: np.ndarray, reach: int) -> np.ndarray:
    """(beat, 2 reach + 1, lead), with the record's edges held."""
    return values[(beats[:, None] + np.arange(-reach, reach + 1)).clip(0, len(values) - 1)]


def _some(beats: np.ndarray) -> np.ndarray:
    return beats[:: 1 + len(beats) // MOST_AVERAGED]
