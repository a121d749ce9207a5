"""SDNN and RMSSD from a noisy ECG, beside the annotators': python -m benchmarks.variability

Each trial is five minutes of one lead of the MIT-BIH Arrhythmia Database, in sinus rhythm with at least 70%
NN intervals, plus electrode motion at 0 dB. NeuroKit2, if installed, runs with its artefact correction.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

import bayesecg
from benchmarks.added_noise import with_noise
from benchmarks.common import table
from benchmarks.denoise_trials import excerpt
from training.rhythm_examples import PACED, Annotation, annotated, records

STARTS, SECONDS, SNR = range(0, 1800, 300), 300, 0.0
SINUS, LEAST_NORMAL = ("N", "B", "T"), 0.7  # with bigeminy and trigeminy
SLACK = 0.002  # seconds: the annotators' marks lie on whole samples
INDICES = ("sdnn", "rmssd")


class Trial(NamedTuple):
    patient: str
    noisy: np.ndarray
    fs: int
    beats: Annotation


def normal_intervals(beats: Annotation) -> np.ndarray:
    return np.diff(np.where(beats.labels == "N", beats.times, np.nan))


def textbook(intervals: np.ndarray) -> np.ndarray:
    return np.array([np.nanstd(intervals, ddof=1), np.sqrt(np.nanmean(np.diff(intervals) ** 2))])


def trials() -> Iterator[Trial]:
    for record in (each for each in records("mitdb") if each.name not in PACED):
        whole = annotated(record)
        for start in STARTS:
            beats = whole.between(start, start + SECONDS)
            if (
                np.isin(beats.rhythms, SINUS).all()
                and np.isfinite(normal_intervals(beats)).mean() >= LEAST_NORMAL
            ):
                values, fs = excerpt("mitdb", record.name, start, SECONDS)
                yield Trial(
                    record.name, with_noise(values[:, 0], fs, "em", SNR, int(record.name) + start), fs, beats
                )


def ours(trial: Trial) -> np.ndarray:
    found = bayesecg.rhythm(trial.noisy, fs=trial.fs)
    return np.array([[found[name + part].item() for name in INDICES] for part in ("", "_sd")])


def neurokit(trial: Trial) -> np.ndarray:
    import neurokit2

    cleaned = neurokit2.ecg_clean(trial.noisy, trial.fs)
    peaks = neurokit2.ecg_peaks(cleaned, trial.fs, correct_artifacts=True)[1]["ECG_R_Peaks"]
    return np.array([textbook(np.diff(peaks) / trial.fs), np.full(len(INDICES), np.nan)])


def score_table(cases: Sequence[Trial], methods: Mapping[str, np.ndarray]) -> str:
    """Each method's estimates are (trial, value and SD, index)."""
    truth, rows = np.array([textbook(normal_intervals(trial.beats)) for trial in cases]), []
    for method, estimates in methods.items():
        value, sd = estimates.swapaxes(0, 1)
        error = np.abs(value - truth)
        is_covered = np.where(np.isnan(sd).all(), np.nan, error <= 1.96 * sd + SLACK)
        figures = [
            np.mean(error <= 0.1 * truth + SLACK, axis=0),
            np.nanmedian(error / truth, axis=0),
            is_covered.mean(axis=0),
            np.nanmean(sd / value, axis=0),
        ]
        rows += [[method, name, *row] for name, row in zip(INDICES, 100 * np.transpose(figures), strict=True)]
    header = ["within a tenth, %", "median error, %", "in the 95% interval, %", "SD, % of the value"]
    return table(["method", "index", *header], rows)


def main() -> None:
    warnings.simplefilter("ignore")
    cases = list(trials())
    methods = {"bayesecg": ours} | ({"NeuroKit2": neurokit} if find_spec("neurokit2") else {})
    print(f"{len(cases)} excerpts")
    print(
        score_table(cases, {name: np.array(list(map(estimate, cases))) for name, estimate in methods.items()})
    )


if __name__ == "__main__":
    main()
