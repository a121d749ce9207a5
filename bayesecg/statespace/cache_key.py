"""The key under which a model's compiled code is cached.

Two models may share compiled code only if everything that their methods can read is equal. The key therefore
covers their attributes, recursively, and the closures, defaults and module globals of the user's functions.
An attribute that cannot be inspected makes the key unique, so the model is compiled afresh.
"""

import dis
import sysconfig
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, wraps
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, TypeVar

import jax
import numpy as np

from bayesecg.statespace.model import Model

_LIBRARIES = (*(sysconfig.get_path(kind) for kind in ("stdlib", "purelib")), str(Path(__file__).parents[1]))
_RESULTS_KEPT = 32
Result = TypeVar("Result")


def model_cache_key(model: Model) -> Hashable:
    """A key that is equal for two models only if tracing them would give the same program."""
    return _KeyBuilder().key(model, strict=True)


def cached_by_models(function: Callable[..., Result]) -> Callable[..., Result]:
    """`lru_cache` for a function whose arguments hold models and arrays, which are compared by their keys."""
    cached = lru_cache(_RESULTS_KEPT)(lambda call: function(*call.arguments))
    return wraps(function)(lambda *given: cached(_Call(_KeyBuilder().key(given, strict=True), given)))


@dataclass(frozen=True)
class _Call:
    key: Hashable
    arguments: tuple[Any, ...] = field(compare=False)


class _KeyBuilder:
    """Builds a key recursively, and handles reference cycles.

    `strict` is true within the model's own attributes, where an opaque object makes the key unique.
    In globals and closures it is false, and an opaque object (a log file, say) is compared by identity.
    """

    def __init__(self) -> None:
        self.seen: dict[int, tuple[int, Any]] = {}

    def key(self, value: Any, strict: bool) -> Any:
        if isinstance(value, float | complex):
            return type(value), repr(value)
        if isinstance(
            value, int | str | bytes | ModuleType | BuiltinFunctionType | np.ufunc | np.dtype | None
        ):
            return type(value), value
        if isinstance(value, jax.core.Tracer):
            raise ValueError("the model holds a traced value: numbers that change belong in params")
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        if (type(value) is np.ndarray and value.dtype != object) or isinstance(value, jax.Array | np.generic):
            return value.shape, value.dtype, np.asarray(value).tobytes()
        if type(value) in (list, tuple):
            return type(value), *(self.key(item, strict) for item in value)
        if id(value) in self.seen:
            return "again", self.seen[id(value)][0]
        self.seen[id(value)] = len(self.seen), value  # held, so that its id is not used again
        return self._composite(value, strict)

    def _composite(self, value: Any, strict: bool) -> Hashable:
        if isinstance(value, Mapping):
            return type(value), *((self.key(k, strict), self.key(v, strict)) for k, v in value.items())
        if isinstance(value, type):
            return value, self._class(value)
        if isinstance(value, FunctionType):
            return value, self._function(value)
        if isinstance(value, MethodType):
            return self.key((value.__func__, value.__self__), strict)
        if isinstance(value, property):
            return self.key(value.fget, strict)
        if isinstance(value, classmethod) or (callable(value) and hasattr(value, "__wrapped__")):  # as jitted
            return id(value), self.key(value.__wrapped__, strict)
        if isinstance(value, Model):
            return self.key((type(value), object.__getstate__(value)), strict)
        try:
            recipe = value.__reduce_ex__(4)  # all that a copy would be made from
        except Exception:
            return object() if strict else id(value)
        if isinstance(recipe, str):
            return id(value)
        parts = [*recipe[1:3], *(list(items) for items in recipe[3:5] if items is not None)]
        return self.key((type(value), parts), strict)

    def _class(self, cls: type) -> Hashable:
        """The key of a class's attributes and methods. Library classes, except models, count as constant."""
        bases = [base for base in cls.__mro__ if base not in Model.__mro__]
        attributes = {
            (base.__qualname__, name): item
            for base in bases
            if issubclass(base, Model) or any(map(_is_user_function, vars(base).values()))
            for name, item in vars(base).items()
            if (name == "__call__" or not name.startswith(("__", "_abc_")))
            and (isinstance(item, property) or not hasattr(item, "__set__"))
        }
        return tuple((name, self.key(getattr(a, "func", a) if hasattr(a, "attrname") else a, strict=False))
                     for name, a in attributes.items())  # fmt: skip

    def _function(self, function: FunctionType) -> Hashable:
        if not _is_user_function(function):
            return ()
        cells = [_contents(cell) for cell in function.__closure__ or ()]
        read = [function.__globals__.get(name) for name in _globals(function.__code__)]
        return self.key((cells, read, function.__defaults__, function.__kwdefaults__), strict=False)


def _is_user_function(function: Any) -> bool:
    return isinstance(function, FunctionType) and not function.__code__.co_filename.startswith(_LIBRARIES)


def _contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not yet assigned
        return None


@lru_cache(maxsize=1024)
def _globals(code: CodeType) -> tuple[str, ...]:
    own = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    inner = [name for const in code.co_consts if isinstance(const, CodeType) for name in _globals(const)]
    return tuple(dict.fromkeys(own + inner))
