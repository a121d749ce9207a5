"""Read the R peaks that a caller gives: indices, times or WFDB annotations."""

from typing import Any

import numpy as np
import xarray as xr

from bayesecg.io.reading import RecordReader
from bayesecg.recording.intake import Recording

BEAT_SYMBOLS = frozenset("NLRBAaJSVrFejnE/fQ?")  # the WFDB annotation codes that mark a heartbeat
IN_SECONDS = {"s": 1.0, "sec": 1.0, "second": 1.0, "seconds": 1.0, "ms": 1e-3}
CLOSEST = 0.1  # s, for an adult; indices that are usually closer than this must be seconds


def checked_peaks(r_peaks: Any, recording: Recording, time_scale: float = 1.0) -> np.ndarray:
    """Convert `r_peaks` to distinct, sorted sample indices, counted from the recording's first sample.

    Plain numbers are taken to be sample indices. Times and annotations refer to the recording's time
    coordinate. Those outside it are dropped, so a whole record's annotations can be used with any part of it.
    """
    closest, steps = CLOSEST * time_scale * recording.fs, len(recording.values)
    seconds = _seconds(r_peaks, recording.fs, closest)
    peaks = np.asarray(r_peaks if seconds is None else seconds)
    if peaks.ndim != 1 or peaks.dtype.kind not in "iuf" or not np.isfinite(peaks).all():
        raise ValueError(
            "r_peaks must be a list of sample indices, a DataArray of seconds, or WFDB annotations"
        )
    if seconds is not None:
        return _samples(peaks, recording)
    if ((peaks < 0) | (peaks > steps - 1)).any():
        raise ValueError(
            f"r_peaks must be sample indices from 0 to {steps - 1}, not {peaks.min()} to {peaks.max()}"
        )
    if _usual_step(peaks) < closest:
        raise ValueError(
            f"r_peaks are less than {closest / recording.fs:.2g} s apart: give sample indices, not seconds, "
            "or give the seconds as a DataArray (for an animal's heart, give heart_rate= too)"
        )
    return np.unique(np.round(peaks).astype(np.int64))


def peak_times(r_peaks: Any, record: RecordReader, time_scale: float = 1.0) -> xr.DataArray:
    """Check `r_peaks` against a whole record, and give them in seconds, so that each block finds its own."""
    time, nothing = record.time(np.arange(len(record))), np.empty((len(record), 0))
    samples = checked_peaks(r_peaks, Recording(nothing, record.fs, (), "", time, nothing), time_scale)
    return xr.DataArray(time[samples], attrs={"units": "s"})


def _seconds(r_peaks: Any, fs: float, closest: float) -> np.ndarray | None:
    """The times that `r_peaks` stands for, or None if it holds indices."""
    if hasattr(r_peaks, "symbol") and hasattr(r_peaks, "sample"):
        is_beat = [symbol in BEAT_SYMBOLS for symbol in r_peaks.symbol or "N" * len(r_peaks.sample)]
        if len(is_beat) and not any(is_beat):
            raise ValueError("the annotations given as r_peaks mark no beats")
        return np.asarray(r_peaks.sample)[np.array(is_beat, bool)] / (r_peaks.fs or fs)
    if not isinstance(r_peaks, xr.DataArray):
        return None
    values, units = r_peaks.values, r_peaks.attrs.get("units")
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s")
    if values.dtype.kind in "iuf" and units in IN_SECONDS:
        return values * IN_SECONDS[units]
    if values.dtype.kind != "f" or units is not None:
        return None
    # With no units, only the spacing tells seconds from indices; or, of a lone beat, a fraction.
    is_time = _usual_step(values) < closest if values.size > 1 else bool(np.any(values % 1))
    return values if is_time else None


def _samples(seconds: np.ndarray, recording: Recording) -> np.ndarray:
    time, half = recording.time, 0.5 / recording.fs
    inside = seconds[(seconds >= time[0] - half) & (seconds <= time[-1] + half)]
    if len(seconds) and not len(inside):
        raise ValueError(
            f"r_peaks run from {seconds.min():g} to {seconds.max():g} s, and none is within the signal, "
            f"whose clock runs from {time[0]:g} to {time[-1]:g} s"
        )
    return np.unique(np.round((inside - time[0]) * recording.fs).astype(np.int64).clip(0, len(time) - 1))


def _usual_step(values: np.ndarray) -> float:
    steps = np.diff(np.unique(values))
    return float(np.median(steps)) if len(steps) else np.inf
