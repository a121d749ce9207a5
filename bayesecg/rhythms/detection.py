"""The record's beats, with the two outputs of the detector that only the rhythm needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesecg.beats.analysis import beats_and_candidates
from bayesecg.beats.detect import detect
from bayesecg.beats.found import FoundBeats
from bayesecg.beats.signal_quality import quality_masks
from bayesecg.recording.intake import Recording

SAME_BEAT = 0.15  # s between a listed beat and the detector's candidate for it


@dataclass(frozen=True)
class DetectedBeats:
    """The beats that `find_beats` lists, and the signal in which they were found.

    Attributes:
        values: (time, lead), with NaN where missing.
        found: the beats.
        ectopic: (beat,) the detector's log odds of a ventricular shape; 0 where it saw no beat.
        flutter: (time,) True in ventricular flutter, where no beats are listed.
    """

    values: np.ndarray
    found: FoundBeats
    ectopic: np.ndarray
    flutter: np.ndarray


def detected_beats(recording: Recording, r_peaks: Any = None, heart_rate: Any = None) -> DetectedBeats:
    """As `find_beats`, but the detector runs even if `r_peaks` are given, to judge their shapes."""
    found, candidates = beats_and_candidates(recording, r_peaks, heart_rate)
    values, fs, scale = recording.values, recording.fs, found.time_scale
    if r_peaks is not None:
        candidates = detect(values, fs * scale)
    ectopic = np.zeros(len(found))
    if len(at := candidates.sample):
        nearest = np.searchsorted((at[1:] + at[:-1]) / 2, found.position)
        is_near = np.abs(at[nearest] - found.position) < SAME_BEAT * fs * scale
        ectopic = np.nan_to_num(candidates.ectopic[nearest]) * is_near
    return DetectedBeats(values, found, ectopic, quality_masks(candidates, values, fs * scale).flutter)
