"""A record of any length in bounded memory: its reader, a task's result, and windows to summarise."""

import contextlib
import math
import os
from collections.abc import Callable, Iterator
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayesecg.io.reading import RecordReader, open_record
from bayesecg.io.source import from_arrays
from bayesecg.recording.blocks import Task, block_results
from bayesecg.recording.intake import describe

MOST_WINDOWS = 1_000_000


@contextlib.contextmanager
def blockwise_result(
    task: Task,
    record: RecordReader,
    edges: list[int],
    draft: Path,
    beats_only: bool = False,
    advance: Callable[[], object] = lambda: None,
) -> Iterator[xr.Dataset]:
    """Run `task` over the blocks between `edges`, calling `advance` after each, and yield the whole result.

    With more than one block, the result is written to the file `draft` and opened lazily.
    """
    if len(edges) == 2:
        result = task(record.read())
        advance()
        yield result
        return
    from bayesecg.io.appending import Appender

    with contextlib.closing(Appender(draft, record, len(edges) - 1)) as appender:
        for piece in block_results(task, record, edges, beats_only):
            appender.append(piece)
            advance()
    with xr.open_dataset(
        draft, engine="h5netcdf", cache=False, create_default_indexes=False, decode_timedelta=False
    ) as result:
        yield result


def as_reader(signal: Any, fs: float | None) -> tuple[RecordReader, bool]:
    """Any accepted signal as a reader of blocks, and whether it has a `lead` axis. A file stays on disk."""
    if isinstance(signal, RecordReader):
        return signal, True
    if isinstance(signal, str | os.PathLike):
        return open_record(signal, fs=fs), True
    whole = describe(signal, fs)
    count, length = len(whole.leads), len(whole.time)
    source = from_arrays(whole.leads, [whole.units] * count, list(whole.values.T), whole.fs, whole.time[0])
    leads = list(range(count)), list(whole.leads)
    return RecordReader("the signal", source, *leads, whole.fs, whole.units, [1.0] * count, 0, length), (
        "lead" in whole.dims
    )


def window_edges(start: float, stop: float, window: Any, shortest: float = 0.0) -> np.ndarray:
    """The edges in seconds of windows from `start`. The last may be shorter. None gives one window."""
    if window is None:
        return np.array([start, stop])
    if isinstance(window, bool) or not isinstance(window, Real) or not 0 < float(window) < math.inf:
        raise ValueError(f"window must be a positive number of seconds, not {window!r}")
    if (seconds := float(window)) < shortest:
        raise ValueError(f"window must be at least {shortest:g} s, not {seconds:g}")
    count = max(math.ceil((stop - start) / seconds - 1e-9), 1)
    if count > MOST_WINDOWS:
        raise ValueError(f"a window of {seconds:g} s cuts this record into {count} windows: it is in seconds")
    return np.r_[start + seconds * np.arange(count), stop]


def window_coordinates(edges: np.ndarray) -> dict[str, tuple]:
    """The coordinates of a result over `window`."""
    return {
        "window": ("window", edges[:-1], {"units": "s", "long_name": "start of the window"}),
        "window_stop": ("window", edges[1:], {"units": "s"}),
    }
