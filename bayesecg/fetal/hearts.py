"""The beats of both hearts: the mother's first, then the fetus's in what she leaves, then each again."""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from bayesecg.beats.analysis import find_beats
from bayesecg.beats.found import FoundBeats
from bayesecg.beats.segments import Piece, pieces
from bayesecg.beats.windows import Windows
from bayesecg.fetal.combining import Combiner
from bayesecg.fetal.presence import is_fetus, signs
from bayesecg.fetal.search import Train, refined, search
from bayesecg.heart.analysis import scene_of
from bayesecg.heart.declaration import default
from bayesecg.heart.layout import Changes
from bayesecg.heart.leads import apart
from bayesecg.heart.templates import learn_templates
from bayesecg.models.fetal import TIME_SCALE
from bayesecg.recording.filters import bridged, zero_phase
from bayesecg.recording.intake import Recording, describe

HEART_RATE = (90.0, 250.0)  # beats a minute: the range whose time scale is the fetus's
HER_BAND = 16.0  # Hz; below this lies most of the mother's QRS complex, and little of the fetus's
SHORTEST = 3.0  # s of signal, in which a fetus is sought
CLEAR = 6.0  # standard deviations of the noise; the height at which a beat is shown to the detector
PULSE = 0.006  # s; the standard deviation of its width there
SAME_BEAT = 0.03  # s


class Hearts(NamedTuple):
    mother: FoundBeats
    fetus: FoundBeats | None
    left: np.ndarray  # (time, lead): what a rough estimate of the mother leaves


def plan(values: np.ndarray, fs: float) -> list[Piece]:
    """Overlapping pieces of up to a minute, each with its own leads' weights, since a fetus moves."""
    return pieces(values, np.zeros(0), np.zeros(len(values), bool), fs * TIME_SCALE)


def both_hearts(recording: Recording) -> Hearts:
    """`recording` has no hum."""
    values, fs, parts = recording.values, recording.fs, plan(recording.values, recording.fs)
    blunt = np.where(np.isnan(values), np.nan, zero_phase(bridged(values), fs, high=HER_BAND))
    mother = _quietly(dataclasses.replace(recording, values=blunt))
    complexes, trains = np.zeros(values.shape), []
    for piece in parts:
        train, own = _sought(piece, mother)
        complexes[piece.span] += piece.weight[:, None] * own
        trains.append(train)

    # A fetal beat that falls on hers has been partly taken for a change in hers. Now it is known.
    mother = find_beats(dataclasses.replace(recording, values=values - complexes))
    left, lead, peaks = np.zeros(values.shape), np.full(len(values), np.nan), []
    for piece, earlier in zip(parts, trains, strict=True) if any(trains) else ():
        span, hers = piece.span, mother.within(piece.span).position
        own = without_mother(piece.values - complexes[span], span, mother) + complexes[span]
        left[span] += piece.weight[:, None] * own
        train = earlier and refined(Combiner(own, fs, hers, complexes[span]), earlier)
        if train and is_fetus(signs(train, hers, fs)):
            seen = span.start + np.flatnonzero(piece.weight)
            lead[seen] = (
                np.nan_to_num(lead[seen]) + (piece.weight * _combined_lead(train, fs))[piece.weight > 0]
            )
            kept = piece.weight[train.position.astype(int)] > 0
            peaks.append(np.stack([train.position + span.start, special.expit(train.odds)])[:, kept])
    if not peaks:
        return Hearts(mother, None, left)
    lead[np.isnan(values).all(axis=1)] = np.nan
    fetus = _at_peaks(_quietly(describe(lead, fs), HEART_RATE), *np.concatenate(peaks, axis=1))
    return Hearts(mother, fetus if len(fetus) else None, left)


def without_mother(values: np.ndarray, span: slice, mother: FoundBeats) -> np.ndarray:
    """What her templates and their changes from beat to beat leave of a piece (time, lead)."""
    scene = scene_of(span, mother, True, default(mother.fs * mother.time_scale), {})
    if scene.layout is None:
        return values
    leads, left = apart(values, scene.fourier.fs), np.full(values.shape, np.nan)
    for lead, unit in zip(leads.signals, leads.mixing.T, strict=True):
        templates, metric = learn_templates(lead, scene.layout.beats, scene.layout.bumps, scene.fourier)
        rest = templates.residual - Changes(templates, metric, scene.layout).explained
        left[:, unit.argmax()] = np.where(templates.known, rest * unit.max(), np.nan)
    return left


def rivals(piece: Piece, mother: FoundBeats) -> tuple[Combiner, list[Train]]:
    """The accounts of a second heart in a piece, the best first, whether or not any is a fetus."""
    left = without_mother(piece.values, piece.span, mother)
    combiner = Combiner(left, mother.fs, mother.within(piece.span).position)
    return combiner, search(combiner)


def _sought(piece: Piece, mother: FoundBeats) -> tuple[Train | None, np.ndarray]:
    """The best train that is a fetus's, and its QRS complexes (time, lead)."""
    fs, hers = mother.fs, mother.within(piece.span).position
    if np.isfinite(piece.values).sum(axis=0).max() >= SHORTEST * fs:
        combiner, trains = rivals(piece, mother)
        for train in trains:
            if is_fetus(signs(train, hers, fs)):
                windows = Windows(train.beats, combiner.reach, combiner.reach, combiner.length)
                return train, np.transpose(
                    [windows.repeat(lead) for lead in combiner.in_leads(train.shape).T]
                )
    return None, np.zeros(piece.values.shape)


def _combined_lead(train: Train, fs: float) -> np.ndarray:
    """The matched filter's output, with each peak raised as far as it is probable.

    Where noise or the mother hides a beat the output is small, and the detector could not know why.
    """
    match, width = train.match, PULSE * fs
    raised = np.bincount(np.round(train.position).astype(int), special.expit(train.odds), len(match.pull))
    raised = ndimage.gaussian_filter1d(raised, width) * width * (2 * np.pi) ** 0.5
    return match.score / np.maximum(np.sqrt(match.information) / CLEAR, 1) + CLEAR * raised


def _at_peaks(found: FoundBeats, position: np.ndarray, chance: np.ndarray) -> FoundBeats:
    """Each beat at the matched filter's own peak, which is timed best, and no surer than that peak is."""
    order, reach = np.argsort(position), SAME_BEAT * found.fs
    position, chance = position[order], chance[order]
    spans = np.searchsorted(position, found.position[:, None] + [-reach, reach])
    best = np.array([a + chance[a:b].argmax() if b > a else -1 for a, b in spans], int)
    probability = np.where(best < 0, 0.0, np.minimum(found.probability, chance[best]))
    listed = probability > 0.5
    doubtful = np.setdiff1d(np.flatnonzero((chance > 0.05) & (chance <= 0.5)), best[listed])
    return dataclasses.replace(
        found,
        position=position[best[listed]],
        kind=np.zeros(listed.sum(), found.kind.dtype),
        probability=probability[listed],
        doubtful_position=position[doubtful],
        doubtful_probability=chance[doubtful],
    )


def _quietly(recording: Recording, heart_rate: tuple[float, float] | None = None) -> FoundBeats:
    """The detector's warnings would speak of a signal that the user has never seen."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return find_beats(recording, heart_rate=heart_rate)
