"""`fit_record`: turn an ECG into the data, priors and initial values of a model, and call `fit`."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from bayesecg.beats.given import checked_peaks
from bayesecg.beats.species import checked_heart_rate, time_scale
from bayesecg.denoising.fit_problem import ModelArguments, RecordFitProblem, build_problem
from bayesecg.heart import units
from bayesecg.inference.fitting.api import fit
from bayesecg.inference.fitting.leave_future_out import leave_future_out
from bayesecg.inference.fitting.population import CENTRE, population_priors
from bayesecg.inference.fitting.priors import declared_priors
from bayesecg.inference.parameters import parameters_of
from bayesecg.recording.intake import Recording, prepare
from bayesecg.recording.stretch import SECONDS, cut, first_good_stretch
from bayesecg.statespace.model import Model

_FORECASTS = "leave_future_out"
_OBSERVATION_GROUPS = {"observed_data", "prior_predictive", "posterior_predictive", "imputed_data"}


def fit_record(
    signal: Any,
    *,
    fs: float | None = None,
    model: str | Model | None = None,
    method: str = "nuts",
    r_peaks: Any = None,
    seconds: float = SECONDS,
    seed: int = 0,
    add: Model | None = None,
    heart_rate: tuple[float, float] | None = None,
    **options: Any,
) -> xr.DataTree:
    """Infer the parameters of a model from an ECG, to inspect them or to pass to `denoise(params=...)`.

    The `log_likelihood` of every model of the ECG scores the same samples, so `az.compare` can compare any
    two fits of one stretch. "warmerdam2017" is a model of the hum alone, and cannot be compared with them.

    "sameni2007" is fitted given the phase that the R peaks fix, which makes its likelihood exact. With
    `engine="ekf"` or `"ukf"` the phase is a state, as in the paper's filter.

    Args:
        signal: an array, a DataArray or a path; or a list of them, for a hierarchical fit. A model of one
            lead is fitted to the first usable lead.
        fs: the sampling rate in Hz, unless the signal carries it.
        model: "sameni2007" (the default), "akhbari2012", "akhbari2012-2", "dipole", "heart" (the default of
            `denoise`), "warmerdam2017", or a `Model`.
        method: the inference method, as for `fit`.
        r_peaks: the beats, as for `denoise`; with several records, a list with those of each.
        seconds: the longest duration to fit, taken from the first stretch with few gaps. `math.inf` fits the
            whole record.
        seed: the random seed.
        add: a component (block), or a sum of them, to add to "heart", which is then the default model.
        heart_rate: (low, high) in beats a minute, for an animal.
        **options: passed to `fit`. `groups` may also hold "leave_future_out", to add those scores.

    Returns:
        The DataTree from `fit`. Its attributes also record the `model`, `fs`, the `units`, and the height of
        the beats in those units (`scale`), so that the fit can be applied to another recording.
    """
    choice = ModelArguments.checked(model, add, heart_rate, options.get("engine", "auto"))
    groups = options.pop("groups", ())
    groups = [groups] if isinstance(groups, str) else list(groups)
    several = (
        isinstance(signal, list | tuple) and len(signal) > 0 and not isinstance(signal[0], int | float | list)
    )
    if several and len(signal) > 1 and _FORECASTS in groups:
        raise ValueError(f"{_FORECASTS} takes one record: fit each by itself")
    recordings = [prepare(each, fs) for each in (signal if several else [signal])]
    peaks = r_peaks if several and r_peaks is not None else [r_peaks] * len(recordings)
    if len(peaks) != len(recordings):
        raise ValueError(f"there are {len(recordings)} records, so r_peaks must be a list of as many lists")
    frame = _fit_units(recordings[0], choice, options.get("priors"))
    problem = [
        _record_problem(*each, choice, seconds, frame, options)
        for each in zip(recordings, peaks, strict=True)
    ]
    if (choice.has_heart or not choice.is_own) and len({recording.fs for recording in recordings}) > 1:
        raise ValueError(
            "the records differ in sampling rate, and this model's noise is counted for each sample"
        )
    settings = [_settings(each, options) for each in problem]
    options = {"adapt": problem[0].adapt, "method": method, "seed": seed} | options
    by_record: dict[str, Any] = {name: [each[name] for each in settings] for name in settings[0]}
    wanted = [name for name in groups if name != _FORECASTS]
    result = fit(problem[0].model, [each.data for each in problem], groups=wanted, **options | by_record)
    if _FORECASTS in groups:
        result[_FORECASTS] = xr.DataTree(
            leave_future_out(problem[0].model, problem[0].data, **options | settings[0])
        )
    if choice.is_given_phase and "one_step" not in wanted:
        _name_as_the_paper(result, "by_site" in wanted)
    result.attrs |= frame | {"model": problem[0].name, "fs": recordings[0].fs} | problem[0].attrs
    _label_units(result, problem[0].in_signal_units, frame["units"])
    return result


def _fit_units(recording: Recording, choice: ModelArguments, priors: Any) -> dict[str, Any]:
    """The units that the fit is in, and the size of the first record's beats in them."""
    lead = units.best_lead(recording)
    if isinstance(priors, xr.DataTree) and "scale" in priors.attrs:
        units.warn_of_another_rate(priors, recording)
        unit, factor = (
            priors.attrs["units"],
            units.conversion(priors.attrs, recording, lead, same_heart=False),
        )
    elif choice.is_own:
        unit, factor = "mV", units.to_millivolts(recording, lead)
    elif choice.has_heart:  # in the units that a block would see, so that the two fits can be compared
        unit, factor = "mV", units.conversion(units.IN_MILLIVOLTS, recording, lead, same_heart=False)
    else:
        unit, factor = recording.units, 1.0
    return {"units": unit, "scale": factor * units.beat_size(recording, lead)}


def _record_problem(
    recording: Recording,
    r_peaks: Any,
    choice: ModelArguments,
    seconds: float,
    frame: dict[str, Any],
    options: dict[str, Any],
) -> RecordFitProblem:
    lead = units.best_lead(recording)
    span = first_good_stretch(np.isfinite(recording.values[:, lead]), recording.fs, seconds)
    if r_peaks is not None:
        r_peaks = checked_peaks(r_peaks, recording, time_scale(checked_heart_rate(choice.heart_rate)))
        r_peaks = r_peaks[(r_peaks >= span.start) & (r_peaks < span.stop)] - span.start
    factor, to_millivolts = (
        units.conversion(target, recording, lead, same_heart=False) for target in (frame, units.IN_MILLIVOLTS)
    )
    stretch, fixed = cut(recording, span, factor), parameters_of(options.get("fixed") or {})
    problem = build_problem(stretch, choice, lead, r_peaks, fixed, to_millivolts / factor)
    choices = []
    if "lead" in problem.attrs and len(recording.leads) > 1:
        choices.append(f"lead {problem.attrs['lead']} (--lead chooses another)")
    if len(stretch.time) < len(recording.time):
        choices.append(f"{stretch.time[0]:.0f} to {stretch.time[-1]:.0f} s (seconds= or --stop gives more)")
    if choices:
        warnings.warn(f"fitting only {' and only '.join(choices)}", stacklevel=3)
    return problem


def _settings(problem: RecordFitProblem, options: dict[str, Any]) -> dict[str, Any]:
    """The record's own priors, constants and initial values, overridden by any that the caller gave."""
    priors, init = options.get("priors"), options.get("init")
    fixed = problem.constants | dict(options.get("fixed") or {})
    if isinstance(priors, xr.DataTree):
        with jax.enable_x64(True):
            priors = population_priors(priors, declared_priors(problem.model))
    if not isinstance(priors, dict | None):
        raise ValueError("priors must map names to NumPyro distributions, or be a fit of several records")
    return {
        "priors": {
            name: each for name, each in (problem.priors | (priors or {})).items() if name not in fixed
        },
        "fixed": fixed,
        "init": init if isinstance(init, xr.DataTree) else problem.guess | dict(init or {}),
    }


def _name_as_the_paper(result: xr.DataTree, by_site: bool) -> None:
    """Give a fit of `SameniGivenPhase` the variables of `Sameni2007`, so that it suits either model."""
    phase = result["constant_data"]["phase"].assign_attrs(units="rad")
    for group in result.children.keys() & _OBSERVATION_GROUPS:
        like = result[group]["y"]
        result[group]["phase_observed"] = phase.variable.set_dims(dict(like.sizes)).copy()
    if not by_site:
        result["log_likelihood"] = xr.DataTree(result["log_likelihood"].to_dataset().rename(y="observations"))


def _label_units(result: xr.DataTree, names: Sequence[str], unit: str) -> None:
    result.attrs["signal_parameters"] = " ".join(
        name for name in names if name in result.attrs["parameter_names"].split()
    )
    for group in result.children.keys() - {"log_likelihood"} if unit else ():
        for name, variable in result[group].data_vars.items():
            if str(name).removesuffix(CENTRE).removesuffix("_sd").removesuffix("_innovation") in names:
                variable.attrs["units"] = unit
