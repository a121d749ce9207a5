"""From estimated waves to the result: one row a beat, with intervals, and an SD beside each figure."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayesecg.tasks.delineation.marks import MARKS, PARTS, in_order
from bayesecg.tasks.delineation.rules import error_bar, shipped_rules

WAVEFORM_OFFSETS = {"p": np.arange(-25, 26) * 0.004, "t": np.arange(-30, 31) * 0.008, "qrs": np.zeros(0)}
"""Where waveforms are reported, in seconds from their peaks."""
INTERVALS = {"pr": ("p_onset", "qrs_onset"), "qrs": ("qrs_onset", "qrs_end"), "qt": ("qrs_onset", "t_end")}
CORRECTIONS = {"qtc_bazett": 1 / 2, "qtc_fridericia": 1 / 3}


@dataclass
class Wave:
    """One wave in every beat. Times are seconds from the first sample, NaN where the wave is cut off."""

    marks: np.ndarray  # (beat, part)
    doubts: np.ndarray  # (beat, part, 2), as `error_bar` takes them
    present: np.ndarray  # (beat,)
    amplitude: np.ndarray  # (beat, lead)
    amplitude_sd: np.ndarray
    waveform: np.ndarray  # (beat, offset, lead)
    waveform_sd: np.ndarray

    @classmethod
    def blank(cls, name: str, beats: int, leads: int) -> "Wave":
        heights, waveforms = (beats, leads), (beats, len(WAVEFORM_OFFSETS[name]), leads)
        shapes = (beats, 3), (beats, 3, 2), (beats,), heights, heights, waveforms, waveforms
        return cls(*(np.zeros(shape) for shape in shapes))

    def rows(self, which: slice) -> "Wave":
        return Wave(*(column[which] for column in vars(self).values()))


@dataclass(frozen=True)
class Beats:
    """What a delineator finds. `rr` is the interval before each beat, NaN if it is not known."""

    system: str  # "waves" or "lin2012", whose error bars are calibrated apart
    r_peaks: np.ndarray
    rr: np.ndarray
    waves: dict[str, Wave]
    types: np.ndarray | None = None

    def rows(self, which: slice) -> "Beats":
        waves = {name: wave.rows(which) for name, wave in self.waves.items()}
        return Beats(
            self.system,
            self.r_peaks[which],
            self.rr[which],
            waves,
            None if self.types is None else self.types[which],
        )


def intervals_before(r_peaks: np.ndarray, missing: np.ndarray, fs: float) -> np.ndarray:
    """RR in seconds from sample indices; NaN for the first beat, and across a gap that could hide a beat."""
    holes = np.diff(np.cumsum(missing)[r_peaks])
    return np.append(np.nan, np.where(holes > 0.1 * fs, np.nan, np.diff(r_peaks) / fs))[: len(r_peaks)]


def tabulate(
    beats: Beats,
    start: float,
    leads: Any,
    units: str,
    attrs: dict[str, Any],
    span: tuple[float, float] = (-np.inf, np.inf),
) -> xr.Dataset:
    """Label `beats`. `start` is the time of the first sample; `leads` a list of names, or one name.

    P and T waves are kept within `span`, for rows that go between others.
    """
    order = ("p", "qrs", "t")
    reported = [np.where(beats.waves[n].present[:, None] >= 0.5, beats.waves[n].marks, np.nan) for n in order]
    placed = dict(
        zip(order, in_order(reported[0], reported[1], reported[2], beats.r_peaks, span), strict=True)
    )
    times, sds = {"r_peak": beats.r_peaks + start}, {}
    for mark in MARKS:
        name, part = mark.split("_")
        times[mark] = placed[name][:, PARTS.index(part)] + start
        doubts = beats.waves[name].doubts[:, PARTS.index(part)]
        sd = error_bar(f"{beats.system} {mark}", doubts, shipped_rules())
        sds[mark] = np.where(np.isnan(times[mark]), np.nan, sd)
    times["rr"] = beats.rr
    for name, (first, last) in INTERVALS.items():
        times[name], sds[name] = times[last] - times[first], np.hypot(sds[first], sds[last])
    for name, power in CORRECTIONS.items():
        times[name], sds[name] = times["qt"] / beats.rr**power, sds["qt"] / beats.rr**power

    variables: dict[str, Any] = {}
    for name, column in times.items():
        variables[name] = "beat", column, {"units": "s"}
        if name in sds:
            variables[f"{name}_sd"] = "beat", sds[name], {"units": "s"}
    variables |= {f"{name}_present": ("beat", beats.waves[name].present) for name in "pt"}
    if beats.types is not None:
        variables["beat_type"] = "beat", beats.types
    voltage = {"units": units} if units else {}
    for name in order:
        wave, found = beats.waves[name], np.where(np.isnan(placed[name][:, :1]), np.nan, 1.0)
        for suffix, amplitude in (("", wave.amplitude), ("_sd", wave.amplitude_sd)):
            variables[f"{name}_amplitude{suffix}"] = ("beat", "lead"), amplitude * found, voltage
        for suffix, waveform in (("", wave.waveform), ("_sd", wave.waveform_sd)) if name != "qrs" else ():
            dims = "beat", f"{name}_offset", "lead"
            variables[f"{name}_wave{suffix}"] = dims, waveform * found[..., None], voltage
    coords: dict[str, Any] = {
        f"{n}_offset": (f"{n}_offset", WAVEFORM_OFFSETS[n], {"units": "s"}) for n in "pt"
    }
    coords |= {"beat": np.arange(len(beats.r_peaks)), "lead": np.atleast_1d(leads)}
    result = xr.Dataset(variables, coords, attrs | voltage)
    return result.isel(lead=0) if isinstance(leads, str) else result


def no_beats(leads: int, typed: bool) -> Beats:
    waves = {name: Wave.blank(name, 0, leads) for name in WAVEFORM_OFFSETS}
    return Beats("waves", np.zeros(0), np.zeros(0), waves, np.zeros(0, int) if typed else None)
