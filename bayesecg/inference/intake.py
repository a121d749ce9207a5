"""Data and parameters as users give them, checked and turned into plain arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from bayesecg.inference.passes import Columns
from bayesecg.statespace.model import Model, Values
from bayesecg.statespace.program import Program, program
from bayesecg.statespace.sites import DeclarationError

DRAWS = 16  # of a fit's posterior, over which bands are pooled
_TYPES = {"f": np.float64, "i": np.int64, "u": np.int64, "b": np.bool_}


def numeric(value: Any) -> Any:
    """A float64, int64 or boolean array; None for anything else. Masked values become NaN."""
    if isinstance(value, jax.core.Tracer):
        return value
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return array.astype(_TYPES[array.dtype.kind], copy=False) if array.dtype.kind in _TYPES else None


def columns_of(data: Any) -> Columns:
    """The numeric columns, time first. Others cannot be sites or inputs, and are passed over."""
    if type(data) is dict and all(
        type(v) is np.ndarray and v.dtype == np.float64 and v.ndim for v in data.values()
    ):
        return data  # as a live task gives them, many times a second
    if isinstance(data, xr.Dataset):
        along = {
            str(name): v for name, v in data.variables.items() if "time" in v.dims or "time" not in data.dims
        }
        data = {name: v.transpose("time", ..., missing_dims="ignore").values for name, v in along.items()}
    if not hasattr(data, "items"):
        raise ValueError(f'data must map names to arrays, as in {{"y": values}}; got {type(data).__name__}')
    arrays = {}
    for name, value in data.items():
        if isinstance(value, xr.DataArray):
            value = value.transpose("time", ..., missing_dims="ignore").values
        arrays[name] = numeric(value)
    return {name: array for name, array in arrays.items() if array is not None and array.ndim}


def times_of(data: Any) -> xr.DataArray | None:
    sources = [data] if isinstance(data, xr.Dataset) else [value for _, value in data.items()]
    found = (s["time"] for s in sources if isinstance(s, xr.Dataset | xr.DataArray) and "time" in s.indexes)
    return next(found, None)


def parameter_draws(params: Any, count: int = DRAWS) -> list[dict[str, np.ndarray]]:
    """One set of parameters from a dict; several from a list of dicts, or spread over a fit's posterior."""
    if isinstance(params, xr.DataTree):
        if "posterior" not in params.children:
            raise ValueError("params is a DataTree with no posterior group; it should come from bayesecg.fit")
        fixed = params["fixed_parameters"].dataset if "fixed_parameters" in params.children else {}
        posterior = params["posterior"].dataset
        if "record" in posterior.dims:
            raise ValueError("this fit is of several records: choose one, as in fit.sel(record=...)")
        if "parameter_names" in params.attrs:
            posterior = posterior[
                [name for name in params.attrs["parameter_names"].split() if name in posterior]
            ]
        total = params["posterior"].sizes["chain"] * params["posterior"].sizes["draw"]
        stacked = {n: v.transpose("chain", "draw", ...).values for n, v in posterior.items()}
        picks = np.linspace(0, total - 1, min(count, total)).round().astype(int)
        params = [{**fixed, **{n: v[divmod(i, v.shape[1])] for n, v in stacked.items()}} for i in picks]
    draws = params if isinstance(params, Sequence) and not isinstance(params, str) and params else [params]
    return [parameters_of({} if draw is None else draw) for draw in draws]


def parameters_of(params: Any) -> dict[str, np.ndarray]:
    if not isinstance(params, Mapping):
        raise ValueError(
            f"params must be a dict of numbers and arrays, or a fit; got {type(params).__name__}"
        )
    arrays = {name: numeric(value) for name, value in params.items()}
    for name, array in arrays.items():
        if array is None:
            raise ValueError(f"the parameter {name!r} is not a real number or an array of them")
        if isinstance(array, np.ndarray) and np.isnan(array).any():
            raise ValueError(f"the parameter {name!r} is NaN")
    return arrays


def bind(model: Model, params: Values, columns: Columns) -> Program:
    """The program of a model for parameters and data of these shapes."""

    def like(arrays: Values, skip: int) -> frozenset[Any]:
        return frozenset(
            (name, array.shape[skip:], _TYPES[array.dtype.kind]) for name, array in arrays.items()
        )

    return program(model, like(params, 0), like(columns, 1))


def used_columns(bound: Program, columns: Columns) -> Columns:
    """The observations and inputs that the model reads, checked against it."""
    for name, site in bound.observed.items():
        if name not in columns:
            hint = "; a hidden site belongs in transition" if site.kind == "enumerable" else ""
            raise DeclarationError(
                f"{bound.model} observes the site {name!r}, which has no data "
                f"(the data's numeric columns: {', '.join(columns) or 'none'}){hint}"
            )
        if columns[name].shape[1:] != site.like.shape:
            raise DeclarationError(
                f"the site {name!r} has shape {site.like.shape}, but each step of its data has shape "
                f"{columns[name].shape[1:]}; time is the first axis"
            )
        if isinstance(columns[name], np.ndarray) and np.isinf(columns[name]).any():
            raise ValueError(f"the data for {name!r} hold infinities; mark missing values with NaN")
    for name, like in bound.inputs.items():
        if name not in columns or columns[name].shape[1:] != like.shape:
            raise ValueError(f"the data must hold the input {name!r}, with shape {like.shape} at each step")
    used = {name: columns[name] for name in (*bound.observed, *bound.inputs)}
    if len({len(column) for column in used.values()}) > 1:
        raise ValueError(
            f"the data differ in length: {', '.join(f'{n} has {len(c)}' for n, c in used.items())}"
        )
    return used
