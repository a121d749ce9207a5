"""A second look at the NN intervals that are outliers in their own record.

The labels are judged by a population's spread of intervals. But one premature beat that is called normal can
double the RMSSD of a steady heart. So an interval whose depth, its distance in local SDs from its neighbours,
exceeds `LEAST_DEPTH` gets a new probability p' of being NN, by logistic regression on the labels' own p::

    logit p' = weights · (1, logit p, log depth, multiple)

`multiple` is near 1 if it lasts a whole number of cycles. Short and long intervals have their own weights,
which `training/outlying_intervals.py` learns. A draw that calls it NN keeps it with probability
min(1, p' / p). So a pause between beats that are surely normal is kept.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from bayesecg.rhythms import normal_intervals
from bayesecg.rhythms.draws import SUPRAVENTRICULAR, RhythmDraws

WEIGHTS = {"short": (-2.14, 0.78, -1.48, 0.0), "long": (-3.19, 0.84, 0.24, -0.07)}
UNCHANGED = (0.0, 1.0, 0.0, 0.0)  # the weights that leave the labels' odds as they are
LEAST_DEPTH = 2.5
_NEIGHBOURS = 3  # on each side, whose median is what an interval is compared with
_SPREAD_INTERVALS = 121
_LEAST_SPREAD = 0.006  # of the interval
_SUREST = 0.998  # what it counts for when every draw agrees
_FEWEST = 20  # NN intervals, from which to judge a spread


class Outliers(NamedTuple):
    """The outlying intervals that any draw calls NN. Each is (outlier,), and `features` (outlier, 4)."""

    first: np.ndarray
    last: np.ndarray
    is_short: np.ndarray
    probability: np.ndarray
    features: np.ndarray


def find_outliers(draws: RhythmDraws) -> Outliers:
    usual, times = normal_intervals.of_majority(draws), draws.times
    if len(usual.last) < _FEWEST:
        none = np.zeros(0, int)
        return Outliers(none, none, none > 0, np.zeros(0), np.zeros((0, len(UNCHANGED))))
    nearest = np.searchsorted(usual.last, np.arange(len(times))).clip(max=len(usual.last) - 1)
    shortest, longest, spread = (each[nearest] for each in _local_range(usual.seconds))

    def depth_of(first: np.ndarray, last: np.ndarray, cycles: np.ndarray | int = 1) -> np.ndarray:
        seconds = times[last] - times[first]
        beyond = seconds - seconds.clip(cycles * shortest[last], cycles * longest[last])
        return beyond / (np.sqrt(cycles) * spread[last])

    pairs = []
    for draw in range(len(draws.labels)):
        nn = normal_intervals.of_draw(draws, draw)
        pairs.append((nn.first * len(times) + nn.last)[np.abs(depth_of(nn.first, nn.last)) > LEAST_DEPTH])
    pair, count = np.unique(np.concatenate(pairs), return_counts=True)
    (first, last), probability = np.divmod(pair, len(times)), count / len(draws.labels)
    depth = depth_of(first, last)
    cycles = np.round(2 * (times[last] - times[first]) / (shortest + longest)[last]).clip(min=2)
    odds, size = special.logit(probability.clip(1 - _SUREST, _SUREST)), np.log(np.abs(depth) / LEAST_DEPTH)
    features = np.ones(len(pair)), odds, size, np.exp(-(depth_of(first, last, cycles) ** 2) / 8)
    return Outliers(first, last, depth < 0, probability, np.stack(features, axis=1))


def _local_range(intervals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lesser and the greater of the medians before and after each interval, and a robust local SD."""
    medians = ndimage.median_filter(np.pad(intervals, _NEIGHBOURS, "reflect"), _NEIGHBOURS)
    before, after = (
        medians[start:][: len(intervals)] for start in (_NEIGHBOURS // 2, 3 * _NEIGHBOURS // 2 + 1)
    )
    middle = (before + after) / 2
    spread = ndimage.percentile_filter(np.abs(intervals - middle), 68, min(_SPREAD_INTERVALS, len(intervals)))
    return np.minimum(before, after), np.maximum(before, after), np.hypot(spread, _LEAST_SPREAD * middle)


def screened(
    draws: RhythmDraws, rng: np.random.Generator, weights: Mapping[str, Sequence[float]] = WEIGHTS
) -> RhythmDraws:
    """The draws, with a rejected short interval ending in a premature beat, and a long one in a gap."""
    found = find_outliers(draws)
    own = np.where(found.is_short[:, None], weights["short"], weights["long"])
    kept = special.expit((own * found.features).sum(axis=1)) / found.probability
    labels, interrupted = draws.labels.copy(), draws.interrupted.copy()
    for draw in range(len(labels) if len(kept) else 0):
        nn, starts = normal_intervals.of_draw(draws, draw), np.full(len(draws.times), -1)
        starts[nn.last] = nn.first
        is_rejected = (starts[found.last] == found.first) & (rng.random(len(kept)) > kept)
        labels[draw, found.last[is_rejected & found.is_short]] = SUPRAVENTRICULAR
        interrupted[draw, found.last[is_rejected & ~found.is_short]] = True
    return dataclasses.replace(draws, labels=labels, interrupted=interrupted)
