"""Files of named arrays, NumPy's and plain HDF5: which arrays are signals, and which describe them."""

import dataclasses
import re
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bayesecg.io import limits
from bayesecg.io.channels import RATE_NAME, is_lead_name, is_other_signal
from bayesecg.io.source import Channel, Source, from_channels
from bayesecg.io.timing import is_time_name, time_unit, timed_source

_UNITS_NAME = re.compile(r"units?", re.I)
_SCALE_NAME = re.compile(r"(adc_)?gain|scale|scaling|resolution|lsb", re.I)  # to multiply by, or to divide?
_LEADS_NAME = re.compile(
    r"(leads?|ch(annels?)?|sig(nal)?)_?(names?|labels?)|leads|channels|labels|columns", re.I
)


def open_numpy(path: Path, fs: float | None) -> Source:
    """A `.npy` array, mapped rather than loaded, or a `.npz` archive. Pickled objects are never loaded."""
    try:
        if zipfile.is_zipfile(path):
            with np.load(path, allow_pickle=False) as archive:
                variables = dict(archive)
        else:
            variables = _fields("", np.lib.format.open_memmap(path, mode="r"))
    except (ValueError, EOFError, MemoryError) as error:
        raise ValueError("it is truncated, or is not a NumPy file of plain numbers") from error
    return from_variables(variables, fs)


def open_hdf5(path: Path, fs: float | None) -> Source:
    source = from_variables(hdf5_variables(path), fs)
    named = [dataclasses.replace(channel, name=_short(channel.name)) for channel in source.channels]
    return dataclasses.replace(source, channels=named)


def _short(name: str) -> str:
    """A dataset's name without its groups', which may be a patient's, unless one names a signal."""
    *groups, leaf = name.split(".")
    return ".".join([*(group for group in groups if is_lead_name(group) or is_other_signal(group)), leaf])


def hdf5_variables(path: Path) -> dict[str, np.ndarray]:
    """Datasets and attributes by dotted names. Links and data that lie in other files are not followed."""
    import h5py

    variables: dict[str, np.ndarray] = {}
    held = 0

    def take(name: str, node: Any) -> None:
        nonlocal held
        name = name.replace(".", "_").replace("/", ".")
        if name.startswith("#"):  # MATLAB's own
            return
        for key in node.attrs:
            if any(pattern.fullmatch(key) for pattern in (RATE_NAME, _UNITS_NAME, _LEADS_NAME)):
                variables[f"{name}.{key}".lstrip(".")] = _decoded(np.asarray(node.attrs[key]))
        if not isinstance(node, h5py.Dataset) or node.is_virtual or node.external or not node.size:
            return
        held += node.size
        limits.check_size(held, 1)
        if node.nbytes > 1000 * max(node.id.get_storage_size(), 1000):  # more than deflate can pack
            raise ValueError("it is damaged or unfinished: a dataset is far larger than what is stored of it")
        values = np.asarray(node[()])
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            values = np.array(["".join(map(chr, row)) for row in np.atleast_2d(values.T)])
        elif "MATLAB_class" in node.attrs:
            values = values.T
        elif values.dtype.kind in "iuf" and {"scale_factor", "add_offset", "_FillValue"} & set(node.attrs):
            values = np.where(values == node.attrs.get("_FillValue", np.nan), np.nan, values.astype(float))
            values = values * node.attrs.get("scale_factor", 1) + node.attrs.get("add_offset", 0)
        elif unknown := [
            key for key in node.attrs if _SCALE_NAME.fullmatch(key) and values.dtype.kind in "iu"
        ]:
            warnings.warn(
                f"the attribute {unknown[0]} is not applied, so the values are counts", stacklevel=2
            )
            variables[f"{name}.units"] = np.array("")
        variables.update(_fields(name, _decoded(values)))

    with h5py.File(path) as file:
        take("", file)
        file.visititems(take)
    return variables


def _fields(name: str, array: np.ndarray) -> dict[str, np.ndarray]:
    if not array.dtype.names:
        return {name: array}
    return {f"{name}.{field}".lstrip("."): array[field] for field in array.dtype.names}


def _decoded(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind in "SO" and array.size <= limits.MAX_LEADS:
        words = [word.decode(errors="replace") if isinstance(word, bytes) else word for word in array.flat]
        if all(isinstance(word, str) for word in words):
            return np.array(words, str)
    return array


def from_variables(variables: Mapping[str, np.ndarray], fs: float | None) -> Source:
    """Each long vector is a channel, as is each row or column of a matrix. `fs` or `time` gives the rate."""
    arrays = {name: np.squeeze(_decoded(value)) for name, value in variables.items()}
    units: list[str] = []
    names, rates, columns = [], [], []
    for name, value in arrays.items():
        if value.dtype.kind not in "iuf" or value.ndim not in (1, 2):
            continue
        if max(value.shape) < limits.MIN_RATE * limits.MIN_SECONDS:
            continue
        rows = np.atleast_2d(value.T if value.shape[0] > value.shape[-1] else value)
        limits.check_size(1, len(rows))
        field = name.rpartition(".")[2]
        labels = _nearest(arrays, name, _LEADS_NAME, "U")
        if len(rows) == 1 and is_time_name(field):
            names.append(field)
        elif len(labels) == len(rows) and not is_other_signal(name):
            names += [label.strip() for label in labels]
        else:
            names += [name] if len(rows) == 1 else [f"{name}_{n}" if name else "" for n in range(len(rows))]
        said = [unit.strip() for unit in _nearest(arrays, name, _UNITS_NAME, "U")]
        units += said if len(said) == len(rows) else [said[0] if len(set(said)) == 1 else ""] * len(rows)
        rate = _nearest(arrays, name, RATE_NAME, "iuf")
        rates += [float(rate[0]) if len(set(rate)) == 1 else None] * len(rows)
        columns += list(rows)
    if not columns:
        raise ValueError("it holds no vector or matrix of real numbers that is long enough to be a signal")
    units = [u if is_time_name(n) == bool(time_unit(u)) else "" for n, u in zip(names, units, strict=True)]
    stated = set(rates) - {None}
    if len(stated) > 1:
        described = zip(names, units, rates, columns, strict=True)
        return from_channels(
            [(Channel(n, u, r, len(x)), x) for n, u, r, x in described if not is_time_name(n)]
        )
    return timed_source(names, units, columns, next(iter(stated), None), fs)


def _nearest(arrays: Mapping[str, np.ndarray], name: str, field: re.Pattern, kinds: str) -> list[Any]:
    """What describes an array: its own attribute, or else its group's, and so on outwards.

    Last comes a field of some other group, such as `header.fs`, but never another array's attribute.
    """
    found = {
        key.rpartition(".")[0]: np.ravel(value).tolist()
        for key, value in arrays.items()
        if field.fullmatch(key.rpartition(".")[2])
        and value.dtype.kind in kinds
        and value.size <= limits.MAX_LEADS
    }
    parts = name.split(".")
    scopes = [".".join(parts[:count]) for count in range(len(parts), -1, -1)]
    others = [scope for scope in found if scope not in arrays]
    return next((found[scope] for scope in scopes + others[-1:] if scope in found), [])
