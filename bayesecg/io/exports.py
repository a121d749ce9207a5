"""Results as CSV, WFDB records and WFDB annotation files.

Samples go a block at a time, so they may be on disk.
"""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd
import xarray as xr

from bayesecg.io.store import is_beat_table

BLOCK = 200_000
DIGITAL_MISSING, DIGITAL_RANGE = -32768, 32000
# Marks in the order they occur, with the symbol and the wave number that ecgpuwave and the QT Database use.
MARKS = {
    "p_onset": ("(", 0),
    "p_peak": ("p", 0),
    "p_end": (")", 0),
    "qrs_onset": ("(", 1),
    "r_peak": ("N", 0),
    "qrs_end": (")", 1),
    "t_onset": ("(", 2),
    "t_peak": ("t", 0),
    "t_end": (")", 2),
}


def table(result: xr.Dataset) -> pd.DataFrame:
    """A row for each sample, or each beat. A variable with leads has a column `NAME_LEAD` for each.

    A heading always starts with a variable's name, so no spreadsheet takes a lead's name for a formula.
    """
    along = "beat" if is_beat_table(result) else "time"
    if along not in result.dims:
        raise ValueError("only a result over `time` or `beat` can be written as a table: use .nc")
    columns = {along: result[along].values}
    for name in [*(name for name in result.coords if name != along), *result.data_vars]:
        array = result[name]
        if array.dims == (along,):
            columns[str(name)] = array.values
        elif along in array.dims and array.ndim == 2:
            other = next(dim for dim in array.dims if dim != along)
            if along == "beat" and other != "lead":
                continue  # waveforms are for netCDF
            values = array.transpose(along, other).values
            for index, label in enumerate(array[other].values):
                columns[f"{name}_{label}" if array.sizes[other] > 1 else str(name)] = values[:, index]
    return pd.DataFrame(columns)


def table_text(result: xr.Dataset, separator: str = ",", header: bool = True) -> str:
    """`table` as text: times to the microsecond however late they are, and values to seven digits."""
    frame = table(result)
    for name in frame:
        if name == "time" or name in MARKS:
            frame[name] = [f"{value:.6f}" if value == value else "" for value in frame[name]]
    if header and any(set(name) & set(",;\t") for name in frame):  # quoted, they are one cell in any locale
        return frame[:0].to_csv(
            sep=separator, index=False, quoting=csv.QUOTE_ALL, lineterminator="\n"
        ) + table_text(result, separator, False)
    return frame.to_csv(sep=separator, index=False, header=header, float_format="%.7g", lineterminator="\n")


def print_table(result: xr.Dataset, file: TextIO, separator: str = ",") -> None:
    for index, block in enumerate([result] if is_beat_table(result) else _blocks(result)):
        file.write(table_text(block, separator, header=index == 0))
    file.flush()


def write_table(result: xr.Dataset, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        print_table(result, file, "\t" if path.suffix.lower() == ".tsv" else ",")


def write_record(result: xr.Dataset, path: Path) -> None:
    """A 16-bit WFDB record: each lead of the signal or estimate, and then each lead's standard deviation."""
    main = next((name for name in ("signal", "ecg") if name in result), None)
    if main is None or "fs" not in result.attrs:
        raise ValueError(
            "only a signal, or a result with `ecg`, can be written as a WFDB record: use .nc or .csv"
        )
    parts = result[[name for name in (main, f"{main}_sd") if name in result]]
    leads = [
        " ".join(str(lead).split())
        for lead in np.atleast_1d(parts["lead"].values if "lead" in parts.coords else "ECG")
    ]
    names = leads + [f"{lead} sd" for lead in leads] * (len(parts) - 1)

    def matrices() -> Iterator[np.ndarray]:
        for block in _blocks(parts):
            yield np.column_stack([array.transpose("time", ...).values for array in block.values()])

    low, high = np.full(len(names), np.inf), np.full(len(names), -np.inf)
    for matrix in matrices():
        low = np.minimum(low, np.min(matrix, axis=0, where=np.isfinite(matrix), initial=np.inf))
        high = np.maximum(high, np.max(matrix, axis=0, where=np.isfinite(matrix), initial=-np.inf))
    low, high = np.where(np.isfinite(low), low, 0), np.where(np.isfinite(high), high, 0)
    centre = (low + high) / 2
    reach = np.maximum((high - low) / 2, 1e-4 * np.abs(centre))  # the baseline must fit in 32 bits
    gains = np.array([float(f"{DIGITAL_RANGE / value:.4g}") if value > 0 else 1.0 for value in reach])
    baselines = np.rint(-centre * gains).astype(int)

    firsts, sums = np.zeros((2, len(names)), np.int64)
    with path.with_suffix(".dat").open("wb") as file:
        for index, matrix in enumerate(matrices()):
            digital = np.where(
                np.isfinite(matrix), np.rint(matrix * gains + baselines), DIGITAL_MISSING
            ).astype("<i2")
            file.write(digital.tobytes())
            firsts, sums = (
                firsts if index else digital[0],
                sums + digital.sum(axis=0, dtype=np.int64),
            )
    units = "".join(filter(str.isalnum, str(result.attrs.get("units", "")))) or "NU"
    lines = [f"{path.stem} {len(names)} {result.attrs['fs']:.10g} {result.sizes['time']}"]
    for name, gain, baseline, first, total in zip(names, gains, baselines, firsts, sums, strict=True):
        checksum = (total + 32768) % 65536 - 32768
        scale = np.format_float_positional(gain, trim="-")
        lines.append(f"{path.stem}.dat 16 {scale}({baseline})/{units} 16 0 {first} {checksum} 0 {name}")
    notes = {
        key: result.attrs[key]
        for key in ("model", "method", "seed", "bayesecg_version")
        if key in result.attrs
    }
    if start := float(result["time"][0]):
        notes["first sample"] = f"{start:.6f} s into the source record"
    lines += [f"# {key}: {' '.join(str(value).split())[:200]}" for key, value in notes.items()]
    path.with_suffix(".hea").write_text("\n".join(lines) + "\n", encoding="utf-8")


def write_annotations(result: xr.Dataset, path: Path) -> None:
    """Marks as WFDB annotations, at sample numbers counted from the start of the source record."""
    import wfdb

    if "fs" not in result.attrs:
        raise ValueError("a delineation needs its `fs` attribute to be written as WFDB annotations")
    marks = [name for name in MARKS if name in result]
    times = np.column_stack([result[name].values for name in marks]).ravel()
    found = np.flatnonzero(np.isfinite(times) & (times >= 0))
    found = found[np.argsort(times[found], kind="stable")]
    if len(found) == 0:
        path.write_bytes(b"\0\0")  # the end-of-file mark alone, which wfdb reads but will not write
        return
    symbols, waves = zip(*(MARKS[marks[index % len(marks)]] for index in found), strict=True)
    samples = np.rint(times[found] * result.attrs["fs"]).astype(np.int64)
    wfdb.wrann(
        "draft",
        "ann",
        samples,
        list(symbols),
        num=np.array(waves),
        fs=float(result.attrs["fs"]),
        write_dir=str(path.parent),
    )
    (path.parent / "draft.ann").replace(path)


def _blocks(result: xr.Dataset) -> Iterator[xr.Dataset]:
    if "time" not in result.dims:
        raise ValueError("only a result over `time` or `beat` can be written in this format: use .nc")
    for first in range(0, result.sizes["time"], BLOCK):
        yield result.isel(time=slice(first, first + BLOCK)).load()
