"""Choose the most probable sequence of beats from scored candidates.

A sequence earns the log likelihood ratio of each of its beats, and pays for each interval:

    cost(RR) = -log [ (1 - ε) LogNormal(RR; local median, spread) + ε / 1 s ] · resolution

The spread and ε are learned from the previous pass, so a steady rhythm helps to find beats in
noise, while fibrillation, ectopic beats and pauses stay affordable. No beat is free, so none is
added only to keep the rhythm going.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

REFRACTORY = 0.2  # s; 300 beats a minute
T_WAVE_REACH = 0.42  # s; a much weaker event this soon after a beat is its T wave
P_WAVE_REACH = 0.3  # s; and this soon before a beat, its P wave
RESOLUTION = 0.015  # s; the width of a peak in the evidence
LONGEST = 2.4  # s; longer intervals are pauses, and all cost the same


@dataclass(frozen=True)
class Candidates:
    """Possible beats in time order: seconds, log likelihood ratio, and size relative to a usual beat."""

    time: np.ndarray
    score: np.ndarray
    size: np.ndarray


@dataclass(frozen=True)
class Rhythm:
    """The usual interval over time, its relative spread, and the share of intervals unlike it."""

    time: np.ndarray
    interval: np.ndarray
    spread: float
    irregular: float

    @classmethod
    def unknown(cls) -> "Rhythm":
        return cls(np.zeros(1), np.full(1, 0.8), 0.5, 0.5)

    @classmethod
    def steady(cls, interval: float) -> "Rhythm":
        return cls(np.zeros(1), np.full(1, interval), 0.06, 0.005)

    @classmethod
    def of(cls, beats: np.ndarray) -> "Rhythm":
        if len(beats) < 5:
            return cls.unknown()
        intervals = np.diff(beats)
        usual = ndimage.median_filter(intervals, 15, mode="mirror")
        deviation = np.abs(np.log(intervals / usual))
        spread = float(np.clip(1.6 * np.median(deviation), 0.04, 0.3))
        irregular = float(np.clip(np.mean(deviation > 3 * spread), 0.05, 0.5))
        return cls(beats[1:], usual, spread, irregular)

    def cost(self, end: np.ndarray, interval: np.ndarray) -> np.ndarray:
        """Nats paid for intervals that end at the given times."""
        usual = np.interp(end, self.time, self.interval)
        deviation = np.log(interval / usual) / self.spread
        steady = np.exp(-0.5 * deviation**2) / (np.sqrt(2 * np.pi) * self.spread * interval)
        unsteady = np.clip(interval / (0.55 * usual), 0, 1) ** 2
        return -np.log(RESOLUTION * ((1 - self.irregular) * steady + self.irregular * unsteady))

    @property
    def typical(self) -> float:
        return float(np.median(self.interval))

    @property
    def pause_cost(self) -> float:
        return float(-np.log(RESOLUTION * self.irregular))


def period(energy: np.ndarray, fs: float) -> float:
    """The shortest lag, in seconds, at which the energy repeats about as well as at any."""
    energy = energy[: round(120 * fs)]
    energy = energy - ndimage.uniform_filter1d(energy, round(2.5 * fs))
    correlation = signal.correlate(energy, energy)[len(energy) - 1 :]
    lags = np.geomspace(0.23, 2.2, 150)
    at_lags = np.interp(lags * fs, np.arange(len(correlation)), correlation)
    strength = ndimage.gaussian_filter1d(at_lags, 1.5) * lags**0.25  # variability blurs long lags more
    peaks = signal.find_peaks(strength, height=0.6 * strength[5:].max())[0]
    return float(lags[peaks[0] if len(peaks) else strength.argmax()])


def best_sequence(candidates: Candidates, rhythm: Rhythm) -> np.ndarray:
    """Indices of the candidates on the best path, by the Viterbi recursion."""
    time = candidates.time
    first = np.searchsorted(time, time - LONGEST)
    stop = np.searchsorted(time, time - REFRACTORY, side="right")
    counts = stop - first
    offsets = np.cumsum(counts) - counts
    later = np.repeat(np.arange(len(time)), counts)
    earlier = np.arange(counts.sum()) + np.repeat(first - offsets, counts)
    costs = _link_costs(candidates, rhythm, earlier, later).tolist()

    pause = rhythm.pause_cost
    opening = np.where(time < rhythm.interval[0], min(pause, 4.0), pause).tolist()
    totals: list[float] = []
    parents: list[int] = []
    leaders = [(0.0, -1)]  # leaders[k]: the best path among the first k candidates
    rows = zip(candidates.score.tolist(), first.tolist(), stop.tolist(), offsets.tolist(), strict=True)
    for index, (score, low, high, offset) in enumerate(rows):
        best, parent = leaders[low]
        best -= opening[index]
        for previous in range(low, high):
            total = totals[previous] - costs[offset + previous - low]
            if total > best:
                best, parent = total, previous
        totals.append(best + score)
        parents.append(parent)
        leaders.append(max(leaders[-1], (best + score, index)))

    path, index = [], leaders[-1][1]
    while index >= 0:
        path.append(index)
        index = parents[index]
    return np.array(path[::-1], dtype=int)


def _link_costs(candidates: Candidates, rhythm: Rhythm, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    interval = candidates.time[later] - candidates.time[earlier]
    ratio = candidates.size[later] / candidates.size[earlier]
    small = np.minimum(candidates.size[later], candidates.size[earlier]) < 0.75
    t_wave = (interval < T_WAVE_REACH) & (ratio < 0.55) & small
    p_wave = (interval < P_WAVE_REACH) & (ratio > 1 / 0.55) & small
    return rhythm.cost(candidates.time[later], interval) + 30.0 * (t_wave | p_wave)
