"""Arithmetic on the circle."""

import math
from typing import Any


def wrap(angle: Any) -> Any:
    """The same angle in [-π, π], for NumPy and JAX arrays alike. Its derivative is 1 everywhere."""
    turns = angle * (0.5 / math.pi)
    return angle - 2 * math.pi * (turns.round() if hasattr(turns, "round") else round(turns))
