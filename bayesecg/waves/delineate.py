"""Find the fiducial points of the P wave, the QRS complex and the T wave of every beat."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesecg.beats.analysis import find_beats
from bayesecg.beats.found import FoundBeats
from bayesecg.beats.species import checked_heart_rate, time_scale
from bayesecg.heart.analysis import Analysis
from bayesecg.hum.remove import without_hum
from bayesecg.models.lin import Lin2012
from bayesecg.recording.intake import Recording, prepare
from bayesecg.recording.threads import one_blas_thread
from bayesecg.waves.context import build_context, reported_peaks
from bayesecg.waves.default import delineate_default
from bayesecg.waves.fiducials import empty_delineation
from bayesecg.waves.grid import repaired_samples
from bayesecg.waves.learned import shipped
from bayesecg.waves.lin import LinFilter
from bayesecg.waves.options import DelineationOptions, checked
from bayesecg.waves.table import Frame, beat_labels, tabulate


@one_blas_thread()
def delineate(
    signal: Any,
    *,
    fs: float | None = None,
    model: Any = None,
    method: str = "auto",
    r_peaks: Any = None,
    params: Any = None,
    particles: int | None = None,
    seed: int = 0,
    heart_rate: tuple[float, float] | None = None,
) -> xr.Dataset:
    """Find the fiducial points (onset, peak and end) of each wave, each with a standard deviation.

    A neural network detects the beats. By default, an ensemble of neural networks then places the fiducial
    points on the mean of each group of similar beats, and a particle smoother adjusts them to each beat. The
    SDs of times are not posterior SDs: they are calibrated so that ±1.96 SD holds about 95% of cardiologists'
    annotations.

    Args:
        signal: an array `(time,)` or `(time, lead)`, a DataArray, or a path. Several leads give one set of
            fiducial points; "lin2012" uses only the first of the most complete leads.
        fs: the sampling rate in Hz, unless the signal carries it.
        model: None for the default; "lin2012" or a `Lin2012` for the method of Lin et al. (2012).
        method: "auto" or "mpf". Both mean the Rao-Blackwellised (marginalised) particle filter.
        r_peaks: the beats, if they are known: sample indices, a DataArray of seconds, or WFDB annotations.
        params: values for some of the model's parameters, by name.
        particles: the number of particles. If None, 48 for the default and 200 for "lin2012".
        seed: the seed of the particle filter's random numbers.
        heart_rate: (low, high) in beats a minute, for an animal. It sets the expected wave durations.

    Returns:
        A Dataset with one row for each `beat`.

        - Times in seconds: `r_peak`, `p_onset`, `p_peak`, `p_end`, `qrs_onset`, `qrs_end`, `t_onset`,
          `t_peak` and `t_end`.
        - Intervals in seconds: `rr`, `pr`, `qrs`, `qt`, `qtc_bazett` and `qtc_fridericia`.
        - For all of those but `r_peak` and `rr`, an `_sd` and its two parts: `_own_sd`, which noise gives
          each beat independently, and `_shared_sd`, the reader's part, which does not average away.
        - In the signal's units, each with an `_sd`: `p_amplitude`, `qrs_amplitude`, `t_amplitude`, and the
          waveforms `p_wave` and `t_wave` around their peaks.
        - `p_present` and `t_present`, the probabilities that the waves exist. A wave's variables are NaN if
          its probability is under 0.5, or if a gap or the record's edge cuts it off.
        - `beat_type`, `beat_probability` and, over `(beat, wave)`, `unlike_probability`, as in `denoise`; and
          the flags `beat_quality`.
        - `unconducted_p_count` and, over `(beat, slot)`, `unconducted_p_peak`: the number and the times of
          the non-conducted P waves since the previous beat.
    """
    options = checked(model, method, params, particles, seed)
    recording = without_hum(prepare(signal, fs))[0]
    return delineate_recording(recording, find_beats(recording, r_peaks, heart_rate), options, heart_rate)


def delineate_recording(
    recording: Recording,
    found: FoundBeats,
    options: DelineationOptions,
    heart_rate: Any,
    heart: Analysis | None = None,
) -> xr.Dataset:
    """Delineate a recording whose hum has been removed. Pass `heart` to reuse the denoiser's analysis."""
    scale = time_scale(checked_heart_rate(heart_rate))
    leads = list(recording.leads) if "lead" in recording.dims else recording.leads[0]
    if isinstance(options.model, Lin2012):
        lead = int(np.isfinite(recording.values).sum(axis=0).argmax())
        leads = recording.leads[lead]
    if not len(found):
        warnings.warn("no heartbeats were found, so there is nothing to delineate", stacklevel=4)
        beats = empty_delineation(options.system, np.size(leads))
    elif isinstance(options.model, Lin2012):
        filters = LinFilter(options.model, shipped(), options.params, **options.engine)
        values = repaired_samples(recording, scale)[:, lead]
        beats = filters.advance(values, recording.fs * scale, reported_peaks(found))
    else:
        beats = delineate_default(
            build_context(recording, found, scale, heart), shipped(), options.params, **options.engine
        )
    start, attrs = float(recording.time[0]), options.attrs(recording.fs) | recording.clock
    beats = replace(beats, labels=beat_labels(found, typed=options.system == "waves"))
    result = tabulate(beats, Frame(start, scale, leads, recording.units, attrs), shipped())
    return result.assign(r_peak=found.variables(start)["r_peak"])  # to the last bit, as `denoise` gives them
