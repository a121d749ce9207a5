"""The regressions of `training.wave_calibration`: whether beats have P waves, and the SD of a mark's error.

The logarithm of each part's SD is linear in features that measure the mark's uncertainty (see `error_bars`).
The slopes are fitted by the likelihood of Student's t, which every patient informs. Only the constant is set
by a quantile. Errors are shared within a patient, so a fit to the 95% quantile itself would rest on a handful
of patients, and cover too few of any others.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from bayesecg.waves.error_bars import UNIT

Coefficients = dict[str, float]
DEGREES_OF_FREEDOM = 4.0  # of Student's t, for every error
SCALE = 1.96 / stats.t.ppf(0.975, DEGREES_OF_FREEDOM)  # of the t that has 95% within 1.96
RIDGE = 0.01
COVERAGE_PENALTY = 300.0
"""The cost of unequal coverage in the databases, in nats for each squared unit: 3 points cost 0.27.

Without it the clean database is covered too often, and the noisy one too seldom.
"""
COVERAGE = 0.96
"""In the patients that a regression is fitted to, so that other patients get about 95%."""
EDGE = 6.0  # the steepness, in log error, of the sigmoid that stands for an interval's edge
LEAST_SHARED = 0.5  # of the fitted size, where the beats' own errors alone would cover
LEAST_BEATS = 3  # for a patient's offset to be separated from the beats' own errors


def fit_presence(
    predictors: list[dict[str, float]], present: np.ndarray, weights: np.ndarray
) -> Coefficients:
    """Logistic regression with a light ridge penalty. Every feature favours P waves: no slope is negative."""
    x, weights = np.array([list(each.values()) for each in predictors]), weights / weights.sum()

    def loss(w: np.ndarray) -> float:
        return -weights @ special.log_expit(np.where(present, 1, -1) * (x @ w)) + 3e-4 * w[1:] @ w[1:]

    best = optimize.minimize(
        loss, np.zeros(x.shape[1]), bounds=[(None, None)] + [(0, None)] * (x.shape[1] - 1)
    )
    return dict(zip(predictors[0], best.x.round(3).tolist(), strict=True))


@dataclass(frozen=True)
class Errors:
    """Of one mark or interval, in the beats of one lead of one patient."""

    database: str
    fold: int
    seconds: np.ndarray  # (beat,)
    terms: dict[str, np.ndarray]


def quantile(values: np.ndarray, weights: np.ndarray, share: float = 0.95) -> float:
    order = np.argsort(values)
    return float(np.interp(share, np.cumsum(weights[order]) / weights.sum(), values[order]))


class Pooled(NamedTuple):
    """The beats of many leads. Errors are in `UNIT`s."""

    x: np.ndarray  # (beat, term)
    errors: np.ndarray
    scatter: np.ndarray  # the errors about their lead's mean
    weights: np.ndarray  # (database, beat): each row sums to 1, and its leads weigh equally

    @classmethod
    def of(cls, leads: list[Errors]) -> "Pooled":
        leads = [lead for lead in leads if len(lead.seconds) >= LEAST_BEATS]
        counts = np.array([len(lead.seconds) for lead in leads])
        databases = np.repeat([lead.database for lead in leads], counts)
        weights = (np.unique(databases)[:, None] == databases) / np.repeat(counts, counts)
        errors = np.concatenate([lead.seconds for lead in leads]) / UNIT
        offsets = np.repeat([lead.seconds.mean() / UNIT for lead in leads], counts)
        return cls(
            np.concatenate([np.column_stack(list(lead.terms.values())) for lead in leads]),
            errors,
            (errors - offsets) * np.repeat(np.sqrt(counts / (counts - 1)), counts),
            weights / weights.sum(axis=1, keepdims=True),
        )


def _minimised(loss: Callable[[np.ndarray], float], start: np.ndarray) -> np.ndarray:
    """Coefficients of a log SD. No slope is negative, so more uncertainty never narrows an interval."""
    bounds = [(-5, 5)] + [(0, 2)] * (len(start) - 1)
    return optimize.minimize(lambda w: loss(w) + RIDGE * w[1:] @ w[1:], start, bounds=bounds, tol=1e-6).x


def _surprise(errors: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Minus the log density of Student's t, up to a constant."""
    squares = (errors / (SCALE * sds)) ** 2
    return np.log(sds) + (DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(squares / DEGREES_OF_FREEDOM)


def _own(beats: Pooled) -> np.ndarray:
    """For the errors about each lead's mean, scaled so that 1.96 SDs hold 95% of them."""
    x, weights = beats.x, beats.weights.mean(axis=0)
    own = _minimised(lambda w: weights @ _surprise(beats.scatter, np.exp(x @ w)), np.full(x.shape[1], 0.3))
    own[0] += np.log(quantile(np.abs(beats.scatter) / np.exp(x @ own), weights) / 1.96)
    return own


def _shared(beats: Pooled, own: np.ndarray, least: np.ndarray) -> np.ndarray:
    """For what the whole errors have beyond their `own` SDs and the `least` shared one."""
    x, weights, errors = beats.x, beats.weights.mean(axis=0), np.abs(beats.errors) + 0.02
    known = own**2 + least**2

    def loss(w: np.ndarray) -> float:
        sds = np.sqrt(np.exp(2 * x @ w) + known)
        covered = beats.weights @ special.expit(EDGE * np.log(1.96 * sds / errors))
        return weights @ _surprise(errors, sds) + COVERAGE_PENALTY * np.ptp(covered) ** 2

    shared = _minimised(loss, np.full(x.shape[1], 0.3))
    needed = np.sqrt(np.maximum((errors / 1.96) ** 2 - known, 0)) / np.exp(x @ shared)
    shared[0] += np.log(max(quantile(needed, weights, COVERAGE), LEAST_SHARED))
    return shared


def fit_error_bars(
    leads: list[Errors], movements: list[Errors], least_shared: Callable[[dict[str, np.ndarray]], np.ndarray]
) -> dict[str, Coefficients]:
    """Coefficients for the shared SD, from the errors in `leads`; and for the own SD, from `movements`."""
    beats = Pooled.of(leads)
    own = _own(Pooled.of(movements))
    least = least_shared(dict(zip(leads[0].terms, beats.x.T, strict=True))) / UNIT
    shared = _shared(beats, np.exp(beats.x @ own), least)
    return {
        share: dict(zip(leads[0].terms, w.round(3).tolist(), strict=True))
        for share, w in (("shared", shared), ("own", own))
    }
