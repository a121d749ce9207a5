"""Two minutes of regular rhythm from the QT Database, with alternans of a known size and recorded noise."""

import zlib
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import wfdb
from scipy import signal

from benchmarks.common import DATA

FS, SECONDS = 250, 120
NOISE = 0.03  # mV RMS


class Excerpt(NamedTuple):
    patient: str
    values: np.ndarray  # (time,) in mV
    peaks: np.ndarray  # ecgpuwave's beats, in samples
    rng: np.random.Generator


def excerpts(start: int, lead: int) -> Iterator[Excerpt]:
    """Those from `start` seconds on with 80 beats or more, and no interval a fifth away from the last."""
    for header in sorted((DATA / "qtdb").glob("*.hea")):
        record = str(header.with_suffix(""))
        notes = wfdb.rdann(record, "pu0")
        peaks = notes.sample[np.array(notes.symbol) == "N"] - start * FS
        peaks = peaks[(peaks > 0.1 * FS) & (peaks < (SECONDS - 0.5) * FS)]
        if len(peaks) >= 80 and np.abs(np.diff(np.log(np.diff(peaks)))).max() <= 0.2:
            values = wfdb.rdrecord(record, start * FS, (start + SECONDS) * FS).p_signal[:, lead]
            rng = np.random.default_rng(zlib.crc32(repr((header.stem,)).encode()))
            yield Excerpt(header.stem, values, peaks, rng)


def alternation(excerpt: Excerpt) -> tuple[np.ndarray, np.ndarray]:
    """Alternans of size 1, as a raised cosine at a random place; and the same with one phase reversal."""
    _, values, peaks, rng = excerpt
    samples, centre, half = np.arange(len(values)), rng.uniform(0.2, 0.3), rng.uniform(0.07, 0.12)
    lag = (samples[:, None] - peaks) / FS - centre
    wave = (np.cos(np.pi / 2 * lag / half) ** 2 * (np.abs(lag) < half)) @ (np.arange(len(peaks)) % 2 - 0.5)
    return wave, wave * np.where(samples < rng.choice(peaks[len(peaks) // 3 : -len(peaks) // 3]), 1, -1)


def stress_noise(rng: np.random.Generator, channel: int) -> np.ndarray:
    """Wander, muscle artefact and electrode motion in random shares, from the Noise Stress Test Database."""
    noise = np.zeros(SECONDS * FS)
    for kind, share in zip(("bw", "ma", "em"), rng.dirichlet(np.ones(3)), strict=True):
        source = _recorded(kind, channel)
        piece = source[rng.integers(len(source) // 2, len(source) - len(noise)) :][: len(noise)]
        noise += share * (piece - piece.mean()) / piece.std()
    return NOISE * noise / noise.std()


@cache
def _recorded(kind: str, channel: int) -> np.ndarray:
    record = wfdb.rdrecord(str(DATA / "nstdb" / kind))
    return signal.resample_poly(record.p_signal[:, channel], FS, record.fs, padtype="line")
