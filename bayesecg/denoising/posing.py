"""Pose a recording for `fit`, under each kind of model that `fit_record` takes."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from bayesecg.beats.analysis import find_beats
from bayesecg.beats.detect import find_r_peaks
from bayesecg.hum.remove import without_hum
from bayesecg.inference.fitting.priors import declared
from bayesecg.papers import entry
from bayesecg.papers.custom import hookup_for
from bayesecg.papers.hookup import rhythm
from bayesecg.recording.intake import Recording
from bayesecg.statespace.model import Model, Values

NAMES = (*entry.MODELS, "heart", "warmerdam2017")


@dataclasses.dataclass(frozen=True)
class Posed:
    """All that depends on the record is kept out of the model, so that another record compiles nothing."""

    name: str
    model: Model
    data: xr.Dataset
    guess: dict[str, Any] = dataclasses.field(default_factory=dict)
    priors: dict[str, Any] = dataclasses.field(default_factory=dict)
    constants: dict[str, Any] = dataclasses.field(default_factory=dict)
    adapt: Any = None
    in_signal_units: tuple[str, ...] = ()  # parameters and sites
    attrs: dict[str, Any] = dataclasses.field(default_factory=dict)


def checked_model(model: Any) -> str | Model:
    if not (model is None or isinstance(model, Model) or (isinstance(model, str) and model in NAMES)):
        raise ValueError(f"cannot fit the model {model!r}: fit takes {', '.join(NAMES)}, or a bayesecg.Model")
    return "sameni2007" if model is None else model


def is_own_model(model: str | Model) -> bool:
    return not isinstance(model, str) and not entry.is_phase_model(model)


def pose(
    recording: Recording, model: str | Model, lead: int, r_peaks: np.ndarray | None, fixed: Values
) -> Posed:
    if model == "warmerdam2017":
        from bayesecg.hum import warmerdam

        hum, columns, guess, adapt = warmerdam.fitting_problem(recording)
        return Posed(model, hum, _timed(columns, recording), guess, adapt=adapt)
    recording, _ = without_hum(recording)
    peaks = find_r_peaks(recording.values, recording.fs) if r_peaks is None else r_peaks
    if model == "heart":
        from bayesecg.heart import denoise

        heart, columns, guess = denoise.fitting_problem(recording, find_beats(recording, r_peaks))
        beats = {"beat": rhythm(peaks, len(recording.time), recording.fs)["beat"]} if len(peaks) > 1 else {}
        return Posed(model, heart, _timed(beats | columns, recording), guess)
    named = {"lead": recording.leads[lead]}
    if isinstance(model, Model) and is_own_model(model):
        hookup = hookup_for(model, fixed, len(recording.leads))
        leads = hookup.lead_groups(recording)[0] if hookup.shape else lead
        columns, _ = hookup.data(recording, leads, 1.0, peaks)
        data = _timed(columns, recording)
        return Posed(
            str(model), model, data, in_signal_units=(hookup.site,), attrs={} if hookup.shape else named
        )
    centred, data, guess = entry.fitting_problem(recording, model, lead=lead, r_peaks=peaks)
    data["time"].attrs["units"] = "s"
    priors = declared(centred)
    return Posed(
        str(centred),
        dataclasses.replace(centred, guess=()),
        data,
        priors=priors,
        constants={name: value for name, value in guess.items() if name not in priors},
        in_signal_units=("amplitude", "drift", "noise", "y"),
        attrs=named if data["y"].ndim == 1 else {},
    )


def _timed(columns: Values, recording: Recording) -> xr.Dataset:
    variables = {
        name: (("time", *(f"{name}_axis_{axis}" for axis in range(1, np.ndim(column)))), column)
        for name, column in columns.items()
        if name != "time"
    }
    return xr.Dataset(variables, {"time": ("time", recording.time, {"units": "s"})})
