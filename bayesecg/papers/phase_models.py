"""Entry points of `sameni2007`, `akhbari2012` and `dipole`, for `denoise` and `fit_record`.

These models represent a beat as Gaussian kernels over the cardiac phase. Denoising has three steps:

1. The R peaks give the observed phase and angular velocity at each sample.
2. `parameter_selection` removes the baseline and estimates the parameters from the mean beat.
3. `filtering` runs the extended or unscented Kalman filter or smoother.
"""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from bayesecg.beats.found import FoundBeats
from bayesecg.beats.phase import beat_phase, beat_runs
from bayesecg.heart.denoise import with_draws
from bayesecg.inference.parameters import parameter_draws
from bayesecg.models.akhbari import Akhbari2012
from bayesecg.models.dipole import Dipole
from bayesecg.models.kernel_model import KernelModel
from bayesecg.models.sameni import Sameni2007
from bayesecg.papers.filtering import PhaseModelRunner
from bayesecg.papers.multichannel import denoise_dipole, select_dipole
from bayesecg.papers.parameter_selection import CardiacCycles, Params, select_parameters
from bayesecg.papers.single_lead import denoise_leads, is_by_lead
from bayesecg.provenance import stamp
from bayesecg.recording.intake import Quality, Recording

MODELS = {
    str(model): model
    for model in (Sameni2007(), Akhbari2012(), Akhbari2012(observe_velocity=False), Dipole())
}
_FARTHEST_MOVE = 0.25  # of the shortest RR interval, so that aligned R peaks keep their order


def is_phase_model(model: Any) -> bool:
    """Whether `model` is a built-in phase model. A subclass is not: it may redefine the parameters."""
    return model in MODELS if isinstance(model, str) else type(model) in (Sameni2007, Akhbari2012, Dipole)


def denoise_phase(
    recording: Recording,
    beats: FoundBeats,
    model: Any,
    *,
    method: str,
    params: Any,
    adapt: bool,
    draws: int,
    seed: int,
) -> xr.Dataset:
    cycles = CardiacCycles.of(beats.peaks, len(recording.values), recording.fs, beats.time_scale)
    run = PhaseModelRunner(_model_for_record(model, recording, params), cycles, method, adapt, draws, seed)
    extras: dict[str, Any] = {}
    if isinstance(run.model, Dipole):
        arrays, used, axes = denoise_dipole(recording, run, params)
        units = {"units": recording.units} if recording.units else {}
        extras |= {name: (("time", "axis"), arrays.pop(name), units) for name in ("vcg", "vcg_sd")} | {
            "axis": axes
        }
    else:
        arrays, used = denoise_leads(recording, run, params)
    quality = recording.quality | np.isnan(cycles.phase)[:, None] * np.uint8(Quality.NO_BEATS)
    attrs = stamp(run.model, method, used, seed) | {"noise_adaptation": int(adapt)}
    paths = arrays["ecg"] + arrays["ecg_sd"] * np.moveaxis(arrays.pop("errors"), -1, 0)
    return with_draws(
        dataclasses.replace(recording, quality=quality).dataset(arrays, attrs).assign(extras), paths
    )


def fitting_problem(
    recording: Recording, beats: FoundBeats, model: Any, lead: int
) -> tuple[KernelModel, CardiacCycles, Params]:
    """Return the model with its priors centred on the selected parameters, the cycles, and those parameters.

    The parameters are those of one `lead`, or of all leads for `dipole`.
    """
    declared = _model_for_record(model, recording, None)
    cycles = CardiacCycles.of(beats.peaks, len(recording.values), recording.fs, beats.time_scale)
    if isinstance(declared, Dipole):
        params = select_dipole(declared, recording, cycles).params
    elif cycles.covers(recording.values[:, lead]):
        params = select_parameters(declared, recording.values[:, lead], cycles)[0]
    else:
        raise ValueError(f"lead {recording.leads[lead]} does not have a whole beat of usable samples")
    return declared.around(params), cycles, params


def aligned_phase(beats: FoundBeats, steps: int) -> dict[str, np.ndarray]:
    """The inputs `phase` and `velocity` of `SameniGivenPhase`, each (time,) and NaN between runs of beats.

    The R peaks are moved to where the beats align, to a fraction of a sample. The caller's own R peaks
    keep their median place in the beat, so that a kernel's centre means the same as under `phase_observed`.
    """
    moves = beats.position - beats.peaks
    moves = moves if beats.given is None else moves - np.median(moves)
    phase, rate = np.full((2, steps), np.nan)
    for span, peaks in beat_runs(beats.peaks, steps, beats.fs):
        reach = _FARTHEST_MOVE * np.diff(peaks).min()
        moved = peaks + np.interp(peaks + span.start, beats.peaks, moves).clip(-reach, reach)
        phase[span], rate[span] = beat_phase(moved, span.stop - span.start)
    return {"phase": phase, "velocity": rate * beats.fs}


def _model_for_record(model: Any, recording: Recording, params: Any) -> KernelModel:
    """The model at this record's sampling rate. `guess` is cleared so that records share compiled code."""
    changes: dict[str, Any] = {"fs": recording.fs, "guess": ()}
    if isinstance(model, str):
        model = MODELS[model]
        if is_by_lead(params, recording.leads):
            params = next(iter(params.values()))
        shape = np.shape(parameter_draws(params, 1)[0].get("amplitude", 0.0))
        changes["kernels"] = shape[-1] if shape else model.kernels
    if isinstance(model, Dipole):
        changes["leads"] = len(recording.leads)
    return dataclasses.replace(model, **changes)
