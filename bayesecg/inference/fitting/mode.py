"""The posterior's mode and its curvature there: Laplace's approximation.

BFGS climbs in coordinates whitened by the last curvature, so parameters of any size are treated alike.
The likelihood can be differentiated only once, so the curvature is a finite difference of gradients.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayesecg.inference.fitting.chains import on_threads
from bayesecg.inference.fitting.posterior import Gaussian, Posterior

_ROUNDS, _STEPS, _HALVINGS = 6, 60, 16
_CLOSE = 1e-4  # in log density; about a hundredth of a standard deviation from the mode
_NUDGE, _APART = 1e-4, 4.0  # standard deviations
_FIRST_CLIMBS = 8


class Summit(NamedTuple):
    near: Gaussian
    height: float
    converged: bool

    @property
    def log_mass(self) -> float:
        return self.height + np.linalg.slogdet(self.near.root)[1]

    def apart_from(self, other: "Summit") -> bool:
        return bool(np.linalg.norm(other.near.whitened(self.near.mean)) > _APART)


def laplace(posterior: Posterior, starts: np.ndarray, scale: np.ndarray) -> list[Summit]:
    """The modes reached from `starts`, highest first. If the first few climbs meet, no more are made.

    `scale` is a square root of a covariance that is no narrower than the posterior's, such as the prior's.
    """
    summits = on_threads(lambda start: _ascend(posterior, start, scale), list(starts[:_FIRST_CLIMBS]))
    if any(summit.apart_from(summits[0]) for summit in summits):
        summits += on_threads(lambda start: _ascend(posterior, start, scale), list(starts[_FIRST_CLIMBS:]))
    return sorted(summits, key=lambda summit: -summit.height)


def polished(posterior: Posterior, near: Gaussian) -> Gaussian:
    """The mode to many digits, where it is the answer and not just a place to start."""

    def depth(offset: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = posterior.value_and_gradient(near.at(offset))
        return min(-value, float(np.finfo(np.float32).max)), -gradient @ near.root

    found = optimize.minimize(
        depth, np.zeros(len(near.mean)), jac=True, method="BFGS", options={"gtol": 1e-6, "maxiter": _STEPS}
    )
    return Gaussian(near.at(found.x), near.root)


def _ascend(posterior: Posterior, point: np.ndarray, scale: np.ndarray) -> Summit:
    root = scale
    for _ in range(_ROUNDS):
        root = _curvature(posterior, point, root, scale)
        height, gradient = posterior.value_and_gradient(point)
        if np.sum((gradient @ root) ** 2) / 2 < 10 * _CLOSE:
            return Summit(Gaussian(point, root), height, True)
        point = _climb(posterior, point, root, scale)
        if posterior.value(point) < height + _CLOSE:  # a kink, or the edge of where the model is defined
            break
    return Summit(Gaussian(point, root), posterior.value(point), False)


def _curvature(posterior: Posterior, point: np.ndarray, root: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """A square root of the inverse Hessian, probed along `root`, and never much wider than `scale`."""
    gradient = posterior.value_and_gradient(point)[1]
    changes = np.empty_like(root)
    for index, direction in enumerate(root.T):
        for nudge in (_NUDGE, -_NUDGE):
            value, nearby = posterior.value_and_gradient(point + nudge * direction)
            if np.isfinite(value):
                break
        changes[index] = (gradient - nearby) / nudge
    hessian = scale.T @ np.linalg.solve(root.T, changes) @ scale
    bends, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return scale @ axes / np.sqrt(np.maximum(np.abs(bends), 0.25))


def _climb(posterior: Posterior, point: np.ndarray, root: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """BFGS with backtracking, which steps back from wherever the model is undefined."""
    inverse, (value, gradient) = root @ root.T, posterior.value_and_gradient(point)
    reach = 1.0  # in units of `scale`: no leap into another basin
    for _ in range(_STEPS):
        step = inverse @ gradient
        if gradient @ step / 2 < _CLOSE:
            break
        if (stride := np.abs(np.linalg.solve(scale, step)).max()) > reach:
            step, reach = step * reach / stride, 1.5 * reach
        for _ in range(_HALVINGS):
            higher, slope = posterior.value_and_gradient(point + step)
            if higher >= value + 1e-4 * gradient @ step:
                break
            step, reach = step / 2, 1.0
        else:
            break
        change = gradient - slope
        if (bend := change @ step) > 0:
            mix = np.eye(len(point)) - np.outer(step, change) / bend
            inverse = mix @ inverse @ mix.T + np.outer(step, step) / bend
        point, value, gradient, gained = point + step, higher, slope, higher - value
        if gained < _CLOSE / 10:
            break
    return point
