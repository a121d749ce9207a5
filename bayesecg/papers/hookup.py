"""What a user's model is offered at each sample of an ECG: the clock, the rhythm and the average beat."""

import dataclasses
from typing import Any

import numpy as np

from bayesecg.beats.phase import beat_phase
from bayesecg.inference.intake import bind
from bayesecg.papers.baseline import baseline_wander
from bayesecg.recording.intake import Recording
from bayesecg.statespace.model import Model, Values
from bayesecg.statespace.program import Program
from bayesecg.statespace.sites import DeclarationError

Columns = dict[str, np.ndarray]
BEAT_OPENS = 0.35  # of the RR interval before the R peak: after the last T wave, before the next P
RHYTHM_SITES = ("phase_observed", "velocity_observed")
_LONGEST_BEAT = 1.5  # s on either side of an R peak


def clock(time: np.ndarray, fs: float) -> Columns:
    return {"time": time, "step": np.full(len(time), 1 / fs)}


def rhythm(r_peaks: np.ndarray, steps: int, fs: float) -> Columns:
    """From two R peaks or more. A beat is imagined beyond each end, at the nearest interval."""
    peaks = np.r_[2 * r_peaks[0] - r_peaks[1], r_peaks, 2 * r_peaks[-1] - r_peaks[-2]]
    intervals, samples = np.diff(peaks), np.arange(steps)
    beat = np.searchsorted(peaks[1:] - BEAT_OPENS * intervals, samples, side="right")
    phase, rate = beat_phase(peaks, steps)
    return {
        "phase": phase,
        "velocity": rate * fs,
        "beat": beat - beat[0],
        "new_beat": np.diff(beat, prepend=-1) > 0,
        "since_r": (samples - peaks[beat]) / fs,
        "rr": intervals[np.maximum(beat - 1, 0)] / fs,
        "phase_observed": phase,
        "velocity_observed": rate * fs,
    }


def average_beat(values: np.ndarray, beats: Columns, fs: float) -> np.ndarray:
    """At each sample, the mean of the usual beats at the same time from their R peaks.

    Where few beats reach, as in a pause, it is the level at which the heart rests.
    """
    reach = round(_LONGEST_BEAT * fs)
    offset, known = (
        np.round(beats["since_r"] * fs).astype(int).clip(-reach, reach) + reach,
        np.isfinite(values),
    )
    filled, used = np.nan_to_num(values), known
    for _ in range(3):
        count = np.bincount(offset, used)
        mean, common = (
            np.bincount(offset, filled * used) / count.clip(1),
            count >= count[1:-1].max(initial=0) / 4,
        )
        template = np.where(common, mean, np.median(mean[common]))[offset]
        misfit = np.bincount(beats["beat"], known * (filled - template) ** 2) / np.bincount(
            beats["beat"], known
        ).clip(1)
        used = known & (misfit[beats["beat"]] <= 3 * np.quantile(misfit[beats["beat"][known]], 0.4))
    return template


@dataclasses.dataclass(frozen=True)
class Hookup:
    """How a model meets a recording: the site that observes the signal, and the inputs that it reads."""

    program: Program
    site: str

    @classmethod
    def of(cls, model: Model, params: Values, leads: int) -> "Hookup":
        """The signal's site is the one that is not the rhythm's. It takes one lead, or all as a vector."""
        offered = clock(np.zeros(2), 1.0) | rhythm(np.array([0, 9]), 2, 1.0)
        try:
            program = bind(model, params, offered | {"template": np.zeros(2)})
        except DeclarationError:
            if leads == 1:
                raise
            program = bind(model, params, offered | {"template": np.zeros((2, leads))})
        sites = [name for name in program.observed if name not in RHYTHM_SITES]
        if len(sites) != 1:
            raise ValueError(
                f"{model} must observe the signal at one site, such as 'y', and may observe "
                f"{' and '.join(RHYTHM_SITES)}; not {', '.join(program.observed)}"
            )
        return cls(program, sites[0])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.program.observed[self.site].like.shape

    def lead_groups(self, recording: Recording) -> list[Any]:
        """Indices into the leads: each usable lead alone, or all at once."""
        if self.shape not in ((), (len(recording.leads),)):
            raise ValueError(
                f"the site {self.site!r} has shape {self.shape}, but there are {len(recording.leads)} leads"
            )
        usable = np.flatnonzero(np.isfinite(recording.values).any(axis=0))
        return [slice(None)] if self.shape else usable.tolist()

    def data(
        self, recording: Recording, leads: Any, factor: float, r_peaks: np.ndarray
    ) -> tuple[Columns, np.ndarray]:
        """The model's data for some `leads` times `factor`, and the baseline that they lack."""
        values, fs = factor * recording.values[:, leads], recording.fs
        columns = clock(recording.time, fs) | (rhythm(r_peaks, len(values), fs) if len(r_peaks) > 1 else {})
        needed = {*self.program.inputs, *self.program.observed} - {self.site}
        if "beat" not in columns and (lacking := sorted(needed - columns.keys())):
            raise ValueError(
                f"{self.program.model} reads {lacking[0]!r}, which needs two beats or more, "
                f"and the signal has {len(r_peaks)}: give r_peaks"
            )
        parts = [_baseline_and_template(lead, columns, fs) for lead in values.reshape(len(values), -1).T]
        baseline, template = np.stack(parts, axis=-1).reshape(2, *values.shape)
        return columns | {"template": template, self.site: values - baseline}, baseline


def _baseline_and_template(values: np.ndarray, columns: Columns, fs: float) -> np.ndarray:
    """With no beats, nothing tells wander from signal, and only the median is taken out."""
    if not np.isfinite(values).any():
        return np.zeros((2, len(values)))
    if "beat" not in columns:
        return np.stack([np.full(len(values), np.nanmedian(values)), np.zeros(len(values))])
    wander = baseline_wander(values, fs, columns["phase"], round(np.median(columns["rr"]) * min(fs, 333.0)))
    template = average_beat(values - wander, columns, fs)
    level = np.median(template)
    return np.stack([wander + level, template - level])
