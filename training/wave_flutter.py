"""Simulated flutter and fast sinus rhythm, which the databases have only a few patients of.

Each strip is built from a real 12-lead sinus beat. Its QRS and T wave are moved to a new heart rate. They get
either the beat's own P wave, at a new PR interval, or a periodic atrial wave that is conducted at some ratio.
Lengths are in samples at 250 Hz.
"""

from dataclasses import dataclass

import numpy as np

from bayesecg.beatwise.windows import windows
from bayesecg.waves.context import DelineationContext
from bayesecg.waves.fiducials import FIDUCIALS
from bayesecg.waves.grid import RATE, blurred
from bayesecg.waves.groups import BeatTiming
from bayesecg.waves.network import OFFSETS

TIME = np.arange(10 * RATE)
CYCLES = (42, 72)  # of flutter: 360 to 210 a minute
RATIOS = ((2,), (2,), (2,), (3,), (4,), (2, 3), (2, 4), (3, 4, 5))
"""Flutter waves for each beat. Where there are several ratios, each beat draws one."""
SINUS_RR = (90, 190)  # 165 to 80 a minute
HARMONICS = np.arange(1, 5)


@dataclass(frozen=True)
class SinusBeat:
    """A real mean beat (`OFFSETS`, lead), its marks in the order of `FIDUCIALS`, and its RR interval."""

    mean: np.ndarray
    marks: np.ndarray
    rr: float

    def mark(self, name: str) -> float:
        return self.marks[FIDUCIALS.index(name)]

    def wave(self, start: float, stop: float, offsets: np.ndarray) -> np.ndarray:
        """The part from `start` to `stop` at `offsets`, minus the line between its ends; else zero."""
        start, stop = max(start, OFFSETS[0]), min(stop, OFFSETS[-1])
        first, last = windows(self.mean, np.array([start, stop]) - OFFSETS[0])
        share = ((offsets.clip(start, stop) - start) / (stop - start))[..., None]
        return windows(self.mean, offsets.clip(start, stop) - OFFSETS[0]) - first - share * (last - first)

    def ventricles(self, anchors: np.ndarray) -> np.ndarray:
        """(time, lead): the QRS and T wave at each anchor, with the QT interval that suits their rate."""
        j_point, shorter = self.mark("qrs_end"), min(np.mean(np.diff(anchors)) / self.rr, 1) ** 0.5
        since = TIME - anchors[:, None]
        offsets = np.where(since > j_point, j_point + (since - j_point) / shorter, since)
        return self.wave(self.mark("qrs_onset") - 2, self.mark("t_end") + 12, offsets).sum(axis=0)

    def p_waves(self, onsets: np.ndarray) -> np.ndarray:
        start, stop = self.mark("p_onset") - 3, min(self.mark("p_end") + 8, self.mark("qrs_onset") - 2)
        return self.wave(start, stop, TIME - onsets[:, None] + start).sum(axis=0)


def plain_context(values: np.ndarray, anchors: np.ndarray, kinds: np.ndarray) -> DelineationContext:
    """The delineator's input for `values` (time, lead) on the grid, without the denoiser."""
    rhythm, unknown = BeatTiming.of(anchors, np.arange(len(anchors)) > 0), np.full(len(anchors), np.nan)
    return DelineationContext(
        values, values, values, 1.0, RATE, rhythm, kinds, anchors / RATE, unknown, unknown, unknown
    )


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _flutter(beat: SinusBeat, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The beats' times, and the atrial signal: a dipole's closed loop, plus a train of discrete waves."""
    cycle = rng.uniform(*CYCLES)
    waves = np.cumsum(cycle * rng.normal(1, 0.015, 80)) - 2 * cycle
    conducted = np.cumsum(rng.choice(RATIOS[rng.integers(len(RATIOS))], 30))
    anchors = waves[conducted[conducted < len(waves)]] + rng.uniform(0, cycle)
    phase = 2 * np.pi * np.interp(TIME, waves, np.arange(len(waves)))
    axes = np.linalg.svd(beat.mean - beat.mean.mean(axis=0), full_matrices=False)[2][:3]
    sizes = rng.normal(size=(len(HARMONICS), 3, 2)) @ [1, 1j] / HARMONICS[:, None] ** 1.7
    loop = (np.exp(1j * phase[:, None] * HARMONICS) @ sizes).real @ axes
    train = beat.p_waves(waves) * rng.choice([-1, 1])
    share = rng.uniform(0.15, 1)
    atria = share * loop / np.ptp(loop, axis=0).max() + (1 - share) * train / np.ptp(train, axis=0).max()
    return anchors + rng.normal(0, _between(rng, 0.2, 2), len(anchors)), _between(rng, 0.08, 0.4) * atria


def _sinus(beat: SinusBeat, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The same for sinus rhythm. Some have first-degree block, and some have two-to-one block."""
    cycle = _between(rng, *SINUS_RR)
    waves = np.cumsum(cycle * rng.normal(1, _between(rng, 0.004, 0.03), 35)) - cycle
    pr = -beat.mark("p_onset") * min(cycle / beat.rr, 1) ** 0.25
    pr += (rng.random() < 0.15) * rng.uniform(0, 0.15 * cycle)
    ratio = 2 if cycle > 110 and rng.random() < 0.1 else 1
    return waves[::ratio] + pr, beat.p_waves(waves) * _between(rng, 0.8, 1.5)


def simulated(beat: SinusBeat, flutter: bool, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A strip (time, lead) in millivolts, with noise, and its beats' positions."""
    anchors, atria = (_flutter if flutter else _sinus)(beat, rng)
    noise = sum(
        _between(rng, 0.003, 0.03) * np.sqrt(width) * blurred(rng.normal(size=atria.shape), width)
        for width in (0.7, 12)
    )
    values = beat.ventricles(anchors) + atria + noise
    return values, anchors[(anchors > 0) & (anchors < TIME[-1])]
