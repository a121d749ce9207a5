"""Empirical Bayes for one signal: from its samples and beats to the declaration's inputs and parameters."""

from dataclasses import dataclass

import numpy as np

from bayesecg.beats.matching import rough_density
from bayesecg.heart.envelopes import added_variances
from bayesecg.heart.layout import Changes, Layout
from bayesecg.heart.levels import follow_levels
from bayesecg.heart.metric import Metric
from bayesecg.heart.noise import Residual, slowest_density
from bayesecg.heart.templates import Templates
from bayesecg.recording.filters import bridged
from bayesecg.recording.spectra import Fourier

SMALLEST = 1e-3  # the least size of a heart, in a signal of unit variance
BEAT_INPUTS = ("template", "gain_wave", "timing_wave", "shape_wave", "new_beat", "same_type")
IDLE = {
    "gain_scale": 0.05,
    "timing_scale": 0.001,
    "shape_scale": 1.0,
    "gain_memory": 0.0,
    "shape_memory": 0.0,
}


@dataclass(frozen=True)
class Selection:
    """What the engine needs, in units of the beats' RMS: signal = offset + size · data["y"]."""

    data: dict[str, np.ndarray]
    params: dict[str, float]
    template_variance: np.ndarray
    size: float
    offset: float
    shapes: np.ndarray | float = 0.0


def select(signal: np.ndarray, layout: Layout, fourier: Fourier, least_size: float) -> Selection:
    """`signal` has about unit variance, and NaN where it is unknown."""
    beats, known, filled = layout.beats, np.isfinite(signal), bridged(signal)
    templates = Templates(filled, known, beats, layout.bumps, fourier)
    templates.refine(Metric(fourier, rough_density(filled, known, beats.position, fourier), known), rounds=1)
    templates.check_coupling()
    quiet = templates.quiet()
    metric = Metric.of(templates.residual, known, quiet, fourier)
    templates.refine(metric, rounds=2)
    changes = Changes(templates, metric, layout)
    size = max(templates.waveform[known].std(), least_size, SMALLEST)

    rest = (templates.residual - known * (changes.explained - changes.explained.mean())) / size
    if not size * rest[known].std() < 1.5:  # worse than no templates: these are no beats
        return select_without_beats(signal, fourier)
    transform = fourier.forward(rest)
    density = fourier.density(transform, quiet)
    wander = min(slowest_density(each / size, fourier) for each in (filled, templates.residual))
    residual = Residual(transform, quiet, density, fourier, wander, beats.disorder)
    levels = follow_levels(residual)
    for part, variance in added_variances(layout, templates, residual, size).items():
        levels[f"{part}_level"] = np.sqrt(
            levels[f"{part}_level"] ** 2 + variance / residual.params[f"{part}_scale"] ** 2
        )

    waveform = templates.waveform + changes.expected
    waveform -= np.median(waveform[known])  # about the isoelectric line
    offset = float(np.mean((signal - waveform)[known]))
    waves = {"y": signal - offset, "template": waveform} | changes.waves
    data = {name: wave / size for name, wave in waves.items()} | layout.flags() | levels
    variance = templates.variance() * np.where(known, residual.uncorrected(), 1) / size**2
    shapes = np.array([[each.shape(layout.bumps), each.variance] for each in templates.types])
    shapes = shapes.reshape(-1, 2, len(layout.bumps.time)).swapaxes(0, 1)
    return Selection(data, residual.params | changes.params, variance, size, offset, shapes)


def select_without_beats(signal: np.ndarray, fourier: Fourier) -> Selection:
    """The same declaration with no template: the heart is its residual alone, under a wide prior."""
    known, offset = np.isfinite(signal), float(np.nanmean(signal))
    transform = fourier.forward(bridged(signal) - offset)
    size = fourier.back(transform * (1 - fourier.below(1.0)) * fourier.below(20.0))[known].std() + SMALLEST
    transform, quiet = transform / size, 1.0 * known
    residual = Residual(
        transform, quiet, fourier.density(transform, quiet), fourier, wander=0.0, disorder=None
    )
    nothing = np.zeros(len(signal))
    data = {"y": (signal - offset) / size} | dict.fromkeys(BEAT_INPUTS, nothing) | follow_levels(residual)
    return Selection(data, residual.params | IDLE, nothing, size, offset)
