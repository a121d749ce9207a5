"""What the RR intervals around each beat say: the local sinus cycle, and predictors of ectopy.

Most are functions of ratios of intervals, through x = log RR, and do not depend on the heart's rate. A
missing interval is NaN, and a predictor that cannot be computed is zero.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, special

Columns = dict[str, np.ndarray]

NEAR, FAR = 10, 100  # beats on each side, in the short and the long window
PERIODS = (1, 2, 3)  # of the patterns that `spread` sees through: sinus rhythm, bigeminy and trigeminy
RESOLUTION = 0.012  # a change in x that timing errors could give
AFTER_BLOCK = 1.85  # the usual ratio of an interval with a blocked P wave to one without
BEYOND_BLOCK = 2.1  # a ratio of intervals that one dropped beat cannot give
TACHYCARDIA, SLOW = 0.55, 0.8  # s; RR intervals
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
    """The mean within `reach` beats, ignoring NaN."""
    is_known, width = np.isfinite(values), 2 * reach + 1
    total, share = ndimage.uniform_filter1d([np.where(is_known, values, 0), is_known], width, mode="constant")
    return total / np.where(share > 0.5 / width, share, np.nan)


def sinus_cycle(log_rr: np.ndarray) -> np.ndarray:
    """The log of the local cycle length: the running median of the means of adjacent intervals.

    A premature beat and its pause nearly cancel in such a mean, so this holds in bigeminy too.
    """
    pairs = np.logaddexp(*np.nan_to_num([log_rr, shifted(log_rr, -1)], nan=np.inf)) - np.log(2)
    level = running_quantile(np.where(np.isfinite(pairs), pairs, np.nan), 0.5)
    return np.nan_to_num(np.where(np.isnan(level), log_rr, level))


def resting_cycle(log_rr: np.ndarray) -> np.ndarray:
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
    usual = resting_cycle(log_rr)
    among_pauses = np.tanh((slowest - log_rr - np.log(BEYOND_BLOCK)).clip(min=0) / 0.1)
    abrupt = np.fmin(last, cycle + 0.1) - log_rr
    is_half = np.exp(-(((slowest - log_rr - np.log(AFTER_BLOCK)) / 0.12) ** 2))
    is_fast = special.expit((np.log(TACHYCARDIA) - log_rr) / 0.1)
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
        "conducted among blocked beats": is_half * (1 - is_fast),
        "tachycardia": is_fast,
        "slow": special.expit((log_rr - np.log(SLOW)) / 0.08),
    }
    return {name: np.nan_to_num(column) for name, column in predictors.items()}
