"""How far a nonlinear step is from the line that a Kalman engine takes it for."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesecg.inference.engines.algebra import Belief
from bayesecg.inference.engines.iterated import Iterated
from bayesecg.inference.engines.kalman import Carry, Kalman
from bayesecg.inference.engines.moments import Function
from bayesecg.inference.engines.steps import choose
from bayesecg.statespace.declaration import MOVES
from bayesecg.statespace.model import Values
from bayesecg.statespace.program import Arrays
from bayesecg.statespace.roots import diagonal, root
from bayesecg.statespace.vector import Vector

_POINTS = 16
# Of the variance that the filter counts on, the share that a line may miss by. Sigma points allow for some.
_BY_TANGENT, _BY_POINTS = 0.25, 1.0
_LEAST_NOISE = 0.01  # of an innovation's variance, for a site with no noise of its own


def strain(engine: Kalman, params: Values, before: Carry, now: Carry, row: Values, first: Array) -> Array:
    """The larger of the transition's and the observation's, where 1 is too much.

    Observations that a tangent misses all pull the state the same wrong way, so their shares add.
    """
    steps, structure, found = engine.steps, engine.program.structure, [jnp.zeros(())]
    iterated = isinstance(engine, Iterated)
    predicted = choose(first, *(Belief(*engine.predict(move, params, before, row)[:2]) for move in MOVES))
    for method, active in (("initial", first), ("transition", ~first)):
        if structure.nonlinear[method]:
            move, zero = steps.mover(method, params, before.known, row, {})
            found.append(
                jnp.where(
                    active,
                    _share(_missed(move, before.belief, zero, steps.random), diagonal(predicted.cov)).max(
                        initial=0
                    ),
                    0,
                )
            )
    if steps.observed.size and structure.nonlinear["observe"]:
        belief = now.belief if iterated else predicted
        forecast = steps.forecast(params, belief, now.known, row)
        look = steps.looker(params, now.known, row)
        own = jnp.concatenate([diagonal(normal.covariance()) for normal in look(belief.mean, {})[1][0]])
        missed = _missed(look, belief, {}, steps.observed)
        found.append(
            _share(jnp.where(forecast.present, missed, 0), own + _LEAST_NOISE * forecast.spread).sum()
        )
    return jnp.stack(found).max() / (_BY_POINTS if iterated or steps.unscented else _BY_TANGENT)


def _share(missed: Array, variance: Array) -> Array:
    return jnp.where(missed > 0, missed / variance, 0)


def _missed(function: Function, belief: Belief, zero: Arrays, outputs: Vector) -> Array:
    """The mean square by which the tangent misses each output, at fixed points spread like the belief."""
    noises, size, factor = Vector(zero, set()), len(belief.mean), root(belief.cov)
    half = np.random.default_rng(0).standard_normal((_POINTS // 2, size + noises.size))
    half /= np.sqrt((half**2).mean(0))

    def shifted(point: Array) -> Array:
        return function(belief.mean + factor @ point[:size], noises.split(point[size:]))[0]

    def miss(point: Array) -> Array:
        centre, along = jax.jvp(shifted, (0 * point,), (point,))
        missed = outputs.wrap(shifted(point) - centre - along)
        return jnp.where(
            abs(missed) <= 1e-12 * (abs(centre) + abs(along)), 0, jnp.nan_to_num(missed, nan=jnp.inf)
        )

    return (jax.vmap(miss)(jnp.concatenate([half, -half])) ** 2).mean(0)
