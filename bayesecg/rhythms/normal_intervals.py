"""The normal-to-normal (NN) intervals of one labelling of the beats."""

from dataclasses import dataclass

import numpy as np

from bayesecg.rhythms.draws import NORMAL, NOT_A_BEAT, RhythmDraws


@dataclass(frozen=True)
class NormalIntervals:
    """The intervals between successive normal beats, outside fibrillation and with no beat missed between.

    Attributes:
        first: (interval,) the index of the beat at which each starts.
        last: (interval,) the index of the beat at which each ends.
        seconds: (interval,) each one's length.
        lost: (stretch, 2) the start and end, in seconds, of each stretch in which beats were missed.
    """

    first: np.ndarray
    last: np.ndarray
    seconds: np.ndarray
    lost: np.ndarray

    @property
    def adjacent(self) -> np.ndarray:
        """(interval - 1,) whether each interval ends at the beat that starts the next."""
        return self.last[:-1] == self.first[1:]


def of_draw(draws: RhythmDraws, draw: int) -> NormalIntervals:
    """The NN intervals of one posterior draw."""
    labels = draws.labels[draw]
    return _intervals(
        draws.times, labels != NOT_A_BEAT, labels == NORMAL, draws.fibrillating[draw], draws.interrupted[draw]
    )


def of_majority(draws: RhythmDraws) -> NormalIntervals:
    """The NN intervals when each beat is what most draws say that it is."""
    is_beat = draws.labels != NOT_A_BEAT
    return _intervals(
        draws.times,
        is_beat.mean(axis=0) > 0.5,
        (draws.labels == NORMAL).sum(axis=0) > is_beat.sum(axis=0) / 2,
        draws.fibrillating.mean(axis=0) > 0.5,
        draws.interrupted.mean(axis=0) > 0.5,
    )


def _intervals(
    times: np.ndarray,
    is_beat: np.ndarray,
    is_normal: np.ndarray,
    fibrillating: np.ndarray,
    interrupted: np.ndarray,
) -> NormalIntervals:
    beats = np.flatnonzero(is_beat)
    first, last = beats[:-1], beats[1:]
    broken = np.diff(np.cumsum(interrupted)[beats]) > 0  # a false detection passes its gap on
    organised = ~(fibrillating[first] | fibrillating[last])
    normal = is_normal[first] & is_normal[last] & organised & ~broken & (times[last] > times[first])
    lost = np.stack([times[first[broken & organised]], times[last[broken & organised]]], axis=1)
    first, last = first[normal], last[normal]
    return NormalIntervals(first, last, times[last] - times[first], lost)
