"""The one loop that every engine runs in, and all that makes it fast on a CPU.

XLA runs a loop as a sequence of tiny kernels, and spends more between them than in them. Three
things bring a filter near hand-written C:

- whatever does not change from step to step is computed once, before the loop;
- products of small matrices are written out as multiplications and sums;
- the whole loop is compiled as one kernel.

The last uses an unstable interface of XLA. It is used only here, only for operations known to
support it, and `Compiled` falls back on the plain loop if XLA refuses. BAYESECG_PLAIN_LOOPS=1 turns
it off. The trip count is a run-time value, so a record of a new length compiles nothing.
"""

import math
import os
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxprs_in_params

from bayesecg.inference.packing import Packed, layout_of
from bayesecg.inference.tape import Tape

_fusing = ContextVar("fusing", default=False)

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


def loop(
    step: Callable[[Any, Array], tuple[Any, Any]], carry: Any, count: Any, size: int, reverse: bool = False
) -> tuple[Any, Packed]:
    """`lax.scan` of `step(carry, index)` over the first `count` of `size` rows. Not differentiable."""
    tape = Tape(step, carry, jnp.zeros((), int))
    layout = layout_of(tape.shapes[1])

    def whole(hoisted: list[Array], carry: Any, count: Array) -> tuple[Any, Array]:
        def body(turn: Array, both: tuple[Any, Array]) -> tuple[Any, Array]:
            index = count - 1 - turn if reverse else turn
            carry, output = tape.play(hoisted, both[0], index)
            return carry, layout.put(both[1], index, output)

        return lax.fori_loop(0, count, body, (carry, jnp.zeros((size, layout.width))))

    fused = _fusing.get() and all(map(_fusable, _within(tape.equations)))
    arguments = tape.hoisted, carry, jnp.asarray(count, int)
    carry, matrix = _one_kernel(whole, *arguments) if fused else whole(*arguments)
    return carry, Packed(matrix, layout)


def _one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, marked for XLA to compile as a whole.

    XLA aborts the process if such a kernel ignores an argument, as it may once its constants have
    been folded in. So the small arguments travel as one vector, which is never constant, all pass a
    barrier, and a spare result reads each.
    """
    try:
        from jax.experimental.xla_metadata import set_xla_metadata
    except ImportError:
        return function(*arguments)
    leaves, tree = jax.tree.flatten(arguments)
    small = {index: leaf for index, leaf in enumerate(leaves) if leaf.size < _LARGE}
    large = {index: leaf for index, leaf in enumerate(leaves) if leaf.size >= _LARGE}
    layout = layout_of(small)

    def kernel(vector: Array, large: dict[int, Array]) -> Any:
        with set_xla_metadata(xla_cpu_small_call=None, inlineable=None):
            touched = sum(array[(0,) * array.ndim].astype(float) for array in (vector, *large.values()))
            passed = layout.unpack(vector) | large
            return function(*tree.unflatten(passed[index] for index in sorted(passed))), touched

    passed = lax.optimization_barrier((layout.flat(small), large))
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        results = jax.jit(kernel)(*passed)
    return lax.optimization_barrier(results)[0]


def _within(equations: Any) -> Iterator[Any]:
    for eqn in equations:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from _within(inner.eqns)


def _fusable(eqn: Any) -> bool:
    name = eqn.primitive.name
    if name.startswith("reduce_") and math.prod(eqn.invars[0].aval.shape) > _LARGEST_REDUCTION:
        return False
    return name in _FUSABLE


class Compiled:
    """`jax.jit` in float64 for a function that calls `loop`: as one kernel if XLA will, else plainly."""

    def __init__(self, function: Callable[..., Any], fuse: bool = True) -> None:
        self._function = function
        fuse = fuse and not os.environ.get("BAYESECG_PLAIN_LOOPS") and jax.default_backend() == "cpu"
        self._jitted = jax.jit(partial(self._traced, fuse))
        self._proven = not fuse
        self._lock = threading.Lock()

    def _traced(self, fuse: bool, *args: Any) -> Any:
        token = _fusing.set(fuse)
        try:
            return self._function(*args)
        finally:
            _fusing.reset(token)

    def __call__(self, *args: Any) -> Any:
        with jax.enable_x64(True):
            if not self._proven:
                self._prove(args)
            return self._jitted(*args)

    def _prove(self, args: tuple[Any, ...]) -> None:
        """Compile alone first, so that a refusal never surfaces inside a caller's own `jax.jit`."""
        with self._lock:
            if not self._proven:
                like = jax.tree.map(lambda a: jax.ShapeDtypeStruct(jnp.shape(a), jnp.result_type(a)), args)
                try:
                    self._jitted.lower(*like).compile()
                except jax.errors.JaxRuntimeError:
                    self._jitted = jax.jit(partial(self._traced, False))
                self._proven = True
