"""Sensitivity and positive predictivity of R-peak detection on the MIT-BIH Arrhythmia Database.

First lead, whole records, a beat counting as found within 150 ms. Ventricular flutter is left out.
The rows with noise use minutes 5 to 10 of each record.
"""

from collections.abc import Callable, Iterator

import numpy as np
import wfdb

from bayesecg.beats.detect import find_r_peaks
from benchmarks.common import DATA, table
from benchmarks.corruption import corrupted, high_passed

FS = 360
TOLERANCE = 0.15 * FS
BEAT_LABELS = list("NLRBAaJSVrFejnE/fQ?")
NOISES = (("white", 0), ("white", -8), ("ma", 0), ("em", 0))


def detectors() -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    import neurokit2
    import sleepecg

    return {
        "bayesecg": lambda x: find_r_peaks(x, FS),
        "sleepecg": lambda x: sleepecg.detect_heartbeats(x, FS),
        "NeuroKit2": lambda x: neurokit2.ecg_peaks(neurokit2.ecg_clean(x, FS), FS)[1]["ECG_R_Peaks"],
    }


def annotated() -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """Each record's name and first lead, and, sample by sample, where its beats are and what is scored."""
    for header in sorted((DATA / "mitdb").glob("*.hea")):
        path = str(header.with_suffix(""))
        lead, notes = wfdb.rdrecord(path, channels=[0]).p_signal[:, 0], wfdb.rdann(path, "atr")
        labels, is_beat, scored = np.array(notes.symbol), np.zeros(len(lead), bool), np.ones(len(lead), bool)
        is_beat[notes.sample[np.isin(labels, BEAT_LABELS)]] = True
        for start, stop in zip(notes.sample[labels == "["], notes.sample[labels == "]"], strict=True):
            scored[start:stop] = False
        yield header.stem, lead, is_beat, scored


def counts(found: np.ndarray, is_beat: np.ndarray, scored: np.ndarray) -> np.ndarray:
    """Matched pairs, annotated beats and detections. No detection matches two beats, nor the reverse."""
    found = np.asarray(found, int)
    found, truth = found[scored[found]], np.flatnonzero(is_beat & scored)
    matched = next_found = 0
    for beat in truth:
        while next_found < len(found) and found[next_found] < beat - TOLERANCE:
            next_found += 1
        if next_found < len(found) and found[next_found] <= beat + TOLERANCE:
            matched, next_found = matched + 1, next_found + 1
    return np.array([matched, len(truth), len(found)])


def main() -> None:
    methods, rows = detectors(), {}
    totals = dict.fromkeys(
        ["all", *(f"{kind} {snr} dB" for kind, snr in NOISES)], np.zeros((len(methods), 3))
    )
    part = slice(300 * FS, 600 * FS)
    for name, lead, is_beat, scored in annotated():
        rows[name] = np.array([counts(find(lead), is_beat, scored) for find in methods.values()])
        totals["all"] = totals["all"] + rows[name]
        for kind, snr in NOISES:
            noisy, label = (
                corrupted(high_passed(lead[part], FS), FS, kind, snr, int(name)),
                f"{kind} {snr} dB",
            )
            totals[label] = totals[label] + [
                counts(f(noisy), is_beat[part], scored[part]) for f in methods.values()
            ]
    header = ["record", "beats", *(f"{name} {figure}" for name in methods for figure in ("Se", "PPV"))]
    lines = [
        [label, int(each[0, 1]), *(100 * each[:, :1] / each[:, 1:].clip(1)).ravel()]
        for label, each in (rows | totals).items()
    ]
    print(table(header, lines, digits=2))


if __name__ == "__main__":
    main()
