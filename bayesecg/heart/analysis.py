"""The one analysis of a heart: a recording and its beats in, the posterior and the templates out."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesecg.beats.found import FoundBeats
from bayesecg.beats.segments import pieces
from bayesecg.heart.estimation import SHORTEST, Estimator
from bayesecg.inference.intake import parameter_draws
from bayesecg.recording.filters import bridged
from bayesecg.recording.intake import Recording


@dataclass(frozen=True)
class Segment:
    """The templates of a stretch of up to two minutes, in the signal's units. Neighbours overlap."""

    span: slice
    kinds: np.ndarray  # (type,): the `beat_type` of each template, commonest first
    time: np.ndarray  # (offset,): seconds from the R peak
    template: np.ndarray  # (type, offset, lead); NaN for a lead with no data
    template_sd: np.ndarray


@dataclass(frozen=True)
class Analysis:
    """The posterior of the ECG as (time, lead) in the signal's units; NaN for a lead with no data."""

    ecg: np.ndarray
    ecg_sd: np.ndarray
    baseline: np.ndarray
    segments: list[Segment]
    parameters: dict[str, Any]  # of the clearest signal in the piece with most beats


def analyse(
    recording: Recording, beats: FoundBeats, *, lag: int | None = None, params: Any = None
) -> Analysis:
    """Separate the heart that has these `beats` from all else in a recording with no hum.

    `lag` is 0 for the filter and None for the smoother. `params` replace those that would be selected.
    """
    values, rate = recording.values, recording.fs * beats.time_scale
    if np.isfinite(values).sum(axis=0).max() < 2 * SHORTEST * rate:
        raise ValueError(f"no lead has {2 * SHORTEST * beats.time_scale:g} s of usable signal")
    estimator = Estimator(rate, lag, parameter_draws(params))
    total, weights = np.zeros((3, *values.shape)), np.zeros(values.shape)
    segments, used = [], []
    for piece in pieces(values, beats.peaks, beats.beatless, rate):
        own = beats.within(piece.span if len(piece.peaks) else slice(0, 0))
        found = estimator(piece.values, own)
        alive = np.isfinite(found.values[0, 0])
        total[:, piece.span] += piece.weight[:, None] * np.where(alive, found.values, 0)
        weights[piece.span] += piece.weight[:, None] * alive
        used += [(len(own), found.params)] if found.params else []
        if found.templates is not None:
            first = own.position[[members[0] for members in own.members()]] + piece.span.start
            kinds = beats.kind[np.searchsorted(beats.position, first - 0.5)]
            time, template, variance = found.templates
            segments.append(Segment(piece.span, kinds, time * beats.time_scale, template, np.sqrt(variance)))
    ecg, variance, baseline = _completed(total, weights, beats.beatless[:, None] & np.isnan(values))
    return Analysis(ecg, np.sqrt(variance), baseline, segments, max(used, key=lambda pair: pair[0])[1])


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
