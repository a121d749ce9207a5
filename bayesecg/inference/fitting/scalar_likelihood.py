"""A faster exact likelihood and gradient for a linear Gaussian model with one state and one observation.

Such a model's coefficients depend on the parameters and the inputs, but not on the state::

    x[t] ~ N(a[t] x[t-1] + b[t], q[t])        y[t] ~ N(h[t] x[t] + d[t], r[t])

So they are computed for all steps at once, and only two scalar recursions are left in loops: the Kalman
filter, and the score λ and information Λ of the Bryson-Frazier smoother (Bierman 1977). Neither loop is
differentiated. With e the innovation and S its variance, the derivatives of the log likelihood with respect
to the predicted mean and variance are λ and (λ² - Λ) / 2 (Koopman and Shephard 1992), where::

    λ[t] = h e / S + (r / S) a[t+1] λ[t+1]        Λ[t] = h² / S + (r / S)² a[t+1]² Λ[t+1]
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayesecg.inference.compiling.compiled import Compiled
from bayesecg.inference.compiling.loops import at, loop
from bayesecg.inference.engines.algebra import Belief
from bayesecg.inference.engines.kalman import KalmanFilter
from bayesecg.inference.likelihood import Likelihood, Tree
from bayesecg.inference.options import Setup
from bayesecg.inference.passes import Columns, length

_FEWEST_ROWS = 512  # with fewer, a call's overhead outweighs the steps


class Coefficients(NamedTuple):
    """a, b, q, h, y - d and r, each (time,). Where y is missing, h and y - d are 0 and r is 1."""

    memory: Array
    shift: Array
    process_variance: Array
    loading: Array
    datum: Array
    noise_variance: Array


class ScalarLikelihood(Likelihood):
    """The `Likelihood` of a model with one state and one observation. Its `total` cannot be batched."""

    def total(
        self,
        params: Mapping[str, Any],
        rows: Tree | None = None,
        steps: Any = None,
        seed: Any = 0,
        precision: Any = np.dtype(np.float64),  # noqa: B008
    ) -> Array:
        rows, steps = self.rows if rows is None else rows, self.steps if steps is None else steps
        own = {name: params[name] for name in self.program.params}
        coefficients, present = _coefficients(self.engine, own, rows, steps)
        before, scores = _recursions(lax.stop_gradient(coefficients), jnp.asarray(steps, int))
        after, innovation, variance = _step(before, coefficients)
        terms = (
            -(jnp.log(2 * np.pi * jnp.where(variance == 0, 1, variance)) + innovation**2 * _inverse(variance))
            / 2
        )
        # This is zero, and its gradient is what each step passes on to the later ones.
        onward = sum(
            score * (each - lax.stop_gradient(each)) for score, each in zip(scores, after, strict=True)
        )
        return jnp.where(
            jnp.arange(len(terms)) < steps, jnp.where(present & (variance != 0), terms, 0) + onward, 0
        ).sum()


def fastest_likelihood(setup: Setup, data: Columns, room: int) -> Likelihood:
    """A `ScalarLikelihood` where it applies and gains: on a long record, for a model that reads inputs."""
    gains = max(length(data), room) > _FEWEST_ROWS and setup.program.inputs
    return (ScalarLikelihood if gains and _is_scalar(setup) else Likelihood)(setup, data, room)


def _is_scalar(setup: Setup) -> bool:
    """Whether the filter is a plain `kf` of one state and one observation, with nothing else to track."""
    engine, program = setup.kernels().engine, setup.program
    structure = program.structure
    return (
        setup.method == "kf"
        and type(engine) is KalmanFilter
        and structure.random.size == structure.observed.size == 1
        and not (
            engine.rules or structure.known or structure.diffuse.size or program.factors or program.angles
        )
    )


def _coefficients(engine: Any, params: Tree, rows: Tree, steps: Any) -> tuple[Coefficients, Array]:
    """The coefficients, and whether each step has an observation.

    A transition may be undefined at step 0 and in the padding, so there it is given the row of step 1.
    """
    gaussian, index = engine.steps, jnp.arange(length(rows))
    origin, unit = (Belief(jnp.zeros(1), jnp.full((1, 1), variance)) for variance in (0.0, 1.0))

    def transition(row: Tree) -> tuple[Array, ...]:
        known, spread = (gaussian.predict("transition", params, each, {}, row, {}) for each in (origin, unit))
        return spread.cross[0, 0], known.mean[0], known.cov[0, 0]

    def observation(row: Tree) -> tuple[Array, ...]:
        residual, jacobian, variance, present = gaussian.forecast(params, origin, {}, row).evidence()
        return jacobian[0, 0], residual[0], variance[0], present[0]

    def only(kept: Array) -> Tree:
        return jax.tree.map(lambda a: jnp.where(kept.reshape(-1, *(1,) * (a.ndim - 1)), a, a[1]), rows)

    initial = engine.initialisation(params, at(rows, 0))
    later = jax.vmap(transition)(only((index > 0) & (index < steps)))
    firsts = 0.0, initial.mean[0], initial.cov[0, 0]
    moves = (jnp.where(index == 0, first, rest) for first, rest in zip(firsts, later, strict=True))
    *looks, present = jax.vmap(observation)(only(index < steps))
    return Coefficients(*moves, *looks), present


def _step(before: tuple[Array, Array], now: Coefficients) -> tuple[tuple[Array, Array], Array, Array]:
    """From one filtered mean and variance to the next, with the innovation and its variance."""
    mean, variance = now.memory * before[0] + now.shift, now.memory**2 * before[1] + now.process_variance
    innovation, total = now.datum - now.loading * mean, now.loading**2 * variance + now.noise_variance
    gain, kept = variance * now.loading * _inverse(total), _kept(now, total)
    return (mean + gain * innovation, kept * variance), innovation, total


def _inverse(total: Array) -> Array:
    """1 / S, or zero if S is: like the engines, this ignores an observation that has no variance."""
    return jnp.where(total == 0, 0, 1 / jnp.where(total == 0, 1, total))


def _kept(now: Coefficients, total: Array) -> Array:
    """r / S, the share of the state's variance that the update leaves."""
    return jnp.where(total == 0, 1, now.noise_variance * _inverse(total))


def _forward_and_back(coefficients: Coefficients, steps: Array) -> Any:
    """The filtered mean and variance before each step, and the later steps' scores for those after it."""
    size, zeros = len(coefficients.shift), (jnp.zeros(()), jnp.zeros(()))

    def forward(before: Any, index: Array) -> Any:
        return _step(before, at(coefficients, index))[0], before

    filtered = loop(forward, zeros, steps, size)[1]

    def backward(later: Any, index: Array) -> Any:
        now = at(coefficients, index)
        _, innovation, total = _step(filtered.at(index), now)
        weight, kept = now.loading * _inverse(total), _kept(now, total)
        score, information = weight * innovation + kept * later[0], weight * now.loading + kept**2 * later[1]
        return (now.memory * score, now.memory**2 * information), (later[0], (later[0] ** 2 - later[1]) / 2)

    scores = loop(backward, zeros, steps, size, reverse=True)[1]
    return tuple(each.layout.unpack(each.matrix) for each in (filtered, scores))


_recursions = Compiled(_forward_and_back, nested=True)
