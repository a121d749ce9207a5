"""The heart rate and the dominant beat's RR interval, each as an estimate and joint draws."""

import numpy as np

from bayesecg.beats.classification import Beats
from bayesecg.beats.found import FoundBeats
from bayesecg.heart.beat_series import LONGEST_GAP

ROOM = 1.5  # usual intervals
UNKNOWN_SPREAD = 0.1  # the relative SD of the intervals that is assumed if there is only one


def rate_draws(
    found: FoundBeats, beats: Beats, is_seen: np.ndarray, draws: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """`heart_rate` in beats a minute and `rr` in seconds, as (1 + draw,): the estimate, then the draws.

    The rate counts beats of every type. `rr` is the mean interval between two dominant beats, or the mean of
    all intervals if such pairs are few, as in bigeminy. No interval crosses a stretch that `is_seen` (time,)
    does not mark. A draw holds the standard error of the mean interval, and the detector's uncertainty about
    the number of beats.
    """
    hidden = np.diff(np.cumsum(~is_seen)[beats.position.astype(int)])
    is_whole = hidden <= LONGEST_GAP * found.fs * found.time_scale
    intervals, between_dominant = (
        np.diff(beats.position) / found.fs,
        (beats.kind[1:] == 0) & (beats.kind[:-1] == 0),
    )
    if not is_whole.any():
        return {name: np.full(1 + draws, np.nan) for name in ("heart_rate", "rr")}
    every, own = intervals[is_whole], intervals[is_whole & between_dominant]
    own = own if len(own) >= 2 else every
    # A rejected candidate could be a missed beat if it lies in an interval with room for one.
    around = np.r_[0, intervals * is_whole, 0][np.searchsorted(beats.position, found.rejected_position)]
    wrong = np.r_[found.rejected_probability[around > ROOM * np.median(every)], 1 - found.probability[1:-1]]
    normal = rng.standard_normal(draws)
    normal = np.r_[0, normal / np.sqrt(np.mean(normal**2))]
    every_mean, own_mean = (
        each.mean() * np.exp(normal * np.sqrt(_relative_variance(each) + wrong.sum() / len(every) ** 2))
        for each in (every, own)
    )
    return {"heart_rate": 60 / every_mean, "rr": own_mean}


def _relative_variance(intervals: np.ndarray) -> float:
    """The variance of the mean interval, over its square."""
    spread = intervals.std(ddof=1) / intervals.mean() if len(intervals) > 1 else UNKNOWN_SPREAD
    return float(spread**2 / len(intervals))
