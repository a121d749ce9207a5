"""Files of named arrays: MATLAB, NumPy and our own netCDF."""

import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayesecg.io import limits
from bayesecg.io.source import Channel, Source, from_arrays
from bayesecg.io.store import check_format
from bayesecg.io.timing import is_time_name, timed_source

RATE_NAME = re.compile(r"fs|sfreq|s_?rate|(sampl(e|ing)_?)(rate|freq(uency)?)", re.I)
WFDB_MISSING = -32768


def open_matlab(path: Path, fs: float | None) -> Source:
    """Any version of MAT-file. PhysioBank's `.info` beside it gives the rate, names and calibration."""
    import h5py
    from scipy.io import loadmat

    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            variables = dict(_flattened(file))
    else:
        try:
            variables = dict(_flattened(loadmat(path, simplify_cells=True)))
        except (OSError, ValueError) as error:
            raise ValueError(f"it is truncated, or not a MAT-file ({error})") from error
    info = path.with_suffix(".info")
    if "val" in variables and info.is_file():
        return _physiobank(variables["val"], info.read_text(encoding="latin-1"))
    return _from_variables(variables, fs)


def open_numpy(path: Path, fs: float | None) -> Source:
    """A `.npy` array, mapped rather than loaded, or a `.npz` archive. Pickled objects are never loaded."""
    try:
        if zipfile.is_zipfile(path):
            with np.load(path, allow_pickle=False) as archive:
                variables = dict(archive)
        else:
            array = np.lib.format.open_memmap(path, mode="r")
            variables = (
                {name: array[name] for name in array.dtype.names} if array.dtype.names else {"": array}
            )
    except (ValueError, EOFError) as error:
        raise ValueError("it is truncated, or is not a NumPy file of plain numbers") from error
    return _from_variables(variables, fs)


def open_netcdf(path: Path) -> Source:
    """A stored signal or simulation, or the `ecg` of a stored result."""
    with xr.open_dataset(path, engine="h5netcdf", decode_times=False, create_default_indexes=False) as stored:
        check_format(stored.attrs)
        timed = [str(name) for name, array in stored.items() if "time" in array.dims and array.ndim <= 2]
        name = next(
            (name for name in ("signal", "ecg") if name in timed), timed[0] if len(timed) == 1 else None
        )
        if name is None:
            raise ValueError("it holds no variable `signal` or `ecg` over `time`")
        array, attrs = stored[name], stored.attrs | stored[name].attrs
        count = array.size // max(array.sizes["time"], 1)
        names = np.atleast_1d(array["lead"].values) if "lead" in array.coords else [""] * count
        origin = float(array["time"][0]) if array["time"].dtype.kind == "f" else 0.0
    channels = [
        Channel(str(lead), str(attrs.get("units", "")), attrs.get("fs"), array.sizes["time"])
        for lead in names
    ]

    def fetch(chosen: Sequence[int], first: int, last: int) -> np.ndarray:
        with xr.open_dataset(path, engine="h5netcdf", decode_times=False, drop_variables="time") as stored:
            block = stored[name].isel(time=slice(first, last)).load().transpose("time", ...)
        return block.values.reshape(last - first, -1)[:, chosen]

    return Source(channels, fetch, origin)


def _flattened(variables: Mapping[str, Any]) -> Iterator[tuple[str, np.ndarray]]:
    for name, value in variables.items():
        if name.startswith(("__", "#")):
            continue
        if isinstance(value, Mapping):
            yield from ((f"{name}.{field}", array) for field, array in _flattened(value))
        elif getattr(value, "attrs", {}).get("MATLAB_class") != b"char":
            yield name, np.asarray(value)


def _from_variables(variables: Mapping[str, np.ndarray], fs: float | None) -> Source:
    """Each long vector is a channel, as is each row or column of a matrix. `fs` or `time` gives the rate."""
    stated, unit, names, columns = None, "", [], []
    for name, value in variables.items():
        value, field = np.squeeze(value), name.rpartition(".")[2]
        if value.dtype.kind == "U" and value.ndim == 0 and field.lower() in ("unit", "units"):
            unit = str(value)
        elif value.dtype.kind not in "iuf":
            continue
        elif value.ndim == 0 and RATE_NAME.fullmatch(field):
            stated = float(value)
        elif value.ndim in (1, 2) and max(value.shape) >= limits.MIN_RATE * limits.MIN_SECONDS:
            rows = np.atleast_2d(value.T if value.shape[0] > value.shape[-1] else value)
            limits.check_size(1, len(rows))
            names += (
                [field if is_time_name(field) else name] if len(rows) == 1 else _numbered(name, len(rows))
            )
            columns += list(rows)
    if not columns:
        raise ValueError("it holds no vector or matrix of real numbers that is long enough to be a signal")
    units = ["" if is_time_name(name) else unit for name in names]
    return timed_source(names, units, columns, stated, fs)


def _numbered(name: str, count: int) -> list[str]:
    return [f"{name}_{index}" if name else "" for index in range(count)]


def _physiobank(counts: np.ndarray, info: str) -> Source:
    rate = re.search(r"Sampling frequency:\s*([\d.]+)", info)
    rows = re.findall(r"^\d+\t(.*?)\t(\S+)\t(\S+)\t(\S*)", info, re.M)
    counts = np.atleast_2d(counts)
    if not rate or len(rows) != len(counts):
        raise ValueError(f"its .info file does not state a rate and describe the {len(counts)} rows of `val`")
    signals = [
        np.where(row == WFDB_MISSING, np.nan, (row - float(base)) / (float(gain) or 200))
        for row, (_, gain, base, _) in zip(counts, rows, strict=True)
    ]
    units = [unit if float(gain) else "" for _, gain, _, unit in rows]
    return from_arrays([row[0] for row in rows], units, signals, float(rate[1]))
