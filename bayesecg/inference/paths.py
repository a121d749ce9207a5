"""Joint posterior draws of whole paths, by sampling backward along a filter's records.

Under the Gaussian engines each state is drawn given the next. Under the particle engines a draw
follows one ancestry, so early steps have only as many distinct values as there are ancestors left.
"""

from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesecg.inference.compiling.compiled import Compiled
from bayesecg.inference.compiling.loops import loop
from bayesecg.inference.compiling.packing import Packed
from bayesecg.inference.engines.algebra import root
from bayesecg.inference.engines.kalman import Kalman
from bayesecg.inference.engines.marginalized import Marginalized
from bayesecg.inference.engines.particles import take
from bayesecg.inference.failures import check
from bayesecg.inference.kernels import Kernels
from bayesecg.inference.options import whole
from bayesecg.inference.passes import Columns, length, on_host
from bayesecg.inference.run import Problem

_BATCH = 16  # draws made together, so that any number of them compiles once


def draw_paths(problem: Problem, draws: int) -> Columns:
    """Columns of shape (draw, time, ...). The draws are dealt out to the parameter draws in turn."""
    draws, kernel, size = (
        whole("draws", draws, 1),
        _kernel(problem.kernels),
        problem.program.structure.random.size,
    )
    forwards = problem.forwards()[:draws]
    columns: Columns = {}
    for turn, forward in enumerate(forwards):
        own = np.arange(turn, draws, len(forwards))
        batches = [own[start : start + _BATCH] for start in range(0, len(own), _BATCH)]
        later: list[Any] = [(np.zeros(_BATCH, int), np.zeros((_BATCH, size)))] * len(batches)
        for start, count, rows, stored in forward.backwards(problem.data):
            for number, batch in enumerate(batches):
                counts = np.array(
                    [count, start, problem.seed, batch[0], start + count == length(problem.data)]
                )
                later[number], outputs = kernel(forward.params, later[number], stored, rows, counts)
                for name, values in on_host(outputs, count).items():
                    shape = (draws, length(problem.data), *values.shape[2:])
                    column = (
                        columns[name]
                        if name in columns
                        else columns.setdefault(name, np.empty(shape, values.dtype))
                    )
                    column[batch, start : start + count] = values.swapaxes(0, 1)[: len(batch)]
        if not all(np.isfinite(column[own]).all() for column in columns.values()):
            again = problem.forwards()[turn]
            check(again, problem.data, again.smooth(problem.data))
    return columns


@lru_cache(maxsize=64)
def _kernel(kernels: Kernels) -> Compiled:
    return Compiled(partial(_chunk, kernels))


def _chunk(kernels: Kernels, vector: Array, later: Any, stored: Packed, matrix: Array, counts: Array) -> Any:
    """A draw at a step is a particle's number, and a deviation from that particle's filtered mean."""
    engine, program = kernels.engine, kernels.engine.program
    params, rows, random = (
        kernels.params.unpack(vector),
        Packed(matrix, kernels.rows),
        program.structure.random,
    )
    ending, stepping, picking = jax.random.split(
        jax.random.fold_in(jax.random.key(counts[2]), 2**31 + counts[3]), 3
    )

    def member(record: Any, particle: Array) -> tuple[Any, Any, Any, Array]:
        """Its belief (None for a plain particle), its other states, its link and its parent."""
        if isinstance(engine, Kalman):
            return record.belief, record.known, record.link, particle
        own, link, parent = take((record.cloud.members, record.links, record.parents), particle)
        return (
            (own.belief, own.known, link, parent)
            if isinstance(engine, Marginalized)
            else (None, own, None, parent)
        )

    def final(record: Any, particle: Array, noise: Array) -> Array:
        belief = member(record, particle)[0]
        return noise * 0 if belief is None else root(belief.cov) @ noise

    def one(record: Any, row: Any, particle: Array, deviation: Array, noise: Array) -> Any:
        belief, state, link, parent = member(record, particle)
        if belief is not None:
            state = state | random.split(belief.mean + deviation)
            deviation = link.gain @ deviation + link.offset + root(link.cov) @ noise
        values = program.wrapped(state | program.look(params, state, row).derived)
        return (parent, deviation), {program.labels[key]: value for key, value in values.items()}

    def step(draws: Any, index: Array) -> Any:
        noise = jax.random.normal(jax.random.fold_in(stepping, counts[1] + index), (_BATCH, random.size))
        return jax.vmap(partial(one, stored.at(index)[0], rows.at(index)))(draws[0], draws[1], noise)

    last, particles = stored.at(counts[0] - 1)[0], jnp.zeros(_BATCH, int)
    if not isinstance(engine, Kalman):
        particles = jax.random.categorical(picking, last.cloud.log_weights, shape=(_BATCH,)).astype(int)
    fresh = (
        particles,
        jax.vmap(partial(final, last))(particles, jax.random.normal(ending, (_BATCH, random.size))),
    )
    start = jax.tree.map(lambda new, old: jnp.where(counts[4] == 1, new, old), fresh, later)
    return loop(step, start, counts[0], len(matrix), reverse=True)
