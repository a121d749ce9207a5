"""The record's beats, with the two outputs of the detector that only the rhythm needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesecg.beats.analysis import listed_beats
from bayesecg.beats.detect import Detection, detect
from bayesecg.beats.found import FoundBeats
from bayesecg.beats.given import checked_peaks
from bayesecg.beats.plausibility import check_plausible, checked_time_scale
from bayesecg.beats.signal_quality import quality_masks
from bayesecg.beats.species import checked_heart_rate, time_scale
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
    values, fs, heart_rate = recording.values, recording.fs, checked_heart_rate(heart_rate)
    scale = time_scale(heart_rate)
    check_plausible(values, fs, scale)
    given = None if r_peaks is None else checked_peaks(r_peaks, recording, scale)
    candidates = detect(values, fs * scale)
    if given is None:
        scale = checked_time_scale(candidates, values, fs, heart_rate)
    found = listed_beats(recording, candidates if given is None else Detection.certain(given), scale, given)
    ectopic = np.zeros(len(found))
    if len(at := candidates.sample):
        nearest = np.searchsorted((at[1:] + at[:-1]) / 2, found.position)
        is_near = np.abs(at[nearest] - found.position) < SAME_BEAT * fs * scale
        ectopic = np.nan_to_num(candidates.ectopic[nearest]) * is_near
    return DetectedBeats(values, found, ectopic, quality_masks(candidates, values, fs * scale).flutter)
