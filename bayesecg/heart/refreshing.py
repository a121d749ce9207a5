"""Let each new beat improve its type's template, without learning that again.

The template is the learned one plus z · directions. Some directions are those of its posterior error, which
every beat narrows. Along the others it drifts as a random walk, the faster where it has kept moving one way
of late. A beat sees z through the noise and through its own change, so it is one linear Gaussian update.

The constants were chosen on a quarter of the QT Database's records, and on simulated ST episodes.
"""

import numpy as np

from bayesecg.heart.bumps import Bumps

MOST_ERRORS = 40  # directions of the posterior error, the largest first
WIDTH, SMOOTH = (
    0.024,
    0.1,
)  # s, and a share of the beats' RMS: the bumps that drift, besides the usual changes
DRIFTED, DRIFT = 0.1, 0.02  # the variance of the drift at first, and what each beat adds
TREND, HEED = 4.0, 3.0  # beats whose steps make a trend, and the multiple of its square that a beat adds


class Refresher:
    """`error` and `change` are roots (direction, offset) of the template's error and of one beat's change.

    `size` is the beats' RMS, and `kernel` the first row of the noise's precision.
    """

    def __init__(
        self, error: np.ndarray, change: np.ndarray, size: float, bumps: Bumps, kernel: np.ndarray
    ) -> None:
        largest = np.linalg.eigh(error @ error.T)[1][:, -MOST_ERRORS:].T @ error
        smooth = SMOOTH * size * bumps.values[:, np.flatnonzero(bumps.width == WIDTH)].T
        self._directions = np.vstack([largest, smooth, change])
        gram, own = bumps.gram(kernel, bumps.transformed(self._directions.T)), slice(-len(change), None)
        explained = np.linalg.solve(np.eye(len(change)) + gram[own, own], gram[own]).T
        self._information, self._reader = gram - explained @ gram[own], self._directions - explained @ change
        drifts = np.arange(len(gram)) >= len(largest)
        self._covariance, self._drift = np.diag(np.where(drifts, DRIFTED, 1.0)), np.diag(DRIFT * drifts)
        self._trend = np.zeros(len(gram))

    @property
    def behind(self) -> np.ndarray:
        """(offset,): about how far the template lags a heart that is changing."""
        return TREND * self._trend @ self._directions

    def step(self, pull: np.ndarray, weight: float) -> np.ndarray:
        """What to add to the template, given the precision times what it left of one more beat.

        `weight` is the noise's precision at that beat, over the usual one.
        """
        before = self._covariance + self._drift + HEED * np.outer(self._trend, self._trend)
        self._covariance = np.linalg.solve(np.eye(len(before)) + weight * before @ self._information, before)
        step = weight * self._covariance @ (self._reader @ pull)
        self._trend += (step - self._trend) / TREND
        return step @ self._directions
