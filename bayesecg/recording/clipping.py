"""Give back the samples of a briefly clipped peak, for tasks that need its timing and not its height."""

import numpy as np

from bayesecg.recording.intake import Recording
from bayesecg.recording.screening import Quality, runs

LONGEST_CLIPPING = 0.25  # s


def with_clipped_peaks(recording: Recording, time_scale: float) -> np.ndarray:
    """A copy of the usable samples (time, lead), in which a briefly clipped peak keeps its measured values.

    A flat top is nearer to the truth than a line across the gap, whose height depends on where samples fall.
    """
    values, longest = recording.values.copy(), LONGEST_CLIPPING * recording.fs * time_scale
    measured = values if recording.measured is None else recording.measured
    for lead, original, flags in zip(values.T, measured.T, recording.quality.T, strict=True):
        for start, stop in runs(flags == Quality.CLIPPED.value):
            if stop - start <= longest:
                lead[start:stop] = original[start:stop]
    return values
