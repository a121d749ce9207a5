"""Labels for an engine's arrays: dimensions, coordinates and units, all from the declaration."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesecg.statespace.model import Model
from bayesecg.statespace.program import Program
from bayesecg.statespace.sites import DeclarationError

_OF_A_SITE = {"": True, "_innovation": True, "_innovation_sd": True, "_noise_sd": True, "_gamma": False}


def dims_of(model: Model, key: str, shape: tuple[int, ...], label: str | None = None) -> tuple[str, ...]:
    """The declared dimensions of a state, site or parameter; by default LABEL_dim_0 and so on."""
    dims = model.dims.get(key, [f"{label or key}_dim_{axis}" for axis in range(len(shape))])
    dims = (dims,) if isinstance(dims, str) else tuple(dims)
    if len(dims) != len(shape):
        raise DeclarationError(f"{model} declares the dimensions {dims} for {key!r}, whose shape is {shape}")
    for dim, size in zip(dims, shape, strict=True):
        if dim in model.coords and len(model.coords[dim]) != size:
            raise DeclarationError(
                f"{model} has {len(model.coords[dim])} labels for {dim!r}, but {key!r} has {size}"
            )
    return dims


class Labels:
    """Turns a program's columns into a Dataset."""

    def __init__(self, program: Program) -> None:
        model = program.model
        self.described: dict[str, tuple[tuple[str, ...], dict[str, str]]] = {}
        self.coords = dict(model.coords)

        def describe(key: str, label: str, shape: tuple[int, ...]) -> tuple[tuple[str, ...], dict[str, str]]:
            key = key.rpartition("+")[2]  # a part's share of a site is described like the site
            unit = model.units.get(key, "rad" if key in program.angles else None)
            return dims_of(model, key, shape, key if key in program.observed else label), {
                "units": unit
            } if unit else {}

        for site, found in program.observed.items():
            dims, attrs = describe(site, site, found.like.shape)
            self.described |= {
                site + suffix: (dims, attrs if unit else {}) for suffix, unit in _OF_A_SITE.items()
            }
        for key, like in {**program.states, **program.derived}.items():
            label = program.labels[key]
            self.described[label] = self.described[f"{label}_sd"] = describe(key, label, like.shape)
        for key, values in program.structure.categories().items():
            label = program.labels[key]
            self.described[f"{label}_probability"] = (*self.described[label][0], f"{label}_value"), {}
            self.coords[f"{label}_value"] = values
        for name, like in program.inputs.items():
            self.described.setdefault(name, describe(name, name, like.shape))

    def dataset(
        self,
        columns: Mapping[str, np.ndarray],
        time: Any,
        attrs: Mapping[str, Any],
        leading: tuple[str, ...] = ("time",),
    ) -> xr.Dataset:
        variables = {}
        for name in [
            *(n for n in self.described if n in columns),
            *(n for n in columns if n not in self.described),
        ]:
            dims, about = self.described.get(name, ((), {}))
            variables[name] = xr.Variable((*leading, *dims), columns[name], about or None, fastpath=True)
        used = {dim for variable in variables.values() for dim in variable.dims}
        coords = {dim: list(values) for dim, values in self.coords.items() if dim in used}
        time = time.variable if isinstance(time, xr.DataArray) else time
        return xr.Dataset(variables, {"time": time, **coords}, dict(attrs))
