"""The average waveform of one wave in one family of beats, and how far its beats agree with it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import signal

from bayesecg.recording.filters import bridged
from bayesecg.waves.cues import TINY, Cues
from bayesecg.waves.families import average
from bayesecg.waves.grid import blurred, windows

CONSULTED_LEADS = 4


@dataclass(frozen=True)
class Stretches:
    """The part of each beat in which a wave may lie: `values` from `starts` to `stops`."""

    values: np.ndarray
    anchors: np.ndarray
    starts: np.ndarray
    stops: np.ndarray

    def held(self, beats: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """(beat, offset, lead) about the anchors, holding the last value where a stretch is too short."""
        positions = self.anchors[beats, None] + offsets
        return windows(self.values, np.clip(positions, self.starts[beats, None], self.stops[beats, None]))

    def masked(self, beats: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The same, but NaN where a stretch is too short."""
        positions = self.anchors[beats, None] + offsets
        inside = (positions >= self.starts[beats, None]) & (positions <= self.stops[beats, None])
        return np.where(inside[..., None], windows(self.values, positions), np.nan)


@dataclass(frozen=True)
class Template:
    """`beats` (beat, offset, lead) at the whole-sample `offsets` from their anchors."""

    offsets: np.ndarray
    beats: np.ndarray

    @cached_property
    def shape(self) -> np.ndarray:
        """The average beat, (offset, lead)."""
        return bridged(average(self.beats))

    def index(self, offsets: np.ndarray | float) -> np.ndarray:
        return np.clip(np.rint(offsets).astype(int) - self.offsets[0], 0, len(self.offsets) - 1)

    def _between(self, start: float, stop: float) -> tuple[np.ndarray, np.ndarray]:
        """The average, and the beats with it in their gaps, less the straight line through each."""
        part = slice(self.index(start), self.index(stop) + 1)
        beats = np.where(np.isnan(self.beats[:, part]), self.shape[part], self.beats[:, part])
        flat = signal.detrend(np.concatenate([self.shape[None, part], beats]), axis=1)
        return flat[0], flat[1:]

    def clarity(self, start: float, stop: float) -> np.ndarray:
        """For each lead, how large the average is between two offsets, discounted by the beats' scatter."""
        if self.shape.shape[1] == 1:
            return np.ones(1)
        shape, beats = self._between(start, stop)
        power, noise = (shape**2).mean(axis=0), ((beats - shape) ** 2).mean(axis=(0, 1))
        return np.sqrt(power) * power / (power + noise + TINY) + TINY

    def coherence(self, start: float, stop: float, lead: int) -> float:
        """The power of the beats' sum over what chance would give, each beat scaled to one size.

        It is the number of beats for a wave that repeats, and about 1 for fibrillatory waves.
        """
        known = np.isfinite(self.beats[:, self.index(np.array([start, stop])), lead]).all(axis=1)
        if known.sum() < 2:
            return 3.0  # nothing to compare with: halfway between noise and a wave
        beats = blurred(self._between(start, stop)[1][known, :, lead].T, 1.5)
        beats = beats / (np.linalg.norm(beats, axis=0) + TINY)
        return float((beats.sum(axis=1) ** 2).sum() / known.sum())

    def activity(self, start: float, stop: float, lead: int) -> float:
        """The usual size of the beats' ripples at about 4 to 12 Hz, where atrial waves lie."""
        beats = bridged(self.beats[:, :, lead].T)
        ripples = (blurred(beats, 3) - blurred(beats, 9))[self.index(start) : self.index(stop) + 1]
        return float(np.median(np.abs(ripples).mean(axis=0))) + TINY

    def consult(self, clarity: np.ndarray, cues: Callable[[np.ndarray, int], Cues]) -> Cues:
        """The mean of `cues(shape, lead)` over the clearest leads, which is a vote of their log odds."""
        leads = np.argsort(-clarity)[:CONSULTED_LEADS]
        each = [cues(self.shape[:, lead], lead) for lead in leads]
        shares = clarity[leads] / clarity[leads].sum()
        return {name: shares @ np.array([found[name] for found in each]) for name in each[0]}
