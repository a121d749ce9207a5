"""Predictors of fibrillation: how irregular the intervals are, and whether their irregularity has a pattern.

In fibrillation x = log RR is close to white noise. Sinus arrhythmia is smooth. Ectopic beats and AV block
give a few distinct intervals in sequences that recur, and a short interval comes before a long one. Between
ventricular beats the sinus node keeps time, so sums of intervals vary less than those of white noise.
"""

import numpy as np

from bayesecg.rhythms.timing import (
    NEAR,
    RESOLUTION,
    TYPICAL_SPREAD,
    Columns,
    resting_cycle,
    running_mean,
    shifted,
    spread_of,
)

WIDE = 35  # beats on each side, in the windows that judge the rhythm at large
SEARCHED = 40  # beats on each side, among which a pattern of intervals may recur
SUMMED = (2, 3, 4, 6)  # intervals, for the variance ratios
LEAST_WEIGHT = 1e-3  # so that a weighted mean exists where no interval is short
LAGS = (2, 3, 4)  # the periods of bigeminy, trigeminy and quadrigeminy


def fibrillation_predictors(log_rr: np.ndarray, cycle: np.ndarray) -> Columns:
    """Bounded predictors (beat,), which are zero where `log_rr` is missing."""
    change, deviation = np.abs(log_rr - shifted(log_rr, 1)), log_rr - cycle
    spread = np.log((spread_of(log_rr) + RESOLUTION) / TYPICAL_SPREAD)
    error = _analogue_error(log_rr)
    predictors = {
        "interval": np.ones(len(log_rr)),
        "rate": np.tanh(2 * (np.log(0.75) - cycle)),
        "faster than usual": np.tanh((resting_cycle(log_rr) - running_mean(log_rr, 2)) / 0.3),
        "spread": np.tanh(spread),
        "extreme spread": np.tanh(spread) ** 2,
        "unchanged": _alike(change),
        "forecast": _alike(error),
        "forecast of a change": _alike(error) * (1 - _alike(change / 2)),
    }
    for name, column in _patterns(log_rr, deviation, error, NEAR).items():
        predictors[f"{name} nearby"] = column
    for name, column in _patterns(log_rr, deviation, error, WIDE).items():
        predictors[f"{name} at large"] = _on_both_sides(column)
    return {name: np.nan_to_num(column) * np.isfinite(log_rr) for name, column in predictors.items()}


def _patterns(log_rr: np.ndarray, deviation: np.ndarray, error: np.ndarray, reach: int) -> Columns:
    """Departures from white noise within `reach` beats. Sizes are geometric means, which outliers spare."""

    def size(differences: np.ndarray) -> np.ndarray:
        return running_mean(np.log(np.abs(differences) + RESOLUTION), reach)

    def excess(values: np.ndarray) -> np.ndarray:
        return np.tanh(2 * values.clip(min=0))

    change = log_rr - shifted(log_rr, 1)
    usual, root_mean_square = size(change), np.sqrt(running_mean(change**2, reach).clip(min=0)) + RESOLUTION
    means = {count: _summed(log_rr, count) for count in SUMMED}
    ratios = [
        size(shifted(mean - shifted(mean, count), -count) * count**0.5) - usual
        for count, mean in means.items()
    ]
    periodic = np.fmin.reduce([size(log_rr - shifted(log_rr, lag)) for lag in LAGS]) - usual
    standard = np.tanh(deviation / root_mean_square)
    short, long = (-standard).clip(min=0), standard.clip(min=0)
    # A short interval and its pause last two or three cycles. Away from them, the rhythm is steady.
    shortfall = np.fmin(*(np.abs(shifted(means[n], 1 - n) - log_rr + deviation) * n**0.5 for n in (2, 3)))
    on_time = 1 - np.tanh(3 * short)
    undisturbed = on_time * shifted(on_time, 1) * shifted(on_time, 2)
    energy = running_mean(standard**2, reach) + 0.02
    correlation = running_mean(standard * shifted(standard, 1), reach) / energy
    asymmetry = running_mean(long * shifted(short, 1) - short * shifted(long, 1), reach) / energy
    return {
        "large changes": np.tanh(usual - np.log(1.5 * TYPICAL_SPREAD)),
        "compensated": excess(usual - _where(short**2, shortfall, reach)),
        "steady between": excess((usual - _where(undisturbed, change, reach)) / 2),
        "low variance ratio": excess(-np.fmin.reduce(ratios)) ** 2,
        "low variance ratio of long sums": excess(-(ratios[-1] + ratios[-2]) / 2),
        "high variance ratio": excess(np.mean(ratios, axis=0)),
        "periodic": excess(-periodic) ** 2,
        "predictable": excess(usual - size(error)),
        "alternating": excess(-correlation) ** 2,
        "smooth": excess(correlation) ** 2,
        "short before long": np.tanh(4 * asymmetry),
        "skewness": np.tanh(running_mean(standard**3, reach) / energy),
    }


def _on_both_sides(values: np.ndarray) -> np.ndarray:
    """The smaller in size of the values in the windows that end and begin at each beat.

    A centred window would carry the pattern of a neighbouring rhythm across the edge of an episode.
    """
    beats = np.arange(len(values))
    before, after = (values.take(beats + step, mode="clip") for step in (-WIDE, WIDE))
    return np.where((np.abs(before) < np.abs(after)) | np.isnan(after), before, after)


def _where(weights: np.ndarray, differences: np.ndarray, reach: int) -> np.ndarray:
    """The log of the weighted geometric mean of the differences' sizes, within `reach` beats."""
    logs = np.log(np.abs(differences) + RESOLUTION)
    weights = weights + LEAST_WEIGHT + 0 * logs
    return running_mean(weights * logs, reach) / running_mean(weights, reach)


def _summed(log_rr: np.ndarray, count: int) -> np.ndarray:
    """The log of the mean of the last `count` intervals."""
    intervals = np.exp(log_rr)
    return np.log(sum(shifted(intervals, lag) for lag in range(count)) / count)


def _alike(difference: np.ndarray) -> np.ndarray:
    return 1 / (1 + (difference / (2 * RESOLUTION)) ** 2)


def _analogue_error(log_rr: np.ndarray) -> np.ndarray:
    """The error of a nearest-neighbour forecast: x less that of the beat whose context is most alike.

    The context is the two intervals before and the one after.
    """
    least, error = np.full(len(log_rr), np.inf), np.full(len(log_rr), np.nan)
    for lag in (*range(-SEARCHED, -1), *range(2, SEARCHED + 1)):
        difference = log_rr - shifted(log_rr, lag)
        size = np.abs(difference)
        distance = shifted(size, 1) + shifted(size, -1) + shifted(size, 2) / 2 + 0 * size
        is_closer = distance < least
        least[is_closer], error[is_closer] = distance[is_closer], difference[is_closer]
    return error
