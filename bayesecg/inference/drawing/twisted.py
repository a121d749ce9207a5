"""A particle filter that a Gaussian approximation steers (the ψ-APF of Vihola, Helske and Franks 2020).

From a filter's sketches, ψ is worked out backward: what all later data say about a state, if the
approximation held. Each particle's noise is drawn given ψ, and weighted for the difference from the model
itself. So a few particles give an unbiased likelihood whose noise is only the approximation's error, and a
path that is nearly a draw from the exact posterior.
"""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayesecg.inference.compiling.compiled import Compiled
from bayesecg.inference.compiling.loops import at, loop
from bayesecg.inference.compiling.packing import Packed
from bayesecg.inference.engines.algebra import eliminate, symmetric
from bayesecg.inference.engines.densities import log_density
from bayesecg.inference.engines.engine import Clock
from bayesecg.inference.engines.particles import effective_size, picked, systematic
from bayesecg.inference.engines.sketch import Sketch
from bayesecg.inference.options import Setup
from bayesecg.inference.passes import Columns, length, on_host, padded
from bayesecg.statespace.model import Values
from bayesecg.statespace.roots import safe_sqrt
from bayesecg.statespace.vector import Vector


class Twist(NamedTuple):
    """log ψ = pull @ d - d @ precision @ d / 2, for a deviation d from the filtered mean.

    Given ψ and this step's data, noise is `centre - lean @ offset + spread @ standard`, where `offset` is
    how far from the predicted mean a particle would land without any.
    """

    pull: Array
    precision: Array
    centre: Array
    lean: Array
    spread: Array
    log_volume: Array


class Twisted:
    """A record under a model whose hidden sites are all Gaussian."""

    def __init__(self, setup: Setup, data: Columns, particles: int) -> None:
        self.sketcher: Any = setup.kernels("information").engine
        self.steps, self.rows, self.particles = length(data), padded(data), particles
        self.rows |= {site: self.rows[site].astype(float) for site in setup.program.observed}

    def log_likelihood(self, params: Values, rng: np.random.Generator) -> float:
        return float(self._run(params, rng, None))

    def path(self, params: Values, rng: np.random.Generator, names: tuple[str, ...]) -> Columns:
        """Raises `FloatingPointError` if no particle fits the data."""
        total, outputs = self._run(params, rng, names)
        if not np.isfinite(total):
            raise FloatingPointError
        return on_host(outputs, self.steps)

    def _run(self, params: Values, rng: np.random.Generator, names: tuple[str, ...] | None) -> Any:
        size = length(self.rows)
        noise = np.zeros((size, self.sketcher.engine.noises, self.particles), np.float32)
        rng.standard_normal(out=noise[: self.steps], dtype=np.float32)
        values = {name: params[name] for name in self.sketcher.program.params}
        return _kernel(self.sketcher, names)(
            values, self.rows, noise, rng.random(size + 1), np.array(self.steps)
        )


@lru_cache(maxsize=64)
def _kernel(sketcher: Any, names: tuple[str, ...] | None) -> Compiled:
    return Compiled(partial(_filter, sketcher, names))


def _twisted(later: tuple[Array, Array], sketch: Sketch) -> tuple[tuple[Array, Array], Twist]:
    """From this step's ψ to the last one's, with the noise integrated out."""
    precision = later[1] + sketch.seen.precision
    pull = later[0] + later[1] @ sketch.change + sketch.seen.pull
    loaded, eye = sketch.loading.T @ precision, jnp.eye(sketch.loading.shape[1])
    reduced = eliminate(eye + loaded @ sketch.loading, eye)
    spread = reduced.forward.T * safe_sqrt(reduced.inverse)
    centre, lean = reduced.solution @ (pull @ sketch.loading), reduced.solution @ loaded
    earlier = (
        (pull - centre @ loaded) @ sketch.slope,
        symmetric(sketch.slope.T @ (precision - loaded.T @ lean) @ sketch.slope),
    )
    return earlier, Twist(*later, centre, lean, spread, -jnp.log(reduced.pivots).sum() / 2)


def _filter(
    sketcher: Any,
    names: tuple[str, ...] | None,
    params: Values,
    rows: Values,
    noise: Array,
    uniform: Array,
    steps: Array,
) -> Any:
    """The log likelihood; with `names`, also those quantities along one particle's ancestry.

    Particles lie along the last axis.
    """
    program, size, count = sketcher.program, len(noise), noise.shape[2]
    random, opening = program.structure.random, sketcher.opening(params, at(rows, 0))

    def sketched(carry: Any, index: Array) -> Any:
        return sketcher.step(params, carry, at(rows, index), Clock(index, index), opening)[:2]

    sketches = loop(sketched, sketcher.blank(), steps, size)[1]
    flat = jnp.zeros(random.size), jnp.zeros((random.size, random.size))
    twists = loop(lambda later, index: _twisted(later, sketches.at(index)), flat, steps, size, reverse=True)[
        1
    ]

    def step(carry: Any, index: Array) -> Any:
        (states, known, logs, last, total), row = carry, at(rows, index)
        sketch, twist, standard = sketches.at(index), twists.at(index), at(noise, index).astype(float)
        parents, logs = lax.cond(
            effective_size(weights := jnp.exp(logs)) < count / 2,
            lambda: (systematic(weights, at(uniform, index)), jnp.full(count, -np.log(count))),
            lambda: (jnp.arange(count), logs),
        )

        def moved(state: Array, noise: Array) -> Array:
            def by(method: str) -> Array:
                move, zero = sketcher.engine.steps.mover(method, params, known, row, {})
                return move(state, Vector(zero, set()).split(noise))[0]

            return jnp.where(index == 0, by("initial"), by("transition"))

        def one(state: Array, standard: Array) -> tuple[Array, Array, Array]:
            offset = random.wrap(moved(state, 0 * standard) - sketch.belief.mean + sketch.change)
            noise = twist.centre - (twist.lean * offset).sum(1) + (twist.spread * standard).sum(1)
            state = random.wrap(moved(state, noise))
            deviation = random.wrap(state - sketch.belief.mean)
            ahead = ((twist.pull - (twist.precision * deviation).sum(1) / 2) * deviation).sum()
            fit = log_density(program, program.look(params, random.split(state) | sketch.known, row), row)
            return state, ahead, fit + (standard**2 - noise**2).sum() / 2 + twist.log_volume

        states, ahead, fits = jax.vmap(one, 1, (1, 0, 0))(states[:, parents], standard)
        logs += fits + ahead - last[parents]
        logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
        gained = jax.nn.logsumexp(logs)
        return (states, sketch.known, logs - gained, ahead, total + gained), () if names is None else (
            states,
            parents,
        )

    start = (
        jnp.zeros((random.size, count)),
        sketcher.blank().known,
        jnp.full(count, -np.log(count)),
        jnp.zeros(count),
    )
    (_, _, logs, _, total), clouds = loop(step, (*start, jnp.zeros(())), steps, size)
    if names is None:
        return total
    return total, _ancestry(
        program, names, params, rows, sketches, clouds, picked(jnp.exp(logs), uniform[-1]), steps
    )


def _ancestry(
    program: Any,
    names: tuple[str, ...],
    params: Values,
    rows: Values,
    sketches: Packed,
    clouds: Packed,
    last: Array,
    steps: Array,
) -> Packed:
    def step(particle: Array, index: Array) -> Any:
        states, parents = clouds.at(index)
        state = program.structure.random.split(states[:, particle]) | sketches.at(index).known
        named = program.labelled(state | program.look(params, state, at(rows, index)).derived)
        return parents[particle], {name: named[name] for name in names}

    return loop(step, last, steps, len(clouds.matrix), reverse=True)[1]
