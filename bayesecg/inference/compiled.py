"""Compile a function, loops and all, as one CPU kernel.

XLA runs a loop as a sequence of tiny kernels, and spends more between them than in them. Asking for
one kernel takes an unstable interface. It is used only here, only for operations known to support
it, and the plain form takes over if XLA refuses. BAYESECG_PLAIN_LOOPS=1 turns it off.
"""

import math
import os
import threading
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import jaxprs_in_params

from bayesecg.inference.packing import layout_of
from bayesecg.inference.tape import Tape, apply

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]

_FUSABLE = {
    *("add", "add_any", "sub", "mul", "div", "neg", "rem", "abs", "sign", "max", "min", "clamp", "square"),
    *("pow", "integer_pow", "sqrt", "rsqrt", "exp", "exp2", "expm1", "log", "log1p", "logistic", "erf"),
    *("sin", "cos", "tan", "tanh", "atan2", "floor", "ceil", "round", "is_finite", "stop_gradient"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "xor", "select_n", "convert_element_type"),
    *("reshape", "broadcast_in_dim", "squeeze", "transpose", "rev", "tile", "iota", "copy", "pad"),
    *("slice", "split", "stack", "unstack", "concatenate", "gather", "dynamic_slice", "dynamic_update_slice"),
    *("reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or", "argmax", "argmin", "cumsum"),
    *("scatter", "scatter-add", "lt_to", "le_to", "eq_to", "platform_index", "optimization_barrier"),
    *("jit", "closed_call", "custom_jvp_call", "while", "scan", "cond"),
}
_LARGE = 2**14  # numbers in an array that is not worth copying
_LARGEST_REDUCTION = 4095  # XLA hands larger ones to a library, which one kernel cannot call


def fusable(equations: Iterable[Any]) -> bool:
    return all(
        eqn.primitive.name in _FUSABLE
        and not (
            eqn.primitive.name.startswith("reduce_")
            and math.prod(eqn.invars[0].aval.shape) > _LARGEST_REDUCTION
        )
        and all(fusable(inner.eqns) for inner in jaxprs_in_params(eqn.params))
        for eqn in equations
    )


class Compiled:
    """`jax.jit` in float64. `nested` is for a function that is also called inside other traced code."""

    def __init__(self, function: Callable[..., Any], fuse: bool = True, nested: bool = False) -> None:
        self._function, self._nested = function, nested
        allowed = set_xla_metadata is not None and not os.environ.get("BAYESECG_PLAIN_LOOPS")
        self._settled = not (fuse and allowed and jax.default_backend() == "cpu")
        self._jitted = jax.jit(function if self._settled else self._fused)
        self._lock = threading.Lock()

    def __call__(self, *args: Any) -> Any:
        with jax.enable_x64(True):
            if not self._settled:
                self._settle(args)
            return self._jitted(*args)

    def _settle(self, args: tuple[Any, ...]) -> None:
        """Compile alone first, so that a refusal never surfaces inside a caller's own `jax.jit`."""
        with self._lock:
            if not self._settled:
                try:
                    self._jitted.lower(*jax.eval_shape(lambda: args) if self._nested else args).compile()
                except jax.errors.JaxRuntimeError:
                    self._jitted = jax.jit(self._function)
                self._settled = True

    def _fused(self, *args: Any) -> Any:
        tape = Tape(self._function, *args)
        if fusable(tape.equations):
            return (_guarded_kernel if self._nested else _kernel)(tape.play, *args)

        def loops_only(eqn: Any, operands: list[Any]) -> list[Any]:
            if eqn.primitive.name == "while" and fusable([eqn]):
                return _guarded_kernel(
                    partial(apply, eqn), [jax.numpy.asarray(operand) for operand in operands]
                )
            return apply(eqn, operands)

        return tape.play(*args, run=loops_only)


def _kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, marked for XLA to compile as a whole.

    XLA aborts the process if such a kernel ignores an argument, so a spare result reads each. None
    may be empty, or a constant, which XLA would fold in: `_guarded_kernel` sees to that.
    """
    leaves, tree = jax.tree.flatten(arguments)

    def kernel(*passed: Array) -> Any:
        with set_xla_metadata(xla_cpu_small_call=None, inlineable=None):
            touched = sum(array[(0,) * array.ndim].astype(float) for array in passed)
            rest = iter(passed)
            whole = (next(rest) if leaf.size else jax.numpy.zeros(leaf.shape, leaf.dtype) for leaf in leaves)
            return function(*tree.unflatten(whole)), touched

    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        results = jax.jit(kernel)(*(leaf for leaf in leaves if leaf.size))
    return lax.optimization_barrier(results)[0]


def _guarded_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """`_kernel` for arguments that may be constants: the small ones travel as one vector, all behind a barrier."""
    leaves, tree = jax.tree.flatten(arguments)
    small = {index: leaf for index, leaf in enumerate(leaves) if leaf.size < _LARGE}
    large = {index: leaf for index, leaf in enumerate(leaves) if leaf.size >= _LARGE}
    layout = layout_of(small)

    def unpacked(vector: Array, large: dict[int, Array]) -> Any:
        passed = layout.unpack(vector) | large
        return function(*tree.unflatten(passed[index] for index in sorted(passed)))

    return _kernel(unpacked, *lax.optimization_barrier((layout.flat(small), large)))
