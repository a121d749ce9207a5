"""Part each lead into mother, fetus and noise, by one smoother over the sum of their declarations.

Each heart's templates and parameters are selected as in `denoise`, from the lead less the other heart.
The engine then shares out what is left, so that where two beats coincide each band holds the other's doubt.
"""

import dataclasses
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from bayesecg.beats.segments import Piece
from bayesecg.fetal.hearts import Hearts, plan
from bayesecg.heart.analysis import scene_of
from bayesecg.heart.declaration import default, example, parts_of
from bayesecg.heart.estimation import WANDER
from bayesecg.heart.leads import apart
from bayesecg.heart.selection import Scene, Selection, Signal, select
from bayesecg.inference.run import estimate
from bayesecg.models.fetal import INPUTS, PREFIX, TIME_SCALE, FetalHeart
from bayesecg.models.heart import Heart
from bayesecg.statespace.model import Model
from bayesecg.statespace.sums import Sum

FETAL_TIMING = 0.002  # s on an adult's scale; the error of a beat's time as the combined leads give it
SHARED_NAMES = ("new_beat", "same_type")  # the inputs that have no unit


class Parts(NamedTuple):
    """Over (time,) for one lead, or (time, lead) with NaN for a lead that has no data."""

    maternal: np.ndarray
    maternal_variance: np.ndarray
    fetal: np.ndarray
    fetal_variance: np.ndarray
    baseline: np.ndarray


class Average(NamedTuple):
    """The fetal template of one lead in one piece."""

    lead: int
    count: int  # of beats
    time: np.ndarray  # (offset,): seconds from the R peak
    mean: np.ndarray
    variance: np.ndarray


class Separation(NamedTuple):
    parts: Parts
    averages: list[Average]
    parameters: dict[str, Any]  # of the last lead and piece


@lru_cache(maxsize=8)
def declaration(fs: float, time_scale: float = 1.0) -> Model:
    """The default denoiser's heart and noises, and a fetus. `time_scale` is the mother's."""
    heart, *noises = (part.named(name) for name, part in parts_of(default(fs * time_scale).model).items())
    return Sum(heart.named("maternal"), FetalHeart(fs).named("fetal"), *noises)


def separate(values: np.ndarray, hearts: Hearts) -> Separation:
    """`values` is (time, lead), with no hum."""
    sums, weights = np.zeros((len(Parts._fields), *values.shape)), np.zeros(values.shape)
    averages: list[Average] = []
    parameters: dict[str, Any] = {}
    for piece in plan(values, hearts.mother.fs):
        for lead, parts, average, parameters in _leads(piece, hearts):  # noqa: B007
            sums[:, piece.span, lead] += piece.weight * np.array(parts)
            weights[piece.span, lead] += piece.weight
            averages += [average] if average else []
    return Separation(Parts(*(sums / np.where(weights > 0, weights, np.nan))), averages, parameters)


def _leads(piece: Piece, hearts: Hearts) -> Any:
    mother, fetus, span = hearts.mother, hearts.fetus, piece.span
    assert fetus is not None
    hers = scene_of(span, mother, True, default(mother.fs * mother.time_scale), {})
    its = scene_of(span, fetus, True, default(fetus.fs * TIME_SCALE), {})
    if its.layout:
        its.layout.timing_sd[:] = FETAL_TIMING
    left, leads = hearts.left[span], apart(piece.values, mother.fs)
    for signal, column in zip(leads.signals, leads.mixing.T, strict=True):
        lead, unit = int(column.argmax()), column.max()
        own = left[:, lead] - np.nanmean(left[:, lead])
        size = np.nanstd(own) + np.finfo(float).eps * unit
        fetal, average = _scaled(select(Signal(own / size), its), size / unit), None
        if its.layout and fetal.templates:
            mean, variance = fetal.templates.types[0].shape(its.layout.bumps), fetal.doubts[0].variance()[0]
            time = its.layout.bumps.time * TIME_SCALE
            average = Average(lead, len(its.layout.beats), time, size * mean, size**2 * variance)
        parts, parameters = _smoothed(signal, hers, fetal, its, declaration(mother.fs, mother.time_scale))
        scaled = Parts(*(part * unit**power for part, power in zip(parts, (1, 2, 1, 2, 1), strict=True)))
        yield lead, scaled._replace(baseline=scaled.baseline + leads.offset[lead]), average, parameters


def _scaled(selection: Selection, size: float) -> Selection:
    """The selection for a signal `size` times as large."""
    return dataclasses.replace(selection, factor=size * selection.factor, exposed=size * selection.exposed)


def _smoothed(
    signal: np.ndarray, hers: Scene, fetal: Selection, its: Scene, model: Model
) -> tuple[Parts, dict[str, Any]]:
    size = fetal.factor * (fetal.templates is not None)
    maternal = select(Signal(signal, changing=size * fetal.data["template"]), hers)
    unit, names = maternal.factor, _heart_parameters(hers.fourier.fs)
    data = maternal.data | {
        PREFIX + name: fetal.data[name] * (1 if name in SHARED_NAMES else size / unit) for name in INPUTS
    }
    params = maternal.noise.params | {PREFIX + name: fetal.noise.params[name] for name in names}
    found = estimate(model, data, params)
    baseline, estimates = maternal.offset + unit * found["baseline"], []
    for name, prefix, selection, scene in (("maternal", "", maternal, hers), ("fetal", PREFIX, fetal, its)):
        # A residual's spectrum falls too gently to keep all wander out of it.
        fourier, change = scene.fourier, unit * (found[name] - data[f"{prefix}template"])
        slow = fourier.back(fourier.forward(change) * fourier.below(WANDER, 8))
        doubt = scene.layout.variance(selection.doubts) if scene.layout and selection.doubts else 0.0
        estimates += [
            unit * found[name] - slow,
            (unit * found[f"{name}_sd"]) ** 2 + selection.exposed**2 * doubt,
        ]
        baseline = baseline + slow
    return Parts(*estimates, baseline=baseline), params  # type: ignore[misc]


@lru_cache(maxsize=8)
def _heart_parameters(fs: float) -> list[str]:
    return list(example(Heart(fs)))
