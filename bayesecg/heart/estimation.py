"""One piece of a record, from its leads to their estimates: select, run the engine, and mix back."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayesecg.beats.sorting import Beats
from bayesecg.heart.layout import Layout
from bayesecg.heart.leads import separate
from bayesecg.heart.selection import Selection, select, select_without_beats
from bayesecg.heart.templates import COUPLING
from bayesecg.inference.run import estimate
from bayesecg.models.heart import recorded_heart
from bayesecg.recording.filters import bridged
from bayesecg.recording.spectra import Fourier

SHORTEST = 0.5  # s; a lead with less than this in a piece is not modelled there


class Estimate(NamedTuple):
    """The ECG, its variance and the baseline as (3, time, lead), with NaN for a lead that has no data."""

    values: np.ndarray
    params: dict[str, float]
    templates: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None


class Study:
    """The signals and beats of some leads (time, lead), each of which has data."""

    def __init__(self, leads: np.ndarray, beats: Beats, fs: float) -> None:
        self.fourier = Fourier(len(leads), fs)
        self.components = separate(np.ascontiguousarray(leads.T), beats.position, self.fourier)
        self.beats = beats
        self.layout = Layout(beats, len(leads), fs) if len(beats) else None

    def selections(self) -> Iterator[Selection]:
        """One for each signal with a heart in it, clearest first."""
        layout = self.layout
        for index in np.flatnonzero(self.components.has_heart):
            signal, least = self.components.signals[index], 0.7 * self.components.usual_size[index]
            yield (
                select(signal, layout, self.fourier, least)
                if layout
                else select_without_beats(signal, self.fourier)
            )

    def heartless(self, signal: np.ndarray) -> np.ndarray:
        """A heart too faint to find is about as large as the noise that is left in an average beat."""
        transform, slow = self.fourier.forward(bridged(signal)), self.fourier.below(COUPLING)
        baseline, noise = self.fourier.back(
            transform * np.stack([slow, (1 - slow) * self.fourier.below(20.0)])
        )
        return np.stack(
            [np.zeros(len(signal)), np.full(len(signal), noise.var() / len(self.beats)), baseline]
        )


@dataclasses.dataclass(frozen=True)
class Estimator:
    """The filter (lag 0) or the smoother (None), with each draw of `given` over the selected parameters."""

    fs: float
    lag: int | None
    given: list[dict[str, np.ndarray]]

    def __call__(self, values: np.ndarray, beats: Beats) -> Estimate:
        result = np.full((3, *values.shape), np.nan)
        alive = np.isfinite(values).sum(axis=0) >= SHORTEST * self.fs
        if not alive.any():
            return Estimate(result, {})
        study = Study(values[:, alive], beats, self.fs)
        components = study.components
        selections = list(study.selections())
        inferred = [self._infer(selection, study.fourier) for selection in selections]
        parts = np.empty((3, *components.signals.shape))
        parts[:, components.has_heart] = np.stack([part for part, _ in inferred], axis=1)
        for index in np.flatnonzero(~components.has_heart):
            parts[:, index] = study.heartless(components.signals[index])
        mixing = components.mixing.T
        result[..., alive] = parts.transpose(0, 2, 1) @ np.stack([mixing, mixing**2, mixing])
        result[2][:, alive] += components.offset
        if study.layout is None:
            return Estimate(result, inferred[0][1])
        time = study.layout.bumps.time
        shapes = np.zeros((2, len(beats.members()), len(time), len(mixing)))
        for index, selection in zip(np.flatnonzero(components.has_heart), selections, strict=True):
            shapes[..., index] = selection.shapes
        templates = np.full((*shapes.shape[:3], len(alive)), np.nan)
        templates[..., alive] = shapes[0] @ mixing, shapes[1] @ mixing**2
        return Estimate(result, inferred[0][1], (time, templates[0], templates[1]))

    def _infer(self, selection: Selection, fourier: Fourier) -> tuple[np.ndarray, dict[str, float]]:
        if unknown := sorted(self.given[0].keys() - selection.params.keys()):
            names = ", ".join(selection.params)
            raise ValueError(f"the default model has no parameter {unknown[0]!r}; it has {names}")
        draws = [selection.params | draw for draw in self.given]
        # The model is linear, so its extended and unscented filters are both the exact one.
        columns = estimate(recorded_heart(self.fs), selection.data, draws, lag=self.lag, method="kf")
        ecg, baseline, size = columns["ecg"], columns["baseline"], selection.size
        if self.lag is None:  # the residual's spectrum falls too gently to keep all wander out of it
            slow = fourier.back(fourier.forward(ecg - selection.data["template"]) * fourier.below(0.35, 8))
            ecg, baseline = ecg - slow, baseline + slow
        variance = columns["ecg_sd"] ** 2 + selection.template_variance
        used = {name: sum(float(draw[name]) for draw in draws) / len(draws) for name in selection.params}
        return np.stack([size * ecg, size**2 * variance, selection.offset + size * baseline]), used
