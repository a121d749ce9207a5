"""Export results as CSV, WFDB records and WFDB annotation files.

Samples are written a block at a time, so a result that is on disk need not fit in memory.
"""

import csv
import errno
import itertools
import re
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd
import xarray as xr

from bayesecg.io.annotations import MARKS, rhythm_annotations, wave_annotations
from bayesecg.io.channels import distinct, voltage
from bayesecg.io.kinds import is_beat_table
from bayesecg.io.timing import even_rate, in_seconds

BLOCK = 200_000
MOST_NAMED = 12  # variables that a warning lists
DIGITAL_MISSING, DIGITAL_RANGE = -32768, 32000
CLOCK_WITHOUT_SIGNAL = 1000.0  # Hz, for the annotations of beats that were given in seconds


def escape_formula(cell: str) -> str:
    """Prefix a quote wherever a spreadsheet could read a formula (CSV injection), for any separator."""
    return re.sub(r"""(^|[;\t\r\n])(?=[ "]*[=+\-@])""", r"\1'", cell)


def table(result: xr.Dataset) -> pd.DataFrame:
    """A row for each sample, or each beat. A variable with leads has a column `NAME_LEAD` for each."""
    along = "beat" if is_beat_table(result) else "time"
    if along not in result.dims:
        raise ValueError("only a result over `time` or `beat` can be written as a table: use .nc")
    time = _seconds(result) if along == "time" else None
    headings, columns = [along], [result[along].values if time is None else time]
    for name in _table_variables(result):
        array = result[name].transpose(along, ...)
        labels = [distinct(array[dim].values) for dim in array.dims[1:] if array.sizes[dim] != 1]
        headings += [escape_formula("_".join([name, *parts])) for parts in itertools.product(*labels)]
        columns += list(array.values.reshape(array.shape[0], int(np.prod(array.shape[1:]))).T)
    return pd.DataFrame(dict(zip(distinct(headings), columns, strict=True)))


def _table_variables(result: xr.Dataset) -> list[str]:
    """The variables that become columns. A table with a row for each beat leaves out waveforms."""
    along = "beat" if is_beat_table(result) else "time"
    return [
        str(name)
        for name in [*result.coords, *result.data_vars]
        if name != along and along in result[name].dims
        if along == "time" or set(result[name].dims) <= {"beat", "lead", "label"}
    ]


def _seconds(result: xr.Dataset) -> np.ndarray | None:
    """The samples' times in seconds, or None if `time` holds sample numbers."""
    return in_seconds(result["time"].values, str(result["time"].attrs.get("units", "")))


def _warn_of_omitted(result: xr.Dataset, written: Collection[str], what: str) -> None:
    rest = [str(name) for name in result.data_vars if name not in written]
    names = [name for name in rest if not (name.endswith("_sd") and name.removesuffix("_sd") in rest)]
    if names:
        more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
        warnings.warn(
            f"{what} has no room for {', '.join(names[:MOST_NAMED])}{more}: .nc keeps all", stacklevel=4
        )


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
    if (
        "time" in result.dims and result["time"].dtype.kind == "M"
    ):  # each block would count from its own start
        result = result.assign_coords(time=_seconds(result))
    for index, block in enumerate([result] if is_beat_table(result) else _blocks(result)):
        file.write(table_text(block, separator, header=index == 0))
    file.flush()
    _warn_of_omitted(result, _table_variables(result), "a table")


def write_table(result: xr.Dataset, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        print_table(result, file, "\t" if path.suffix.lower() == ".tsv" else ",")


def write_record(result: xr.Dataset, path: Path) -> None:
    """A 16-bit WFDB record: each lead of the signal or estimate, and then each lead's standard deviation."""
    mains = [name for name in ("signal", "ecg") if name in result][:1] or [
        name for name in ("maternal", "fetal") if name in result
    ]
    if not mains or "time" not in result.dims:
        raise ValueError(
            "only a signal, or a result with `ecg`, can be written as a WFDB record: use .nc or .csv"
        )
    written = [name for main in mains for name in (main, f"{main}_sd") if name in result]
    fs, start, parts = _on_regular_grid(result[written])
    leads = [
        " ".join(str(lead).split())
        for lead in np.atleast_1d(parts["lead"].values if "lead" in parts.coords else "ECG")
    ]
    if "lead" not in parts.coords and parts[mains[0]].ndim == 2:
        leads = [str(index) for index in range(parts[mains[0]].size // parts.sizes["time"])]
    endings = [re.sub("^(signal|ecg)", "", name).replace("_", " ").strip() for name in written]
    names = [f"{lead} {ending}".strip() for ending in endings for lead in leads]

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
    units = str(result.attrs.get("units") or "")
    units = voltage(units) or re.sub(r"[^\w%/^?-]", "", re.sub("[µμ]", "u", units)) or "NU"
    lines = [f"{path.stem} {len(names)} {fs:.10g} {parts.sizes['time']}"]
    for name, gain, baseline, first, total in zip(names, gains, baselines, firsts, sums, strict=True):
        checksum = (total + 32768) % 65536 - 32768
        scale = np.format_float_positional(gain, trim="-")
        lines.append(f"{path.stem}.dat 16 {scale}({baseline})/{units} 16 0 {first} {checksum} 0 {name}")
    notes = {
        key: result.attrs[key]
        for key in ("model", "method", "seed", "bayesecg_version", "source")
        if key in result.attrs
    }
    if start:
        notes["origin"] = f"{start:.9f} s into the source record"
    lines += [f"# {key}: {' '.join(str(value).split())[:200]}" for key, value in notes.items()]
    path.with_suffix(".hea").write_text("\n".join(lines) + "\n", encoding="utf-8")
    _warn_of_omitted(result, written, "a WFDB record")


def _on_regular_grid(parts: xr.Dataset) -> tuple[float, float, xr.Dataset]:
    """The rate, the first time, and the samples with NaN in any gap, since a WFDB record stores no times."""
    fs, count = parts.attrs.get("fs"), parts.sizes["time"]
    ends = _seconds(parts.isel(time=[0, count - 1]))
    if fs and (ends is None or abs((ends[1] - ends[0]) * fs - (count - 1)) < 0.5):
        return float(fs), 0.0 if ends is None else float(ends[0]), parts
    time = _seconds(parts)
    if time is None or count < 2:
        raise ValueError("a WFDB record needs a rate: give the signal an attribute `fs`")
    if rate := even_rate(time):
        return rate, float(time[0]), parts
    places = (time - time[0]) * (fs or 0)
    if np.abs(places - np.rint(places)).max() > 0.25 or np.diff(places).min() < 0.5:
        raise ValueError("a WFDB record needs evenly spaced times: use .nc or .csv")
    counted = parts.assign_coords(time=np.rint(places).astype(int))
    return float(fs or 0), float(time[0]), counted.reindex(time=np.arange(round(places[-1]) + 1))


def write_annotations(result: xr.Dataset, path: Path) -> None:
    """Marks or labels as WFDB annotations, at sample numbers counted from the start of the source record."""
    import wfdb

    is_rhythm = "label_probability" in result and "fibrillation_probability" in result
    if "fs" not in result.attrs and not is_rhythm:
        raise ValueError("a delineation needs its `fs` attribute to be written as WFDB annotations")
    fs, draft = float(result.attrs.get("fs", CLOCK_WITHOUT_SIGNAL)), path.parent / "draft.ann"
    marks = [name for name in MARKS if name in result]
    kept = ["label_probability", "fibrillation_probability", "paced"] if is_rhythm else ["unconducted_p_peak"]
    _warn_of_omitted(result, [*marks, *kept], "an annotation file")
    times, symbols, numbers, notes = rhythm_annotations(result) if is_rhythm else wave_annotations(result)
    times = times - result.attrs.get("origin", 0.0)
    found = np.flatnonzero(np.isfinite(times) & (times >= 0))
    found = found[np.argsort(times[found], kind="stable")]
    if len(found) == 0:
        path.write_bytes(b"\0\0")  # the end-of-file mark alone, which wfdb reads but will not write
        return
    samples = np.rint(times[found] * fs).astype(np.int64)
    fields = {"num": numbers[found], "aux_note": notes[found].tolist() if is_rhythm else None}
    try:
        wfdb.wrann(
            "draft", "ann", samples, symbols[found].tolist(), **fields, fs=fs, write_dir=str(path.parent)
        )
    except OSError as error:
        if error.errno:
            raise
    # wfdb writes with NumPy's `tofile`, which on a full disk raises an error with no number, or none at all.
    written = draft.read_bytes()
    if len(written) < 2 * len(samples) + 2 or len(written) % 2 or not written.endswith(b"\0\0"):
        raise OSError(errno.ENOSPC, "the annotations were cut short")
    draft.replace(path)


def _blocks(result: xr.Dataset) -> Iterator[xr.Dataset]:
    if "time" not in result.dims:
        raise ValueError("only a result over `time` or `beat` can be written in this format: use .nc")
    for first in range(0, result.sizes["time"], BLOCK):
        yield result.isel(time=slice(first, first + BLOCK)).load()
