"""The cost of `rhythm` on a day's record, beside that of `delineate`, in CPU time.

The day is one lead at 250 Hz, a simulated quarter of an hour repeated. Long records are delineated in blocks
of that length, so the cost of `delineate` is that of one block times their number.
"""

import time
from collections.abc import Callable

import numpy as np
import xarray as xr

import bayesecg
from bayesecg.papers.synthetic import simulate_ecg

FS, BLOCK = 250, 900  # Hz, s


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def measure(hours: float = 24) -> dict[str, float]:
    simulated, blocks = simulate_ecg(BLOCK, fs=FS, snr=20), round(hours * 3600 / BLOCK)
    block, peaks = simulated["signal"].values, simulated["r_peak"].values
    times = xr.DataArray((BLOCK * np.arange(blocks)[:, None] + peaks).ravel(), dims="beat")
    for task in (bayesecg.delineate, bayesecg.rhythm):  # to compile
        task(block[: 120 * FS], fs=FS)
    delineate = blocks * cpu_seconds(lambda: bayesecg.delineate(block, fs=FS))
    rhythm = cpu_seconds(lambda: bayesecg.rhythm(np.tile(block, blocks), fs=FS, window=300))
    return {
        f"delineate, {hours:g} h (CPU s)": delineate,
        f"rhythm, {hours:g} h of signal, beat detection included (CPU s)": rhythm,
        f"rhythm, {hours:g} h of beat times (CPU s)": cpu_seconds(
            lambda: bayesecg.rhythm(r_peaks=times, window=300)
        ),
        "rhythm over delineate": rhythm / delineate,
    }
