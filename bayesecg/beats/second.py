"""Look for a second kind of beat, such as ventricular ones, between those already found.

In heavy noise a beat is found only by a template of its own shape. So the usual beats are masked, and the
loudest bursts that remain seed a second template, which is kept only if it goes on matching.
"""

import numpy as np
from scipy import ndimage, signal

from bayesecg.beats.evidence import Evidence, template_evidence
from bayesecg.beats.marks import aligned
from bayesecg.beats.rhythm import Candidates, Rhythm, best_sequence

MASK = (0.2, 0.34)  # s before and after a usual beat
PASSES = 4
CERTAIN = 50.0  # nats


def with_second_kind(
    leads: np.ndarray, band: np.ndarray, trust: np.ndarray, bursts: Evidence, fs: float, usual: np.ndarray
) -> np.ndarray:
    """The samples of beats of one other shape, given those of the `usual` beats; none if there is no such."""
    free = np.ones(len(leads), dtype=bool)
    free[(usual[:, None] + np.arange(-round(MASK[0] * fs), round(MASK[1] * fs))).clip(0, len(free) - 1)] = (
        False
    )
    leads = leads * ndimage.uniform_filter1d(free * 1.0, round(0.06 * fs))[:, None]
    trust = trust * free[:, None]
    loudness = bursts.output * trust.any(axis=1)
    seeds = signal.find_peaks(loudness, distance=0.5 * fs)[0]
    seeds = np.sort(seeds[np.argsort(-loudness[seeds])[: max(len(seeds) // 3, 6)]])
    if len(seeds) < 6:
        return usual[:0]
    found, rhythm = aligned(band, fs, seeds), Rhythm.unknown()
    for _ in range(PASSES):
        matches = template_evidence(leads, trust, fs, found, 0.5)
        peaks = signal.find_peaks(matches.output)[0]
        peaks = peaks[(matches.score[peaks] > 0) & free[peaks]]
        at = np.concatenate([usual, peaks])
        order = np.argsort(at, kind="stable")
        score = np.concatenate([np.full(len(usual), CERTAIN), matches.score[peaks]])
        chosen = order[best_sequence(Candidates(at[order] / fs, score[order], np.ones(len(at))), rhythm)]
        found, rhythm = at[chosen[chosen >= len(usual)]], Rhythm.of(at[chosen] / fs)
        if len(found) < 6:
            return usual[:0]
    height = np.median(matches.output[found] / matches.noise[found])
    return found if len(found) * (height**2 / 2 - 5) > 40 else usual[:0]
