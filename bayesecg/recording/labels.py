"""A Dataset along `time`, built without the constructor, which would take most of a live chunk's time."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


def quick_dataset(arrays: dict[str, np.ndarray], time: np.ndarray, attrs: dict[str, Any]) -> xr.Dataset:
    """Arrays (time,) or (time, lead), the first with most axes, as a Dataset with a time index in seconds."""
    shape = next(iter(arrays.values())).shape
    dims = ("time", "lead")[: len(shape)]
    variables = {
        name: xr.Variable(dims[: array.ndim], array, fastpath=True) for name, array in arrays.items()
    }
    try:
        from xarray.core.indexing import PandasIndexingAdapter

        times = pd.Index._simple_new(time, name="time")
        index = xr.indexes.PandasIndex(times, "time", time.dtype, fastpath=True)
        clock = xr.IndexVariable(
            "time", PandasIndexingAdapter(times, time.dtype), {"units": "s"}, fastpath=True
        )
        sizes = dict(zip(dims, shape, strict=True))
        return xr.Dataset._construct_direct(
            variables | {"time": clock}, {"time"}, sizes, attrs, {"time": index}
        )  # type: ignore[arg-type]
    except (AttributeError, ImportError, TypeError):  # the short cut is no public interface
        return xr.Dataset(variables, {"time": ("time", time, {"units": "s"})}, attrs)
