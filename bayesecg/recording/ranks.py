"""Order statistics: a quick quantile, and SciPy's rank filters for a series of any length.

SciPy's own read past the end of a series that is much shorter than the window, so their answer can vary.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage


def median_filter(values: Any, size: int | None = None, *, footprint: Any = None, mode: str) -> np.ndarray:
    run = partial(ndimage.median_filter, size=size, footprint=footprint, mode=mode)
    return _padded(run, np.asarray(values), size or len(footprint), mode)


def percentile_filter(values: Any, percentile: float, size: int, *, mode: str) -> np.ndarray:
    run = partial(ndimage.percentile_filter, percentile=percentile, size=size, mode=mode)
    return _padded(run, np.asarray(values), size, mode)


def _padded(run: Callable[[np.ndarray], np.ndarray], values: np.ndarray, size: int, mode: str) -> np.ndarray:
    if values.ndim != 1 or not 0 < len(values) < size:
        return run(values)
    return run(np.pad(values, size, "reflect" if mode == "mirror" else "symmetric"))[size:-size]


def quantile(values: np.ndarray, share: float) -> float:
    """`numpy.quantile` of finite values, without the overhead that outweighs the work on a short series."""
    place = share * (values.size - 1)
    low, high = math.floor(place), math.ceil(place)
    parted = np.partition(values, low, axis=None)
    return float(parted[low] + (place - low) * (parted[high:].min() - parted[low]))
