"""Whether a group of beats has P waves: the signs that a logistic regression weighs.

The network sees only the mean beat. A P wave also comes before each beat alike, where fibrillatory waves do
not; stands alone, where flutter waves do not; and goes with a steady rhythm and a narrow complex.
"""

import numpy as np
from scipy import ndimage, signal

from bayesecg.recording.filters import bridged
from bayesecg.waves.grid import TINY, blurred
from bayesecg.waves.groups import Rhythm
from bayesecg.waves.network import OFFSETS
from bayesecg.waves.outlines import Outline

SURE = 4.0  # log odds, beyond which the network's certainty counts for less and less
STEADY = 0.03  # a change in RR from one beat to the next that is ordinary in sinus rhythm
NARROW = 28  # samples: the widest QRS that is conducted normally
PLAIN = 0.7  # the likeness of P waves that plainly keep one lag from their beats
ENOUGH = 3
"""Fewer beats cannot tell a P wave from whatever else lies before them, and look for their neighbours' P."""
ABSENCE_IN_ODD_BEATS = (0.05, 0.9)
"""The prior chance that such a beat lacks it: if it is on time and narrow, and if it is early or wide."""
EARLY, WIDER = 0.88, 1.3  # against the usual RR, and the neighbours' QRS


def signs_of_p(
    p: Outline, qrs: Outline, seen: np.ndarray, rhythm: Rhythm, beats: np.ndarray
) -> dict[str, float]:
    """`seen` (beat, offset) is the clearest lead of `beats`, as measured."""
    onset, _, end = np.clip(np.rint(p.marks - OFFSETS[0]).astype(int), 4, None)
    filled, wave = bridged(seen.T), slice(onset - 4, end + 5)
    count, likeness = _likeness(blurred(filled, 1.5)[wave, np.isfinite(seen[:, wave]).all(axis=1)])
    ripples = np.abs(blurred(filled, 3) - blurred(filled, 9))  # about 4 to 12 Hz, where atrial waves lie
    before, during = (
        np.median(part.mean(axis=0)) for part in (ripples[max(onset - 45, 0) : onset - 3], ripples[wave])
    )
    usual, large = np.quantile(rhythm.change[beats], [0.35, 0.75])
    return {
        "constant": 1.0,
        "network": float(np.arcsinh(p.log_odds / SURE)),
        "doubt of the peak": float(np.log(p.spreads[1])),
        "likeness": likeness,
        "repeats": float(np.log(np.clip(1 + (count - 1) * likeness, 1, 10))),
        "waves before it": float(np.log(np.clip((before + TINY) / (during + TINY), 0.2, 1.5))),
        "usual change in RR": float(np.log(usual / STEADY + 1)),
        "large change in RR": float(np.log(large / STEADY + 1)),
        "wide QRS": max(qrs.marks[2] - qrs.marks[0] - NARROW, 0) / 10,
    }


def _likeness(waves: np.ndarray) -> tuple[int, float]:
    """The number of `waves` (offset, beat), and the mean correlation of two of them, each less its line."""
    count = waves.shape[1]
    if count < 2:
        return count, 0.5  # nothing to compare with: halfway between noise and a wave
    waves = signal.detrend(waves, axis=0)
    waves = waves / (np.linalg.norm(waves, axis=0) + TINY)
    return count, float(((waves.sum(axis=1) ** 2).sum() - (waves**2).sum()) / (count * (count - 1)))


def lenders(members: list[np.ndarray]) -> list[int]:
    """For each group, itself if it is large enough, or else the nearest large one in time."""
    largest = max(map(len, members))
    large = [number for number, beats in enumerate(members) if 2 * len(beats) > largest]
    return [
        number
        if len(beats) >= min(ENOUGH, largest)
        else min(large, key=lambda other: np.abs(members[other] - beats[0]).min())
        for number, beats in enumerate(members)
    ]


def absence(rhythm: Rhythm, beats: np.ndarray, qrs: Outline, usual_qrs: Outline) -> np.ndarray:
    """For beats that borrow a P wave from those with `usual_qrs`, the prior chance that each lacks it."""
    early = rhythm.before[beats] < EARLY * ndimage.median_filter(rhythm.before, 9, mode="reflect")[beats]
    wide = np.ptp(qrs.marks) > WIDER * np.ptp(usual_qrs.marks)
    return np.where(early | wide, ABSENCE_IN_ODD_BEATS[1], ABSENCE_IN_ODD_BEATS[0])
