"""The default denoiser: select a declaration for each stretch of a record, and run the engine on it.

Long records are cut into overlapping segments, each with its own beat types, templates and noise, so
shapes that drift are followed. Stretches with no beats are modelled again without any.
"""

import dataclasses
import itertools
import math
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesecg.inference.intake import parameter_draws
from bayesecg.inference.run import estimate
from bayesecg.models.heart import recorded_heart
from bayesecg.provenance import stamp
from bayesecg.signals.beats import find_r_peaks
from bayesecg.signals.filters import bridged
from bayesecg.signals.screening import runs
from bayesecg.statespace.model import Model
from bayesecg.tasks.heart.beat_types import Beats, sort_beats
from bayesecg.tasks.heart.leads import Components, separate
from bayesecg.tasks.heart.selection import Selection, Shared, select, select_without_beats
from bayesecg.tasks.heart.spectra import Fourier, around
from bayesecg.tasks.recording import Quality, Recording

SEGMENT, MARGIN, FADE = 120.0, 3.0, 2.0  # s
PAUSE = 3.0  # s; a longer time between beats has no beats
LAGS = {"ekf": 0, "ukf": 0, "eks": None, "uks": None}


class Estimate(NamedTuple):
    """A stretch's result: ecg, its variance and the baseline as (3, time, lead), NaN for a dead lead."""

    values: np.ndarray
    beats: Beats
    params: dict[str, float]


def denoise_heart(
    recording: Recording, *, method: str = "eks", r_peaks: Any = None, params: Any = None
) -> xr.Dataset:
    """`ecg`, `ecg_sd` and `baseline` over time, and `r_peak` and `beat_type` over beat."""
    if method not in LAGS:
        raise ValueError(f"method must be one of {', '.join(LAGS)}, not {method!r}")
    fs, length = recording.fs, len(recording.values)
    peaks = find_r_peaks(recording.values, fs) if r_peaks is None else np.unique(r_peaks).astype(int)
    engine = Engine(fs, LAGS[method], parameter_draws(params))
    beatless = _beatless(peaks, length, fs)
    guard = round(0.25 * fs)  # both models see this much of a stretch's edge, and are faded across it
    with_beats = recording.values.copy()
    for start, stop in runs(beatless):
        with_beats[start + guard * (start > 0) : stop - guard * (stop < length)] = np.nan

    def work(job: tuple[slice, np.ndarray, bool]) -> Estimate:
        span, _, has_beats = job
        inside = peaks[(peaks >= span.start) & (peaks < span.stop)] - span.start
        if has_beats:
            return engine.run(with_beats[span], inside, complete=r_peaks is not None)
        return engine.run(recording.values[span], inside[:0], complete=True)

    share = np.ones(length)  # of the model with beats
    for start, stop in runs(beatless):
        share[start:stop] = 1 - _ramps(stop - start, guard * (start > 0), guard * (stop < length))
    jobs = [(span, weight * share[span], True) for span, weight in _segments(0, length, fs)]
    for start, stop in runs(beatless):
        jobs += [(span, weight * (1 - share[span]), False) for span, weight in _segments(start, stop, fs)]
    jobs = [job for job in jobs if job[1].any()]

    total = np.zeros((3, *recording.values.shape))
    positions, kinds, chosen = [np.zeros(0)], [np.zeros(0, int)], []
    with ThreadPoolExecutor(min(len(jobs), os.cpu_count() or 1)) as pool:
        for (span, weight, _), result in zip(jobs, pool.map(work, jobs), strict=True):
            total[:, span] += np.where(weight[:, None] > 0, weight[:, None] * result.values, 0)
            at = result.beats.position + span.start
            last = max((part[-1] for part in positions if len(part)), default=-np.inf)
            new = (weight[result.beats.position.astype(int)] > 0.25) & (at > last + 0.15 * fs)
            positions.append(at[new])
            kinds.append(result.beats.kind[new])
            chosen.append(result.params)

    position, kind = np.concatenate(positions), np.concatenate(kinds)
    if r_peaks is not None:
        nearest = (
            np.interp(peaks, position, np.arange(len(position))).round().astype(int)
            if len(position)
            else None
        )
        position, kind = peaks, np.full(len(peaks), -1) if nearest is None else kind[nearest]
    flags = np.uint8(Quality.NO_BEATS) * beatless[:, None].astype(np.uint8)
    flagged = dataclasses.replace(recording, quality=recording.quality | flags)
    typical = {name: float(np.median([p[name] for p in chosen if p])) for name in max(chosen, key=len)}
    result = flagged.dataset(
        {"ecg": total[0], "ecg_sd": np.sqrt(total[1]), "baseline": total[2]}, stamp("heart", method, typical)
    )
    return result.assign(
        r_peak=("beat", recording.time[0] + position / fs, {"units": "s"}), beat_type=("beat", kind)
    )


def fitting_problem(
    recording: Recording, r_peaks: Any = None
) -> tuple[Model, dict[str, np.ndarray], dict[str, float]]:
    """The declaration, its data and the selected parameters for a record's clearest signal.

    The site `y` and every scale are in units of the beats' RMS, so a fit suits other leads and records.
    """
    peaks = (
        find_r_peaks(recording.values, recording.fs) if r_peaks is None else np.unique(r_peaks).astype(int)
    )
    leads = recording.values.T[np.isfinite(recording.values).any(axis=0)]
    fourier = Fourier(len(recording.values), recording.fs)
    components = separate(leads, peaks, fourier)
    beats = _sorted(components, peaks, fourier, r_peaks is not None)
    selection = next(_selections(components, beats, fourier))
    return recorded_heart(recording.fs), selection.data, selection.params


@dataclasses.dataclass(frozen=True)
class Engine:
    """The filter or the smoother, with the caller's parameters in place of the selected ones."""

    fs: float
    lag: int | None
    draws: list[dict[str, np.ndarray]]

    def run(self, values: np.ndarray, peaks: np.ndarray, complete: bool) -> Estimate:
        result = np.full((3, *values.shape), np.nan)
        alive = np.isfinite(values).sum(axis=0) >= min(0.2 * self.fs, len(values))
        if not alive.any():
            return Estimate(result, Beats(np.zeros(0), np.zeros(0, int)), {})
        fourier = Fourier(len(values), self.fs)
        components = separate(values.T[alive], peaks, fourier)
        beats = _sorted(components, peaks, fourier, complete)
        selections = list(_selections(components, beats, fourier))
        parts = np.zeros((3, *components.signals.shape))
        parts[:, components.has_heart] = np.stack(
            [self.infer(selection, fourier) for selection in selections], axis=1
        )
        for index in np.flatnonzero(~components.has_heart):
            transform = fourier.forward(bridged(components.signals[index]))
            parts[2, index] = fourier.back(transform * fourier.below(0.5))
            # A heart too faint to find is about as large as the noise left in an average beat.
            parts[1, index] = fourier.back(
                transform * fourier.below(20.0) * (1 - fourier.below(0.5))
            ).var() / len(beats)
        mixing = components.mixing
        result[..., alive] = [
            (mixing @ parts[0]).T,
            (mixing**2 @ parts[1]).T,
            (mixing @ parts[2]).T + components.offset,
        ]
        return Estimate(
            result,
            beats,
            selections[0].params
            | {name: float(np.mean([d[name] for d in self.draws])) for name in self.draws[0]},
        )

    def infer(self, selection: Selection, fourier: Fourier) -> np.ndarray:
        if unknown := sorted(self.draws[0].keys() - selection.params.keys()):
            raise ValueError(
                f"the default model has no parameter {unknown[0]!r}; it has {', '.join(selection.params)}"
            )
        draws = [selection.params | draw for draw in self.draws]
        # The model is linear, so the extended and the unscented forms are both the exact Kalman filter.
        columns = estimate(recorded_heart(self.fs), selection.data, draws, lag=self.lag, method="kf")
        variance = columns["ecg_sd"] ** 2 + selection.template_variance
        ecg, baseline, size = columns["ecg"], columns["baseline"], selection.size
        if self.lag is None:  # the residual's spectrum falls too gently to keep all wander out of it
            slow = fourier.back(fourier.forward(ecg - selection.data["template"]) * fourier.below(0.35, 8))
            ecg, baseline = ecg - slow, baseline + slow
        return np.stack([size * ecg, size**2 * variance, selection.offset + size * baseline])


def _sorted(components: Components, peaks: np.ndarray, fourier: Fourier, complete: bool) -> Beats:
    clearest = components.signals[components.has_heart][:3]
    return sort_beats(bridged(clearest.T).T, np.isfinite(clearest), peaks, fourier, complete)


def _selections(components: Components, beats: Beats, fourier: Fourier) -> Iterator[Selection]:
    shared = Shared.of(beats, fourier.fs) if len(beats) else None
    for index in np.flatnonzero(components.has_heart):
        signal = components.signals[index]
        yield (
            select(signal, shared, fourier, 0.7 * components.usual_size[index])
            if shared
            else select_without_beats(signal, fourier)
        )


def _beatless(peaks: np.ndarray, length: int, fs: float) -> np.ndarray:
    """The inside of every long interval, from the end of one beat to the start of the next."""
    if not len(peaks):
        return np.ones(length, bool)
    edges = np.r_[-0.7 * fs, peaks, length + 0.45 * fs]
    long = np.diff(edges) > PAUSE * fs + 0.7 * fs * np.isin(np.arange(len(peaks) + 1), (0, len(peaks)))
    return around(edges[:-1][long], -0.7 * fs, np.diff(edges)[long] - 0.45 * fs, length)


def _segments(start: int, stop: int, fs: float) -> Iterator[tuple[slice, np.ndarray]]:
    """Overlapping spans of one length, with weights that add up to one."""
    count = math.ceil((stop - start) / (SEGMENT * fs))
    margin, half = round(MARGIN * fs), round(FADE * fs / 2)
    for left, right in itertools.pairwise(np.linspace(start, stop, count + 1).round().astype(int)):
        opens, closes = left > start, right < stop
        weight = _ramps(right - left + half * opens + half * closes, 2 * half * opens, 2 * half * closes)
        yield (
            slice(left - (half + margin) * opens, right + (half + margin) * closes),
            np.pad(weight, (margin * opens, margin * closes)),
        )


def _ramps(length: int, rise: int, fall: int) -> np.ndarray:
    """Ones, but for a straight rise at the start and a straight fall at the end."""
    index = np.arange(length) + 0.5
    return np.minimum(index / max(rise, 0.5), index[::-1] / max(fall, 0.5)).clip(max=1)
