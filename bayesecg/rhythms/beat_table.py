"""Reduce a record to a table with a row for each beat, which is all that the rhythm's model reads.

The table has `r_peak` and `time_sd` in seconds, and `follows_gap`. From a signal, it also has the detector's
outputs and the measurements of `shapes`. A long signal is read a block at a time.
"""

import itertools
import os
import warnings
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayesecg.beats.given import BEAT_SYMBOLS, CLOSEST, IN_SECONDS, peak_times
from bayesecg.beats.species import checked_heart_rate, time_scale
from bayesecg.hum.remove import without_hum
from bayesecg.io import limits
from bayesecg.io.reading import RecordReader
from bayesecg.recording.blocks import block_results, boundaries
from bayesecg.recording.intake import prepare
from bayesecg.recording.long_records import as_reader
from bayesecg.recording.screening import runs
from bayesecg.rhythms.atria import atrial_measurements
from bayesecg.rhythms.detection import DetectedBeats, detected_beats
from bayesecg.rhythms.shapes import compare_shapes, type_mean
from bayesecg.rhythms.timing import Columns

PAUSE = 2.0  # s; a longer RR interval is a pause
LONGEST_PAUSE = 10.0  # s; with no signal to show otherwise, a longer interval is taken for a gap
SHORTEST_GAP = 0.04  # s; fewer missing samples cannot hide a QRS complex
REFRACTORY = 0.2  # s from a beat, within which no other can have been missed
FINEST, COARSEST = 1e-4, 0.021  # s; the steps of a clock that can be recognised


def signal_table(signal: Any, fs: float | None, r_peaks: Any, heart_rate: Any) -> xr.Dataset:
    """The table of a signal of any length. Its attributes `start` and `stop` are the record's, in seconds."""
    scale = time_scale(checked_heart_rate(heart_rate))
    record = as_reader(signal, fs)[0]
    origin = _origin(signal, record)
    r_peaks = None if r_peaks is None else peak_times(r_peaks, record, scale)
    task, edges = partial(_block_table, r_peaks=r_peaks, heart_rate=heart_rate), boundaries(record)
    blocks = [task(record.read())] if len(edges) == 2 else list(block_results(task, record, edges, True))
    for earlier, block in itertools.pairwise(blocks):
        if block.sizes.get("beat") and not earlier.sizes.get("beat"):  # its margin's beats are in no table
            block["follows_gap"][0] = True
    tables = [block for block in blocks if block.sizes.get("beat")] or [
        times_table(np.zeros(0), record.fs, None)
    ]
    start, stop = (float(time) for time in record.time(np.array([0, len(record)])))
    attrs = {"fs": record.fs, "start": start, "stop": stop, "time_scale": scale}
    table = xr.concat(tables, "beat", combine_attrs="override")
    return table.assign_attrs(attrs | ({"origin": origin} if origin else {}))


def times_table(r_peaks: Any, fs: float | None, heart_rate: Any) -> xr.Dataset:
    """The table of beats with no signal. It warns of intervals that it takes for gaps."""
    scale = time_scale(checked_heart_rate(heart_rate))
    times, fs = _in_seconds(r_peaks, None if fs is None else limits.checked_rate(fs))
    intervals = np.diff(times)
    if (intervals <= 0).any():
        row = int(np.argmax(intervals <= 0)) + 1
        raise ValueError(
            f"r_peaks must increase, but row {row} is {times[row]:g} s, after {times[row - 1]:g} s"
        )
    if len(intervals) and not CLOSEST * scale <= np.median(intervals) <= LONGEST_PAUSE:
        raise ValueError(
            f"r_peaks are usually {np.median(intervals):.3g} s apart: give sample indices with fs, or "
            "seconds as a DataArray (for an animal's heart, give heart_rate= too)"
        )
    is_gap = np.diff(times, prepend=-np.inf) > LONGEST_PAUSE
    if len(gaps := np.flatnonzero(is_gap)[1:]):
        warnings.warn(
            f"{len(gaps)} of the intervals last over {LONGEST_PAUSE:g} s, the first from "
            f"{times[gaps[0] - 1]:.0f} s: without the signal they are taken for gaps, and not for pauses",
            stacklevel=4,
        )
    columns = {"r_peak": times, "time_sd": np.full(len(times), _resolution(intervals) / 12**0.5)}
    ends = times[[0, -1]] if len(times) else np.zeros(2)
    attrs = {"start": float(ends[0]), "stop": float(ends[1]), "time_scale": scale} | (
        {"fs": fs} if fs else {}
    )
    return _dataset(columns | {"follows_gap": is_gap}).assign_attrs(attrs)


def log_intervals(times: np.ndarray, follows_gap: np.ndarray, scale: float = 1.0) -> np.ndarray:
    """The log of the interval that ends at each beat, in an adult's seconds; NaN if it spans a gap."""
    intervals = np.diff(times, prepend=np.nan).clip(min=FINEST) / scale
    return np.log(np.where(follows_gap, np.nan, intervals))


def measured_beats(beats: DetectedBeats) -> Columns:
    """The table's columns for one block, with `r_peak` counted from its first sample."""
    found, scale = beats.found, beats.found.time_scale
    if not len(found):
        return {}
    times, peaks = found.variables(0.0)["r_peak"][1], found.peaks

    def seconds_since_last(mask: np.ndarray) -> np.ndarray:
        return np.diff(np.r_[0, np.cumsum(mask)][peaks.clip(0, len(mask))], prepend=0) / found.fs / scale

    intervals = np.diff(times, prepend=-np.inf) / scale
    blind = np.isnan(beats.values).all(axis=1) | found.not_ecg | beats.flutter
    follows_gap = (seconds_since_last(blind) > SHORTEST_GAP) | np.isinf(intervals)
    follows_gap |= (intervals > PAUSE) & (seconds_since_last(found.too_noisy) > intervals / 2)
    columns = compare_shapes(beats, log_intervals(times, follows_gap, scale))
    columns["time_sd"] = scale * columns["time_sd"]
    if found.given is not None:
        columns["time_sd"] = np.hypot(columns["time_sd"], 1 / found.fs / 12**0.5)
    return columns | {
        "r_peak": times,
        "follows_gap": follows_gap,
        "beat_type": found.kind,
        "is_given": np.full(len(found), found.given is not None),
        "detector_probability": found.probability,
        "detector_ectopic": beats.ectopic,
        "type_ectopic": type_mean(np.tanh(beats.ectopic / 4), found.kind),
        "rejected_probability": _rejected_before(beats),
    }


def _rejected_before(beats: DetectedBeats) -> np.ndarray:
    """The largest probability of a rejected candidate in the interval before each beat."""
    found = beats.found
    fences = np.r_[-np.inf, found.position, np.inf]
    following = np.searchsorted(found.position, found.rejected_position)
    room = np.minimum(
        found.rejected_position - fences[following], fences[following + 1] - found.rejected_position
    )
    largest = np.zeros(len(found) + 1)
    np.maximum.at(
        largest, following, found.rejected_probability * (room > REFRACTORY * found.fs * found.time_scale)
    )
    return largest[:-1]


def _block_table(signal: xr.DataArray, r_peaks: Any, heart_rate: Any) -> xr.Dataset:
    recording = without_hum(prepare(signal))[0]
    beats = detected_beats(recording, r_peaks, heart_rate)
    if len(flutter := runs(beats.flutter)):
        warnings.warn(
            f"{beats.flutter.sum() / recording.fs:.3g} s from {recording.time[flutter[0, 0]]:.0f} s look "
            "like ventricular flutter or fibrillation: no beats are counted there",
            stacklevel=2,
        )
    if columns := measured_beats(beats):
        columns |= atrial_measurements(beats, columns["follows_gap"])
    return _dataset(columns | {"r_peak": beats.found.variables(float(recording.time[0]))["r_peak"][1]})


def _dataset(columns: Columns) -> xr.Dataset:
    return xr.Dataset({name: ("beat", column) for name, column in columns.items()})


def _origin(signal: Any, record: RecordReader) -> float:
    """The time from which the signal's annotations count. An excerpt keeps that of its file."""
    if isinstance(signal, str | os.PathLike | RecordReader):
        return record.source.origin
    return float(signal["time"].attrs.get("origin", 0.0)) if "time" in getattr(signal, "coords", ()) else 0.0


def _in_seconds(r_peaks: Any, fs: float | None) -> tuple[np.ndarray, float | None]:
    """The beats' times, and the sampling rate if it is known."""
    if hasattr(r_peaks, "symbol") and hasattr(r_peaks, "sample"):
        is_beat = np.isin(r_peaks.symbol or ["N"] * len(r_peaks.sample), list(BEAT_SYMBOLS))
        if len(is_beat) and not is_beat.any():
            raise ValueError("the annotations given as r_peaks mark no beats")
        r_peaks, fs = np.unique(np.asarray(r_peaks.sample)[is_beat]), r_peaks.fs or fs
    values, is_labelled = np.asarray(r_peaks), isinstance(r_peaks, xr.DataArray)
    if values.dtype.kind == "m":
        values, is_labelled, r_peaks = (
            values / np.timedelta64(1, "s"),
            True,
            xr.DataArray(0, attrs={"units": "s"}),
        )
    if values.ndim != 1 or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise ValueError(
            "r_peaks must be a list of sample indices, a DataArray of seconds, or WFDB annotations"
        )
    values, units = values.astype(float), r_peaks.attrs.get("units") if is_labelled else None
    if units in IN_SECONDS:
        return values * IN_SECONDS[units], fs
    if is_labelled and units is None and (fs is None or (values % 1).any()):
        return values, fs
    if fs is None:
        raise ValueError(
            "r_peaks are taken for sample indices, which need fs: or give seconds as a DataArray"
        )
    return values / fs, fs


def _resolution(intervals: np.ndarray) -> float:
    """The step of the clock to which the beats' times were rounded, or 0 if they show none."""
    steps = np.diff(np.unique(intervals))
    steps = steps[steps > FINEST]
    if len(steps) < 2:
        return 0.0
    multiples = steps / steps.min()
    is_grid = len(steps) < len(intervals) - 2 and np.median(np.abs(multiples - multiples.round())) < 0.01
    return float(steps.min()) if is_grid and steps.min() < COARSEST else 0.0
