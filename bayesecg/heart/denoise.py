"""The default denoiser: the analysis of a record's heart, as a labelled result."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from bayesecg.beats.found import FoundBeats
from bayesecg.heart.analysis import analyse
from bayesecg.heart.estimation import SHORTEST, Study
from bayesecg.inference.intake import parameter_draws
from bayesecg.models.heart import recorded_heart
from bayesecg.provenance import stamp
from bayesecg.recording.intake import Recording
from bayesecg.statespace.model import Model

LAGS = {"ekf": 0, "ukf": 0, "eks": None, "uks": None}


def denoise_heart(recording: Recording, beats: FoundBeats, *, method: str, params: Any) -> xr.Dataset:
    found = analyse(recording, beats, lag=LAGS[method], params=_checked(parameter_draws(params)))
    variables = {"ecg": found.ecg, "ecg_sd": found.ecg_sd, "baseline": found.baseline}
    flagged = dataclasses.replace(recording, quality=recording.quality | beats.quality)
    result = flagged.dataset(variables, stamp("heart", method, found.parameters))
    return result.assign(beats.variables(recording.time[0]))


def fitting_problem(
    recording: Recording, beats: FoundBeats
) -> tuple[Model, dict[str, np.ndarray], dict[str, float]]:
    rate = recording.fs * beats.time_scale
    alive = np.isfinite(recording.values).sum(axis=0) >= SHORTEST * rate
    study = Study(recording.values[:, alive], beats.within(slice(0, len(recording.time))), rate)
    selection = next(study.selections())
    return recorded_heart(rate), selection.data, selection.params


def _checked(draws: list[dict[str, np.ndarray]]) -> list[dict[str, np.ndarray]]:
    for name, value in (pair for draw in draws for pair in draw.items()):
        suffix = name.rpartition("_")[2]
        low, high = {"memory": (-1, 1), "tilt": (0, 1)}.get(suffix, (np.finfo(float).tiny, 1e6))
        if suffix in ("memory", "tilt", "scale", "frequency", "damping") and (
            value.ndim or not low <= value <= high
        ):
            wanted = f"number from {low} to {high}" if high == 1 else "positive number, of at most 1e6"
            raise ValueError(f"the parameter {name!r} must be one {wanted}")
    return draws
