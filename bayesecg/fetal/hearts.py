"""The beats of both hearts: the mother's first, then the fetus's in what she leaves, then each again."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from bayesecg.beats.analysis import find_beats
from bayesecg.beats.found import FoundBeats
from bayesecg.beats.segments import Piece, pieces
from bayesecg.fetal.combining import Combiner
from bayesecg.fetal.mother import her_beats, quietly, tall_fetus, without_mother
from bayesecg.fetal.presence import is_fetus, signs
from bayesecg.fetal.search import Train, complexes, refined, search
from bayesecg.models.fetal import TIME_SCALE
from bayesecg.recording.intake import Recording

HEART_RATE = (90.0, 250.0)  # beats a minute: the range whose time scale is the fetus's
SHORTEST = 3.0  # s of signal, in which a fetus is sought
CLEAR = 6.0  # standard deviations of the noise; the height at which a beat is shown to the detector
LOUDEST = 2.5  # likewise, the bound on all else, such as the filter's ringing about a clear beat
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
    mother = her_beats(values, fs)
    so_far = _joined(parts, (tall_fetus(piece, mother) for piece in parts))
    if so_far.any():
        mother = her_beats(values - so_far, fs)
    firsts = [_first_account(piece, mother, so_far[piece.span]) for piece in parts]
    so_far = _joined(parts, (own for _, own in firsts))

    # A fetal beat that falls on hers has been partly taken for a change in hers. Now it is known.
    mother = find_beats(dataclasses.replace(recording, values=values - so_far))
    if not so_far.any():
        return Hearts(mother, None, so_far)
    lefts, trains = [without_mother(piece, mother, so_far[piece.span]) for piece in parts], []
    for piece, left, (first, _) in zip(parts, lefts, firsts, strict=True):
        hers = mother.within(piece.span).position
        train = first and refined(Combiner(left, fs, hers, so_far[piece.span]), first)
        if train and is_fetus(signs(train, hers, fs)):
            trains.append((piece, train))
    return Hearts(mother, _listed(trains, np.isnan(values).all(axis=1), fs), _joined(parts, lefts))


def _joined(parts: list[Piece], signals: Iterable[np.ndarray]) -> np.ndarray:
    """(time, lead) from each piece's."""
    whole = np.zeros((parts[-1].span.stop, parts[-1].values.shape[1]))
    for piece, own in zip(parts, signals, strict=True):
        whole[piece.span] += piece.weight[:, None] * own
    return whole


def _first_account(piece: Piece, mother: FoundBeats, so_far: np.ndarray) -> tuple[Train | None, np.ndarray]:
    """The best train that may be a fetus's, and its QRS complexes (time, lead)."""
    fs, hers = mother.fs, mother.within(piece.span).position
    if np.isfinite(piece.values).sum(axis=0).max() >= SHORTEST * fs:
        combiner = Combiner(without_mother(piece, mother, so_far), fs, hers)
        for train in search(combiner):
            if is_fetus(signs(train, hers, fs), is_first=True):
                return train, complexes(combiner, train)
    return None, np.zeros(piece.values.shape)


def _listed(trains: list[tuple[Piece, Train]], missing: np.ndarray, fs: float) -> FoundBeats | None:
    """The detector's beats in the combined lead, which is missing in pieces that have no train."""
    lead, seen, peaks = np.zeros(len(missing)), np.zeros(len(missing), bool), []
    for piece, train in trains:
        lead[piece.span] += piece.weight * _combined_lead(train, fs)
        seen[piece.span] |= piece.weight > 0
        own = piece.weight[train.position.astype(int)] > 0
        peaks.append(np.stack([train.position + piece.span.start, special.expit(train.odds)])[:, own])
    if not trains:
        return None
    found = quietly(np.where(seen & ~missing, lead, np.nan), fs, HEART_RATE)
    return _at_peaks(found, *np.concatenate(peaks, axis=1)) or None


def _combined_lead(train: Train, fs: float) -> np.ndarray:
    """The matched filter's output, with each peak raised as far as it is probable.

    Where noise or the mother hides a beat the output is small, and the detector could not know why.
    """
    match, width = train.match, PULSE * fs
    raised = np.bincount(np.round(train.position).astype(int), special.expit(train.odds), len(match.pull))
    raised = ndimage.gaussian_filter1d(raised, width) * width * (2 * np.pi) ** 0.5
    return LOUDEST * np.tanh(match.score / LOUDEST) + CLEAR * raised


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
