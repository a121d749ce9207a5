"""The default denoiser: a declaration selected for each piece of a record, run by the Kalman engine."""

import dataclasses
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import xarray as xr

from bayesecg.beats.detect import find_r_peaks
from bayesecg.beats.segments import beatless, fluttering, pieces
from bayesecg.beats.sorting import Beats
from bayesecg.heart.estimation import SHORTEST, Estimator, Study
from bayesecg.inference.intake import parameter_draws
from bayesecg.models.heart import recorded_heart
from bayesecg.provenance import stamp
from bayesecg.recording.filters import bridged
from bayesecg.recording.intake import Quality, Recording
from bayesecg.statespace.model import Model

LAGS = {"ekf": 0, "ukf": 0, "eks": None, "uks": None}
SAME_BEAT = 0.15  # s; two segments that report beats this close mean one


def denoise_heart(
    recording: Recording, *, method: str = "eks", r_peaks: Any = None, params: Any = None
) -> xr.Dataset:
    """`ecg`, `ecg_sd`, `baseline` and `quality` over time, and `r_peak` and `beat_type` over beat."""
    fs, values, peaks = recording.fs, recording.values, _peaks(recording, r_peaks)
    estimator = Estimator(fs, LAGS[method], _checked(parameter_draws(params)), trusted=r_peaks is not None)
    no_beats = fluttering(values, peaks, fs) if r_peaks is None else np.zeros(len(values), bool)
    peaks = peaks[~no_beats[peaks]]
    no_beats |= beatless(peaks, len(values), fs)
    plan = pieces(values, peaks, no_beats, fs)
    total, weights = np.zeros((3, *values.shape)), np.zeros(values.shape)
    found, used = [], []
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        estimates = pool.map(estimator, [piece.values for piece in plan], [piece.peaks for piece in plan])
        for piece, (parts, beats, chosen) in zip(plan, estimates, strict=True):
            alive = np.isfinite(parts[0, 0])
            total[:, piece.span] += piece.weight[:, None] * np.where(alive, parts, 0)
            weights[piece.span] += piece.weight[:, None] * alive
            own = piece.weight[beats.position.astype(int)] > 0.25
            found.append(Beats(beats.position[own] + piece.span.start, beats.kind[own]))
            used += [(len(beats), chosen)] if chosen else []

    ecg, variance, baseline = _completed(total, weights, no_beats[:, None] & np.isnan(values))
    beats = _joined(found, fs) if r_peaks is None else _as_given(_joined(found, fs), peaks)
    quality = recording.quality | np.where(no_beats[:, None], Quality.NO_BEATS, 0).astype(np.uint8)
    # Each piece has its own parameters. The record keeps those of the piece with most beats.
    attrs = stamp("heart", method, max(used, key=lambda pair: pair[0])[1])
    variables = {"ecg": ecg, "ecg_sd": np.sqrt(variance), "baseline": baseline}
    result = dataclasses.replace(recording, quality=quality).dataset(variables, attrs)
    times = recording.time[0] + beats.position / fs
    return result.assign(r_peak=("beat", times, {"units": "s"}), beat_type=("beat", beats.kind))


def fitting_problem(
    recording: Recording, r_peaks: Any = None
) -> tuple[Model, dict[str, np.ndarray], dict[str, float]]:
    """The declaration, its data and the selected parameters, for a record's clearest signal.

    The site `y` and every scale are in units of the beats' RMS, so a fit suits other leads and records.
    """
    peaks = _peaks(recording, r_peaks)
    alive = np.isfinite(recording.values).sum(axis=0) >= SHORTEST * recording.fs
    selection = next(Study(recording.values[:, alive], peaks, recording.fs, r_peaks is not None).selections())
    return recorded_heart(recording.fs), selection.data, selection.params


def _peaks(recording: Recording, r_peaks: Any) -> np.ndarray:
    if np.isfinite(recording.values).sum(axis=0).max() < 2 * SHORTEST * recording.fs:
        raise ValueError(f"no lead has {2 * SHORTEST:g} s of usable signal")
    return find_r_peaks(recording.values, recording.fs) if r_peaks is None else np.unique(r_peaks).astype(int)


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


def _completed(total: np.ndarray, weights: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    """The weighted means. Where nothing is known of a lead, its ECG may be anything that it is elsewhere."""
    parts = total / np.where(weights > 0, weights, np.nan)
    for lead in np.flatnonzero(weights.any(axis=0)):
        ecg, variance, baseline = parts[..., lead]
        empty = weights[:, lead] == 0
        unknown = empty | unseen[:, lead]
        if unknown.any() and not unknown.all():
            variance[unknown] = np.fmax(variance[unknown], np.mean((ecg**2 + variance)[~unknown]))
            ecg[empty], baseline[:] = 0.0, bridged(baseline)
    return parts


def _joined(lists: list[Beats], fs: float) -> Beats:
    """One list from those of consecutive segments, which share the beats at their seams."""
    positions, kinds, last = [], [], -np.inf
    for beats in lists:
        new = beats.position > last + SAME_BEAT * fs
        positions.append(beats.position[new])
        kinds.append(beats.kind[new])
        last = beats.position.max(initial=last)
    return Beats(np.concatenate(positions), np.concatenate(kinds))


def _as_given(beats: Beats, peaks: np.ndarray) -> Beats:
    """The caller's own peaks, each with the type of the nearest beat."""
    if not len(beats):
        return Beats(peaks, np.full(len(peaks), -1))
    return Beats(
        peaks, beats.kind[np.interp(peaks, beats.position, np.arange(len(beats))).round().astype(int)]
    )
