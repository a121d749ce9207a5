"""Sort beats into families that look alike, align them, and average them.

A family is a run of beats of one QRS type and heart rate, short enough that little else changes in it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bayesecg.waves.grid import blurred, windows

QRS_SPAN = np.arange(-22, 27)
SLIDES = np.arange(-16, 17)
LIKENESS = 0.85
FAMILY_SIZE = 80
RATE_RANGE, LEAST_SPLIT = 1.3, 10
COMPARED = 24


@dataclass(frozen=True)
class Families:
    """For each beat, its QRS type (0 is the commonest) and its aligned position; and each family's beats."""

    types: np.ndarray
    anchors: np.ndarray
    members: list[np.ndarray]


def _centred(shapes: np.ndarray) -> np.ndarray:
    """(..., time, lead) less each lead's mean, as one vector."""
    return (shapes - shapes.mean(axis=-2, keepdims=True)).reshape(*shapes.shape[:-2], -1)


def _match(smooth: np.ndarray, peaks: np.ndarray, model: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How like `model` each beat is at its best slide, 2<a, b> / (|a|² + |b|²), and that slide."""
    span = np.arange(QRS_SPAN[0] + SLIDES[0], QRS_SPAN[-1] + SLIDES[-1] + 1)
    around = smooth[np.clip(peaks[:, None] + span, 0, len(smooth) - 1)]
    slid = np.lib.stride_tricks.sliding_window_view(around, len(QRS_SPAN), axis=1)
    product = np.einsum("bslt,tl->bs", slid, model.reshape(len(QRS_SPAN), -1))
    energy = np.einsum("bslt,bslt->bs", slid, slid) - (slid.sum(axis=3) ** 2).sum(axis=2) / len(QRS_SPAN)
    likeness = 2 * product / np.maximum(energy + model @ model, np.finfo(float).tiny)
    best = np.clip(likeness.argmax(axis=1), 1, len(SLIDES) - 2)
    before, at, after = (likeness[np.arange(len(peaks)), best + step] for step in (-1, 0, 1))
    fraction = 0.5 * (after - before) / np.maximum(2 * at - before - after, 1e-9)
    return at, SLIDES[best] + np.clip(fraction, -0.5, 0.5)


def _shapes(smooth: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    return _centred(windows(smooth, np.clip(anchors[:, None] + QRS_SPAN, 0, len(smooth) - 1)))


def _most_typical(shapes: np.ndarray) -> int:
    """The shape with the most close neighbours."""
    products = shapes @ shapes.T
    energy = np.diag(products)
    likeness = 2 * products / np.maximum(energy + energy[:, None], np.finfo(float).tiny)
    return int((np.maximum(likeness, 0) ** 8).sum(axis=1).argmax())


def sort_beats(values: np.ndarray, peaks: np.ndarray) -> Families:
    """Peel off the commonest QRS shape among the remaining beats, until none remain."""
    smooth = blurred(np.nan_to_num(values), 1.5)
    anchors = peaks.astype(float)
    remaining, needed = np.arange(len(peaks)), LIKENESS
    kinds: list[np.ndarray] = []
    while len(remaining):
        sample = remaining[:: -(-len(remaining) // COMPARED)]
        shapes = _shapes(smooth, peaks[sample])
        seed = _most_typical(shapes)
        likeness, slide = _match(smooth, peaks[remaining], shapes[seed])
        close = likeness >= min(LIKENESS, np.quantile(likeness, 0.75) if not kinds else likeness.max())
        model = _shapes(smooth, peaks[remaining][close] + slide[close]).mean(axis=0)
        likeness, slide = _match(smooth, peaks[remaining], model)
        if not kinds:  # noise makes even the commonest beats less alike
            needed = max(0.5, min(LIKENESS, 1 - 5 * (1 - np.quantile(likeness, 0.75))))
        alike = likeness >= min(needed, likeness.max())
        anchors[remaining[alike]] += slide[alike] - np.median(slide[alike])
        kinds.append(remaining[alike])
        remaining = remaining[~alike]
    kinds.sort(key=len, reverse=True)
    types = np.zeros(len(peaks), int)
    for number, kind in enumerate(kinds):
        types[kind] = number
    rr = ndimage.median_filter(np.gradient(anchors), 7, mode="reflect") if len(peaks) > 1 else np.ones(1)
    runs = [run for kind in kinds for run in np.array_split(kind, max(1, round(len(kind) / FAMILY_SIZE)))]
    return Families(types, anchors, [family for run in runs for family in _by_rate(run, rr)])


def _by_rate(beats: np.ndarray, rr: np.ndarray) -> list[np.ndarray]:
    """Split beats whose heart rates differ so much that their T waves would blur."""
    short, long = np.quantile(rr[beats], [0.1, 0.9])
    fast = rr[beats] < np.sqrt(short * long)
    if long < RATE_RANGE * short or min(fast.sum(), (~fast).sum()) < LEAST_SPLIT:
        return [beats]
    return _by_rate(beats[~fast], rr) + _by_rate(beats[fast], rr)


def average(beats: np.ndarray) -> np.ndarray:
    """The mean of `beats` (beat, time, lead), in which a beat counts less the further it lies from the rest.

    Samples that no beat has are NaN.
    """
    known = np.isfinite(beats)
    filled = np.where(known, beats, 0.0)
    count = np.maximum(known.sum(axis=1, keepdims=True), 1)
    weights = known.astype(float)
    for _ in range(3):
        total = weights.sum(axis=0)
        mean = (weights * filled).sum(axis=0) / np.where(total > 0, total, 1)
        misfit = (known * (filled - mean) ** 2).sum(axis=1, keepdims=True) / count
        usual = np.maximum(np.median(misfit, axis=0), 1e-6 * misfit.max(axis=0)) + np.finfo(float).tiny
        weights = known / np.maximum(misfit / usual, 1) ** 1.5
    return np.where(total > 0, mean, np.nan)
