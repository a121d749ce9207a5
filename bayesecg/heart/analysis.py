"""The one analysis of a heart: a recording and its beats in, the posterior and the templates out."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesecg.beats.found import FoundBeats
from bayesecg.beats.segments import Piece, pieces
from bayesecg.heart import calibration, population
from bayesecg.heart.declaration import Declaration, default
from bayesecg.heart.defence import defended, restored_quality
from bayesecg.heart.estimation import Estimate, Estimator
from bayesecg.heart.inputs import Columns
from bayesecg.heart.joining import Joined
from bayesecg.heart.layout import Layout
from bayesecg.heart.leads import SHORTEST
from bayesecg.heart.selection import Scene
from bayesecg.recording.intake import Recording
from bayesecg.recording.spectra import FINE, Fourier
from bayesecg.statespace.model import Values


@dataclass(frozen=True)
class Segment:
    """The templates of a stretch of up to two minutes, in the signal's units. Neighbours overlap."""

    span: slice
    kinds: np.ndarray  # (type,): the `beat_type` of each template, commonest first
    time: np.ndarray  # (offset,): seconds from the R peak
    template: np.ndarray  # (type, offset, lead); NaN for a lead with no data
    template_sd: np.ndarray


@dataclass(frozen=True)
class Lesson:
    """All that was learned from one piece with beats, from which later seconds can be followed."""

    span: slice
    scene: Scene
    found: Estimate
    factors: np.ndarray  # (2, time, lead), by which its errors were calibrated


@dataclass(frozen=True)
class Analysis:
    """The posterior of the ECG as (time, lead) in the signal's units; NaN for a lead with no data.

    Attributes:
        template: the part of `ecg` that the templates make up, each at the beats of its type.
        restored: (time,) True where something like a QRS was given back, or is covered by the band.
        named: the shares of the user's parts and their states, each with its `_sd`.
        draws: (draw, time, lead).
        parameters, hypothesis: those of the clearest signal in the piece with most beats. A declaration of
            the user's has parameters for each lead, under its name.
        lesson: what the last piece with beats taught, if there was one.
    """

    ecg: np.ndarray
    ecg_sd: np.ndarray
    baseline: np.ndarray
    template: np.ndarray
    restored: np.ndarray
    named: Columns
    draws: np.ndarray
    segments: list[Segment]
    parameters: dict[str, Any]
    hypothesis: str
    lesson: Lesson | None

    @property
    def quality(self) -> np.ndarray:
        return restored_quality(self.restored)


def analyse(
    recording: Recording,
    beats: FoundBeats,
    *,
    declaration: Declaration | None = None,
    millivolts: Any = 1.0,
    lag: int | None = None,
    params: Sequence[Values] = ({},),
    draws: int = 0,
    seed: int = 0,
) -> Analysis:
    """Separate the heart that has these `beats` from all else in a recording with no hum.

    Args:
        declaration: from `choosing.declare`; None is the default. `millivolts` is then each lead's unit.
        lag: 0 for the filter, None for the smoother.
        params: draws of parameters, which replace those that would be selected.
    """
    values, rate = recording.values, recording.fs * beats.time_scale
    if np.isfinite(values).sum(axis=0).max() < 2 * SHORTEST * rate:
        raise ValueError(f"no lead has {2 * SHORTEST * beats.time_scale:g} s of usable signal")
    declared, rng = declaration or default(rate), np.random.default_rng(seed)
    estimator = Estimator(recording.leads, lag, params, draws, millivolts * np.ones(len(recording.leads)))
    inputs = {} if declared.is_default else declared.inputs(recording, beats)

    def one(piece: Piece, rng: np.random.Generator) -> tuple[Scene, Estimate | None, np.ndarray]:
        scene = scene_of(piece.span, beats, len(piece.peaks) > 0, declared, inputs)
        found = estimator(piece.values, scene, rng)
        if found is None:
            return scene, None, np.zeros(0)
        smoothed = found
        if lag is not None:  # the band's factors were learned from the smoother's estimate
            again = scene_of(piece.span, beats, len(piece.peaks) > 0, declared, inputs)
            smoothed = replace(estimator, lag=None)(piece.values, again, rng) or found
        return scene, found, calibration.factors(piece.values, smoothed.posterior, smoothed.hypothesis, scene)

    plan = pieces(values, beats.peaks, beats.beatless, rate)
    joined, segments, leader, most = Joined(values.shape, draws), [], None, -1
    lesson = None
    for piece, (scene, found, factor) in zip(plan, _in_turn(one, plan, rng, bool(draws)), strict=True):
        if found is None:
            continue
        joined.add(piece, found, factor)
        if (count := len(piece.peaks)) > most:
            leader, most = (
                (found.by_lead if len(found.by_lead) > 1 else found.params, found.hypothesis),
                count,
            )
        if scene.layout and found.templates is not None:
            lesson, time = (
                Lesson(piece.span, scene, found, factor),
                scene.layout.bumps.time * beats.time_scale,
            )
            kinds = beats.kinds_of(scene.layout.beats, piece.span.start)
            segments.append(Segment(piece.span, kinds, time, found.templates[0], np.sqrt(found.templates[1])))
    if leader is None:
        raise ValueError(f"no stretch has {SHORTEST * beats.time_scale:g} s of usable signal")
    whole = joined.finished(beats.beatless[:, None] & np.isnan(values))
    blocks = sum(np.nan_to_num(whole.named[name]) for name in declared.noise_blocks if name in whole.named)
    ecg, variance, restored = defended(values - blocks, whole.ecg, whole.variance, beats, whole.template)
    paths = joined.draws(ecg, variance, rate, rng)
    return Analysis(
        ecg,
        np.sqrt(variance),
        whole.baseline,
        whole.template,
        restored,
        whole.named,
        paths,
        segments,
        *leader,
        lesson,
    )


def scene_of(
    span: slice, beats: FoundBeats, has_beats: bool, declaration: Declaration, inputs: Columns
) -> Scene:
    """`inputs` are the whole record's."""
    length, rate = span.stop - span.start, beats.fs * beats.time_scale
    own, inputs = beats.within(span), {name: column[span] for name, column in inputs.items()}
    layout = (
        Layout(own, length, rate, population.shipped(), inputs.get("new_beat"))
        if has_beats and len(own)
        else None
    )
    # A block of the user's may have a narrow line in its spectrum.
    is_fine = len(declaration.blocks) > len(declaration.changing)
    fourier = Fourier(length, rate, FINE) if is_fine else Fourier(length, rate)
    return Scene(declaration, fourier, layout, inputs, 1 / beats.fs)


def _in_turn(work: Any, plan: list[Piece], rng: np.random.Generator, is_large: bool) -> Iterator[Any]:
    """A few pieces at a time, so that memory does not grow with their number."""
    cores, generators = 1 if is_large else os.cpu_count() or 1, rng.spawn(len(plan))
    if len(plan) == 1:
        yield work(plan[0], generators[0])
        return
    with ThreadPoolExecutor(cores) as pool:
        for start in range(0, len(plan), 2 * cores):
            yield from pool.map(work, plan[start : start + 2 * cores], generators[start : start + 2 * cores])
