"""Joint posterior draws of what each beat is, from which every summary of the rhythm is computed."""

from dataclasses import dataclass

import numpy as np

LABELS = ("N", "S", "V")
NORMAL, SUPRAVENTRICULAR, VENTRICULAR = range(len(LABELS))
NOT_A_BEAT = -1


@dataclass(frozen=True)
class RhythmDraws:
    """Draws over the candidate beats of one record, in order of time.

    Attributes:
        times: (beat,) the R peaks, in seconds.
        time_sd: (beat,) the SD of each time's own error, in seconds.
        labels: (draw, beat) an index into `LABELS`, or `NOT_A_BEAT` for a false detection.
        fibrillating: (draw, beat) whether the beat is in atrial fibrillation.
        interrupted: (draw, beat) whether a gap or a missed beat lies between the previous beat and this one,
            so that the time between them is no RR interval. It is True at the first beat.
    """

    times: np.ndarray
    time_sd: np.ndarray
    labels: np.ndarray
    fibrillating: np.ndarray
    interrupted: np.ndarray
