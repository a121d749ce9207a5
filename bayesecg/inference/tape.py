"""A traced function, split into what can be computed now and what must wait for its arguments."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

_INLINED = {"jit", "closed_call", "custom_jvp_call"}
_RESHAPES = {"broadcast_in_dim", "reshape", "squeeze"}
_VIEWS = _RESHAPES | {"slice", "split", "transpose"}
_COSTLY = {
    "div",
    "reduce_sum",
    "exp",
    "log",
    "sqrt",
    "dynamic_slice",
    "dynamic_update_slice",
    "scan",
    "while",
    "cond",
}
_SMALL_PRODUCT = 32**3  # multiplications in the largest matrix product that is written out
_MANY_TERMS = 32


def apply(eqn: Any, operands: Sequence[Any]) -> list[Any]:
    result = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(result) if eqn.primitive.multiple_results else [result]


class _Value:
    """A value on the tape. `now` is None if it depends on the function's arguments."""

    def __init__(self, now: Any = None, constant: bool = False) -> None:
        self.now, self.constant = now, constant


class Tape:
    """Computes now all that `function` derives from what it closes over; `play` does the rest.

    Constants and mere changes of shape are left for `play` too, where XLA folds them away.

    Attributes:
        shapes: of the function's results.
        equations: the operations that `play` runs.
    """

    def __init__(self, function: Callable[..., Any], *example: Any) -> None:
        traced, self.shapes = jax.make_jaxpr(function, return_shape=True)(*example)
        self._arguments = [_Value() for _ in jax.tree.leaves(example)]
        self._steps: list[tuple[Any, list[_Value], list[_Value]]] = []
        self._results = self._record(traced, self._arguments)
        self._prune()
        self.equations = [eqn for eqn, _, _ in self._steps]

    def _record(self, traced: Any, arguments: Sequence[_Value]) -> list[_Value]:
        jaxpr = traced.jaxpr
        closed = [_Value(const, not isinstance(const, jax.core.Tracer)) for const in traced.consts]
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed, *arguments), strict=True))

        def read(var: Any) -> _Value:
            return _Value(var.val, True) if isinstance(var, Literal) else values[var]

        for eqn in jaxpr.eqns:
            operands, name = [read(var) for var in eqn.invars], eqn.primitive.name
            if name in _INLINED:
                results = self._record(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], operands)
            elif name == "dot_general" and _is_small(eqn):
                product = partial(_written_out, dims=eqn.params["dimension_numbers"])
                results = self._record(jax.make_jaxpr(product)(*(var.aval for var in eqn.invars)), operands)
            else:
                results = self._note(eqn, operands)
            values.update(zip(eqn.outvars, results, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def _note(self, eqn: Any, operands: list[_Value]) -> list[_Value]:
        waits = bool(eqn.effects) or any(operand.now is None for operand in operands)
        constant = not waits and all(operand.constant for operand in operands)
        nows = [None] * len(eqn.outvars) if waits else apply(eqn, [operand.now for operand in operands])
        results = [_Value(now, constant) for now in nows]
        if waits or constant or eqn.primitive.name in _RESHAPES:
            self._steps.append((eqn, operands, results))
        return results

    def _prune(self) -> None:
        """Drop the steps that no result needs, and count the readers of each value."""
        self._readers, kept = Counter(self._results), []
        for eqn, operands, results in reversed(self._steps):
            readers = sum(self._readers[result] for result in results)
            if readers or eqn.effects:
                kept.append((eqn, operands, results))
                for operand in operands:
                    self._readers[operand] += readers if eqn.primitive.name in _VIEWS else 1
        self._steps = kept[::-1]

    def play(
        self,
        *arguments: Any,
        run: Callable[..., list[Any]] = apply,
        shared: Callable[[Array], Array] | None = None,
    ) -> Any:
        """The function's results. `run` applies one operation; `shared` sees each cheap float that is read twice."""
        values = dict(zip(self._arguments, jax.tree.leaves(arguments), strict=True))
        for eqn, operands, results in self._steps:
            applied = run(eqn, [values.get(operand, operand.now) for operand in operands])
            for result, value in zip(results, applied, strict=True):
                cheap = (
                    result.now is None
                    and eqn.primitive.name not in _VIEWS | _COSTLY
                    and value.dtype == np.float64
                )
                values[result] = shared(value) if shared and cheap and self._readers[result] > 1 else value
        return jax.tree.structure(self.shapes).unflatten(
            [values.get(result, result.now) for result in self._results]
        )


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
