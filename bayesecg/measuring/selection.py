"""Choose the beats of a segment that are averaged: those of the dominant type that are like the others."""

from typing import NamedTuple

import numpy as np

from bayesecg.beats.classification import Beats

PREMATURE = 0.85  # an interval that is this much shorter than the usual one ends in a premature beat
OUTNUMBERING = 2.5  # a premature type is dominant only if it outnumbers every other by this factor
PAIRED = 0.25  # dominant beats are seen among their own type if this share of them is followed by another
FEWEST_INTERVALS = 4
LONGEST_CYCLE = 3.0  # s
EXCEPTIONAL = 1 / 3  # beats are exceptions only while they are fewer than this share of their type


def dominant_first(beats: Beats) -> Beats:
    """The same beats, with the dominant type as type 0.

    The dominant type is the commonest, but the ectopic beats of a bigeminy do not win a tie.
    """
    before = np.diff(beats.position, prepend=np.nan)
    after, scores = np.roll(before, -1), []
    for members in beats.members():
        ratio = (before / after)[members]
        is_premature = np.mean(ratio < PREMATURE) > np.mean(ratio >= PREMATURE)
        scores.append(len(members) / (OUTNUMBERING if is_premature else 1))
    dominant = int(np.argmax(scores))
    kind = np.select([beats.kind == dominant, beats.kind == 0], [0, dominant], beats.kind)
    return Beats(beats.position, kind)


def without_premature(beats: Beats) -> Beats:
    """The same beats, with the premature ones of type 0 in a type of their own."""
    before = np.diff(beats.position, prepend=np.nan)
    own = before[(beats.kind == 0) & np.isfinite(before)]
    return set_apart(beats, before < PREMATURE * np.median(own if len(own) else 0))


def underlying_intervals(beats: Beats) -> np.ndarray:
    """The intervals, in samples, that show whether the rhythm is regular apart from beats of other types.

    They are those between consecutive beats of type 0 or, as in bigeminy, from one such beat to the next.
    """
    own = np.flatnonzero(beats.kind == 0)
    spans, steps = np.diff(beats.position[own]), np.diff(own)
    usual = (spans / steps)[steps == np.bincount(steps).argmax()]
    return usual if len(usual) >= FEWEST_INTERVALS else np.diff(beats.position)


def set_apart(beats: Beats, odd: np.ndarray) -> Beats:
    """Move the dominant beats that are `odd` to a new type. If they are many, they stay."""
    moved = odd & (beats.kind == 0)
    if not 0 < moved.sum() < EXCEPTIONAL * np.sum(beats.kind == 0):
        return beats
    return Beats(beats.position, np.where(moved, beats.kind.max() + 1, beats.kind))


class TypicalCycle(NamedTuple):
    """The usual surroundings of a dominant beat, in samples.

    Attributes:
        before, after: the intervals to its neighbours.
        other: the type that alternates with it, as in bigeminy, or None. Two templates that always overlap
            in the same way cannot be told apart, so the cycle then holds both.
    """

    before: float
    after: float
    other: int | None

    @classmethod
    def of(cls, beats: Beats, rate: float) -> "TypicalCycle":
        """For a segment with at least two beats of type 0, and `rate` samples in an adult's second."""
        intervals = np.minimum(np.diff(beats.position), LONGEST_CYCLE * rate)
        opens, closes = beats.kind[:-1] == 0, beats.kind[1:] == 0
        followers = beats.kind[1:][opens]
        if np.mean(followers == 0) >= PAIRED:
            usual = float(np.median(intervals[opens & closes]))
            return cls(usual, usual, None)
        other = int(np.bincount(followers[followers > 0]).argmax()) if (followers > 0).any() else None
        return cls(float(np.median(intervals[closes])), float(np.median(intervals[opens])), other)

    @property
    def interval(self) -> float:
        return (self.before + self.after) / 2

    @property
    def period(self) -> int:
        return round(self.interval if self.other is None else self.before + self.after)
