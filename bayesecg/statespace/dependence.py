"""Which inputs each output of a traced function depends on, and which of them nonlinearly.

The answer is read off the operations, so it holds for every value of the parameters. An operation
that is not known to be linear counts as nonlinear.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import Literal


class Dependence(NamedTuple):
    on: frozenset[str] = frozenset()
    nonlinear: frozenset[str] = frozenset()


_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "fft", "real", "imag", "conj", "complex"),
    *("reshape", "broadcast_in_dim", "squeeze", "expand_dims", "transpose", "rev", "tile", "copy"),
    *("concatenate", "stack", "unstack", "split", "slice", "pad", "optimization_barrier"),
}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
_LINEAR_OPERANDS = {
    "div": slice(0, 1),
    "gather": slice(0, 1),
    "dynamic_slice": slice(0, 1),
    "dynamic_update_slice": slice(0, 2),
    "scatter": slice(0, 3, 2),
    "scatter-add": slice(0, 3, 2),
    "select_n": slice(1, None),
    "triangular_solve": slice(1, 2),
}
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat"}


def joined(parts: Sequence[Dependence]) -> Dependence:
    return Dependence(
        frozenset().union(*(p.on for p in parts)), frozenset().union(*(p.nonlinear for p in parts))
    )


def propagate(jaxpr: Any, inputs: Sequence[Dependence]) -> list[Dependence]:
    """The dependence of each output of `jaxpr`, given that of each input."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(var: Any) -> Dependence:
        return Dependence() if isinstance(var, Literal) else known.get(var, Dependence())

    for eqn in jaxpr.eqns:
        operands = [read(var) for var in eqn.invars]
        if any(operand.on for operand in operands):
            known.update(zip(eqn.outvars, _results(eqn, operands), strict=True))
    return [read(var) for var in jaxpr.outvars]


def _results(eqn: Any, operands: list[Dependence]) -> list[Dependence]:
    name = eqn.primitive.name
    if name in _CALLS:
        return propagate(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], operands)
    if name == "cond" and not operands[0].on:
        branches = [propagate(branch, operands[1:]) for branch in eqn.params["branches"]]
        return [joined(outputs) for outputs in zip(*branches, strict=True)]
    total = joined(operands)
    bent = joined(
        [operand for index, operand in enumerate(operands) if index not in _linear_in(eqn, operands)]
    )
    return [Dependence(total.on, total.nonlinear | bent.on)] * len(eqn.outvars)


def _linear_in(eqn: Any, operands: list[Dependence]) -> range:
    """The positions of the operands in which this operation is linear."""
    name, every = eqn.primitive.name, range(len(operands))
    if name in _LINEAR_OPERANDS:
        return every[_LINEAR_OPERANDS[name]]
    linear = (
        name in _LINEAR
        or (name in _PRODUCTS and sum(bool(operand.on) for operand in operands) == 1)
        or (name == "integer_pow" and eqn.params["y"] == 1)
        or (name == "convert_element_type" and jnp.issubdtype(eqn.params["new_dtype"], jnp.inexact))
    )
    return every if linear else range(0)
