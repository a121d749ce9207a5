"""A mode and a curvature from noisy values alone, for likelihoods that a particle filter estimates.

Nelder and Mead's simplex gets near the mode with the seed held. Then quadratics are fitted to values at
about two standard deviations, where the density has fallen by more than its noise.
"""

import itertools

import numpy as np
from scipy import optimize

from bayesecg.inference.fitting.posterior import Gaussian, Posterior

_NOWHERE = 1e100  # stands for a density of zero
_MOST_REGRESSIONS = 6
_FALL = 3.0  # in log density, at which a width is measured


def search(posterior: Posterior, start: np.ndarray, scale: np.ndarray, rng: np.random.Generator) -> Gaussian:
    """`scale` is a square root of a covariance that says how far to look."""
    size, around = len(start), Gaussian(start, scale)
    simplex = np.vstack([np.zeros(size), np.eye(size) / 2])
    found = optimize.minimize(
        lambda offset: min(-posterior.value(around.at(offset)), _NOWHERE),
        simplex[0],
        method="Nelder-Mead",
        options={"initial_simplex": simplex, "fatol": 2.0, "xatol": np.inf, "maxfev": 40 * size},
    )
    mode, top = around.at(found.x), -found.fun
    near = Gaussian(mode, np.stack([_width(posterior, mode, top, axis) for axis in scale.T], axis=1))
    return refined(posterior, near, rng)


def refined(posterior: Posterior, near: Gaussian, rng: np.random.Generator) -> Gaussian:
    """Fit quadratics until the mode moves by little more than its own uncertainty."""
    for turn in range(_MOST_REGRESSIONS):
        before, near = near, _regressed(posterior, near, rng)
        if turn and np.abs(near.whitened(before.mean)).max() < 2:
            break
    return near


def noise_at(posterior: Posterior, point: np.ndarray, rng: np.random.Generator, repeats: int = 20) -> float:
    """The standard deviation of the estimated log likelihood."""
    values = np.array([posterior.value(point, seed) for seed in rng.integers(2**31, size=repeats).tolist()])
    return float(values.std(ddof=1)) if np.isfinite(values).all() else np.inf


def _width(posterior: Posterior, mode: np.ndarray, top: float, axis: np.ndarray) -> np.ndarray:
    """One standard deviation along `axis`."""
    for _ in range(12):
        fall = top - (posterior.value(mode + axis) + posterior.value(mode - axis)) / 2
        if fall < 4 * _FALL:
            break
        axis = axis * max(np.sqrt(_FALL / fall), 0.2)
    return axis / np.sqrt(2 * np.clip(fall, 0.5, 4 * _FALL))


def _regressed(posterior: Posterior, near: Gaussian, rng: np.random.Generator) -> Gaussian:
    size = len(near.mean)
    pairs = list(itertools.combinations_with_replacement(range(size), 2))
    half = 2 * rng.standard_normal((len(pairs) + size + 6, size))
    offsets = np.vstack([half, -half])
    values = np.array([posterior.value(point, int(rng.integers(2**31))) for point in near.at(offsets)])
    offsets, values = offsets[np.isfinite(values)], values[np.isfinite(values)]
    if len(values) < len(half):
        return Gaussian(near.mean, near.root / 3)
    design = np.column_stack(
        [np.ones(len(values)), offsets, *(offsets[:, i] * offsets[:, j] for i, j in pairs)]
    )
    weight = 1 / (1 + (values.max() - values) / (2 * size + _FALL))  # the tails are not quadratic
    terms = np.linalg.lstsq(design * weight[:, None], values * weight)[0]
    hessian = np.zeros((size, size))
    hessian[tuple(np.transpose(pairs))] = -terms[1 + size :]
    bends, axes = np.linalg.eigh(hessian + hessian.T)
    root = axes / np.sqrt(np.maximum(bends, 0.25))
    step = root @ root.T @ terms[1 : 1 + size]
    return Gaussian(near.at(step / max(1.0, np.abs(step).max() / 4)), near.root @ root)
