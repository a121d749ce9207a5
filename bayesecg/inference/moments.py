"""Carry a Gaussian through a function: by its tangent (KF, EKF), or by sigma points (UKF).

Both give the same three moments, so every filter and smoother is written once for both.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesecg.inference.algebra import Belief, root
from bayesecg.statespace.vector import Vector

# f(state vector, standard noise of each site) -> (output vector, anything else)
Function = Callable[[Array, dict[str, Array]], tuple[Array, Any]]


class Moments(NamedTuple):
    """The output's mean and covariance, Cov[output, state], and the rest at the mean."""

    mean: Array
    cov: Array
    cross: Array
    rest: Any


def tangent(function: Function, mean: Array, noise: dict[str, Array]) -> tuple[Array, Array, Array, Any]:
    """The value, the Jacobian in the state, the covariance that the noise adds, and the rest."""
    value, pull, rest = jax.vjp(function, mean, noise, has_aux=True)
    slope, loadings = jax.vmap(pull)(jnp.eye(len(value)))
    added = jnp.zeros((len(value), len(value)))
    for name, loading in loadings.items():
        flat = loading.reshape(len(value), noise[name].size)
        added += flat @ flat.T
    return value, slope, added, rest


def linearised(function: Function, belief: Belief, noise: dict[str, Array]) -> Moments:
    value, slope, added, rest = tangent(function, belief.mean, noise)
    cross = slope @ belief.cov
    return Moments(value, cross @ slope.T + added, cross, rest)


@dataclass(frozen=True)
class Unscented:
    """The scaled unscented transform over state and noise together, with Sameni's α, β and κ."""

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0

    def __call__(
        self, function: Function, belief: Belief, noise: dict[str, Array], outputs: Vector, moves: bool
    ) -> Moments:
        """`moves` says that the outputs are the next values of the states, whose angles may pass ±π."""
        size, noises = len(belief.mean), Vector(noise, set())
        total = size + noises.size
        stretch = self.alpha**2 * (total + self.kappa)
        if not stretch > 0:
            raise ValueError(f"the UKF needs alpha > 0 and kappa > {-total}")
        axes = stretch**0.5 * jnp.concatenate([jnp.eye(total), -jnp.eye(total)])
        offsets = axes[:, :size] @ root(belief.cov).T
        centre, rest = function(belief.mean, noise)
        points, _ = jax.vmap(lambda x, w: function(belief.mean + x, noises.split(w)))(offsets, axes[:, size:])
        expected = offsets if moves else 0
        spread = expected + outputs.wrap(points - centre - expected)
        # About the central point, the covariance is a sum of squares whatever the sign of its weight.
        weighted = spread / (2 * stretch)
        shift = weighted.sum(0)
        cov = weighted.T @ spread + (self.beta - self.alpha**2) * shift[:, None] * shift
        return Moments(centre + shift, cov, weighted.T @ offsets, rest)
