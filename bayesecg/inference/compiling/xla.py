"""Every use of XLA's unstable interfaces: hints that change how fast code runs, never what it computes."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, wraps
from typing import Any

import jax
from jax import Array, lax

from bayesecg.inference.compiling.packing import layout_of

try:
    from jax.experimental.xla_metadata import set_xla_metadata

    AVAILABLE = True
except ImportError:
    AVAILABLE = False

# One kernel can call neither XLA's library of large sums nor its thread pool.
OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_BRIEF = {"xla_cpu_use_fusion_emitters": False}
APART = "kept_apart"
_LARGE = 2**14  # numbers in an array that is not worth copying


def briefly(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` with a static first argument, for glue, which XLA's older emitters compile sooner."""
    jitted = cache(lambda: jax.jit(function, static_argnums=0, compiler_options=_brief_options()))
    return wraps(function)(lambda *arguments: jitted()(*arguments))


@cache
def _brief_options() -> dict[str, Any] | None:
    try:
        jax.jit(lambda: 0, compiler_options=_BRIEF).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return _BRIEF


def hinted(**hints: str | None) -> AbstractContextManager[Any]:
    return set_xla_metadata(**hints) if AVAILABLE else nullcontext()


def apart(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as a call that XLA merges nothing into.

    Left alone, XLA recomputes a cheap value inside each loop that reads it, which can multiply the
    arithmetic by four and keeps a matrix product from running as SIMD code.
    """

    def body(*arguments: Any) -> Any:
        with hinted(inlineable=None):
            return function(*arguments)

    body.__name__ = APART
    jitted = jax.jit(body)

    def call(*arguments: Any) -> Any:
        with hinted(inlineable="false"):
            return jitted(*arguments)

    return call


computed_once = apart(lax.optimization_barrier)


def one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, marked for XLA to compile as a whole.

    XLA aborts the process if such a kernel ignores an argument, so a spare result reads each. None
    may be empty, or a constant, which XLA would fold in: `guarded_kernel` sees to that.
    """
    leaves, tree = jax.tree.flatten(arguments)

    def kernel(*passed: Array) -> Any:
        with hinted(xla_cpu_small_call=None, inlineable=None):
            touched = sum(array[(0,) * array.ndim].astype(float) for array in passed)
            rest = iter(passed)
            whole = (next(rest) if leaf.size else jax.numpy.zeros(leaf.shape, leaf.dtype) for leaf in leaves)
            return function(*jax.tree.unflatten(tree, whole)), touched

    with hinted(xla_cpu_small_call="true", inlineable="false"):
        results = jax.jit(kernel)(*(leaf for leaf in leaves if leaf.size))
    return lax.optimization_barrier(results)[0]


def guarded_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """`one_kernel` for arguments that may be constants: behind a barrier, the small ones as one vector."""
    leaves, tree = jax.tree.flatten(arguments)
    small = {index: leaf for index, leaf in enumerate(leaves) if leaf.size < _LARGE}
    large = {index: leaf for index, leaf in enumerate(leaves) if leaf.size >= _LARGE}
    layout = layout_of(small)

    def unpacked(vector: Array, large: dict[int, Array]) -> Any:
        passed = layout.unpack(vector) | large
        return function(*jax.tree.unflatten(tree, [passed[index] for index in sorted(passed)]))

    return one_kernel(unpacked, *lax.optimization_barrier((layout.flat(small), large)))
