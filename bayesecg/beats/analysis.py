"""Detect, classify and align the beats of a record. Every task gets its beats from `find_beats`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesecg.beats.classification import Beats
from bayesecg.beats.cluster_linking import typed_beats
from bayesecg.beats.detect import Detection, detect
from bayesecg.beats.found import FoundBeats
from bayesecg.beats.given import checked_peaks
from bayesecg.beats.plausibility import check_plausible, checked_time_scale
from bayesecg.beats.segments import beatless
from bayesecg.beats.signal_quality import SURE, quality_masks, warn_of_unusable
from bayesecg.beats.species import checked_heart_rate, time_scale
from bayesecg.recording.clipping import with_clipped_peaks
from bayesecg.recording.intake import Recording

__all__ = ["FoundBeats", "beats_and_candidates", "find_beats", "listed_beats"]


def find_beats(recording: Recording, r_peaks: Any = None, heart_rate: Any = None) -> FoundBeats:
    """Find the beats of a recording, and warn about stretches that cannot be used.

    Args:
        recording: one lead or many, of either polarity, with mains hum already removed.
        r_peaks: the caller's own beats. They are classified and aligned, and each has probability 1.
            None is added or dropped.
        heart_rate: (low, high) in beats a minute, for a heart that is smaller and faster than a human's.

    Returns:
        The beats with their types and probabilities, and masks of the unusable samples.
    """
    return beats_and_candidates(recording, r_peaks, heart_rate)[0]


def beats_and_candidates(recording: Recording, r_peaks: Any, heart_rate: Any) -> tuple[FoundBeats, Detection]:
    """The result of `find_beats`, and the candidates from which it was listed."""
    values, fs, heart_rate = recording.values, recording.fs, checked_heart_rate(heart_rate)
    scale = time_scale(heart_rate)
    check_plausible(values, fs, scale)
    if r_peaks is None:
        given, found = None, detect(values, fs * scale)
        scale = checked_time_scale(found, values, fs, heart_rate)
    else:
        given = checked_peaks(r_peaks, recording, scale)
        found = Detection.certain(given)
    return listed_beats(recording, found, scale, given), found


def listed_beats(
    recording: Recording,
    found: Detection,
    scale: float,
    given: np.ndarray | None = None,
    typed: Callable[[np.ndarray, np.ndarray], Beats] | None = None,
) -> FoundBeats:
    """Turn the detector's candidates into the record's list of beats.

    Args:
        recording: the signal that was searched.
        found: the detector's candidates.
        scale: the heart's time scale (see `species`).
        given: the caller's own R peaks, in samples, if there are any.
        typed: a function of (peaks, ectopic log odds) that classifies beats into known types.
            If it is None, the types are learned from the recording.
    """
    values, fs = recording.values, recording.fs
    masks = quality_masks(found, values, fs * scale)
    warn_of_unusable(masks, recording.time)
    # Where the signal is not an ECG, only beats with a probability of at least SURE are kept.
    real = ~masks.flutter[found.sample] & ((found.probability >= SURE) | ~masks.not_ecg[found.sample])
    listed, rejected = real & found.probable, real & ~found.probable
    peaks = found.sample[listed]
    no_beats = beatless(peaks, len(values), fs * scale, masks.flutter)
    ectopic = found.ectopic[listed]
    if typed:
        beats = typed(peaks, ectopic)
    else:
        beats = typed_beats(with_clipped_peaks(recording, scale), peaks, ectopic, no_beats, fs * scale)
    return FoundBeats(
        fs=fs,
        position=beats.position,
        kind=beats.kind,
        probability=found.probability[listed],
        rejected_position=found.sample[rejected].astype(float),
        rejected_probability=found.probability[rejected],
        beatless=no_beats,
        too_noisy=masks.too_noisy,
        not_ecg=masks.not_ecg,
        time_scale=scale,
        given=given,
    )
