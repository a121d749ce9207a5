"""`bayesecg rhythm` with no signal: a file of beats is the whole input."""

import math
import os
from pathlib import Path
from typing import Any

import xarray as xr

from bayesecg.cli import arguments
from bayesecg.io.folders import EXTENSIONS
from bayesecg.io.format_detection import detect_format
from bayesecg.io.reading import wfdb_header
from bayesecg.io.record_files import record_files

END_MARK = b"\0\0"  # of a WFDB annotation file, which has no signature


def is_annotation_file(path: Path) -> bool:
    """Whether a file ends as WFDB annotations do, and is in no format that holds a signal."""
    if not path.is_file() or path.suffix.lower() in (*EXTENSIONS, ".dat", "") or wfdb_header(path):
        return False
    with path.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - len(END_MARK), 0))
        return file.read() == END_MARK and detect_format(path) == "text"


def lacks_signal(record: str) -> bool:
    """Whether there is no record, or only a WFDB header with no signal file."""
    return not record or record_files(record) == [wfdb_header(Path(record).expanduser())]


def beats_and_rate(path: Path, reading: dict[str, Any]) -> dict[str, Any]:
    """The arguments `r_peaks` and `fs` of `rhythm`, for the beats between `--start` and `--stop`."""
    if "leads" in reading:
        raise ValueError("--lead does not apply to beats with no signal")
    times, fs = arguments.read_beats(path, reading.get("fs"))
    start, stop = reading.get("start", -math.inf), reading.get("stop", math.inf)
    within = times[(times >= start) & (times < stop)]
    if not len(within):
        span = f" in that range: they run from {times.min():g} to {times.max():g} s" if len(times) else ""
        raise ValueError(f"{path} has no beats{span}")
    return {"r_peaks": xr.DataArray(within, attrs={"units": "s"}), "fs": fs}
