"""Excerpts with cardiologists' wave marks, and how estimates are compared with them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import wfdb

from bayesecg.tasks.delineation.marks import MARKS
from benchmarks.common import DATA

TOLERANCE = 0.15


@dataclass(frozen=True)
class Excerpt:
    """One lead, and for each name in MARKS and for `qrs_peak` the marks in seconds from its start."""

    database: str
    record: str
    lead: str
    signal: np.ndarray
    fs: float
    marks: dict[str, np.ndarray]

    @cached_property
    def is_scored(self) -> bool:
        """Figures are for the first lead of the QT database, and for leads II and V5 of LUDB."""
        return self.lead in ("0", "ii", "v5")


def read_marks(path: str, annotator: str, fs: float, start: float = 0) -> dict[str, np.ndarray]:
    """A wave is a peak symbol, with "(" before it if its onset is marked and ")" after it if its end is."""
    notes = wfdb.rdann(path, annotator)
    seconds, symbols = notes.sample / fs - start, np.array(notes.symbol)
    opened, closed = np.roll(symbols == "(", 1), np.roll(symbols == ")", -1)
    peaks = {"p": symbols == "p", "t": symbols == "t", "qrs": ~np.isin(symbols, list("ptu()"))}
    marks = {}
    for wave, here in peaks.items():
        marks[f"{wave}_onset"] = np.roll(seconds, 1)[here & opened]
        marks[f"{wave}_peak"] = seconds[here]
        marks[f"{wave}_end"] = np.roll(seconds, -1)[here & closed]
    return marks


def _paths(database: str, every: int) -> list[str]:
    paths = sorted(str(header)[:-4] for header in (DATA / database).glob("*.hea"))
    if not paths:
        raise SystemExit(f"no records in {DATA / database}: set BAYESECG_DATA")
    return paths[::every]


def qtdb(every: int = 1, leads: Sequence[int] = (0, 1)) -> Iterator[Excerpt]:
    """From 30 s before the first marked beat to 10 s after the last."""
    for path in _paths("qtdb", every):
        header = wfdb.rdheader(path)
        beats = read_marks(path, "q1c", header.fs)["qrs_peak"]
        start, stop = max(int(beats[0]) - 30, 0), min(int(beats[-1] + 10) * header.fs, header.sig_len)
        signals = wfdb.rdrecord(path, start * header.fs, stop).p_signal
        marks = read_marks(path, "q1c", header.fs, start)
        for lead in leads:
            yield Excerpt("qtdb", header.record_name, str(lead), signals[:, lead], header.fs, marks)


def ludb(every: int = 1, leads: Sequence[str] = ("ii", "v5")) -> Iterator[Excerpt]:
    for path in _paths("ludb", every):
        record = wfdb.rdrecord(path, physical=False)
        for lead in leads:
            signal = record.d_signal[:, record.sig_name.index(lead)] / 1000
            yield Excerpt(
                "ludb", record.record_name, lead, signal, record.fs, read_marks(path, lead, record.fs)
            )


def partners(wanted: np.ndarray, offered: np.ndarray) -> np.ndarray:
    """For each wanted time the index of the nearest one offered, or -1 if none is within TOLERANCE."""
    distance = np.nan_to_num(np.abs(np.subtract.outer(wanted, offered)), nan=np.inf)
    return np.column_stack([np.full(len(wanted), TOLERANCE + 1e-9), distance]).argmin(axis=1) - 1


def compared(excerpt: Excerpt, found: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """For each cardiologist's mark the error (NaN if missed), and whatever else `found` says of its partner."""
    result = {}
    for mark in MARKS:
        index = partners(excerpt.marks[mark], found[mark])
        for name in found:
            if name.startswith(mark):
                result[name] = np.append(found[name], np.nan)[index]
        result[mark] = result[mark] - excerpt.marks[mark]
    return result


def joined(comparisons: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([each[name] for each in comparisons]) for name in comparisons[0]}
