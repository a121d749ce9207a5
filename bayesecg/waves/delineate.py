"""Mark the P wave, the QRS complex and the T wave of every beat."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from bayesecg.beats.detect import find_r_peaks
from bayesecg.beats.given import checked_peaks
from bayesecg.hum.remove import without_hum
from bayesecg.models.lin import Lin2012
from bayesecg.recording.intake import prepare
from bayesecg.recording.threads import one_blas_thread
from bayesecg.waves.default import delineate_default
from bayesecg.waves.grid import believed
from bayesecg.waves.lin import LinFilter
from bayesecg.waves.marks import no_beats
from bayesecg.waves.options import checked
from bayesecg.waves.rules import shipped_rules
from bayesecg.waves.table import tabulate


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
) -> xr.Dataset:
    """Find the onset, peak and end of each wave, with an error bar on every mark.

    Args:
        signal: an array `(time,)` or `(time, lead)`, a DataArray, or a path. Several leads give one set of
            marks; "lin2012" uses only the first of the most complete leads.
        fs: the sampling rate in Hz, unless the signal carries it.
        model: None for the default; "lin2012" or a `Lin2012` for the paper's system.
        method: "auto" or "mpf", the marginalized particle filter.
        r_peaks: sample indices of the beats, if they are known.
        params: some of the model's parameters, by name.
        particles: 48 for the default and 200 for "lin2012", unless given.
        seed: for the particles.

    Returns:
        One row a `beat`. In seconds: `r_peak` and `rr`; and, each with its `_sd`, `p_onset`, `p_peak`,
        `p_end`, `qrs_onset`, `qrs_end`, `t_onset`, `t_peak`, `t_end`, `pr`, `qrs`, `qt`, `qtc_bazett` and
        `qtc_fridericia`. In the signal's units, each with its `_sd`: `p_amplitude`, `qrs_amplitude`,
        `t_amplitude`, and the waveforms `p_wave` and `t_wave` about their peaks. `p_present` and
        `t_present` are probabilities. A wave is NaN if its probability is under a half, or if a gap or the
        record's edge cuts it off.
    """
    options = checked(model, method, params, particles, seed)
    recording = without_hum(prepare(signal, fs))[0]
    values, fs = believed(recording), recording.fs
    peaks = find_r_peaks(values, fs) if r_peaks is None else checked_peaks(r_peaks, recording)
    leads = list(recording.leads) if "lead" in recording.dims else recording.leads[0]
    if isinstance(options.model, Lin2012):
        lead = int(np.isfinite(values).sum(axis=0).argmax())
        values, leads = values[:, [lead]], recording.leads[lead]
    if not len(peaks):
        warnings.warn("no heartbeats were found, so there is nothing to delineate", stacklevel=2)
        beats = no_beats(values.shape[1], typed=not isinstance(options.model, Lin2012))
    elif isinstance(options.model, Lin2012):
        filters = LinFilter(options.model, shipped_rules(), options.params, **options.engine)
        beats = filters.advance(values[:, 0], fs, peaks)
    else:
        beats = delineate_default(values, fs, peaks, shipped_rules(), options.params, **options.engine)
    return tabulate(beats, float(recording.time[0]), leads, recording.units, options.attrs(fs))
