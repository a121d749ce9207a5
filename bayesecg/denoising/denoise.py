"""Denoise a record: intake, hum removal, and then the chosen model."""

import os
from typing import Any

import xarray as xr

from bayesecg.beats.analysis import find_beats
from bayesecg.beats.found import FoundBeats
from bayesecg.hum.remove import without_hum
from bayesecg.recording.intake import Recording, prepare
from bayesecg.recording.threads import one_blas_thread
from bayesecg.statespace.model import Model

PAPER_MODELS = ("sameni2007", "akhbari2012", "akhbari2012-2", "dipole")
METHODS = ("ekf", "ukf", "eks", "uks")


@one_blas_thread()
def denoise(
    signal: Any,
    *,
    fs: float | None = None,
    model: str | Model | None = None,
    method: str | None = None,
    r_peaks: Any = None,
    params: Any = None,
    adapt: bool = False,
    heart_rate: tuple[float, float] | None = None,
) -> xr.Dataset:
    """Estimate the ECG in a noisy signal, with an error bar on every sample.

    Args:
        signal: an array `(time,)` or `(time, lead)`, a DataArray, or a path. NaN is missing.
        fs: the sampling rate in Hz, unless the signal carries it.
        model: None for the default, or for the model that a fit in `params` was made with; "sameni2007",
            "akhbari2012" (EKF3), "akhbari2012-2" (EKF3-2) or "dipole"; or a declaration.
        method: the filters "ekf" and "ukf", or their smoothers "eks" (the default) and "uks".
        r_peaks: the sample indices of the beats. If None, they are found.
        params: values to use in place of those chosen from the signal: a dict, a fit, or the path of a
            fit. A fit's uncertainty enters `ecg_sd`.
        adapt: for the papers' models: let the noise level follow the innovations (Sameni 2007, 15).

    Returns:
        `ecg` and `ecg_sd`; the `baseline` and `mains` that were taken out; and `quality` flags, all shaped
        as the signal is. `r_peak` gives the beats in seconds. "dipole" adds `vcg` and `vcg_sd`.
    """
    model, params = checked_choice(model, method, params, adapt)
    recording = prepare(signal, fs)
    recording, hum = without_hum(recording)
    result = denoise_recording(
        recording, model, method, find_beats(recording, r_peaks, heart_rate), params, adapt
    )
    return result.assign(mains=recording.dataset({"mains": hum}, {})["mains"])


def denoise_recording(
    recording: Recording, model: Any, method: str | None, beats: FoundBeats, params: Any, adapt: bool
) -> xr.Dataset:
    """Hand a recording with no hum to its model's own procedure, importing only that one."""
    if model is None:
        from bayesecg.heart.denoise import denoise_heart

        return denoise_heart(recording, beats, method=method or "eks", params=params)
    from bayesecg.papers.entry import denoise_phase, is_phase_model

    if is_phase_model(model):
        return denoise_phase(
            recording, model, method=method or "eks", r_peaks=beats.peaks, params=params, adapt=adapt
        )
    if adapt:
        raise ValueError(
            f"adapt is for {', '.join(PAPER_MODELS)}; for your own model, see bayesecg.smooth(adapt=)"
        )
    from bayesecg.papers.custom import denoise_custom

    return denoise_custom(recording, model, method=method, r_peaks=beats.peaks, params=params)


def checked_choice(model: Any, method: str | None, params: Any, adapt: bool) -> tuple[Any, Any]:
    """The model, and the parameters with any file read. Mistakes are refused before any work is done."""
    if isinstance(params, str | os.PathLike):
        from bayesecg.io.store import load

        path, params = params, load(params)
        if not isinstance(params, xr.DataTree):
            raise ValueError(f"{path} holds a result, not a fit: params takes what `bayesecg fit` wrote")
    fitted = params.attrs.get("model") if isinstance(params, xr.DataTree) else None
    if model is None and fitted in PAPER_MODELS:
        model = fitted
    if not (model is None or isinstance(model, Model) or (isinstance(model, str) and model in PAPER_MODELS)):
        raise ValueError(
            f"unknown model {model!r}: denoise takes {', '.join(PAPER_MODELS)}, or a bayesecg.Model"
        )
    is_custom = isinstance(model, Model) and not type(model).__module__.startswith("bayesecg.")
    if method is not None and method not in METHODS and not is_custom:
        raise ValueError(f"unknown method {method!r}: choose from {', '.join(METHODS)}")
    if adapt and model is None:
        raise ValueError(
            f"adapt is for {', '.join(PAPER_MODELS)}: the default model always follows the noise"
        )
    return model, params
