"""The time-domain indices of one series of NN intervals, in each window, with the variance of their errors.

**Timing.** An error in an R peak's time adds a known variance v to each deviation d from the mean NN, and
to each successive difference. Their true mean square M (SDNN², RMSSD²) solves the likelihood equation::

    M = Σ w (d² - v) / Σ w        w = 1 / (M + v)²

so the noise is subtracted, and a badly timed beat counts for less. pNN50 is the mean posterior probability
that a difference exceeds 50 ms. The timing errors are propagated by the delta method.

**Missed beats.** Each stretch with missed beats is filled with a run of values from a random place in the
same window (a block bootstrap). The change that this makes is one draw of the error.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from bayesecg.rhythms.normal_intervals import NormalIntervals

FEWEST = 5  # intervals, or successive differences, for an index
TIMING_VARIANCE_ERROR = 0.5  # the relative SD of the timing variances, which are estimates themselves
_NN50 = 0.05 + 1e-9  # seconds; rounding must not count a difference of exactly 50 ms
_ITERATIONS = 4
_TINY = 1e-12  # s²


class IndexEstimate(NamedTuple):
    """An index and the variance of its error, each (window,). NaN where there are too few intervals."""

    value: np.ndarray
    variance: np.ndarray


class _Gaps(NamedTuple):
    """Each stretch with missed beats: its window, and the number of values lost in it."""

    window: np.ndarray
    lost: np.ndarray


class _Contrasts:
    """Values that are each a fixed linear combination of R-peak times, such as t[n] - t[n-1].

    Args:
        beats: (term, value) the beats that each value combines.
        coefficients: (term,) their coefficients.
        beat_window: (beat,) the window of each beat, in order.
        time_variance: (beat,) the variance of each beat's time.
        windows: The number of windows.
    """

    def __init__(
        self,
        beats: np.ndarray,
        coefficients: np.ndarray,
        beat_window: np.ndarray,
        time_variance: np.ndarray,
        windows: int,
    ) -> None:
        self.beats, self.coefficients, self.windows = beats, coefficients, windows
        self.beat_window, self.time_variance = beat_window, time_variance
        self.window = beat_window[beats[-1]]
        self.noise = coefficients**2 @ time_variance[beats]
        self.count = np.bincount(self.window, minlength=windows)

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.window, values, self.windows)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self.total(values) / np.maximum(self.count, 1)

    def timing_variance(self, slopes: np.ndarray) -> np.ndarray:
        """The variance of a statistic whose derivatives with respect to the values are `slopes`."""
        by_beat = np.bincount(
            self.beats.ravel(), np.outer(self.coefficients, slopes).ravel(), len(self.beat_window)
        )
        return np.bincount(self.beat_window, by_beat**2 * self.time_variance, self.windows)

    def gap_variance(self, values: np.ndarray, gaps: _Gaps, rng: np.random.Generator) -> np.ndarray:
        """The squared change in the mean of `values` when each gap is filled with a run of them."""
        sums = np.concatenate([[0], np.cumsum(values - self.mean(values)[self.window])])
        available = self.count[gaps.window]
        run = np.minimum(gaps.lost, available // 2)
        start = (np.cumsum(self.count) - self.count)[gaps.window] + rng.integers(available - run + 1)
        filled = (sums[start + run] - sums[start]) * gaps.lost / np.maximum(run, 1)
        count = self.count + np.bincount(gaps.window, gaps.lost, self.windows)
        # Over n present and N in all, the divisor n N in place of N² adds the error of the mean itself.
        return np.bincount(gaps.window, filled, self.windows) ** 2 / np.maximum(self.count * count, 1)

    def mean_square(self, values: np.ndarray, gaps: _Gaps, rng: np.random.Generator) -> IndexEstimate:
        """The mean square that `values` would have with no timing noise."""
        square = self.mean(values**2)
        for _ in range(_ITERATIONS):
            weights = 1 / (square[self.window] + self.noise + _TINY) ** 2
            weights /= self.total(weights)[self.window]
            square = np.maximum(self.total(weights * (values**2 - self.noise)), 0)
        variance = (
            self.timing_variance(2 * weights * values)
            + (TIMING_VARIANCE_ERROR * self.total(weights * self.noise)) ** 2
            + self.gap_variance(values**2, gaps, rng)
        )
        return IndexEstimate(square, variance)

    def where_enough(self, estimate: IndexEstimate) -> IndexEstimate:
        return IndexEstimate(*(np.where(self.count >= FEWEST, part, np.nan) for part in estimate))


def time_domain(
    nn: NormalIntervals,
    beat_window: np.ndarray,
    time_variance: np.ndarray,
    edges: np.ndarray,
    rng: np.random.Generator,
) -> dict[str, IndexEstimate]:
    """`mean_nn`, `sdnn`, `rmssd` and `pnn50`. An interval belongs to the window in which it ends."""
    shared = beat_window, time_variance, len(edges) - 1
    intervals = _Contrasts(np.stack([nn.first, nn.last]), np.array([-1.0, 1.0]), *shared)
    mean = intervals.mean(nn.seconds)
    gaps = _gaps(nn.lost, edges, mean)
    mean_variance = intervals.timing_variance(1 / intervals.count[intervals.window])
    mean_variance = mean_variance + intervals.gap_variance(nn.seconds, gaps, rng)
    bessel = intervals.count / np.maximum(intervals.count - 1, 1)
    spread = intervals.mean_square(nn.seconds - mean[intervals.window], gaps, rng)

    triples = np.stack([nn.first[:-1], nn.last[:-1], nn.last[1:]])[:, nn.adjacent]
    differences = _Contrasts(triples, np.array([1.0, -2.0, 1.0]), *shared)
    steps, gaps = np.diff(nn.seconds)[nn.adjacent], gaps._replace(lost=gaps.lost + 1)
    square = differences.mean_square(steps, gaps, rng)
    return {
        "mean_nn": intervals.where_enough(IndexEstimate(mean, mean_variance)),
        "sdnn": intervals.where_enough(
            _root(IndexEstimate(spread.value * bessel, spread.variance * bessel**2))
        ),
        "rmssd": differences.where_enough(_root(square)),
        "pnn50": differences.where_enough(_pnn50(differences, steps, square, gaps, rng)),
    }


def _pnn50(
    differences: _Contrasts, steps: np.ndarray, square: IndexEstimate, gaps: _Gaps, rng: np.random.Generator
) -> IndexEstimate:
    def exceeds(mean_square: np.ndarray) -> np.ndarray:
        prior = mean_square[differences.window] + _TINY
        kept = prior / (prior + differences.noise)
        centre, sd = kept * np.abs(steps), np.sqrt(kept * differences.noise) + _TINY
        return ndtr((centre - _NN50) / sd) + ndtr((-centre - _NN50) / sd)

    chance = exceeds(square.value)
    variance = (
        differences.mean(chance * (1 - chance)) / np.maximum(differences.count, 1)
        + differences.mean(exceeds(square.value + np.sqrt(square.variance)) - chance) ** 2
        + differences.gap_variance(chance, gaps, rng)
    )
    return IndexEstimate(100 * differences.mean(chance), 100**2 * variance)


def _root(square: IndexEstimate) -> IndexEstimate:
    """The square root. Its SD is half the width of the square's interval of one SD, so it is finite at 0."""
    sd = np.sqrt(square.variance)
    width = np.sqrt(square.value + sd) - np.sqrt(np.maximum(square.value - sd, 0))
    return IndexEstimate(np.sqrt(square.value), (width / 2) ** 2)


def _gaps(lost: np.ndarray, edges: np.ndarray, mean_nn: np.ndarray) -> _Gaps:
    """Cut the lost stretches at the windows' edges, and count the intervals that would fit in each piece."""
    inner = edges[1:-1]
    cuts = inner[np.searchsorted(lost[:, 0], inner) > np.searchsorted(lost[:, 1], inner, "right")]
    starts, ends = (np.sort(np.concatenate([side, cuts])) for side in lost.T)
    window = np.searchsorted(inner, starts, "right")
    typical = np.where(mean_nn > 0, mean_nn, np.inf)[window]
    return _Gaps(window, np.round((ends - starts) / typical).astype(int))
