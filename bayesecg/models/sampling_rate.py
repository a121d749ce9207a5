"""Pass the sampling rate of a sum's components as a parameter, so that one compilation serves every rate.

A model's attributes are constants of its compiled code, and a drifting clock gives each record its own rate.
"""

import copy
import math
from typing import Any, TypeVar

import numpy as np

from bayesecg.statespace.model import Model, Sum, Values

RATE = "~fs"  # the parameter, which a sum prefixes with the component's name
AnySum = TypeVar("AnySum", bound=Sum)


class Sampled(Model):
    """A component that is discretised at `fs` Hz. Its dynamics must read that through `_rate`."""

    fs: float

    def _rate(self, params: Values) -> Any:
        return params[RATE] if math.isnan(self.fs) else self.fs


def rates_of(model: Sum) -> dict[str, np.ndarray]:
    """The parameters that `at_any_rate(model)` needs beside those of `model`."""
    return {f"{name}_{RATE}": np.array(part.fs, float) for name, part in _built_in(model).items()}


def at_any_rate(model: AnySum) -> AnySum:
    """A copy whose built-in components read their rates from `rates_of(model)`."""
    general = copy.copy(model)
    general.parts = dict(model.parts)
    for name, part in _built_in(model).items():
        general.parts[name] = copy.copy(part)
        object.__setattr__(general.parts[name], "fs", math.nan)  # also on frozen dataclasses
    return general


def _built_in(model: Sum) -> dict[str, Sampled]:
    """A user's subclass is left out, since it may read `fs` itself."""
    return {
        name: part
        for name, part in model.parts.items()
        if isinstance(part, Sampled) and type(part).__module__.startswith(f"{__package__}.")
    }
