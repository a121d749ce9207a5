"""A traced function, split into what can be computed now and what must wait for its arguments."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

_INLINED = {"jit", "closed_call", "custom_jvp_call"}
_SMALL_PRODUCT = 32**3  # multiplications in the largest matrix product that is written out
_MANY_TERMS = 32


class _Later:
    """A value that depends on the function's arguments."""


class Tape:
    """Computes now all that `function` derives from what it closes over; `play` does the rest."""

    def __init__(self, function: Callable[..., Any], *example: Any) -> None:
        traced, self.shapes = jax.make_jaxpr(function, return_shape=True)(*example)
        self._arguments = [_Later() for _ in jax.tree.leaves(example)]
        self._steps: list[tuple[Any, list[Any], list[_Later]]] = []
        self._results = self._record(traced, self._arguments)
        self._prune()

    @property
    def equations(self) -> list[Any]:
        return [eqn for eqn, _, _ in self._steps]

    def _record(self, traced: Any, arguments: Sequence[Any]) -> list[Any]:
        jaxpr = traced.jaxpr
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*traced.consts, *arguments), strict=True))

        def read(var: Any) -> Any:
            return var.val if isinstance(var, Literal) else values[var]

        for eqn in jaxpr.eqns:
            operands, name = [read(var) for var in eqn.invars], eqn.primitive.name
            if name in _INLINED:
                results = self._record(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], operands)
            elif name == "dot_general" and _is_small(eqn):
                product = partial(_written_out, dims=eqn.params["dimension_numbers"])
                results = self._record(jax.make_jaxpr(product)(*(var.aval for var in eqn.invars)), operands)
            elif _must_wait(eqn, operands):
                results = [_Later() for _ in eqn.outvars]
                self._steps.append((eqn, operands, results))
            else:
                results = _apply(eqn, operands)
            values.update(zip(eqn.outvars, results, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def _prune(self) -> None:
        needed = {id(value) for value in self._results}
        kept = []
        for eqn, operands, results in reversed(self._steps):
            if eqn.effects or any(id(result) in needed for result in results):
                needed.update(map(id, operands))
                kept.append((eqn, operands, results))
        self._steps = kept[::-1]

    def play(self, *arguments: Any) -> Any:
        values = dict(zip(self._arguments, jax.tree.leaves(arguments), strict=True))

        def read(value: Any) -> Any:
            return values[value] if isinstance(value, _Later) else value

        for eqn, operands, results in self._steps:
            values.update(zip(results, _apply(eqn, [read(operand) for operand in operands]), strict=True))
        return jax.tree.structure(self.shapes).unflatten([read(result) for result in self._results])


def _must_wait(eqn: Any, operands: Sequence[Any]) -> bool:
    return bool(eqn.effects) or any(isinstance(operand, _Later) for operand in operands)


def _apply(eqn: Any, operands: Sequence[Any]) -> list[Any]:
    result = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(result) if eqn.primitive.multiple_results else [result]


def _is_small(eqn: Any) -> bool:
    left, right = (var.aval.shape for var in eqn.invars)
    (summed, _), (batch, _) = eqn.params["dimension_numbers"]
    terms, batches = (math.prod(left[axis] for axis in axes) for axes in (summed, batch))
    work = math.prod(left) * math.prod(right) // max(terms * batches, 1)
    return work <= (_SMALL_PRODUCT if terms <= _MANY_TERMS else 4095) or terms <= 4


def _written_out(left: Array, right: Array, dims: Any) -> Array:
    """`lax.dot_general` as a sum of outer products."""
    (left_summed, right_summed), (left_batch, right_batch) = dims

    def arranged(array: Array, summed: Sequence[int], batch: Sequence[int]) -> tuple[Array, tuple[int, ...]]:
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (batch, summed, free)]
        return array.transpose(*batch, *summed, *free).reshape(sizes), tuple(
            array.shape[axis] for axis in free
        )

    batches = tuple(left.shape[axis] for axis in left_batch)
    (a, rows), (b, columns) = (
        arranged(left, left_summed, left_batch),
        arranged(right, right_summed, right_batch),
    )
    terms = a.shape[1]
    if 0 < terms <= _MANY_TERMS and (terms <= 2 or a.size * b.shape[2] > 4095):
        product = reduce(jnp.add, (a[:, k, :, None] * b[:, k, None, :] for k in range(terms)))
    else:
        product = (a[..., None] * b[:, :, None, :]).sum(1)
    return product.reshape(batches + rows + columns)
