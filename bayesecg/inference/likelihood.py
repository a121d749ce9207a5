"""The likelihood with the states integrated out by the derived filter, and its gradient.

The gradient is taken step by step: the forward pass keeps only each carry, and the backward pass
differentiates one step at a time from it. Both are `loop`s, so they are as fast as the filter's.
"""

from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesecg.inference.compiling.compiled import Compiled
from bayesecg.inference.compiling.loops import at, loop
from bayesecg.inference.engines.engine import Clock, Engine
from bayesecg.inference.intake import bind, columns_of, parameter_draws, used_columns
from bayesecg.inference.options import PARTICLES, kernels_for, whole
from bayesecg.inference.passes import length
from bayesecg.statespace.model import Model

Tree = dict[str, Any]


def log_likelihood(
    model: Model, data: Any, params: Any, *, method: str = "auto", seed: int = 0, **options: Any
) -> Array:
    """log p(data | params), as a JAX scalar to use in a NumPyro model of your own:

        numpyro.factor("record", bayesecg.log_likelihood(model, data, {"noise": noise, ...}))

    Under kf, ekf and ukf it can be differentiated once, in reverse mode, in the parameters and the
    data. Under pf and mpf it is the log of an unbiased estimate. It is computed in float64 and
    returned in the caller's precision. For a fit, it is the log of the mean over posterior draws.
    `options` are those of `filter`.
    """
    precision, draws = jnp.result_type(float), parameter_draws(params)
    with jax.enable_x64(True):
        likelihood = Likelihood(model, data, draws[0], method, **options)
        totals = [likelihood.total(draw, seed=whole("seed", seed, 0)) for draw in draws]
        mean = totals[0] if len(totals) == 1 else jax.nn.logsumexp(jnp.stack(totals)) - np.log(len(totals))
        return mean.astype(precision)


class Likelihood:
    """A model bound to one record. Call it, and trace calls to it, inside `jax.enable_x64(True)`.

    `rows` holds the data, padded to one of a few lengths, and `steps` how many of them count. Pass
    both to `total` as arguments of your own jitted function, and other records reuse its code.
    """

    def __init__(
        self, model: Model, data: Any, params: Mapping[str, Any], method: str = "auto", **options: Any
    ) -> None:
        columns = columns_of(data)
        self.program = bind(model, params, columns)
        used = used_columns(self.program, columns)
        self.method, kernels = kernels_for(self.program, method, **options)
        self.engine, self.differentiable = kernels.engine, self.method not in PARTICLES
        self.steps = length(used)
        if not self.steps:
            raise ValueError("the data have no steps")
        spare = max(256, 2 ** int(np.ceil(np.log2(self.steps)))) - self.steps
        self.rows = {name: _padded(column, spare) for name, column in used.items()}

    def total(
        self, params: Mapping[str, Any], rows: Tree | None = None, steps: Any = None, seed: Any = 0
    ) -> Array:
        arguments = {("params", name): params[name] for name in self.program.params}
        arguments |= {
            ("rows", name): column for name, column in (self.rows if rows is None else rows).items()
        }
        arguments = {key: jnp.asarray(a, jnp.result_type(a)) for key, a in arguments.items()}  # no weak types
        counts = jnp.stack(
            [jnp.asarray(number, int) for number in (self.steps if steps is None else steps, seed)]
        )
        return _total(self.engine, self.differentiable)(arguments, counts)


def _padded(column: Any, spare: int) -> Any:
    pad = np.pad if isinstance(column, np.ndarray) else jnp.pad
    return pad(column, [(0, spare)] + [(0, 0)] * (column.ndim - 1))


@lru_cache(maxsize=64)
def _total(engine: Engine, differentiable: bool) -> Any:
    value = Compiled(
        lambda arguments, counts: _forward(engine, _widened(arguments), counts, keep=False)[0],
        nested=True,
    )

    @lru_cache(maxsize=16)
    def with_gradient(_: frozenset[Any]) -> Compiled:
        return Compiled(partial(_value_and_gradient, engine), nested=True)

    @jax.custom_vjp
    def total(arguments: Any, counts: Array) -> Array:
        return value(arguments, counts)

    def forward(arguments: Any, counts: Any) -> tuple[Array, Any]:
        if not differentiable:
            raise ValueError(
                "a particle filter's likelihood has no gradient; bayesecg.fit samples it by particle MCMC"
            )
        varied = {key: primal.value for key, primal in arguments.items() if primal.perturbed}
        fixed = {key: primal.value for key, primal in arguments.items() if not primal.perturbed}
        result, gradient = with_gradient(frozenset(varied))(varied, fixed, counts.value)
        return result, gradient | dict.fromkeys(fixed)

    def backward(gradient: Any, weight: Any) -> tuple[Any, None]:
        if isinstance(weight, jax.custom_derivatives.SymbolicZero):
            return None, None
        with jax.enable_x64(True):
            return jax.tree.map(lambda slope: weight.astype(slope.dtype) * slope, gradient), None

    total.defvjp(forward, backward, symbolic_zeros=True)
    return total


def _widened(arguments: Any) -> Any:
    return jax.tree.map(
        lambda a: jnp.asarray(a).astype({"f": float, "b": bool}.get(jnp.asarray(a).dtype.kind, int)),
        arguments,
    )


def _part(arguments: Any, kind: str) -> Tree:
    return {name: value for (its, name), value in arguments.items() if its == kind}


def _forward(engine: Engine, arguments: Any, counts: Array, keep: bool) -> tuple[Array, Any]:
    """The total, and if `keep` the carry that enters each step."""
    params, rows = _part(arguments, "params"), _part(arguments, "rows")
    opening = engine.opening(params, at(rows, 0))

    def step(both: tuple[Any, Array], index: Array) -> tuple[tuple[Any, Array], Any]:
        taken = engine.step(params, both[0], at(rows, index), Clock(index, counts[1]), opening)
        return (taken.carry, both[1] + taken.notes["log_likelihood"]), both[0] if keep else ()

    (_, total), carries = loop(step, (engine.blank(), jnp.zeros(())), counts[0], length(rows))
    return total, carries


def _value_and_gradient(engine: Engine, varied: Any, fixed: Any, counts: Array) -> tuple[Array, Any]:
    arguments = _widened(varied | fixed)
    params, rows = _part(arguments, "params"), _part(arguments, "rows")
    own = {name: params[name] for name in _part(varied, "params")}
    own_rows = {name: rows[name] for name in _part(varied, "rows")}
    total, carries = _forward(engine, arguments, counts, keep=True)

    def opened(some: Tree, some_row: Tree) -> Any:
        return engine.opening(params | some, at(rows, 0) | some_row)

    opening, pull_opening = jax.vjp(opened, own, at(own_rows, 0))

    def step(slopes: Any, index: Array) -> tuple[Any, Tree]:
        def advance(carry: Any, some: Tree, opening: Any, some_row: Tree) -> tuple[Any, Array]:
            taken = engine.step(
                params | some, carry, at(rows, index) | some_row, Clock(index, counts[1]), opening
            )
            return taken.carry, taken.notes["log_likelihood"]

        carry = carries.at(index)
        _, pull = jax.vjp(advance, carry, own, opening, at(own_rows, index))
        earlier, by_params, by_opening, by_row = pull((_cotangent(slopes[0], carry), jnp.ones(())))
        # Only the first step, which comes last here, uses the opening.
        return (_floats(earlier), jax.tree.map(jnp.add, slopes[1], by_params), _floats(by_opening)), by_row

    zeros = jax.tree.map(jnp.zeros_like, (_floats(engine.blank()), own, _floats(opening)))
    (_, by_params, by_opening), by_rows = loop(step, zeros, counts[0], length(rows), reverse=True)
    at_start, by_first_row = pull_opening(_cotangent(by_opening, opening))
    gradient = {("params", name): by_params[name] + at_start[name] for name in own}
    for name, column in by_rows.layout.unpack(by_rows.matrix).items():
        gradient["rows", name] = column.at[0].add(by_first_row[name])
    return total, {key: slope.astype(jnp.result_type(varied[key])) for key, slope in gradient.items()}


def _floats(tree: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if leaf.dtype.kind == "f"]


def _cotangent(floats: list[Array], like: Any) -> Any:
    """`floats` put back among the integer leaves of a tree, which have no derivative."""
    rest = iter(floats)
    return jax.tree.map(
        lambda a: next(rest) if a.dtype.kind == "f" else np.zeros(a.shape, jax.dtypes.float0), like
    )
