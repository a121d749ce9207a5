"""`replicate` and `impute`: draw observations given paths of the states.

Each draw takes a path x from p(x | y), and then runs `observe` at every step::

    replicate    y_new[t] ~ p(y[t] | x[t])
    impute       y_missing[t] ~ p(y_missing[t] | y_observed[t], x[t])
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import xarray as xr
from jax import Array

from bayesecg.inference.api import provenance
from bayesecg.inference.clock import times_of
from bayesecg.inference.engines.algebra import eliminate
from bayesecg.inference.options import whole_number
from bayesecg.inference.passes import Columns, length
from bayesecg.inference.paths import draw_paths
from bayesecg.inference.problem import Problem
from bayesecg.inference.results import ResultLabels
from bayesecg.inference.user_data import UserData
from bayesecg.statespace.angles import wrap
from bayesecg.statespace.distributions import LocationScale, gaussian, sampler, unwrap
from bayesecg.statespace.model import Model, Values
from bayesecg.statespace.program import Arrays, Program, cached_on_program

_CHUNK = 512  # steps that are drawn together, so that a record of any length compiles once


def replicate(
    model: Model,
    data: Any,
    params: Any,
    *,
    draws: int = 100,
    method: str = "auto",
    seed: int = 0,
    **options: Any,
) -> xr.Dataset:
    """Draw the data again from the posterior of the states: the same process, with new observation noise.

    The replicates follow the record, so they test the observation model. `simulate` draws the states afresh
    too, and so tests the dynamics.

    Args:
        model: The state-space model.
        data: The observed sites and the inputs, as for `smooth`.
        params: As for `smooth`. Given a fit, each replicate uses its own posterior draw of the parameters.
        draws: The number of replicates.
        method: The engine, as for `smooth`.
        seed: The random seed.
        **options: The engine's options, as for `sample_paths`.

    Returns:
        A Dataset with each observed site over (`draw`, `time`, ...), drawn at missing steps too.
    """
    return _labelled(model, data, params, draws, method, seed, options, keep_observed=False)


def impute(
    model: Model,
    data: Any,
    params: Any,
    *,
    draws: int = 100,
    method: str = "auto",
    seed: int = 0,
    **options: Any,
) -> xr.Dataset:
    """Fill in the missing observations with joint draws from their posterior (multiple imputation).

    The draws include the observation noise, and are conditional on the data before and after a gap. A missing
    element of a multivariate site is also conditional on that step's other elements.

    Args:
        model: The state-space model.
        data: The observed sites and the inputs, as for `smooth`. NaN marks a missing observation.
        params: As for `smooth`. Given a fit, each completed record uses its own draw of the parameters.
        draws: The number of completed records.
        method: The engine, as for `smooth`.
        seed: The random seed.
        **options: The engine's options, as for `sample_paths`.

    Returns:
        A Dataset with each observed site over (`draw`, `time`, ...). Observed values are kept as they are.
    """
    return _labelled(model, data, params, draws, method, seed, options, keep_observed=True)


def _labelled(
    model: Model,
    data: Any,
    params: Any,
    draws: int,
    method: str,
    seed: int,
    options: Any,
    keep_observed: bool,
) -> xr.Dataset:
    values = (reader := UserData(model)).draws(params, whole_number("draws", draws, 1))
    problem = Problem(model, reader.read(data, values[0])[1], values, method, seed, True, **options)
    columns, times = draw_observations(problem, draws, keep_observed), times_of(data, model)
    time = np.arange(length(problem.data)) if times is None else times
    result = ResultLabels(problem.program).dataset(columns, time, provenance(problem), ("draw", "time"))
    return result.assign_coords(draw=np.arange(draws))


def draw_observations(problem: Problem, draws: int, keep_observed: bool) -> Columns:
    """Arrays (draw, time, ...) of each observed site. With P parameter draws, draw i uses number i mod P."""
    program, steps = problem.program, length(problem.data)
    labels = {key: program.labels[key] for key in program.states if key in program.labels}
    paths = draw_paths(problem, draws, list(labels.values())) if labels else {}
    columns = {site: np.empty((draws, *problem.data[site].shape)) for site in program.observed}
    rng, kernel = np.random.default_rng([problem.seed, 2**32]), _kernel(program, keep_observed)
    for draw in range(draws):
        params = {name: problem.draws[draw % len(problem.draws)][name] for name in program.params}
        for start in range(0, steps, _CHUNK):
            at = np.arange(start, start + _CHUNK).clip(max=steps - 1)
            states = {key: paths[label][draw, at] for key, label in labels.items()}
            rows = {name: column[at] for name, column in problem.data.items()}
            with jax.enable_x64(True):
                drawn = kernel(params, states, rows, rng.integers(2**32))
            for site, values in drawn.items():
                columns[site][draw, start : start + _CHUNK] = np.asarray(values)[: steps - start]
    for site, column in columns.items():
        if np.isnan(column).any():
            step = np.argwhere(np.isnan(column))[0, 1]
            raise ValueError(f"{site} is NaN at step {step} under {program.model}: check its inputs there")
    return columns


@cached_on_program
def _kernel(program: Program, keep_observed: bool) -> Any:
    def chunk(params: Values, states: Arrays, rows: Arrays, seed: Array) -> Arrays:
        keys = jax.random.split(jax.random.key(seed), _CHUNK)
        return jax.vmap(partial(_observe, program, keep_observed, params))(states, rows, keys)

    return jax.jit(chunk)


def _observe(
    program: Program, keep_observed: bool, params: Values, state: Arrays, row: Arrays, key: Array
) -> Arrays:
    draw, values = sampler(key), Arrays()

    def resolve(name: str, fn: dist.Distribution) -> Array:
        value, circular = draw(name, fn), name in program.angles
        if keep_observed:
            value = _conditional(fn, value, row[name], circular, partial(draw, name))
        value = wrap(value) if circular else value
        values[name] = jnp.where(jnp.isnan(row[name]), value, row[name]) if keep_observed else value
        return values[name].astype(value.dtype)

    # The states that results leave out affect only derived values and factors.
    state = {name: state.get(name, jnp.ones(s.shape)).astype(s.dtype) for name, s in program.states.items()}
    program.observe(params, state, row, resolve)
    return values


def _conditional(fn: dist.Distribution, drawn: Array, datum: Array, circular: bool, draw: Any) -> Array:
    """A draw of a multivariate normal or Student's t given the elements of `datum` that are present.

    An unconditional draw is corrected by its regression on those elements (Matheron's rule). For any other
    site, elements are independent or are missing together, so `drawn` is returned.
    """
    inner, shift = unwrap(fn)[:2]
    normal, student = gaussian(inner), isinstance(inner, dist.MultivariateStudentT)
    if not (student or (normal is not None and normal.correlated)):
        return drawn
    shape, present = drawn.shape, ~jnp.isnan(datum)
    loc, scale = normal or (inner.loc, inner.scale_tril)
    spread = LocationScale(jnp.zeros(shape), jnp.broadcast_to(scale, shape + shape[-1:]))
    noise, cov = spread.value(draw(dist.Normal(jnp.zeros(shape)))), spread.covariance()
    offset = datum - loc - shift
    offset, flat = jnp.where(present, wrap(offset) if circular else offset, 0), present.ravel()
    targets = jnp.stack([offset.ravel(), jnp.where(present, noise, 0).ravel()], axis=1)
    solved = eliminate(jnp.where(flat[:, None] & flat, cov, jnp.eye(len(flat))), targets).solution
    mean, explained = (cov @ solved).T.reshape(2, *shape)
    stretch: Any = 1.0
    if student:
        distance = (offset * solved[:, 0].reshape(shape)).sum(-1)
        stretch = jnp.sqrt((inner.df + distance) / draw(dist.Chi2(inner.df + present.sum(-1))))[..., None]
    return loc + shift + mean + stretch * (noise - explained)
