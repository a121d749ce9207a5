"""The multinomial logistic regression that decides whether a group of beats has P waves.

The network sees only the mean beat, so the regression adds what single beats and the rhythm show. P waves
repeat from beat to beat, unlike fibrillatory waves. They are preceded by a quiet baseline, unlike flutter
waves. And they go with RR intervals that are steady or that repeat in a pattern.

There are two alternatives to a P wave: no wave at a fixed place, and a flutter wave (see `flutter`). With log
odds a against the first and b against the second, its log odds are -log(exp(-a) + exp(-b)).
"""

from typing import NamedTuple

import numpy as np
from scipy import signal

from bayesecg.beatwise.average import average_beat
from bayesecg.recording import ranks
from bayesecg.recording.filters import interpolate_gaps
from bayesecg.waves.flutter import recurrence_evidence
from bayesecg.waves.grid import TINY, blurred
from bayesecg.waves.groups import USUAL_RR, BeatTiming
from bayesecg.waves.learned import DelineatorWeights
from bayesecg.waves.localisation import WaveFiducials
from bayesecg.waves.network import OFFSETS

SURE = 4.0  # log odds, beyond which the network's output is compressed by arcsinh
QUIET = 0.006  # ripples of 4 to 12 Hz, over the height of the QRS, that begin to hide a P wave
MARGIN, BEFORE = 4, 45  # samples beside a wave that count as its own, and before it that are searched
STEADY = 0.03  # a change in RR from one beat to the next that is ordinary in sinus rhythm
SAME_RR, SOON, CHANCE_RECURRENCE = 0.06, 8, 0.02
"""Intervals within this share are alike; this many beats ahead are searched; and the logarithm's floor."""
ALLOWED, FOR_NOISE, FOR_STEADINESS = 2.0, 12.0, 3.0
"""The terms of `max_log_odds`, chosen so that the cap removes no P wave in held-out patients."""
PLAIN = 0.9, 0.7  # the least probability and mean correlation of clear P waves
ENOUGH = 3
"""A group with fewer beats cannot establish its own P wave, and uses that of a neighbouring group."""
ABSENCE_IN_ODD_BEATS = (0.05, 0.9)
"""The prior chance that such a beat lacks it: if it is on time and narrow, and if it is early or wide."""
EARLY, WIDER = 0.88, 1.3  # against the usual RR, and the neighbours' QRS


class PresenceEvidence(NamedTuple):
    """The regression's predictors against each alternative, and the cap on the log odds."""

    predictors: dict[str, float]
    against_flutter: dict[str, float]
    cap: float

    def log_odds(self, learned: DelineatorWeights) -> float:
        """That the beats have P waves."""
        wave = min(float(learned.linear_predictor("p_present", self.predictors)), self.cap)
        return -float(np.logaddexp(-wave, -learned.linear_predictor("p_not_flutter", self.against_flutter)))


def presence_evidence(
    p: WaveFiducials,
    qrs: WaveFiducials,
    mean: np.ndarray,
    seen: np.ndarray,
    rhythm: BeatTiming,
    beats: np.ndarray,
) -> PresenceEvidence:
    """The evidence that `p`, as the network found it on `mean` (offset, lead), is a P wave.

    `seen` (beat, offset, lead) is the measured signal of `beats`.
    """
    clearest = seen[..., p.lead]
    predictors = p_wave_predictors(p, clearest, rhythm, beats)
    by_cycle = recurrence_evidence(mean, p, qrs, rhythm.around(beats))
    against_flutter = {
        "constant": 1.0,
        "network": predictors["network"],
        "best cycle": -float(by_cycle.max()),
        "worst cycle": float(by_cycle.min()),  # how clearly these leads can reject a cycle
    }
    return PresenceEvidence(predictors, against_flutter, max_log_odds(p, clearest, predictors))


def p_wave_predictors(
    p: WaveFiducials, seen: np.ndarray, rhythm: BeatTiming, beats: np.ndarray
) -> dict[str, float]:
    """The regression's predictors, keyed as in calibration.json.

    `seen` (beat, offset) is the measured signal of `beats` in the clearest lead.
    """
    onset, _, end = np.clip(np.rint(p.marks - OFFSETS[0]).astype(int), MARGIN, None)
    waves = seen[:, onset - MARGIN : end + MARGIN + 1]
    likeness = _likeness(waves[np.isfinite(waves).all(axis=1)])
    return {
        "constant": 1.0,
        "network": float(np.arcsinh(p.log_odds / SURE)),
        "likeness": likeness,
        "likeness in quiet": (likeness - 1) * _quiet(seen),
        "alone": _alone(seen, onset, end),
        "steadiness": -float(np.log(np.quantile(rhythm.change[beats], 0.6) / STEADY + 1)),
        "recurrence": _recurrence(rhythm.before[max(beats[0] - 3, 0) : beats[-1] + 4]),
        "slowness": float(np.log(min(np.median(rhythm.before[beats]) / USUAL_RR, 1))),
    }


def max_log_odds(p: WaveFiducials, seen: np.ndarray, predictors: dict[str, float]) -> float:
    """A cap on the log odds of a P wave: the network's, plus a margin that widens with noise.

    The margin narrows in an irregular rhythm. So the other predictors cannot assert a P wave that the network
    does not see in a clean signal.
    """
    return (
        p.log_odds + ALLOWED + FOR_NOISE * (1 - _quiet(seen)) ** 2 + FOR_STEADINESS * predictors["steadiness"]
    )


def is_clear_p_wave(p: WaveFiducials, predictors: dict[str, float]) -> bool:
    """Whether a P wave is clearly present at a fixed PR interval in these beats."""
    return p.present > PLAIN[0] and predictors["likeness"] > PLAIN[1]


def _likeness(waves: np.ndarray) -> float:
    """The mean pairwise correlation of `waves` (beat, offset), after linear detrending."""
    if (count := len(waves)) < 2:
        return 0.5  # nothing to compare with: halfway between noise and a wave
    waves = signal.detrend(blurred(waves.T, 1.5), axis=0)
    waves = waves / (np.linalg.norm(waves, axis=0) + TINY)
    return float(((waves.sum(axis=1) ** 2).sum() - (waves**2).sum()) / (count * (count - 1)))


def _quiet(seen: np.ndarray) -> float:
    """From 0 (noisy) to 1 (clean): how visible a P wave would be in a single beat."""
    beats = interpolate_gaps(seen.T)
    mean = average_beat(beats.T, trim=0.5).mean[:, None]
    ripples = (blurred(beats - mean, 2.5) - blurred(beats - mean, 9))[np.abs(OFFSETS) < 100]
    noise = np.median(np.abs(ripples)) / (np.ptp(mean[np.abs(OFFSETS) < 20]) + TINY)
    return float(1 / (1 + (noise / QUIET) ** 2))


def _alone(seen: np.ndarray, onset: int, end: int) -> float:
    """The log ratio of 4 to 12 Hz activity within the wave to that just before it: about 0 in flutter."""
    beats = interpolate_gaps(seen.T)
    ripples = np.abs(blurred(beats, 3) - blurred(beats, 9))
    parts = ripples[onset - MARGIN : end + MARGIN + 1], ripples[max(onset - BEFORE, 0) : onset - MARGIN + 1]
    within, before = (np.median(part.mean(axis=0)) + TINY for part in parts)
    return float(np.log(np.clip(within / before, 0.7, 5)))


def _recurrence(rr: np.ndarray) -> float:
    """The log rate at which a pair of RR intervals recurs: high even with ectopy, low in fibrillation."""
    logs = np.log(rr)
    alike = [np.abs(logs[lag:] - logs[:-lag]) < SAME_RR for lag in range(1, SOON + 1)]
    pairs = np.concatenate([each[1:] & each[:-1] for each in alike])
    return float(np.log((pairs.mean() if len(pairs) else 0.5) + CHANCE_RECURRENCE))


def p_wave_donors(members: list[np.ndarray]) -> list[int]:
    """For each group, the group whose P wave it uses: itself, or the nearest large one if it is too small."""
    largest = max(map(len, members))
    large = [number for number, beats in enumerate(members) if 2 * len(beats) > largest]
    return [
        number
        if len(beats) >= min(ENOUGH, largest)
        else min(large, key=lambda other: np.abs(members[other] - beats[0]).min())
        for number, beats in enumerate(members)
    ]


def absence_prior(
    rhythm: BeatTiming, beats: np.ndarray, qrs: WaveFiducials, usual_qrs: WaveFiducials
) -> np.ndarray:
    """For beats that borrow a P wave from those with `usual_qrs`, the prior chance that each lacks it."""
    early = rhythm.before[beats] < EARLY * ranks.median_filter(rhythm.before, 9, mode="reflect")[beats]
    wide = np.ptp(qrs.marks) > WIDER * np.ptp(usual_qrs.marks)
    return np.where(early | wide, ABSENCE_IN_ODD_BEATS[1], ABSENCE_IN_ODD_BEATS[0])
