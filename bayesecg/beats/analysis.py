"""Work out a record's beats once: where they are, how probable, and of which type."""

from typing import Any

import numpy as np

from bayesecg.beats.detect import find_r_peaks
from bayesecg.beats.found import FoundBeats
from bayesecg.beats.given import checked_peaks
from bayesecg.beats.linking import typed_beats
from bayesecg.beats.segments import beatless, fluttering
from bayesecg.beats.species import check_plausible, checked_heart_rate, time_scale
from bayesecg.recording.intake import Recording

__all__ = ["FoundBeats", "find_beats"]


def find_beats(recording: Recording, r_peaks: Any = None, heart_rate: Any = None) -> FoundBeats:
    """The beats of a recording from which hum has been removed.

    Args:
        recording: one lead or many, of either polarity.
        r_peaks: the caller's own beats. They are typed and aligned, and none is added or dropped.
        heart_rate: (low, high) in beats a minute, for a heart that is not a human's after birth.
    """
    scale = time_scale(checked_heart_rate(heart_rate))
    values, rate, nowhere = recording.values, recording.fs * scale, np.zeros(len(recording.values), bool)
    check_plausible(values, recording.fs, scale)
    given = None if r_peaks is None else checked_peaks(r_peaks, recording, scale)
    peaks = find_r_peaks(values, rate) if given is None else given
    flutter = fluttering(values, peaks, rate) if given is None else nowhere
    peaks = peaks[~flutter[peaks]]
    no_beats = flutter | beatless(peaks, len(values), rate)
    beats = typed_beats(values, peaks, no_beats, rate)
    return FoundBeats(
        fs=recording.fs,
        position=beats.position,
        kind=beats.kind,
        probability=np.ones(len(beats)),
        doubtful_position=np.zeros(0),
        doubtful_probability=np.zeros(0),
        beatless=no_beats,
        too_noisy=nowhere,
        not_ecg=nowhere,
        time_scale=scale,
        given=given,
    )
