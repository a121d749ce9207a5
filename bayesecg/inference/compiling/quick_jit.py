"""`jax.jit` with the shortest compile time, for small functions that cost more to compile than to run."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from typing import Any

import jax
import numpy as np

_UNOPTIMISED, _OLDER_EMITTERS = ("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False)


@cache
def _known(*options: tuple[str, Any]) -> dict[str, Any]:
    """The compiler options that this version of XLA accepts."""
    known = {}
    for name, value in options:
        with suppress(Exception):
            jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
            known[name] = value
    return known


def quick_jit(function: Callable[..., Any], *options: tuple[str, Any]) -> Callable[..., Any]:
    """`jax.jit` with a static first argument, using XLA's older code emitters, which compile faster."""
    jitted = cache(
        lambda: jax.jit(function, static_argnums=0, compiler_options=_known(_OLDER_EMITTERS, *options))
    )
    return wraps(function)(lambda *arguments: jitted()(*arguments))


class UnoptimisedJit:
    """`jax.jit` in float64 without optimisation, for arguments of fixed shapes. It returns NumPy arrays."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._lock = function, threading.Lock()
        self._compiled: Callable[..., Any] | None = None

    def __call__(self, *args: Any) -> Any:
        with jax.enable_x64(True):
            with self._lock:
                self._compiled = self._compiled or self._compile(args)
            return jax.tree.map(np.asarray, self._compiled(*args))

    def _compile(self, args: tuple[Any, ...]) -> Callable[..., Any]:
        return jax.jit(self._function).lower(*args).compile(_known(_UNOPTIMISED) | _known(_OLDER_EMITTERS))
