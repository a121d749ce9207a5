"""Twelve-lead strips for the benchmark of `measure`: with noise on the electrodes, or with a longer QT."""

import csv
import sys
import zlib
from collections.abc import Iterator
from functools import cache

import numpy as np
import wfdb
import xarray as xr
from scipy import interpolate, signal

from bayesecg.heart.electrodes import LIMB, STANDARD, WILSON
from benchmarks.common import DATA

SNR = 6.0  # dB
# Each standard lead from the three limb electrodes and the six chest electrodes.
ELECTRODES = np.hstack([[LIMB.get(name, WILSON) for name in STANDARD], np.eye(12)[:, 6:]])


def labelled_strips(database: str, every: int = 1) -> Iterator[tuple[dict[str, str], xr.DataArray]]:
    """Each record's row of labels.csv, and its signal."""
    with open(DATA / database / "labels.csv", encoding="utf-8") as file:
        rows = sorted(csv.DictReader(file), key=lambda row: row["record"])
    for row in rows[::every]:
        try:
            record = wfdb.rdrecord(str(DATA / database / row["record"]))
        except (ValueError, IndexError):  # JS01052's header is malformed
            print(f"skipped {row['record']}, which wfdb cannot read", file=sys.stderr)
            continue
        attrs = {"fs": record.fs, "units": "mV"}
        yield row, xr.DataArray(record.p_signal, {"lead": record.sig_name}, ("time", "lead"), attrs=attrs)


def generator(name: str) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(name.encode()))


def with_electrode_noise(strip: xr.DataArray, channel: int, rng: np.random.Generator) -> xr.DataArray:
    """Add noise at `SNR`. Each electrode has its own level, and its own mix of wander, muscle and motion."""
    length, electrodes = strip.sizes["time"], []
    for _ in range(ELECTRODES.shape[1]):
        sources = _recorded(channel, round(strip.fs))
        pieces = [source[rng.integers(len(source) - length) :][:length] for source in sources]
        mixed = rng.dirichlet(np.ones(3)) @ [(piece - piece.mean()) / piece.std() for piece in pieces]
        electrodes.append(rng.lognormal(0, 0.7) * mixed / mixed.std())
    noise = (ELECTRODES @ electrodes).T
    level = np.sqrt(strip.values.var(axis=0).sum() / noise.var(axis=0).sum() / 10 ** (SNR / 10))
    return strip.copy(data=strip.values + level * noise)


@cache
def _recorded(channel: int, fs: int) -> list[np.ndarray]:
    records = (wfdb.rdrecord(str(DATA / "nstdb" / kind), channels=[channel]) for kind in ("bw", "ma", "em"))
    return [signal.resample_poly(record.p_signal[:, 0], fs, record.fs, padtype="line") for record in records]


def with_longer_qt(strip: xr.DataArray, qt: float, change: float) -> xr.DataArray:
    """Every T wave `change` seconds later and otherwise the same. For a slow rhythm with a narrow QRS."""
    band = signal.butter(2, (8, 30), "bandpass", fs=strip.fs, output="sos")
    energy = np.square(signal.sosfiltfilt(band, strip.values, axis=0)).sum(axis=1)
    peaks = signal.find_peaks(energy, height=0.25 * np.percentile(energy, 99.5), distance=0.6 * strip.fs)[0]
    time, peaks = np.arange(len(energy)) / strip.fs, peaks / strip.fs
    knots = [0.08, 0.16, qt + change + 0.02, qt + change + 0.16]
    every = [peaks[0] - np.median(np.diff(peaks)), *peaks]
    delay = change * sum(np.interp(time - peak, knots, [0, 1, 1, 0]) for peak in every)
    return strip.copy(data=interpolate.CubicSpline(time, strip.values)(time - delay))
