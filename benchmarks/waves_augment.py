"""New average beats made from the marked ones, so that a network can learn from two hundred patients.

A beat is mixed with another lead, given another patient's P wave or none, moved to another heart rate,
warped, and spoiled with noise. Its marks go with it. Lengths are samples at 250 Hz.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bayesecg.waves.network import OFFSETS

SPAN = np.arange(-208, 272)
"""The offsets that are kept of each beat: more than the network sees, to leave room for warping."""
P_ONSET, P_PEAK, P_END, QRS_ONSET, QRS_END, T_ONSET, T_PEAK, T_END = range(8)


@dataclass
class Examples:
    """Average beats, each of one lead."""

    shape: np.ndarray  # (example, offset), with a QRS about 1 high
    other: np.ndarray  # the same beats in another lead
    marks: np.ndarray  # (example, mark) offsets; NaN where unmarked
    present: np.ndarray  # (example, 2): 1 if it has a P wave and a T wave, 0 if not, NaN if unknown
    rr: np.ndarray  # (example, 2): before and after
    fold: np.ndarray
    weight: np.ndarray  # how often it is drawn

    def rows(self, which: np.ndarray) -> "Examples":
        return Examples(*(column[which] for column in vars(self).values()))


def _at(shapes: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Each row of `shapes` at its own fractional `offsets`, held beyond the ends."""
    index = np.clip(offsets - SPAN[0], 0, len(SPAN) - 1.001)
    below = index.astype(int)
    low, high = (np.take_along_axis(shapes, below + step, axis=1) for step in (0, 1))
    return low + (index - below) * (high - low)


def _excised(shapes: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """What lies between two offsets, less the chord, and zero elsewhere."""
    ends = _at(ndimage.uniform_filter1d(shapes, 3), np.hstack([start, stop]))
    share = (SPAN - start) / (stop - start)
    return np.where((share > 0) & (share < 1), shapes - ends[:, :1] - share * np.diff(ends), 0)


class Dice:
    """Random columns, one value for each example."""

    def __init__(self, rng: np.random.Generator, count: int) -> None:
        self.rng, self.size = rng, (count, 1)

    def chance(self, probability: float) -> np.ndarray:
        return self.rng.random(self.size) < probability

    def normal(self, sd: float) -> np.ndarray:
        return self.rng.normal(0, sd, self.size)

    def factor(self, log_sd: float) -> np.ndarray:
        return np.exp(self.normal(log_sd))

    def between(self, low: float, high: float) -> np.ndarray:
        """Uniform in the logarithm."""
        return np.exp(self.rng.uniform(np.log(low), np.log(high), self.size))

    def noise(self, width: int) -> np.ndarray:
        """Of unit variance, and smooth over `width` samples."""
        rough = self.rng.standard_normal((self.size[0], len(OFFSETS) + 2 * width), np.float32)
        for _ in range(2 * (width > 1)):
            rough = ndimage.uniform_filter1d(rough, width)
        return rough[:, width:-width] * np.sqrt(1.5 * width)


def _recomposed(beats: Examples, donors: Examples, rng: np.random.Generator) -> Examples:
    """The beats' own QRS and T at a new rate, with the donors' P waves, flutter waves or neither."""
    dice, marks, given = Dice(rng, len(beats.rr)), beats.marks[..., None], donors.marks[..., None]
    onset, j_point, t_end = marks[:, QRS_ONSET], marks[:, QRS_END], marks[:, T_END]
    next_p = beats.rr[:, 1:] + np.fmin(marks[:, P_ONSET], onset - 5)
    ventricles = _excised(beats.shape, onset - 2, np.clip(next_p, t_end + 2, t_end + 70))
    rr = np.where(dice.chance(0.5), beats.rr[:, :1] * dice.factor(0.15), dice.between(80, 380))
    pace = np.minimum(rr / 150, 1) ** 0.6
    slower = (rr / beats.rr[:, :1]) ** 0.4 * dice.factor(0.08)
    slower = np.minimum(slower, np.maximum(0.9 * rr + onset - j_point, 20) / (t_end - j_point))
    flat = dice.chance(0.03)
    gain = dice.factor(0.4) * np.where(dice.chance(0.12), -1, 1) * ~flat
    ventricles *= 1 + (gain - 1) * np.clip((SPAN - j_point + 3) / 6, 0, 1)
    ventricles = _at(ventricles, np.where(j_point < SPAN, j_point + (SPAN - j_point) / slower, SPAN))

    absent = dice.chance(0.15)
    delay = np.where(dice.chance(0.2), dice.between(8, 65), dice.normal(3)) * pace
    delay = np.maximum(delay, (given[:, P_END] - given[:, QRS_ONSET]) * pace)
    atria = _excised(
        donors.shape, given[:, P_ONSET] - 4, np.maximum(given[:, P_END], given[:, QRS_ONSET] - 2)
    )
    atria = _at(atria, given[:, QRS_ONSET] + (SPAN - onset + delay) / pace)
    atria *= dice.factor(0.3) * np.where(dice.chance(0.1), -1, 1) * ~absent
    cycle = np.where(rr < 260, rr / np.maximum(np.rint(rr / dice.between(48, 68)), 2), dice.between(48, 68))
    phase = 2 * np.pi * SPAN / cycle + dice.normal(10)
    sawtooth = np.sin(phase) + dice.normal(0.3) * np.sin(2 * phase + dice.normal(1))
    flutter = absent & dice.chance(0.4) & ~flat

    around = rr * np.hstack([dice.factor(0.04), dice.factor(0.04)])
    shape = ventricles + atria + _at(ventricles, SPAN + around[:, :1]) + _at(atria, SPAN - around[:, 1:])
    shape += flutter * dice.between(0.02, 0.2) * sawtooth
    p = np.where(absent, np.nan, onset - delay + (donors.marks[:, :3] - given[:, QRS_ONSET]) * pace)
    t = np.where(flat, np.nan, j_point + (beats.marks[:, T_ONSET:] - j_point) * slower)
    moved = np.hstack([p, onset, j_point, t])
    return Examples(shape, beats.other, moved, np.hstack([~absent, ~flat]), around, beats.fold, beats.weight)


def _donors(source: Examples, folds: np.ndarray, rng: np.random.Generator) -> Examples:
    """Beats with a marked P wave, from the same folds, so that no fold learns of another."""
    usable, chosen = np.isfinite(source.marks[:, :4]).all(axis=1), np.zeros(len(folds), int)
    for fold in np.unique(folds):
        odds = source.weight * usable * (source.fold == fold)
        chosen[folds == fold] = rng.choice(len(odds), np.sum(folds == fold), p=odds / odds.sum())
    return source.rows(chosen)


def drawn(source: Examples, count: int, rng: np.random.Generator) -> Examples:
    """`count` new examples, at the network's `OFFSETS`."""
    beats = source.rows(rng.choice(len(source.weight), count, p=source.weight / source.weight.sum()))
    dice = Dice(rng, count)
    beats.shape += dice.chance(0.5) * dice.normal(0.15) * beats.other
    whole = np.isfinite(beats.marks[:, [QRS_ONSET, QRS_END, T_END]]).all(axis=1)
    chosen = np.flatnonzero(whole & dice.chance(0.45)[:, 0])
    new = _recomposed(beats.rows(chosen), _donors(source, beats.fold[chosen], rng), rng)
    for name, column in vars(new).items():
        getattr(beats, name)[chosen] = column

    u_wave = np.exp(
        -0.5 * ((SPAN - beats.marks[:, T_END:] - dice.between(14, 30)) / dice.between(7, 12)) ** 2
    )
    t_height = _at(beats.shape, np.nan_to_num(beats.marks[:, T_PEAK : T_PEAK + 1])) - _at(
        beats.shape, np.nan_to_num(beats.marks[:, T_END:])
    )
    beats.shape += dice.chance(0.12) * dice.between(0.05, 0.35) * t_height * np.nan_to_num(u_wave)

    scale = dice.factor(0.07) * np.where(dice.chance(0.06), dice.between(0.55, 1), 1)
    early, middle, late = (scale * dice.factor(sd) for sd in (0.08, 0.1, 0.07))
    shift, half = dice.normal(3.5), 14

    def warped(offsets: np.ndarray) -> np.ndarray:
        core = offsets.clip(-half, half)
        return shift + middle * core + np.where(offsets < 0, early, late) * (offsets - core)

    core = (OFFSETS - shift).clip(-half * middle, half * middle)
    shape = _at(beats.shape, core / middle + (OFFSETS - shift - core) / np.where(core < 0, early, late))
    shape = shape - shape[:, (OFFSETS > -40) & (OFFSETS < -15)].mean(axis=1, keepdims=True)
    shape *= np.exp(0.15 * dice.noise(50))
    shape = np.where(dice.chance(0.3), ndimage.gaussian_filter1d(shape, 1.1), shape)
    for width, most in ((1, 0.015), (5, 0.01), (25, 0.01), (120, 0.06)):
        shape += dice.chance(0.5) * dice.between(most / 12, most) * dice.noise(width)
    rr = np.abs(warped(beats.rr * [-1, 1]) - shift)
    return Examples(shape, beats.other, warped(beats.marks), beats.present, rr, beats.fold, beats.weight)
