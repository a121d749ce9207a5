"""Short excerpts of a result and its input. Only the excerpt is loaded, so both may stay on disk."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import fft

from bayesecg.io.reading import RecordReader
from bayesecg.recording.filters import interpolate_gaps, zero_phase
from bayesecg.recording.long_records import as_reader
from bayesecg.recording.screening import screen

SURVEY_SAMPLES = 500_000
SLOWEST_WAVE, FASTEST_WAVE = 0.5, 25.0  # Hz; the band of P, T and flutter waves


def as_record(signal: Any, result: xr.Dataset) -> RecordReader | None:
    """The input in any form that a task takes, checked against its result."""
    if signal is None or isinstance(signal, RecordReader):
        return signal
    record, _ = as_reader(signal, result.attrs.get("fs"))
    if "lead" in result.coords and set(names := lead_names(result)) <= set(record.leads):
        kept = [record.leads.index(name) for name in names]
        chosen, scales = [record.chosen[lead] for lead in kept], [record.scales[lead] for lead in kept]
        record = dataclasses.replace(record, chosen=chosen, leads=names, scales=scales)
    if "time" in result.dims:
        first = round((float(result["time"][0]) - float(record.time(0))) * record.fs)
        if (
            len(record.leads) != len(lead_names(result))
            or not 0 <= first <= len(record) - result.sizes["time"]
        ):
            raise ValueError("the signal does not match the result: pass the one that the task was given")
    return record


def lead_names(result: xr.Dataset) -> list[str]:
    return [str(name) for name in np.atleast_1d(result["lead"].values)] if "lead" in result.coords else ["0"]


def by_lead(array: xr.DataArray) -> np.ndarray:
    """Values as (time, lead), whatever shape the caller's signal had."""
    return array.load().transpose("time", ...).values.reshape(array.sizes["time"], -1)


def unlike_waves(result: xr.Dataset) -> xr.DataArray:
    """`unlike_probability` (beat, wave) with its `r_peak`, for the beats in which it is over a half."""
    if "unlike_probability" not in result:
        return xr.DataArray(np.zeros((0, 0)), {"r_peak": ("beat", []), "wave": []}, ("beat", "wave"))
    probability = result["unlike_probability"].transpose("beat", "wave").compute()
    probability = probability.assign_coords(r_peak=("beat", result["r_peak"].values))
    return probability[(probability.values > 0.5).any(axis=1)]


@dataclasses.dataclass(frozen=True)
class Excerpt:
    time: np.ndarray
    leads: list[str]
    units: str
    traces: dict[str, np.ndarray]  # (time, lead): the result's variables, and `input` if it is known
    unlike: xr.DataArray  # `unlike_waves`, for the beats in this excerpt

    @property
    def flagged(self) -> np.ndarray:
        """(lead,) the share of samples that have a quality flag."""
        return np.mean(self.traces.get("quality", np.zeros((1, len(self.leads)))) > 0, axis=0)

    def of_leads(self, leads: list[int]) -> "Excerpt":
        traces = {name: trace[:, leads] for name, trace in self.traces.items()}
        return dataclasses.replace(self, leads=[self.leads[lead] for lead in leads], traces=traces)

    def levelled_input(self, lead: int) -> tuple[np.ndarray, str]:
        """The input less what cannot make or hide a wave, and a label that says what that was.

        The estimated baseline and hum may hold part of a wave, or a false one. So only the baseline's part
        below the waves' frequencies is subtracted, and the hum's part above them.
        """
        fs = (len(self.time) - 1) / np.ptp(self.time)
        baseline, hum = (
            interpolate_gaps(self.traces[name][:, lead]) if name in self.traces else np.zeros(len(self.time))
            for name in ("baseline", "mains")
        )
        is_fast = np.arange(len(hum)) * fs / (2 * len(hum)) > FASTEST_WAVE
        removed = zero_phase(baseline, fs, high=SLOWEST_WAVE) + fft.idct(fft.dct(hum) * is_fast)
        words = {"baseline": f"wander below {SLOWEST_WAVE:g} Hz", "mains": "hum"}
        parts = [text for name, text in words.items() if np.nan_to_num(self.traces.get(name, 0)).any()]
        return self.traces["input"][
            :, lead
        ] - removed, f"input less {' and '.join(parts)}" if parts else "input"

    def label(self, lead: int) -> str:
        name = "ECG" if self.leads == ["0"] else self.leads[lead].replace("$", r"\$")[:24]
        return f"{name} ({self.units.replace('uV', 'µV')})" if self.units else name


@dataclasses.dataclass(frozen=True)
class ResultView:
    """A result, with its input if there is one."""

    result: xr.Dataset
    record: RecordReader | None

    @cached_property
    def unlike(self) -> xr.DataArray:
        return unlike_waves(self.result)

    @property
    def span(self) -> tuple[float, float]:
        if "time" in self.result.dims:
            return float(self.result["time"][0]), float(self.result["time"][-1])
        if self.record is not None:
            return float(self.record.time(0)), float(self.record.time(len(self.record) - 1))
        peaks = np.ravel(self.result.get("r_peak", []))
        return (float(peaks.min()) - 1, float(peaks.max()) + 1) if len(peaks) else (0.0, 1.0)

    def cut(self, start: float, seconds: float) -> Excerpt:
        begins, ends = self.span
        if not (seconds > 0 and begins - seconds < start < ends):
            raise ValueError(
                f"there is nothing to draw from {start:g} s: the result spans {begins:g} to {ends:g} s"
            )
        traces, time, leads = {}, np.array([start, start + seconds]), lead_names(self.result)
        if "time" in self.result.dims:
            rate = (self.result.sizes["time"] - 1) / (ends - begins)
            first, last = (max(round((moment - begins) * rate), 0) for moment in (start, start + seconds))
            part = self.result.isel(time=slice(first, max(last, first + 2)))
            time = part["time"].values
            traces = {str(name): by_lead(array) for name, array in part.items() if "time" in array.dims}
        if (record := self.record) is not None:
            first = max(round((time[0] - float(record.time(0))) * record.fs), 0)
            signal = record.read(first, first + (len(time) if traces else max(round(seconds * record.fs), 2)))
            time, leads, traces["input"] = signal["time"].values, record.leads, signal.values
            traces.setdefault("quality", _screened(signal))
        units = self.result.attrs.get("units") or (record.units if record is not None else "")
        peaks = self.unlike["r_peak"].values
        return Excerpt(time, leads, units, traces, self.unlike[(peaks >= time[0]) & (peaks <= time[-1])])

    def first_usable_time(self, seconds: float) -> float:
        """The start of the first window of `seconds` in which under 20% of the time all leads are flagged."""
        begins, ends = self.span
        starts = np.arange(begins, max(min(ends - seconds, begins + 300), begins) + 1e-6, seconds / 2)
        for start in starts:
            if np.mean(self.cut(start, seconds).traces.get("quality", np.zeros((1, 1))).all(axis=1)) < 0.2:
                return float(start)
        return begins

    def qualities(self) -> Iterator[np.ndarray]:
        """The quality flags (time, lead) of the whole record, a block at a time."""
        if "quality" in self.result:
            for first in range(0, self.result.sizes["time"], SURVEY_SAMPLES):
                yield by_lead(self.result["quality"].isel(time=slice(first, first + SURVEY_SAMPLES)))
        elif self.record is not None:
            for first in range(0, len(self.record), SURVEY_SAMPLES):
                yield _screened(self.record.read(first, first + SURVEY_SAMPLES))


def _screened(signal: xr.DataArray) -> np.ndarray:
    return np.stack([screen(lead, signal.attrs["fs"]) for lead in signal.values.T], axis=1)
