"""What the RR intervals around each beat say: the local sinus cycle, and predictors of the rhythm.

Everything is a function of x = log RR, so it is a ratio of intervals and does not depend on the heart's rate.
The one exception is the predictor `rate`. A missing interval is NaN, and a predictor that cannot be computed
is zero.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

Columns = dict[str, np.ndarray]

NEAR, FAR = 10, 100  # beats on each side, in the short and the long window
PERIODS = (1, 2, 3)  # of the patterns that `spread` sees through: sinus rhythm, bigeminy and trigeminy
SEARCHED = 40  # beats on each side, among which a pattern of intervals may recur
RESOLUTION = 0.012  # a change in x that timing errors could give
BEYOND_BLOCK = 2.1  # a ratio of intervals that one dropped beat cannot give
SUMMED = 4  # intervals, for the variance ratio
TYPICAL_SPREAD = 0.04  # between those of sinus rhythm and fibrillation; it only centres the predictors


def shifted(values: np.ndarray, lag: int) -> np.ndarray:
    """`values[n - lag]` at each n, or NaN beyond the ends."""
    return _padded(values, abs(lag))[abs(lag) - lag :][: len(values)]


def _padded(values: np.ndarray, count: int) -> np.ndarray:
    padded = np.full(len(values) + 2 * count, np.nan)
    padded[count : count + len(values)] = values
    return padded


def neighbours(values: np.ndarray, reach: int) -> np.ndarray:
    """(beat, 2 reach + 1): the values around each one, or NaN beyond the ends."""
    return sliding_window_view(_padded(values, reach), 2 * reach + 1)


def row_quantile(rows: np.ndarray, share: float) -> np.ndarray:
    """Each row's quantile, ignoring NaN."""
    ordered, place = np.sort(rows, axis=1), share * (np.isfinite(rows).sum(axis=1) - 1).clip(min=0)
    low, high = (ordered[np.arange(len(rows)), rank(place).astype(int)] for rank in (np.floor, np.ceil))
    return low + (high - low) * (place % 1)


def running_quantile(values: np.ndarray, share: float, reach: int = NEAR) -> np.ndarray:
    return row_quantile(neighbours(values, reach), share)


def running_mean(values: np.ndarray, reach: int = NEAR) -> np.ndarray:
    rows = neighbours(values, reach)
    count = np.isfinite(rows).sum(axis=1)
    return np.nansum(rows, axis=1) / np.where(count > 0, count, np.nan)


def sinus_cycle(log_rr: np.ndarray) -> np.ndarray:
    """The log of the local cycle length: the running median of the means of adjacent intervals.

    A premature beat and its pause nearly cancel in such a mean, so this holds in bigeminy too.
    """
    pairs = np.logaddexp(*np.nan_to_num([log_rr, shifted(log_rr, -1)], nan=np.inf)) - np.log(2)
    level = running_quantile(np.where(np.isfinite(pairs), pairs, np.nan), 0.5)
    return np.nan_to_num(np.where(np.isnan(level), log_rr, level))


def _resting_cycle(log_rr: np.ndarray) -> np.ndarray:
    """The log of the cycle length over minutes, which a paroxysm hardly moves."""
    return np.repeat(row_quantile(neighbours(log_rr, FAR)[::NEAR], 0.65), NEAR)[: len(log_rr)]


def spread_of(log_rr: np.ndarray) -> np.ndarray:
    """The local size of the changes in x, at the one of `PERIODS` at which they are smallest."""
    changes = [running_quantile(np.abs(log_rr - shifted(log_rr, lag)), 0.4) for lag in PERIODS]
    return np.nan_to_num(np.fmin.reduce(changes), nan=TYPICAL_SPREAD)


def ectopy_predictors(log_rr: np.ndarray, cycle: np.ndarray, spread: np.ndarray) -> Columns:
    """How early each beat is, and what follows it."""
    following, scale = shifted(log_rr, -1), 4 * (spread.clip(max=TYPICAL_SPREAD) + RESOLUTION)
    last, slowest = shifted(log_rr, 1), running_quantile(log_rr, 0.87, 2 * NEAR)
    usual = _resting_cycle(log_rr)
    among_pauses = np.tanh((slowest - log_rr - np.log(BEYOND_BLOCK)).clip(min=0) / 0.1)
    abrupt = np.fmin(last, cycle + 0.1) - log_rr
    predictors = {
        "early": np.tanh((cycle - log_rr) / 0.3),
        "early for the spread": np.tanh((cycle - log_rr) / scale),
        "shorter than the last": np.tanh((last - log_rr) / 0.3),
        "abrupt": np.tanh(abrupt.clip(min=0) / 0.15) ** 2,
        "abrupt for the spread": np.tanh(abrupt.clip(min=0) / scale) ** 2,
        "among frequent pauses": among_pauses,
        "on time": np.exp(-(((np.fmax(usual, cycle) - log_rr).clip(min=0) / 0.13) ** 2)) * (1 - among_pauses),
        "shorter than the next": np.tanh((following - log_rr) / 0.3),
        "faster than usual": np.tanh((usual - log_rr) / 0.3),
    }
    return {name: np.nan_to_num(column) for name, column in predictors.items()}


def fibrillation_predictors(log_rr: np.ndarray, cycle: np.ndarray) -> Columns:
    """How irregular the intervals are, and whether their irregularity has a pattern.

    Sinus arrhythmia is smooth. Ectopic beats and AV block give a few distinct intervals, in sequences that
    recur. Fibrillation is close to white noise.
    """
    change = np.abs(log_rr - shifted(log_rr, 1))
    usual_change = running_quantile(change, 0.5) + RESOLUTION
    spread = np.log((spread_of(log_rr) + RESOLUTION) / TYPICAL_SPREAD)
    roughness = np.log(usual_change / (running_quantile(np.abs(log_rr - cycle), 0.5) + RESOLUTION))
    alike = _alike(neighbours(log_rr, NEAR) - log_rr[:, None])
    repeats = (np.nansum(alike, axis=1) - 1) / (np.isfinite(alike).sum(axis=1) - 1).clip(min=1)
    forecast = _alike(_analogue_error(log_rr))
    shortest, middle, longest = (running_quantile(log_rr, share) for share in (0.1, 0.5, 0.9))
    pair, triple = (_summed(log_rr, count) - cycle for count in (2, 3))
    steady = _alike(change)
    compensated = np.fmax.reduce(
        [_alike(each) for each in (pair, shifted(pair, -1), triple, shifted(triple, -1))]
    )
    compensated = compensated * (1 - _alike((log_rr - cycle) / 2))
    sums = _summed(log_rr, SUMMED)
    wander = running_quantile(np.abs(sums - shifted(sums, SUMMED)), 0.5, 2 * NEAR) * SUMMED**0.5
    variance_ratio = np.log((wander + RESOLUTION) / (running_mean(change, 2 * NEAR) + RESOLUTION))
    predictors = {
        "compensated": compensated,
        "compensated nearby": running_mean(compensated)
        / (running_mean(1 - _alike((log_rr - cycle) / 2)) + 0.1),
        "variance ratio": np.tanh(variance_ratio),
        "low variance ratio": np.tanh(variance_ratio.clip(max=0)) ** 2,
        "faster than usual": np.tanh((_resting_cycle(log_rr) - running_mean(log_rr, 2)) / 0.3),
        "unchanged twice": steady * shifted(steady, -1),
        "always changing": running_mean(1 - _alike(change / 1.5), 3) ** 3,
        "interval": np.ones(len(log_rr)),
        "rate": np.tanh(2 * (np.log(0.75) - cycle)),
        "spread": np.tanh(spread),
        "extreme spread": np.tanh(spread) ** 2,
        "large changes": np.tanh(np.log((running_quantile(change, 0.75) + RESOLUTION) / TYPICAL_SPREAD / 3)),
        "roughness": np.tanh(roughness),
        "extreme roughness": np.tanh(roughness - np.log(2) / 2) ** 2,
        "skewness": (longest + shortest - 2 * middle) / (longest - shortest + 4 * RESOLUTION),
        "unchanged": steady,
        "repeats": np.sqrt(repeats.clip(min=0)),
        "forecast": forecast,
        "forecasts nearby": running_mean(forecast),
        "forecasts of changes": running_mean(forecast * (1 - _alike(change / 2))),
    }
    return {name: np.nan_to_num(column) * np.isfinite(log_rr) for name, column in predictors.items()}


def _summed(log_rr: np.ndarray, count: int) -> np.ndarray:
    """The log of the mean of the last `count` intervals."""
    return np.log(np.mean([np.exp(shifted(log_rr, lag)) for lag in range(count)], axis=0))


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
