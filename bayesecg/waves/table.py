"""From estimated waves to the result: one row a beat, with intervals, and an SD beside each figure."""

from typing import Any

import numpy as np
import xarray as xr

from bayesecg.waves.error_bars import doubts, error_bar
from bayesecg.waves.marks import MARKS, PARTS, WAVEFORM_OFFSETS, Beats, in_order
from bayesecg.waves.rules import shipped_rules

INTERVALS = {"pr": ("p_onset", "qrs_onset"), "qrs": ("qrs_onset", "qrs_end"), "qt": ("qrs_onset", "t_end")}
CORRECTIONS = {"qtc_bazett": 1 / 2, "qtc_fridericia": 1 / 3}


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
        sd = error_bar(doubts(beats.waves, mark), shipped_rules()[f"{beats.system} {mark}_sd"])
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
