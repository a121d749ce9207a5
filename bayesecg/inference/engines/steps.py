"""The two halves of a Kalman step, derived from a program: predict the state, and weigh the data."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesecg.inference.engines.algebra import Belief, Evidence, diagonal, eliminate, safe_sqrt
from bayesecg.inference.engines.moments import Function, Moments, Unscented, linearised
from bayesecg.statespace.distributions import gaussian
from bayesecg.statespace.model import Values
from bayesecg.statespace.program import Arrays, Program


class Forecast(NamedTuple):
    """What the data were expected to be, and their residuals: zero where missing."""

    residual: Array
    present: Array
    slope: Array
    noise: Array  # variances, or a covariance matrix if any site is correlated
    spread: Array  # the variance that the state's uncertainty adds

    @property
    def noise_variance(self) -> Array:
        return self.noise if self.noise.ndim == 1 else diagonal(self.noise)

    def evidence(self) -> Evidence:
        """The observations, decorrelated if need be."""
        slope = jnp.where(self.present[:, None], self.slope, 0)
        if self.noise.ndim == 1:
            return Evidence(self.residual, slope, jnp.where(self.present, self.noise, 1), self.present)
        noise = jnp.where(self.present[:, None] & self.present, self.noise, jnp.eye(len(slope)))
        reduced = eliminate(noise, jnp.concatenate([self.residual[:, None], slope], axis=1))
        variance = jnp.where(reduced.inverse == 0, 0, reduced.pivots)
        return Evidence(reduced.forward[:, 0], reduced.forward[:, 1:], variance, self.present)


def choose(first: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(first, x, y), a, b)


class Steps:
    """With `unscented`, the parts of the model that are not linear go through sigma points."""

    def __init__(self, program: Program, unscented: Unscented | None = None) -> None:
        self.program, self.structure, self.unscented = program, program.structure, unscented
        self.random, self.observed = self.structure.random, self.structure.observed

    def blank(self) -> tuple[Belief, Arrays]:
        """A belief and known states of the right shapes, for before the first step."""
        size, states = self.random.size, self.program.states
        known = {name: jnp.zeros(states[name].shape, states[name].dtype) for name in self.structure.known}
        return Belief(jnp.zeros(size), jnp.zeros((size, size))), known

    def mover(
        self, method: str, params: Values, known: Arrays, row: Values, given: Values
    ) -> tuple[Function, Arrays]:
        """`initial` or `transition` as a function of the state vector and the noise, and zero noise.

        `given` holds the values of the discrete sites, and a factor for any Gaussian site's scale.
        The function's rest is the known states and the discrete sites' log probability.
        """
        sites = self.program.sites[method]
        zero = {name: jnp.zeros(site.like.shape) for name, site in sites.items() if site.kind == "gaussian"}

        def move(vector: Array, noise: Arrays) -> tuple[Array, tuple[Arrays, Array]]:
            values = {**given, **{name: w * given[name] if name in given else w for name, w in noise.items()}}
            state, odds = self.program.move(method, params, self.random.split(vector) | known, row, values)
            return self.random.join(state), (
                self.program.wrapped({name: state[name] for name in known}),
                odds,
            )

        return move, zero

    def predict(
        self, method: str, params: Values, belief: Belief, known: Arrays, row: Values, given: Values
    ) -> Moments:
        move, zero = self.mover(method, params, known, row, given)
        if self.unscented and self.structure.nonlinear[method]:
            return self.unscented(move, belief, zero, self.random, moves=method == "transition")
        return linearised(move, belief, zero, self.structure.pattern(method))

    def forecast(self, params: Values, belief: Belief, known: Arrays, row: Values) -> Forecast:
        def look(vector: Array, _: Arrays) -> tuple[Array, list[Any]]:
            sites = self.program.look(params, self.random.split(vector) | known, row).sites
            normals: dict[str, Any] = {name: gaussian(sites[name]) for name in self.observed.shapes}
            return self.observed.join({name: normal.loc for name, normal in normals.items()}), [
                *normals.values()
            ]

        if self.unscented and self.structure.nonlinear["observe"]:
            expected, cov, cross, normals = self.unscented(look, belief, {}, self.observed, moves=False)
            slope = eliminate(belief.cov, cross.T).solution.T
            explained = slope @ cross.T
            noise, spread = _noise(normals, full=True) + cov - explained, diagonal(explained)
        else:
            expected, normals = look(belief.mean, {})
            slope = jacobian(lambda vector: look(vector, {})[0], belief.mean, self.observed.size)
            noise = _noise(normals, full=any(normal.correlated for normal in normals))
            spread = ((slope @ belief.cov) * slope).sum(1)
        data = self.observed.join(row)
        present = ~jnp.isnan(data)
        residual = jnp.where(present, self.observed.wrap(jnp.where(present, data, 0) - expected), 0)
        return Forecast(residual, present, slope, noise, spread)

    def describe(self, params: Values, belief: Belief, known: Arrays, row: Values) -> tuple[Arrays, Arrays]:
        """The mean and the variance of every state and derived value."""
        derived = self.structure.derived

        def derive(vector: Array) -> Array:
            return derived.join(self.program.look(params, self.random.split(vector) | known, row).derived)

        means = self.random.split(belief.mean) | known
        variances = self.random.split(diagonal(belief.cov)) | {
            n: jnp.zeros(v.shape) for n, v in known.items()
        }
        if derived.size:
            slope = jacobian(derive, belief.mean, derived.size)
            means |= derived.split(derive(belief.mean))
            variances |= derived.split(((slope @ belief.cov) * slope).sum(1))
        return means, variances

    def choices(self, method: str, option: Array) -> Arrays:
        """The values of a method's discrete sites in their joint option of this number."""
        values = {}
        for name, site in self.program.sites[method].items():
            if site.kind == "enumerable":
                radix = len(site.values)
                digits = option // radix ** np.arange(site.like.size) % radix
                values[name] = jnp.asarray(site.values)[digits].reshape(site.like.shape)
                option = option // radix ** math.prod(site.like.shape)
        return values


def jacobian(function: Any, at: Array, outputs: int) -> Array:
    if len(at) == 0:
        return jnp.zeros((outputs, 0))
    return (jax.jacrev if outputs < len(at) else jax.jacfwd)(function)(at)


def report(program: Program, means: Arrays, variances: Arrays) -> Arrays:
    """Each quantity and its standard deviation, under the names that results give them."""
    named: Arrays = {}
    for key, mean in program.wrapped(means).items():
        named |= {program.labels[key]: mean, f"{program.labels[key]}_sd": safe_sqrt(variances[key])}
    return named


def _noise(normals: list[Any], full: bool) -> Array:
    if full:
        return jax.scipy.linalg.block_diag(*(normal.covariance() for normal in normals))
    return jnp.concatenate([normal.scale.ravel() ** 2 for normal in normals])
