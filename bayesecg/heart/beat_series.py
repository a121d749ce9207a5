"""`beat_series`: each beat's own measurements, as data for a model in which a step is a beat."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesecg.beats.analysis import find_beats
from bayesecg.beats.found import FoundBeats
from bayesecg.beats.segments import pieces
from bayesecg.beatwise.windows import around
from bayesecg.heart import population
from bayesecg.heart.basis import TemplateBasis
from bayesecg.heart.layout import UNTIMED
from bayesecg.heart.leads import unmixed_leads
from bayesecg.heart.st_t_changes import OFFSETS
from bayesecg.heart.wave_changes import CHANGES, WaveChanges, wave_changes
from bayesecg.heart.wave_sizes import Landmarks, st_t_levels, wave_sizes
from bayesecg.hum.remove import without_hum
from bayesecg.provenance import stamp
from bayesecg.recording.clipping import with_clipped_peaks
from bayesecg.recording.intake import Recording, prepare
from bayesecg.recording.threads import one_blas_thread

SIZES = ("p_size", "qrs_size", "t_size", "st_level")  # in the order of `CHANGES`
FEWEST_BEATS = 5  # of the dominant type in a segment, for a template that is not mostly a beat's own noise
BEAT_REACH = 0.2  # s on either side of an R peak
LONGEST_GAP = 0.1  # s without signal in any lead; a longer one could hide a beat
LONGEST_INTERVAL = 1.5  # s; a slower heart's waves are no longer
OUTNUMBERED = 2  # a segment's commonest type is measured if it outnumbers the record's by more than this


class _Segment(NamedTuple):
    changes: WaveChanges
    kind: int  # the `beat_type` that was measured
    rows: np.ndarray  # the segment's beats among the record's
    measured: np.ndarray  # True at those of that type
    weights: np.ndarray  # the segment's weight at each
    units: np.ndarray  # (change,) the factors that give the signal's units, and samples


@one_blas_thread()
def beat_series(
    signal: Any,
    *,
    fs: float | None = None,
    r_peaks: Any = None,
    heart_rate: tuple[float, float] | None = None,
    st_t: bool = False,
) -> xr.Dataset:
    """Measure every beat on its own, as `data` for a model in which a step is a beat.

    Each lead's beats are compared with its dominant template by generalised least squares with a flat prior.
    Nothing is shrunk towards the usual beat, so an alternation or a modulation keeps its size in any noise.

    Args:
        signal: an array `(time,)` or `(time, lead)`, a DataArray, or a path. NaN marks a missing sample.
        fs: the sampling rate in Hz, unless the signal carries it.
        r_peaks: the beats, as sample indices, a DataArray of seconds or WFDB annotations. If None, they are
            detected.
        heart_rate: (low, high) in beats a minute, for an animal.
        st_t: also measure the whole ST-T wave of every beat, whatever its type.

    Returns:
        A Dataset over `beat`, with `r_peak` (in seconds, and also the coordinate `time`), `beat_type`,
        `beat_probability`, `rr` (the interval that ends at the beat) and `time_step` (never NaN).
        `p_size`, `qrs_size` (peak to peak), `t_size` and `st_level` (60 ms after the J point, from the PQ
        level) are over `(beat[, lead])`, in the signal's units. These four and `rr` each have an `_sd`, the
        SD of their noise. A value is NaN where it cannot be measured, as the sizes are in a beat of another
        type. Its SD is then a finite placeholder, so that a model can read it as an input. If asked
        for, `st_t` and `st_t_sd` are over `(beat, offset[, lead])`: the level above the PQ level, every 40 ms
        from 80 to 560 ms after the R peak.

    Raises:
        ValueError: No lead has enough beats of one type to measure.
    """
    recording = without_hum(prepare(signal, fs), only_mains=True)[0]
    beats = find_beats(recording, r_peaks, heart_rate)
    leads = [_measure_lead(values[:, None], beats, st_t) for values in recording.values.T]
    (values, sds), (levels, level_sds) = (np.stack(each, axis=-1) for each in zip(*leads, strict=True))
    if np.isnan(values).all():
        raise ValueError(
            f"beat_series needs {FEWEST_BEATS} whole beats of one type within two minutes, "
            f"and the signal has {np.sum(beats.kind == 0)} of its commonest type"
        )
    variables: dict[str, Any] = beats.variables(recording.time[0])
    times, seconds = variables["r_peak"][1], {"units": "s"}
    rr, rr_sd = _intervals(recording, beats, values[-1], sds[-1])
    variables |= {"rr": ("beat", rr, seconds), "rr_sd": ("beat", rr_sd, seconds)}
    variables["time_step"] = ("beat", np.diff(times, prepend=times[0]), seconds)
    units = {"units": recording.units} if recording.units else {}
    coords = {"time": ("beat", times, seconds), "lead": list(recording.leads)}
    measured = list(zip(SIZES, values, sds, strict=False))
    if st_t:
        measured.append(("st_t", levels, level_sds))
        coords["offset"] = ("offset", OFFSETS * beats.time_scale, seconds)
    for name, value, sd in measured:
        dims = ("beat", "offset", "lead") if name == "st_t" else ("beat", "lead")
        placeholder = np.nan_to_num(np.fmax.reduce(sd, axis=None), nan=1.0)
        variables[name] = (dims, value, units)
        variables[f"{name}_sd"] = (dims, np.where(np.isnan(value), placeholder, sd), units)
    result = xr.Dataset(variables, coords, stamp("beat_series", "gls", None) | recording.clock | units)
    return result if "lead" in recording.dims else result.isel(lead=0)


def _measure_lead(values: np.ndarray, beats: FoundBeats, st_t: bool) -> tuple[np.ndarray, np.ndarray]:
    """Measure one lead, `values` (time, 1).

    Segments overlap, and each beat is taken from the one in which it has the most weight.

    Returns:
        (2, change, beat): the sizes and the delay in samples, and their SDs; and (2, beat, offset): the ST-T
        levels and their SDs, with no offsets unless `st_t`.
    """
    rate, segments = beats.fs * beats.time_scale, []
    for piece in pieces(values, beats.peaks, beats.beatless, rate):
        own, start = beats.within(piece.span), piece.span.start
        scaled = unmixed_leads(piece.values, rate)
        if not (len(piece.peaks) and len(scaled.signals) and own.members()):
            continue
        kinds = beats.kinds_of(own, start)
        # A beat counts if most of it is there, even if its R peak is clipped.
        near = around(np.isfinite(piece.values[:, 0]), own.position.astype(int), round(BEAT_REACH * rate))
        counts = np.array([np.sum(near[members].mean(axis=1) > 0.5) for members in own.members()])
        dominant = int(np.argmax(counts * np.where(kinds == 0, OUTNUMBERED, 1)))
        if counts[dominant] >= FEWEST_BEATS:
            basis = TemplateBasis(rate, min(own.interval / rate, LONGEST_INTERVAL), population.shipped())
            segments.append(
                _Segment(
                    changes=wave_changes(scaled.signals[0], own, dominant, basis, st_t),
                    kind=kinds[dominant],
                    rows=np.searchsorted(beats.position, own.position + start - 0.5),
                    measured=own.kind == dominant,
                    weights=piece.weight[own.position.astype(int)],
                    units=np.r_[[scaled.mixing.item()] * len(SIZES), rate],
                )
            )
    landmarks = {
        kind: Landmarks.of([each.changes for each in segments if each.kind == kind])
        for kind in {each.kind for each in segments}
    }
    result, best = np.full((2, len(beats), len(CHANGES)), np.nan), np.zeros(len(beats))
    levels, best_levels = np.full((2, len(beats), st_t * len(OFFSETS)), np.nan), np.zeros(len(beats))
    for changes, kind, rows, measured, weights, units in segments:
        sizes = units * np.array(wave_sizes(changes, landmarks[kind]))
        _keep_better(result, best, sizes, rows[measured], weights[measured])
        if changes.st_t:
            own_levels = units[0] * st_t_levels(changes.st_t, changes.time, landmarks[kind])
            _keep_better(levels, best_levels, own_levels, rows, weights)
    result[:, beats.not_ecg[beats.peaks]] = levels[:, beats.not_ecg[beats.peaks]] = np.nan
    return result.transpose(0, 2, 1), levels


def _keep_better(
    result: np.ndarray, best: np.ndarray, values: np.ndarray, rows: np.ndarray, weights: np.ndarray
) -> None:
    """Write `values` into `result[:, rows]` where their `weights` exceed the `best` so far, and update it."""
    better = weights > best[rows]
    result[:, rows[better]], best[rows[better]] = values[:, better], weights[better]


def _intervals(
    recording: Recording, beats: FoundBeats, delays: np.ndarray, sds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The RR intervals and their SDs, from the most precise of each beat's `delays` (beat, lead)."""
    best = np.arange(len(beats)), np.nan_to_num(sds, nan=np.inf).argmin(axis=1)
    rate = beats.fs * beats.time_scale
    position, sd = beats.position + np.nan_to_num(delays[best]), np.nan_to_num(sds[best], nan=UNTIMED * rate)
    unseen = np.flatnonzero(
        np.isnan(with_clipped_peaks(recording, beats.time_scale)).all(axis=1) | beats.not_ecg
    )
    is_broken = np.diff(np.searchsorted(unseen, beats.position)) > LONGEST_GAP * rate
    rr = np.r_[np.nan, np.where(is_broken, np.nan, np.diff(position))]
    return rr / beats.fs, np.hypot(sd, np.r_[sd[0], sd[:-1]]) / beats.fs
