"""The two regressions of `waves_calibration`: whether a group has P waves, and how far a mark errs."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

from bayesecg.waves.error_bars import UNIT

Coefficients = dict[str, float]
DEGREES = {"shared": 3.0, "own": 4.0}
"""Of Student's t. Patients' offsets have the heavier tail."""
RIDGE = 0.02
LEAST_BEATS = 3  # for a patient's offset to be told from the beats' own errors


def fit_presence(signs: list[dict[str, float]], present: np.ndarray, weights: np.ndarray) -> Coefficients:
    """A logistic regression, with a light ridge."""
    x, weights = np.array([list(each.values()) for each in signs]), weights / weights.sum()

    def loss(w: np.ndarray) -> float:
        return -weights @ special.log_expit(np.where(present, 1, -1) * (x @ w)) + 3e-4 * w[1:] @ w[1:]

    return dict(zip(signs[0], optimize.minimize(loss, np.zeros(x.shape[1])).x.round(3).tolist(), strict=True))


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


def _slopes(x: np.ndarray, errors: np.ndarray, weights: np.ndarray, degrees: float) -> np.ndarray:
    """The log scale's coefficients. None is negative, so more doubt never narrows an interval."""

    def loss(w: np.ndarray) -> float:
        logs = x @ w
        fit = weights @ (logs - stats.t.logpdf(errors / np.exp(logs), degrees)) / weights.sum()
        return fit + RIDGE * w[1:] @ w[1:]

    return optimize.minimize(loss, np.full(x.shape[1], 0.1), bounds=[(-5, 5)] + [(0, 2)] * (x.shape[1] - 1)).x


def fit_error_bars(leads: list[Errors]) -> dict[str, Coefficients]:
    """The shared and the own part. Each database counts alike, and so does each lead within it."""
    leads = [lead for lead in leads if len(lead.seconds) >= LEAST_BEATS]
    counts = np.array([len(lead.seconds) for lead in leads])
    databases = np.array([lead.database for lead in leads])
    by_lead = 1 / (databases[:, None] == databases).sum(axis=1)
    by_beat = np.repeat(by_lead / counts, counts)
    x = np.concatenate([np.column_stack(list(lead.terms.values())) for lead in leads])
    errors = np.concatenate([lead.seconds for lead in leads]) / UNIT
    offsets = np.repeat([lead.seconds.mean() / UNIT for lead in leads], counts)
    scatter = (errors - offsets) * np.repeat(np.sqrt(counts / (counts - 1)), counts)

    own = _slopes(x, scatter, by_beat, DEGREES["own"])
    own[0] += np.log(quantile(np.abs(scatter) / np.exp(x @ own), by_beat) / 1.96)
    shared = _slopes(x, offsets, by_beat, DEGREES["shared"])
    unexplained = np.sqrt(np.maximum((errors / 1.96) ** 2 - np.exp(2 * x @ own), 0))
    of_mean = np.sqrt(np.maximum((offsets / 1.96) ** 2 - np.exp(2 * x @ own) / np.repeat(counts, counts), 0))
    shared[0] += np.log(max(quantile(need / np.exp(x @ shared), by_beat) for need in (unexplained, of_mean)))
    return {
        share: dict(zip(leads[0].terms, w.round(3).tolist(), strict=True))
        for share, w in (("shared", shared), ("own", own))
    }
