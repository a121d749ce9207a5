"""The results of `measure` and `rhythm` as tables: one row, or a row for each window.

Column names have only letters, digits and `_`, so pandas and R take them as they are. A lead's name comes
before the suffix, as in `st_level_V2_sd`, so the error of any column is that column's name with `_sd`.
"""

import csv
import io
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np
import xarray as xr

from bayesecg.io.exports import escape_formula

STANDARD_LEADS = ("I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6")
AMPLITUDE_UNITS, UNKNOWN_UNITS = "amplitude_units", "unknown"
_NAME_AND_SUFFIX = re.compile(r"^(.*?)(_own_sd|_sd|_low|_high|)$")


class TableColumn(NamedTuple):
    values: np.ndarray  # (row,)
    units: str = ""


def is_summary(result: xr.Dataset) -> bool:
    """Whether a result's table has a row for the record or for each window, and not for each beat."""
    is_by_beat = "beat" in result.dims and "window" not in result.dims
    return result.attrs.get("model") in ("measure", "rhythm") and not is_by_beat


def plain_lead_names(leads: Iterable[object]) -> list[str]:
    """Distinct names for use in columns. A standard lead has one spelling: `AVR` and `ECG avr` are `aVR`."""
    standard, names = {lead.lower(): lead for lead in STANDARD_LEADS}, []
    for position, lead in enumerate(map(str, leads)):
        bare = lead.lower().removeprefix("ecg").removeprefix("lead").strip(" _-")
        name = standard.get(bare) or re.sub(r"[^A-Za-z0-9]+", "_", lead).strip("_") or str(position)
        while name in names:
            name += f"_{position}"
        names.append(name)
    return names


def summary_columns(result: xr.Dataset) -> dict[str, TableColumn]:
    """The columns, by name: first those of the whole record, and then each lead's.

    Waveforms, draws, and lists of beats or events are left out.
    """
    rows = {
        dim: size
        for dim, size in result.sizes.items()
        if dim == "window"
        or (dim not in ("lead", "offset", "draw") and all(dim in each.dims for each in result.values()))
    }
    leads = plain_lead_names(result["lead"].values) if "lead" in result.dims else []
    whole, by_lead = {}, {}
    for key in (*result.coords, *result.data_vars):
        name, variable = str(key), result.variables[key]
        units = str(variable.attrs.get("units", ""))
        if name == "lead" or not set(variable.dims) <= {*rows, "lead"}:
            continue
        if "lead" in variable.dims:
            values = variable.set_dims(rows | {"lead": len(leads)}).values.reshape(-1, len(leads))
            for lead, column in zip(leads, values.T, strict=True):
                by_lead[_NAME_AND_SUFFIX.sub(rf"\1_{lead}\2", name, count=1)] = TableColumn(column, units)
        else:
            whole[name] = TableColumn(variable.set_dims(rows).values.ravel(), units)
    if result.attrs.get("model") == "measure":
        units = result.attrs.get("units") or UNKNOWN_UNITS
        whole[AMPLITUDE_UNITS] = TableColumn(np.full(int(np.prod(list(rows.values()))), units))
    return whole | by_lead


def summary_text(columns: Mapping[str, TableColumn], separator: str = ",") -> str:
    """The table with its header. Numbers have seven digits, and a window's limits are to the microsecond."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator="\n")
    writer.writerow(map(escape_formula, columns))
    cells = [_cells(column.values, name in ("window", "window_stop")) for name, column in columns.items()]
    writer.writerows(zip(*cells, strict=True))
    return text.getvalue()


def print_summary(result: xr.Dataset, file: TextIO, separator: str = ",") -> None:
    """Write `summary_text`. Only draws, which the caller asked for, get a warning for being left out."""
    file.write(summary_text(summary_columns(result), separator))
    file.flush()
    if "draw" in result.dims:
        warnings.warn("a table has no room for the draws: .nc keeps all", stacklevel=3)


def write_summary(result: xr.Dataset, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        print_summary(result, file, "\t" if path.suffix.lower() == ".tsv" else ",")


def _cells(values: np.ndarray, is_time: bool) -> Iterator[str]:
    for value in values.tolist():
        if not isinstance(value, float):
            yield escape_formula(value) if isinstance(value, str) else str(value)
        elif value != value:
            yield ""
        else:
            yield f"{round(value, 6):.15g}" if is_time else f"{value + 0.0:.7g}"
