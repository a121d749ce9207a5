"""From R peaks to beats: check the list against the record's own shapes, then type and align it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bayesecg.beats.matching import Matcher, whitened
from bayesecg.beats.segments import PAUSE
from bayesecg.beats.types import sort_by_shape
from bayesecg.recording.filters import bridged
from bayesecg.recording.spectra import Fourier, around

MATCHING_RATE = 170.0  # Hz, at least; faster signals are thinned by a whole factor
SAME_BEAT = 0.1  # s; closer marks are of one beat


@dataclass(frozen=True)
class Beats:
    """Where each beat is (in samples, not whole), and its type: 0 is the commonest, -1 is none."""

    position: np.ndarray
    kind: np.ndarray

    def __len__(self) -> int:
        return len(self.position)

    @property
    def interval(self) -> float:
        """The usual interval between beats, in samples; infinite with fewer than two."""
        return float(np.median(np.diff(self.position))) if len(self) > 1 else np.inf

    @property
    def disorder(self) -> float:
        """From 0 to 1: how many beats are out of step or of another type, as in fibrillation or ectopy."""
        steps = np.abs(np.diff(np.log(np.diff(self.position).clip(min=1))))
        if len(steps) < 4:
            return 0.0
        return float(np.clip(1.5 * np.mean(self.kind != 0), np.mean(steps > 0.15), 1))

    def runs(self, length: int, fs: float) -> np.ndarray:
        """True where beats merge or change too much for templates: in fast runs, and beside a lull.

        A lull in the beats may be flutter, which seldom starts or stops cleanly.
        """
        unusual, intervals = self.kind != 0, np.diff(self.position)
        fast = intervals < 0.55 * fs
        linked = fast & ((unusual[1:] & unusual[:-1]) | (intervals < 0.6 * self.interval))
        within = self.position[1:-1][linked[1:] & linked[:-1]]
        lulls = intervals > PAUSE * fs
        beside = np.r_[self.position[:-1][lulls] + 0.3 * fs, self.position[1:][lulls] - 0.6 * fs]
        return around(np.r_[within, beside], 0.5 * fs, 0.7 * fs, length)

    def members(self) -> list[np.ndarray]:
        return [np.flatnonzero(self.kind == kind) for kind in range(self.kind.max(initial=-1) + 1)]


def ranked(labels: np.ndarray) -> np.ndarray:
    """Labels renumbered from the commonest, which becomes 0. -1 stays."""
    counts = np.bincount(labels[labels >= 0])
    return np.r_[np.argsort(np.argsort(-counts, kind="stable")), -1][labels]


def settle_beats(signals: np.ndarray, peaks: np.ndarray, fourier: Fourier, trusted: bool) -> Beats:
    """The beats near `peaks` in `signals`, which are (component, time) with NaN where unknown.

    Unless the peaks are `trusted`, clear beats that they miss are added, and artefacts are dropped.
    """
    peaks = peaks[np.diff(peaks, prepend=-np.inf) > SAME_BEAT * fourier.fs]
    if len(peaks) < 2:
        return Beats(peaks.astype(float), np.zeros(len(peaks), int))
    step = max(int(fourier.fs / MATCHING_RATE), 1)
    white = np.stack([whitened(bridged(x), np.isfinite(x), peaks, fourier)[::step] for x in signals])
    matcher = Matcher(white, np.round(peaks / step).astype(int), fourier.fs / step)
    if not trusted and len(missed := _missed(matcher)):
        matcher = Matcher(white, np.sort(np.r_[matcher.peaks, missed]), matcher.fs)
    labels, shift, faint = sort_by_shape(matcher)
    real = trusted | ~(faint & _interpolated(matcher.peaks, labels))
    labels, shift = labels[real], shift[real]

    kind, counts = np.full(len(labels), -1), np.bincount(labels[labels >= 0])
    for rank, label in enumerate(np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]):
        kind[labels == label] = rank
        shift[labels == label] -= np.median(shift[labels == label])  # so that positions stay at R peaks
    position = ((matcher.peaks[real] + shift) * step).clip(0, fourier.length - 1)
    order = np.argsort(position)
    return Beats(position[order], kind[order])


def _missed(matcher: Matcher) -> np.ndarray:
    """The first strong event in each long interval, if it stands far above the noise and is no T wave."""
    peaks, fs, length = matcher.peaks, matcher.fs, matcher.length
    intervals, margin = np.diff(peaks), round(0.3 * fs)
    long = (intervals > 1.4 * ndimage.median_filter(intervals, 9, mode="mirror")) & (intervals > 0.75 * fs)
    power = ndimage.uniform_filter1d((matcher.white**2).sum(axis=0), round(0.16 * fs))
    clear = ~around(peaks, margin, 0.45 * fs, length)
    shape, found = matcher.seed(matcher.everyone), []
    for beat in np.flatnonzero(long):
        start = peaks[beat]
        span = np.arange(start + margin, peaks[beat + 1] - margin)
        tops = span[(power[span] > power[span - 1]) & (power[span] >= power[span + 1])]
        if not len(tops) or power[tops].max() < 0.12 * np.median(power[peaks]):
            continue
        at = tops[np.argmax(power[tops] > 0.6 * power[tops].max())]
        is_odd = matcher.match(shape, np.array([beat])).distance[0] > 0.5 * np.sum(shape**2)
        t_wave = power[start] if is_odd else 2 * np.median(power[(peaks + at - start).clip(max=length - 1)])
        others = power[clear & (np.abs(np.arange(length) - at - 0.12 * fs) > margin)]
        noise = np.quantile(others, 0.8) if len(others) > fs else np.inf
        if power[at] > max(4 * noise, t_wave * (at < start + 0.5 * fs)):
            found.append(at)
    return np.array(found, dtype=int)


def _interpolated(peaks: np.ndarray, kind: np.ndarray) -> np.ndarray:
    """Whether each beat falls between two usual ones without disturbing their rhythm, as artefacts do."""
    usual = kind == np.bincount(kind[kind >= 0]).argmax()
    intervals, adjacent = np.diff(peaks[usual]), np.diff(np.flatnonzero(usual)) == 1
    if adjacent.sum() < 5:
        return np.zeros(len(peaks), bool)
    rhythm = ndimage.median_filter(intervals[adjacent], 5, mode="mirror")
    expected = np.interp(np.arange(len(intervals)), np.flatnonzero(adjacent), rhythm)
    return ~usual & np.r_[False, intervals < 1.2 * expected, False][np.cumsum(usual)]
