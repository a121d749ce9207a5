"""Choose the beats of a segment that are averaged: those of the dominant type that are like the others."""

import numpy as np

from bayesecg.beats.classification import Beats

PREMATURE = 0.85  # an interval that is this much shorter than the usual one ends in a premature beat
OUTNUMBERING = 2.5  # a premature type is dominant only if it outnumbers every other by this factor
EXCEPTIONAL = 1 / 3  # beats are exceptions only while they are fewer than this share of their type


def dominant_first(beats: Beats) -> Beats:
    """The same beats, with the dominant type as type 0 and its premature beats in a type of their own.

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
    own = before[(kind == 0) & np.isfinite(before)]
    return set_apart(Beats(beats.position, kind), before < PREMATURE * np.median(own if len(own) else 0))


def set_apart(beats: Beats, odd: np.ndarray) -> Beats:
    """Move the dominant beats that are `odd` to a new type. If they are many, they stay."""
    moved = odd & (beats.kind == 0)
    if not 0 < moved.sum() < EXCEPTIONAL * np.sum(beats.kind == 0):
        return beats
    return Beats(beats.position, np.where(moved, beats.kind.max() + 1, beats.kind))
