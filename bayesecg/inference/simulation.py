"""`simulate`: draw states and observations from a model by ancestral sampling."""

import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from bayesecg.forking import check_not_forked
from bayesecg.inference.clock import times_of
from bayesecg.inference.compiling.compiled import Compiled
from bayesecg.inference.compiling.loops import loop
from bayesecg.inference.compiling.packing import Packed, layout_of
from bayesecg.inference.engines.predict_update import select
from bayesecg.inference.intake import bind
from bayesecg.inference.options import whole_number
from bayesecg.inference.parameters import parameters_of
from bayesecg.inference.passes import Collector, Columns, ForwardPass, on_host
from bayesecg.inference.results import ResultLabels
from bayesecg.inference.user_data import UserData
from bayesecg.provenance import stamp
from bayesecg.statespace.canonical_form import HIDDEN
from bayesecg.statespace.distributions import is_diffuse, placeholder, sampler
from bayesecg.statespace.model import Model, Values
from bayesecg.statespace.program import Arrays, Program, cached_on_program
from bayesecg.statespace.sites import DeclarationError, prior_arguments, run

_CHUNK = 1024
DIFFUSE = f"{HIDDEN}diffuse/"  # a parameter with this prefix gives the value of a diffuse site


def simulate(
    model: Model,
    params: Any = None,
    *,
    steps: int | None = None,
    inputs: Any = None,
    seed: int = 0,
    draws: int | None = None,
    start: Any = None,
) -> xr.Dataset:
    """Draw states and observations from a model: x[0], y[0], x[1], y[1] and so on.

    Args:
        model: The state-space model.
        params: A dict of parameter values. Given a fit or a list of dicts, one draw is picked at random.
            By default they are drawn from the priors.
        steps: The number of steps. For a table of records it is by default the number of each one's rows.
        inputs: The model's inputs over those steps, by name.
        seed: The random seed.
        draws: If given, the number of independent records, over (`draw`, `time`). Each has its own draw of
            the parameters.
        start: Values by name for any states at the first step, in place of those that `initial` draws.
            A diffuse site is zero otherwise.

    Returns:
        A Dataset with every state, deterministic site and observed site. It holds the inputs too, so it can
        be passed on as `data`. The attribute `parameters` records the parameters as JSON.
    """
    steps, seed = whole_number("steps", steps, 1), whole_number("seed", seed, 0, 2**32 - 1)
    seeds = (
        [seed]
        if draws is None
        else np.random.default_rng(seed).integers(2**32, size=whole_number("draws", draws, 1)).tolist()
    )
    reader = UserData(model)
    known = [] if params is None else reader.draws(params, count=4096)
    values = [
        known[np.random.default_rng(own).integers(len(known))] if known else draw_priors(model, own)
        for own in seeds
    ]
    return simulate_under(model, values, seeds, steps, inputs, start, draws, seed, len(known) == 1)


def simulate_under(
    model: Model,
    values: list[Columns],
    seeds: list[int],
    steps: int,
    inputs: Any,
    start: Any,
    draws: int | None,
    seed: int,
    alike: bool = False,
) -> xr.Dataset:
    """`simulate`, given each draw's parameters and seed. If they are `alike`, the first are recorded."""
    reader = UserData(model)
    program, columns = reader.aligned({} if inputs is None else inputs, values[0])
    check_generative(program)
    given, first = (
        future_inputs(program, columns, steps),
        _first_state(program, reader.alignment.values(start)),
    )
    reader.check(program, values[0], inputs, given)
    records = [
        simulate_columns(program, own, given, steps, key, first)
        for own, key in zip(values, seeds, strict=True)
    ]
    for name, column in (pair for record in records for pair in record.items()):
        if np.isnan(column).any():
            step = np.argwhere(np.isnan(column))[0, 0]
            raise ValueError(f"{name} is NaN from step {step} under {model}: check its inputs and its scales")
    times = None if inputs is None else times_of(inputs, model)
    labels, time = (
        ResultLabels(program),
        times if times is not None and len(times) == steps else np.arange(steps),
    )
    if draws is None:
        result = labels.dataset(given | records[0], time, stamp(model, "simulate", values[0], seed))
    else:
        attrs = stamp(model, "simulate", values[0] if alike else stacked(values), seed)
        result = labels.dataset(stacked(records), time, attrs, ("draw", "time"))
        result = result.assign(labels.dataset(given, time, {}).data_vars).assign_coords(draw=np.arange(draws))
    for site, names in program.per_part_sites.items():
        parts = xr.DataArray(list(names), dims=f"{site}_part")
        each = xr.concat([result[name] for name in names.values()], parts)
        result[site] = each.transpose(..., "time", parts.dims[0], *each.dims[each.dims.index("time") + 1 :])
    return result


def stacked(records: list[Columns]) -> Columns:
    return {name: np.stack([record[name] for record in records]) for name in records[0]}


def check_generative(program: Program) -> None:
    if clash := sorted(set(program.observed) & set(program.labels.values())):
        raise DeclarationError(f"{program.model} has a state and an observed site both named {clash[0]!r}")
    if factors := program.structure.uncertain_factors():
        raise DeclarationError(
            f"{program.model} cannot be run forward: its factor {factors[0]!r} weighs states"
        )


def future_inputs(program: Program, given: Columns, steps: int) -> Columns:
    """The inputs that the model reads, over `steps` steps."""
    for name, like in program.inputs.items():
        if name not in given or given[name].shape[1:] != like.shape:
            raise ValueError(
                f"inputs must hold {name!r}, with shape {like.shape} at each of the {steps} steps"
            )
        if len(given[name]) != steps:
            raise ValueError(f"the input {name!r} has {len(given[name])} steps, but {steps} were asked for")
    return {name: given[name] for name in program.inputs}


def _first_state(program: Program, start: Any) -> Columns:
    keys, first = {program.labels[key]: key for key in program.states if key in program.labels}, {}
    if start is not None and not hasattr(start, "items"):
        raise ValueError(f"start must map the names of states to values; got {type(start).__name__}")
    for name, value in ({} if start is None else start).items():
        if name not in keys:
            raise ValueError(f"start names {name!r}, but the states are {', '.join(keys)}")
        like, array = program.states[keys[name]], np.asarray(value)
        usable = array.dtype.kind in "fiub" and array.shape in ((), like.shape) and np.isfinite(array).all()
        if not usable or (array.astype(like.dtype) != array).any():
            kind = "finite" if like.dtype.kind == "f" else "whole"
            raise ValueError(f"start must give {name!r} as {kind} numbers of shape {like.shape}")
        first[keys[name]] = np.broadcast_to(array.astype(like.dtype), like.shape)
    return first


def draw_priors(model: Model, seed: int, records: Any = None) -> dict[str, np.ndarray]:
    check_not_forked()
    if not isinstance(model, Model):
        bind(model, {}, {})  # raises, saying what a model is
    with jax.enable_x64(True):
        trace = run(
            model,
            "priors",
            sampler(jax.random.fold_in(jax.random.key(seed), 2**31)),
            *prior_arguments(model, records),
        )
    if trace.factors:
        warnings.warn(
            f"parameters drawn from the priors of {model} ignore the observed site or factor "
            f"{next(iter(trace.factors))!r}: pass params=",
            stacklevel=3,
        )
    return parameters_of(trace.result)


def with_diffuse_start(forward: ForwardPass, data: Columns, rng: np.random.Generator) -> Columns:
    """The parameters of `forward`, with a posterior draw of the diffuse sites for `simulate_columns`."""
    sites = forward.kernels.engine.program.structure.diffuse
    forward.filter(data)
    drawn = forward.kernels.carry.unpack(np.asarray(forward.carry)).start.draws(1, rng)[:, 0]
    return {**forward.values, **{DIFFUSE + name: value for name, value in sites.split(drawn).items()}}


def simulate_columns(
    program: Program,
    params: Values,
    inputs: Columns,
    steps: int,
    seed: int,
    given: Values | None = None,
    past: int = 0,
) -> Columns:
    """Simulate one record as plain arrays.

    If `past` is 0, `given` may fix some states at the first step. Otherwise the simulation continues a
    record of `past` steps, and `given` holds all states at the last of them.
    """
    given = given or {}
    kernel, rows = _kernel(program, frozenset(() if past else given)), layout_of(dict(program.inputs))
    state = {
        name: np.asarray(given.get(name, np.zeros(like.shape)), like.dtype)
        for name, like in program.states.items()
    }
    result = Collector(steps)
    for start in range(0, steps, _CHUNK):
        count, matrix = min(_CHUNK, steps - start), np.zeros((_CHUNK, rows.width))
        rows.fill(matrix[:count], {name: inputs[name][start : start + count] for name in program.inputs})
        state, outputs = kernel(
            dict(params), state, Packed(matrix, rows), np.array([count, past + start, seed])
        )
        result.put(start, on_host(outputs, count))
    return result.columns


@cached_on_program
def _kernel(program: Program, held: frozenset[str]) -> Compiled:
    return Compiled(partial(_chunk, program, held))


def _chunk(
    program: Program, held: frozenset[str], params: Values, state: Arrays, rows: Packed, counts: Array
) -> tuple[Arrays, Packed]:
    opening, root = jax.random.split(jax.random.key(counts[2]))
    draw_first = sampler(opening)

    def start(name: str, fn: Any) -> Array:
        """A flat prior cannot be drawn from."""
        return params.get(DIFFUSE + name, placeholder(fn)) if is_diffuse(fn) else draw_first(name, fn)

    first = program.draw("initial", start, params, {}, rows.at(jnp.zeros((), int)))
    first |= {name: state[name] for name in held}

    def step(state: Arrays, index: Array) -> tuple[Arrays, Arrays]:
        row, draw = rows.at(index), sampler(jax.random.fold_in(root, counts[1] + index))
        moved = program.draw("transition", draw, params, state, row)
        state = program.wrapped(select(counts[1] + index == 0, first, moved))
        data: Arrays = {}
        trace = program.observe(params, state, row, lambda name, fn: data.setdefault(name, draw(name, fn)))
        data = program.wrapped(data)
        return program.remembering(state, data), program.labelled(state | trace.derived) | data

    return loop(step, state, counts[0], _CHUNK)
