"""Choose the stretch of a long record to fit: the time that a fit takes grows with its length."""

import dataclasses
from numbers import Real

import numpy as np

from bayesecg.recording.intake import Recording

SECONDS = 30.0


def first_good_stretch(usable: np.ndarray, fs: float, seconds: float = SECONDS) -> slice:
    """The earliest stretch with nearly as many `usable` samples as any."""
    if not (isinstance(seconds, Real) and seconds >= 2):
        raise ValueError(f"seconds must be at least 2, or math.inf for the whole record; not {seconds!r}")
    if len(usable) <= seconds * fs + 1:
        return slice(0, len(usable))
    size, running = round(seconds * fs), np.r_[0, np.cumsum(usable)]
    counts = running[size:] - running[:-size]
    start = int(np.argmax(counts >= 0.99 * counts.max()))
    return slice(start, start + size)


def cut(recording: Recording, span: slice, factor: float = 1.0) -> Recording:
    """A stretch of a recording, multiplied by `factor`."""
    return dataclasses.replace(
        recording,
        values=recording.values[span] * factor,
        time=recording.time[span],
        quality=recording.quality[span],
        measured=None if recording.measured is None else recording.measured[span] * factor,
    )
