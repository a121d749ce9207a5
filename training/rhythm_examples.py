"""Records with their annotators' labels, from which `rhythm_priors` learns.

The labels of MIT-BIH beats and rhythms, and those of whole strips, are each database's own. Noise is added to
copies of the Arrhythmia Database's records, so that false and missed beats are among the examples.
"""

import re
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import wfdb

from bayesecg.beats.given import BEAT_SYMBOLS
from bayesecg.recording.intake import prepare
from bayesecg.rhythms.detection import DetectedBeats, detected_beats
from benchmarks.added_noise import high_passed, with_noise
from benchmarks.common import DATA

SYMBOLS = {"N": "NLRej", "S": "AaJS", "V": "VE"}  # as ANSI/AAMI EC57 groups them
PACED = ("102", "104", "107", "217")
SAME_BEAT = 0.15  # s
NOISES = (("em", 0), ("ma", 0), ("em", 6), ("em", -3))  # kind and dB, each on five minutes of one lead


@dataclass(frozen=True)
class Annotation:
    """Each beat's time in seconds, its label (N, S, V or "" for others) and the rhythm in force."""

    times: np.ndarray
    labels: np.ndarray
    rhythms: np.ndarray

    def between(self, start: float, stop: float) -> "Annotation":
        """The beats of an excerpt, on its own clock."""
        inside = (self.times >= start) & (self.times < stop)
        return Annotation(self.times[inside] - start, self.labels[inside], self.rhythms[inside])


@dataclass(frozen=True)
class SignalExample:
    """A signal's detected beats, with an annotation of each beat, or one `rhythm` and `label` for all."""

    source: str
    patient: str
    beats: DetectedBeats
    annotation: Annotation | None = None
    rhythm: str = ""
    label: str = ""


def records(database: str) -> list[Path]:
    return [header.with_suffix("") for header in sorted((DATA / database).glob("*.hea"))]


def annotated(record: Path, extension: str = "atr") -> Annotation:
    notes, beats = wfdb.rdann(str(record), "atr"), wfdb.rdann(str(record), extension)
    kept = np.isin(beats.symbol, list(BEAT_SYMBOLS)) & (np.diff(beats.sample, prepend=-1) > 0)
    changes = np.flatnonzero([note.startswith("(") for note in notes.aux_note])
    names = np.array(["", *(notes.aux_note[index][1:].strip("\0") for index in changes)])
    symbols = np.array(beats.symbol)[kept]
    labels = np.select([np.isin(symbols, list(own)) for own in SYMBOLS.values()], list(SYMBOLS), "")
    rhythms = names[np.searchsorted(notes.sample[changes], beats.sample[kept])]
    return Annotation(beats.sample[kept] / beats.fs, np.where(extension == "atr", labels, ""), rhythms)


def partners(times: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each of `times`, the index of the same beat in `others`, or -1. No index is given twice."""
    if not len(others) or not len(times):
        return np.full(len(times), -1)
    nearest = np.searchsorted((others[1:] + others[:-1]) / 2, times)
    is_mutual = np.searchsorted((times[1:] + times[:-1]) / 2, others[nearest]) == np.arange(len(times))
    return np.where(is_mutual & (np.abs(others[nearest] - times) < SAME_BEAT), nearest, -1)


def _detected(values: np.ndarray, fs: float) -> DetectedBeats:
    with warnings.catch_warnings(action="ignore"):
        return detected_beats(prepare(values, fs))


def _seed(*key: object) -> int:
    return zlib.crc32(repr(key).encode())


def holter_examples() -> Iterator[SignalExample]:
    """Each record's thirds, in both leads, both and the first; and noisy excerpts of single leads."""
    for record in records("mitdb"):
        if record.name in PACED:
            continue
        read, truth = wfdb.rdrecord(str(record)), annotated(record)
        values, fs = read.p_signal, int(read.fs)
        for start, leads in ((0, [0, 1]), (600, [0]), (1200, [0, 1])):
            beats = _detected(values[start * fs : (start + 600) * fs, leads], fs)
            yield SignalExample("mitdb", record.name, beats, truth.between(start, start + 600))
        for index, (kind, snr) in enumerate(NOISES):
            start = (300, 1500, 0, 900)[index]
            clean = high_passed(values[start * fs : (start + 300) * fs, int(index == 2)], fs)
            beats = _detected(with_noise(clean, fs, kind, snr, _seed(record.name, index)), fs)
            yield SignalExample("noisy mitdb", record.name, beats, truth.between(start, start + 300))


def strip_examples() -> Iterator[SignalExample]:
    """Handheld strips, and one to three random leads of each resting ECG."""
    for name, label in pd.read_csv(DATA / "handheld" / "labels.csv").values:
        if label != "~":
            read = wfdb.rdrecord(str(DATA / "handheld" / name))
            rhythm = "AFIB" if label == "A" else "N" if label == "N" else "other"
            yield SignalExample("handheld", name, _detected(read.p_signal, read.fs), rhythm=rhythm)
    for name, patient, text in pd.read_csv(DATA / "ptbxl" / "labels.csv").values:
        found = set(text.split())
        rhythm = next((each for each in ("PACE", "AFLT", "AFIB", "SVTAC") if each in found), "N")
        label = "N" if rhythm in ("N", "AFIB") and not found & {"PVC", "PAC"} else ""
        beats = _some_leads(DATA / "ptbxl" / name)
        yield SignalExample("ptbxl", f"ptbxl {patient}", beats, rhythm=rhythm, label=label)
    for record in records("ludb"):
        text = " ".join(wfdb.rdheader(str(record)).comments)
        named = {"pacing": "PACE", "flutter": "AFLT", "fibrillation": "AFIB"}
        rhythm = next((code for word, code in named.items() if word in text), "N")
        label = "" if re.search("extrasystol|PVC|PAC|pacing|Aberrant|III degree", text) else "N"
        yield SignalExample("ludb", f"ludb {record.name}", _some_leads(record), rhythm=rhythm, label=label)


def _some_leads(record: Path) -> DetectedBeats:
    read, rng = wfdb.rdrecord(str(record)), np.random.default_rng(_seed(record.name))
    return _detected(read.p_signal[:, rng.choice(12, rng.integers(1, 4), replace=False)], read.fs)
