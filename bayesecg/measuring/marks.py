"""The fiducial points of the dominant beat, over all leads and in each, from `delineate`'s neural networks.

The networks read each lead of the average beat. Over all leads, their log weights are averaged, and a lead
counts by the size of the wave in it. Each draw of the beat is then read by one of the networks in turn, and
moves the marks by as much as it moves that network's.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import signal, special

from bayesecg.measuring.average import DominantBeat
from bayesecg.waves.context import SHORTEST_CYCLE
from bayesecg.waves.fiducials import FIDUCIALS
from bayesecg.waves.grid import BANDWIDTH, RATE, TINY, on_grid
from bayesecg.waves.group_delineation import USUAL_PLACES
from bayesecg.waves.groups import LONGEST_RR, QRS_REACH, SHORTEST_RR, BeatTiming, qrs_centre
from bayesecg.waves.learned import DelineatorWeights
from bayesecg.waves.localisation import (
    LOBE,
    LONGEST_SIDE,
    WaveFiducials,
    locate_qrs,
    locate_wave,
    network_log_weights,
)
from bayesecg.waves.network import OFFSETS
from bayesecg.waves.p_presence import presence_evidence

WAVE_OF = np.array([mark.split("_")[0] for mark in FIDUCIALS])
DITHER = 0.015  # the SD of the added noise, as a share of the steepest step in any lead
LOCKED = 30.0  # a conducted P wave's average has about this many times the power of its error
CLEAR = 10.0  # a lead counts half if its wave's power is this many times the variance of its error


@dataclass(frozen=True)
class BeatMarks:
    """Fiducial points in an adult's seconds from the R peak. Column 0 is over all leads; then each lead's.

    Attributes:
        times: (column, mark), in the order of `FIDUCIALS`.
        errors: (draw, column, mark) how far each draw of the beat moves them.
        spreads: (column, mark) the SD of the networks' distribution.
        present: (column, mark) the probability that the mark's wave is there.
    """

    times: np.ndarray
    errors: np.ndarray
    spreads: np.ndarray
    present: np.ndarray


def locate_marks(
    beat: DominantBeat, intervals: np.ndarray, rate: float, learned: DelineatorWeights
) -> BeatMarks:
    """Delineate `beat`, whose segment has `rate` samples in an adult's second.

    The regularity of the `intervals`, in samples, is part of the evidence for P waves.
    """
    zoom = float(np.clip(beat.around.mean() / SHORTEST_CYCLE, 0.25, 1))
    step, cycles = zoom / RATE, beat.cycles(BANDWIDTH / zoom)
    alive = np.isfinite(cycles.samples[0, 0])
    centre = qrs_centre(cycles.at(step * QRS_REACH[:, None])[0][:, alive])
    shapes = np.nan_to_num(cycles.at(step * (OFFSETS + centre)[:, None]))
    size = np.abs(np.diff(shapes[0], axis=0)).max() + np.finfo(float).tiny
    shapes, own = shapes / size, np.flatnonzero(beat.beats.kind == 0)
    rhythm = BeatTiming.of(beat.beats.position / (rate * step), np.arange(len(beat.beats)) > 0)
    around = (beat.around / step).clip(SHORTEST_RR, LONGEST_RR)

    count = len(learned.networks)
    turns = [_read(np.vstack([shapes[:1], shapes[1 + n :: count]]), around, learned, n) for n in range(count)]
    reading = np.stack([logs[0] for logs in turns], axis=1)
    overall = {name: _lead_weights(shapes, *place) for name, place in USUAL_PLACES.items()}
    p, qrs, t = _over_all_leads(reading, overall, shapes[0])
    seen = rhythm.views(on_grid(beat.cleaned / size, rate * zoom), own, OFFSETS + centre)
    underlying = BeatTiming.of(np.r_[0, np.cumsum(intervals)] / (rate * step), np.r_[False, intervals > 0])
    evidence = presence_evidence(p, qrs, shapes[0], seen, underlying, np.arange(1 + len(intervals)))
    odds = evidence.log_odds(learned), _against_dissociation(evidence.predictors["likeness"], len(own))
    p = replace(p, log_odds=-float(special.logsumexp(np.negative(odds))))
    own_marks, own_spreads, own_present = _in_each_lead(reading)
    marks = np.vstack([np.r_[p.marks, qrs.marks[::2], t.marks], own_marks])
    spreads = np.vstack([np.r_[p.spreads, qrs.spreads[::2], t.spreads], own_spreads])
    present = np.repeat([p.present, 1, t.present], [3, 2, 3])
    present = np.vstack([present, np.minimum(present, own_present * alive[:, None])])

    shares = np.stack([np.vstack([overall[wave], np.eye(len(alive))]) for wave in WAVE_OF]).astype(np.float32)
    errors, support = np.zeros((len(shapes) - 1, *marks.shape)), _support(marks)
    for number, logs in enumerate(turns):
        pooled = (shares @ logs.swapaxes(1, 2)).swapaxes(1, 2)
        means = special.softmax(pooled + support, axis=-1) @ OFFSETS.astype(np.float32)
        errors[number::count] = means[1:] - means[0]
    return BeatMarks(step * (marks + centre), step * errors, step * spreads, present)


def _read(shapes: np.ndarray, around: np.ndarray, learned: DelineatorWeights, number: int) -> np.ndarray:
    """One network's log weights (row, lead, mark, offset) for `shapes` (row, offset, lead).

    The networks were trained on mean beats with some noise left in them, and are unsteady on a waveform that
    has none. So a little is added, which is the same in every call.
    """
    dither = DITHER * np.random.default_rng(number).standard_normal((shapes.shape[2], len(OFFSETS)))
    rows = (shapes.swapaxes(1, 2) + dither).reshape(-1, len(OFFSETS))
    before, after = np.repeat(around[:, None], len(rows), axis=1)
    logs = network_log_weights(rows, before, after, [learned.networks[number]])
    return logs.reshape(len(shapes), shapes.shape[2], *logs.shape[2:])


def _against_dissociation(correlation: float, count: int) -> float:
    """The log Bayes factor for a P wave that is locked to the QRS, against P waves that fall anywhere.

    The average of a few dissociated P waves can look like a conducted one. But then its power is only what
    the scatter of the `count` beats gives. With their mean pairwise `correlation` ρ, the ratio of the two is
    F = (1 + (count - 1) ρ) / (1 - ρ). F is taken to be exponential, with mean 1 or `LOCKED`.
    """
    ratio = (1 + (count - 1) * correlation) / max(1 - correlation, TINY)
    return float(ratio * (1 - 1 / LOCKED) - np.log(LOCKED))


def _lead_weights(shapes: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Weights that sum to 1: each lead's RMS between two offsets, shrunk by the variance of the draws."""
    part = signal.detrend(shapes[:, start - OFFSETS[0] : stop - OFFSETS[0]], axis=1)
    power, variance = (part[0] ** 2).mean(axis=0), ((part[1:] - part[0]) ** 2).mean(axis=(0, 1))
    clarity = np.sqrt(power) * power / (power + CLEAR * variance + TINY) + TINY**2
    return clarity / clarity.sum()


def _over_all_leads(
    reading: np.ndarray, shares: dict[str, np.ndarray], shapes: np.ndarray
) -> tuple[WaveFiducials, WaveFiducials, WaveFiducials]:
    """The P wave, the QRS complex and the T wave. A peak is that of the wave's first principal component."""
    qrs, waves = locate_qrs(reading, shares["qrs"]), {}
    for name in "pt":
        start, stop = np.array(USUAL_PLACES[name]) - OFFSETS[0]
        part = shapes[start:stop] - shapes[start:stop].mean(axis=0)
        principal = shapes @ np.linalg.eigh(part.T @ part)[1][:, -1:]
        waves[name] = locate_wave(name, reading, shares[name], np.broadcast_to(principal, shapes.shape), qrs)
    return waves["p"], qrs, waves["t"]


def _in_each_lead(reading: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each lead's marks, their spreads, and the probability that their waves are there, as (lead, mark)."""
    logs = reading.mean(axis=1)
    chances = special.softmax(logs, axis=-1)
    marks = special.softmax(logs + _support(OFFSETS[logs.argmax(axis=-1)]), axis=-1) @ OFFSETS
    spreads = np.sqrt((chances * (OFFSETS - marks[..., None]) ** 2).sum(axis=-1))
    present = np.ones(marks.shape)
    for wave in "pt":
        odds = special.logsumexp(logs[:, FIDUCIALS.index(f"{wave}_peak")], axis=-1)
        present[:, wave == WAVE_OF] = special.expit(odds)[:, None]
    return marks, spreads, present


def _support(marks: np.ndarray) -> np.ndarray:
    """Log weights (column, mark, offset) that keep each mark on the wave whose peak is in `marks`."""
    support = np.zeros((*marks.shape, len(OFFSETS)), np.float32)
    for name, side in LONGEST_SIDE.items():
        onset, peak, end = np.flatnonzero(name == WAVE_OF)
        distance = OFFSETS - marks[:, peak, None]
        support[:, peak] = -0.5 * np.minimum(distance / (2 * LOBE), 10) ** 2
        support[:, onset] = -50 * ((distance > 0) | (distance < -side))
        support[:, end] = -50 * ((distance < 0) | (distance > side))
    return support
