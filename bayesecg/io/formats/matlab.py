"""MAT-files of any version: named arrays, PhysioBank's `val`, or LabChart's export."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bayesecg.io import labchart
from bayesecg.io.formats.arrays import from_variables, hdf5_variables
from bayesecg.io.source import Source, from_arrays

WFDB_MISSING = -32768


def open_matlab(path: Path, fs: float | None) -> Source:
    """PhysioBank's `.info` beside it gives the rate, names and calibration."""
    import h5py
    from scipy.io import loadmat

    if h5py.is_hdf5(path):
        variables = hdf5_variables(path)
    else:
        try:
            variables = dict(_flattened(loadmat(path, appendmat=False, simplify_cells=True)))
        except (OSError, ValueError, MemoryError) as error:
            raise ValueError(f"it is truncated, or not a MAT-file ({error})") from error
    info = path.with_suffix(".info")
    if "val" in variables and info.is_file():
        return _physiobank(variables["val"], info.read_text(encoding="latin-1"))
    if set(variables) >= labchart.MATLAB_VARIABLES:
        return labchart.from_matlab(variables)
    return from_variables(variables, fs)


def _flattened(variables: Mapping[str, Any]) -> Iterator[tuple[str, np.ndarray]]:
    for name, value in variables.items():
        if name.startswith(("__", "#")):
            continue
        if isinstance(value, Mapping):
            yield from ((f"{name}.{field}", array) for field, array in _flattened(value))
        else:
            yield name, np.asarray(value)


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
