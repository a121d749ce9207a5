"""Measure one segment of up to two minutes: its dominant beat, its marks, and what follows from them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayesecg.beats.found import FoundBeats
from bayesecg.beatwise.windows import windows
from bayesecg.measuring import definitions
from bayesecg.measuring.average import DominantBeat, PeriodicWaveforms, dominant_beat
from bayesecg.measuring.axes import LeadTransforms, axes, lead_transforms
from bayesecg.measuring.blanks import NO_WAVE, blanks_of, waves_of
from bayesecg.measuring.calibration import MeasurementCalibration
from bayesecg.measuring.marks import WAVE_OF, BeatMarks, locate_marks
from bayesecg.measuring.rate import rate_draws
from bayesecg.measuring.selection import dominant_first, underlying_intervals, without_premature
from bayesecg.recording.intake import Recording
from bayesecg.recording.screening import Quality
from bayesecg.waves.fiducials import FIDUCIALS
from bayesecg.waves.grid import repaired_samples
from bayesecg.waves.learned import DelineatorWeights
from bayesecg.waves.means import difference
from bayesecg.waves.table import CORRECTIONS

LEAST_DRAWS = 12  # from which the SDs are estimated
FEWEST_BEATS = 2
BEAT_OFFSETS = np.arange(-250, 401) * 0.002  # s from the R peak, at which the average beat is reported
QRS = np.abs(BEAT_OFFSETS) <= 0.08
BEFORE_R = 0.38  # the share of the reported cycle that comes before the R peak
BEYOND_WAVES = 0.04  # s; the average beat reaches at least this far past its marks


class Measurement(NamedTuple):
    """A `value` of any shape, the SDs of its own and its shared error, and joint draws of the own error."""

    value: np.ndarray
    own_sd: np.ndarray
    shared_sd: np.ndarray
    errors: np.ndarray  # (draw, ...)


@dataclass(frozen=True)
class SegmentMeasurements:
    """What a segment gives, in seconds, degrees and the signal's units.

    Attributes:
        values: the measurements that could be made, by name.
        blanks: the reason for each that could not, by name. The name "" stands for all that are not in
            `values`.
        beats, averaged: the number of beats, and of those in the average beat.
        noise: (lead,) the RMS difference between the averaged beats and their average.
    """

    values: dict[str, Measurement]
    blanks: dict[str, str]
    beats: int = 0
    averaged: int = 0
    noise: np.ndarray | float = np.nan


@dataclass(frozen=True)
class SegmentMeter:
    """Measures segments with these weights, and keeps `draws` joint draws of each measurement.

    The average beat is reported at `BEAT_OFFSETS` times `time_scale`, which is that of the stated species.
    """

    learned: DelineatorWeights
    calibration: MeasurementCalibration
    draws: int
    time_scale: float = 1.0

    def __call__(
        self, recording: Recording, found: FoundBeats, rng: np.random.Generator
    ) -> SegmentMeasurements:
        """Measure a segment with no hum. `found` holds its beats, and no others."""
        count, scale = max(self.draws, LEAST_DRAWS), found.time_scale
        rate, values = recording.fs * scale, repaired_samples(recording, scale)
        values[found.unusable] = np.nan
        is_seen = np.isfinite(values).any(axis=1)
        usable = is_seen[found.peaks.clip(0, len(values) - 1)]
        if np.sum(usable & (found.kind >= 0)) < FEWEST_BEATS:
            return SegmentMeasurements({}, {"": _why_unmeasured(recording, found)}, len(found))
        values[found.beatless] = np.nan
        listed = replace(found, position=found.position[usable], kind=found.kind[usable])
        typed = dominant_first(listed.within(slice(0, len(values))))
        beats = without_premature(typed)
        rows = rate_draws(found, beats, is_seen, count, rng)
        if np.sum(beats.kind == 0) < FEWEST_BEATS:
            reason = f"fewer than {FEWEST_BEATS} beats are alike"
            return SegmentMeasurements(self._summarised(rows, {}), {"": reason}, len(found))

        usable_part = replace(recording, values=values)
        beat = dominant_beat(usable_part, beats, rate, count, rng)
        marks = locate_marks(beat, underlying_intervals(typed), rate, self.learned)
        cycles = _scaled(beat.cycles(), self.calibration.beat_factor)
        lost = _lost_waves(usable_part, beat, marks, rate)
        qrs = cycles.at(BEAT_OFFSETS[QRS, None])[0]
        transforms = lead_transforms(recording.leads, np.where(lost["qrs"] | lost["t"], np.nan, qrs))

        errors = self.calibration.own_errors(marks.errors, marks.spreads, rng)
        times = marks.times + np.insert(errors, 0, 0, axis=0)
        rows |= _derived(cycles, times, transforms, scale)
        rows["average_beat"] = _average_beat(
            cycles, beat.around, times, BEAT_OFFSETS * self.time_scale / scale
        )
        # The reader's part: each mark in turn is moved by its shared SD, one way and the other.
        moves = np.eye(len(FIDUCIALS))[:, None] * self.calibration.shared_sd(marks.spreads)
        estimate = np.broadcast_to(cycles.samples[:1], (2 * len(moves), *cycles.samples.shape[1:]))
        moved = _derived(
            PeriodicWaveforms(estimate, beat.period),
            marks.times + np.vstack([moves, -moves]),
            transforms,
            scale,
        )
        for name, power in CORRECTIONS.items():
            rows[name], moved[name] = rows["qt"] / rows["rr"] ** power, moved["qt"] / rows["rr"][0] ** power
        blanks = blanks_of(rows, marks.present[0] < 0.5, transforms, np.isnan(rows["rr"][0]))
        _blank(rows, blanks, marks, lost)
        return SegmentMeasurements(
            self._summarised(rows, moved),
            blanks | _lost_leads(lost, recording),
            len(found),
            int(np.sum(beat.beats.kind == 0)),
            _noise(beat, cycles, rate),
        )

    def _summarised(
        self, rows: dict[str, np.ndarray], moved: dict[str, np.ndarray]
    ) -> dict[str, Measurement]:
        """From the estimate and its draws, and the estimate under each of the reader's moves."""
        result = {}
        for name, each in rows.items():
            errors, shifts = (
                difference(name, some, each[0]) for some in (each[1:], moved.get(name, each[:1]))
            )
            own, shared = np.sqrt(np.mean(errors**2, axis=0)), np.sqrt(np.sum(shifts**2, axis=0) / 2)
            result[name] = Measurement(each[0].copy(), own, shared, errors[: self.draws].copy())
        return result


def _why_unmeasured(recording: Recording, found: FoundBeats) -> str:
    flags = np.bitwise_or.reduce(found.quality | recording.quality.min(axis=1, keepdims=True), axis=None)
    return f"fewer than {FEWEST_BEATS} usable beats" + (f" ({Quality.names(flags)})" if flags else "")


def _scaled(cycles: PeriodicWaveforms, factor: float) -> PeriodicWaveforms:
    return replace(cycles, samples=cycles.samples[0] + factor * (cycles.samples - cycles.samples[0]))


def _derived(
    cycles: PeriodicWaveforms, times: np.ndarray, transforms: LeadTransforms, scale: float
) -> dict[str, np.ndarray]:
    """Every measurement of each row's waveform and marks `times` (row, column, mark)."""
    marks, own = definitions.by_name(times)
    amplitudes, areas = definitions.amplitudes_and_areas(cycles, marks)
    seconds = {name: scale * each for name, each in definitions.durations(marks, own).items()}
    return seconds | axes(areas, transforms) | amplitudes


def _average_beat(
    cycles: PeriodicWaveforms, around: np.ndarray, times: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """(row, offset, lead) from the isoelectric level, and NaN beyond the beat."""
    level = definitions.isoelectric_level(cycles, definitions.by_name(times)[0])
    first = min(-BEFORE_R * around[0], times[0, 0, 0] - BEYOND_WAVES)
    last = max((1 - BEFORE_R) * around[1], times[0, 0, -1] + BEYOND_WAVES)
    within = np.where((offsets >= first) & (offsets <= last), 1.0, np.nan)
    return (cycles.at(offsets[:, None]) - level) * within[:, None]


def _lost_waves(
    recording: Recording, beat: DominantBeat, marks: BeatMarks, rate: float
) -> dict[str, np.ndarray]:
    """For each wave, (lead,) whether too few beats show it whole. There the template is only its prior."""
    unknown = np.isnan(recording.values) | (recording.quality & Quality.CLIPPED.value > 0)
    total, peaks = (
        np.insert(np.cumsum(unknown, axis=0), 0, 0, axis=0),
        beat.beats.position[beat.beats.kind == 0],
    )
    lost, named = {}, dict(zip(FIDUCIALS, marks.times[0], strict=True))
    for wave, limits in definitions.LIMITS.items():
        first, last = (
            np.rint(peaks + named[mark] * rate).astype(int).clip(0, len(unknown)) for mark in limits
        )
        whole, clipped = total[last] == total[first], (recording.quality & Quality.CLIPPED.value).any(axis=0)
        # Clipping takes the largest beats, so the rest are no fair sample unless they are most.
        lost[wave] = whole.sum(axis=0) < np.where(clipped, len(peaks) / 2, 1)
    return lost


def _blank(
    rows: dict[str, np.ndarray], blanks: dict[str, str], marks: BeatMarks, lost: dict[str, np.ndarray]
) -> None:
    """Set to NaN what `blanks` names, and what a lead cannot tell."""
    for name, each in rows.items():
        if name in blanks:
            each[:] = np.nan
        elif each.ndim == 2:
            for wave in waves_of(name):
                is_faint = marks.present[1:, np.argmax(wave == WAVE_OF)] < 0.5
                each[:, lost[wave] | (is_faint & name.startswith("lead_"))] = np.nan


def _lost_leads(lost: dict[str, np.ndarray], recording: Recording) -> dict[str, str]:
    return {
        f"lead {recording.leads[lead]}": Quality.names(recording.quality[:, lead]) or NO_WAVE
        for lead in np.flatnonzero(np.any(list(lost.values()), axis=0))
    }


def _noise(beat: DominantBeat, cycles: PeriodicWaveforms, rate: float) -> np.ndarray:
    times = np.linspace(-BEFORE_R, 1 - BEFORE_R, definitions.POINTS) * min(*beat.around, 1.0)
    seen = windows(beat.cleaned, beat.beats.position[beat.beats.kind == 0, None] + times * rate)
    residual = np.ma.masked_invalid(seen - cycles.at(times[:, None])[0])
    return np.ma.filled(np.sqrt(residual.var(axis=1).mean(axis=0)), np.nan)
