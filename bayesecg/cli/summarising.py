"""Run `measure` and `rhythm` on a record, as commands and for the report of any command."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesecg.cli import arguments, console, tasks
from bayesecg.io.reading import RecordReader
from bayesecg.recording.blocks import boundaries

SHORTEST_TREND = 120.0  # s; a shorter record is measured as a whole
TREND_WINDOWS = (20, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600)  # s
MOST_TREND_POINTS = 100


def summarised(name: str, record: RecordReader, settings: Mapping[str, Any], quiet: bool) -> xr.Dataset:
    """The result of `measure` or `rhythm`, with a progress bar over the record's blocks."""
    own = tasks.settings_of(name, settings)
    if "r_peaks" in own:
        own["r_peaks"] = xr.DataArray(arguments.load_beats(own["r_peaks"], record), attrs={"units": "s"})
    with contextlib.nullcontext(record) if quiet else _with_progress(name, record) as reader:
        return tasks.function_of(name)(reader, **own)


@contextlib.contextmanager
def _with_progress(label: str, record: RecordReader) -> Iterator[RecordReader]:
    """The same record, whose reading advances a bar: a block is finished when the next one is read."""
    steps, reads = len(boundaries(record)) - 1, 0
    advance: Callable[[], object]

    def fetch(chosen: Sequence[int], first: int, last: int) -> np.ndarray:
        nonlocal reads
        if 0 < reads < steps:
            advance()
        reads += 1
        return record.source.fetch(chosen, first, last)

    with console.progress(label, steps) as advance:
        yield dataclasses.replace(record, source=dataclasses.replace(record.source, fetch=fetch))
        for _ in range(max(steps - reads, 0) + 1):
            advance()


def trend_window(seconds: float) -> float | None:
    """The shortest round window that gives a readable number of points. None for a short record."""
    if seconds < SHORTEST_TREND:
        return None
    return next((each for each in TREND_WINDOWS if seconds <= each * MOST_TREND_POINTS), TREND_WINDOWS[-1])


def for_report(
    results: Mapping[str, xr.Dataset], record: RecordReader | None, settings: Mapping[str, Any], quiet: bool
) -> dict[str, xr.Dataset]:
    """The report's arguments `rhythm` and `measurements`: the record's rhythm, and a long one's trends.

    The command's own `results` are used where they fit. What cannot be computed is left out with a warning,
    which the report shows.
    """
    if record is None or {"mains", "fetal"} >= set(results):
        return {}
    given = settings.get("window")
    wanted = {
        "rhythm": ("rhythm", None, "the rhythm"),
        "measurements": ("measure", given or trend_window(len(record) / record.fs), "the measurements"),
    }
    found = {}
    for argument, (name, window, words) in wanted.items():
        if name in results and (name == "rhythm" or window == given):
            found[argument] = results[name]
            continue
        own = {key: value for key, value in settings.items() if key != "draws"} | {"window": window}
        try:
            found[argument] = summarised(name, record, own, quiet)
        except Exception as error:
            warnings.warn(f"the report does not show {words}: {console.reason(error)}", stacklevel=1)
    return found
