"""`simulate`: run a declaration forward."""

from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from bayesecg.inference.compiling.compiled import Compiled
from bayesecg.inference.compiling.loops import loop
from bayesecg.inference.compiling.packing import Packed, layout_of
from bayesecg.inference.engines.steps import choose
from bayesecg.inference.intake import bind, columns_of, parameter_draws, parameters_of, times_of
from bayesecg.inference.options import whole
from bayesecg.inference.passes import Collector, Columns, on_host
from bayesecg.inference.results import Labels
from bayesecg.provenance import stamp
from bayesecg.statespace.distributions import gaussian
from bayesecg.statespace.model import Model, Values
from bayesecg.statespace.program import Arrays, Program
from bayesecg.statespace.sites import DeclarationError, Resolver, run

_CHUNK = 1024


def simulate(
    model: Model, params: Any = None, *, steps: int, inputs: Any = None, seed: int = 0
) -> xr.Dataset:
    """Draw `steps` steps of every state, deterministic and observed site.

    The parameters come from the priors if none are given, and from one posterior draw of a fit. They
    are recorded as JSON in the attribute `parameters`. The inputs come back too, so that the result
    can be passed on as `data`.
    """
    steps, seed = whole("steps", steps, 1), whole("seed", seed, 0, 2**32 - 1)
    given = {} if inputs is None else columns_of(inputs)
    draws = [draw_priors(model, seed)] if params is None else parameter_draws(params, count=4096)
    values = draws[np.random.default_rng(seed).integers(len(draws))]
    program = bind(model, values, given)
    given = {name: given[name] for name in program.inputs}
    for name, column in given.items():
        if len(column) != steps:
            raise ValueError(f"the input {name!r} has {len(column)} steps, but {steps} were asked for")
    if clash := sorted(set(program.observed) & set(program.labels.values())):
        raise DeclarationError(f"{model} has a state and an observed site both named {clash[0]!r}")
    columns = simulate_columns(program, values, given, steps, seed)
    for name, column in columns.items():
        if np.isnan(column).any():
            step = np.argwhere(np.isnan(column))[0, 0]
            raise ValueError(f"{name} is NaN from step {step} under {model}: check its inputs and its scales")
    times = None if inputs is None else times_of(inputs)
    time = times if times is not None and len(times) == steps else np.arange(steps)
    return Labels(program).dataset(given | columns, time, stamp(model, "simulate", values, seed))


def sampler(key: Array) -> Resolver:
    """Draws each site it is asked for with a fresh key."""
    asked = 0

    def resolve(name: str, fn: Any) -> Array:
        nonlocal asked
        asked += 1
        own = jax.random.fold_in(key, asked)
        normal = gaussian(fn)
        return fn.sample(own) if normal is None else normal.value(jax.random.normal(own, fn.shape()))

    return resolve


def draw_priors(model: Model, seed: int) -> dict[str, np.ndarray]:
    if not isinstance(model, Model):
        bind(model, {}, {})  # raises, saying what a model is
    with jax.enable_x64(True):
        return parameters_of(
            run(model, "priors", sampler(jax.random.fold_in(jax.random.key(seed), 2**31))).result
        )


def simulate_columns(program: Program, params: Values, inputs: Columns, steps: int, seed: int) -> Columns:
    kernel, rows = _kernel(program), layout_of(dict(program.inputs))
    state = {name: np.zeros(like.shape, like.dtype) for name, like in program.states.items()}
    result = Collector(steps)
    for start in range(0, steps, _CHUNK):
        count, matrix = min(_CHUNK, steps - start), np.zeros((_CHUNK, rows.width))
        rows.fill(matrix[:count], {name: inputs[name][start : start + count] for name in program.inputs})
        state, outputs = kernel(dict(params), state, Packed(matrix, rows), np.array([count, start, seed]))
        result.put(start, on_host(outputs, count))
    return result.columns


@lru_cache(maxsize=64)
def _kernel(program: Program) -> Compiled:
    return Compiled(partial(_chunk, program))


def _chunk(
    program: Program, params: Values, state: Arrays, rows: Packed, counts: Array
) -> tuple[Arrays, Packed]:
    opening, root = jax.random.split(jax.random.key(counts[2]))
    first = program.draw("initial", sampler(opening), params, {}, rows.at(jnp.zeros((), int)))

    def step(state: Arrays, index: Array) -> tuple[Arrays, Arrays]:
        row, draw = rows.at(index), sampler(jax.random.fold_in(root, counts[1] + index))
        moved = program.draw("transition", draw, params, state, row)
        state = program.wrapped(choose(counts[1] + index == 0, first, moved))
        data: Arrays = {}
        trace = program.look(params, state, row, lambda name, fn: data.setdefault(name, draw(name, fn)))
        hidden = {
            program.labels[key]: value for key, value in (state | program.wrapped(trace.derived)).items()
        }
        return state, hidden | program.wrapped(data)

    return loop(step, state, counts[0], _CHUNK)
