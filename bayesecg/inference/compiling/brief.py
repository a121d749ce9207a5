"""Compile a small function as briefly as XLA can: for code that costs more to compile than ever to run."""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import numpy as np

# From the briefest to the plain form. An XLA that does not know an option refuses it.
_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}
_OPTIONS = (_UNOPTIMISED | {"xla_cpu_use_fusion_emitters": False}, _UNOPTIMISED)


class Brief:
    """`jax.jit` in float64, for arguments that keep their shapes. It returns NumPy arrays."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._lock = function, threading.Lock()
        self._compiled: Callable[..., Any] | None = None

    def __call__(self, *args: Any) -> Any:
        with jax.enable_x64(True):
            with self._lock:
                self._compiled = self._compiled or self._compile(args)
            return jax.tree.map(np.asarray, self._compiled(*args))

    def _compile(self, args: tuple[Any, ...]) -> Callable[..., Any]:
        lowered = jax.jit(self._function).lower(*args)
        for options in _OPTIONS:
            with suppress(jax.errors.JaxRuntimeError):
                return lowered.compile(options)
        return lowered.compile()
