"""SDNN and RMSSD from a noisy ECG, beside the annotators': python -m benchmarks.variability

Each trial is five minutes of one lead of the MIT-BIH Arrhythmia Database, in sinus rhythm with at least 70%
NN intervals, plus electrode motion at 0 dB. NeuroKit2, if installed, runs with its artefact correction.
"""

import warnings
from collections.abc import Iterator
from importlib.util import find_spec

import numpy as np

import bayesecg
from benchmarks.added_noise import with_noise
from benchmarks.common import table
from benchmarks.denoise_trials import excerpt
from training.rhythm_examples import PACED, annotated, records

STARTS, SECONDS, SNR = (0, 300, 900, 1500), 300, 0.0
SINUS, LEAST_NORMAL = ("N", "B", "T"), 0.7  # with bigeminy and trigeminy
SLACK = 0.002  # seconds: the annotators' marks lie on whole samples
INDICES = ("sdnn", "rmssd")


def textbook(intervals: np.ndarray) -> np.ndarray:
    return np.array([np.nanstd(intervals, ddof=1), np.sqrt(np.nanmean(np.diff(intervals) ** 2))])


def trials() -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
    """The noisy lead, its rate, and the true indices."""
    for record in (each for each in records("mitdb") if each.name not in PACED):
        for start in STARTS:
            beats = annotated(record).between(start, start + SECONDS)
            nn = np.diff(np.where(beats.labels == "N", beats.times, np.nan))
            if np.isin(beats.rhythms, SINUS).all() and np.isfinite(nn).mean() >= LEAST_NORMAL:
                values, fs = excerpt("mitdb", record.name, start, SECONDS)
                yield with_noise(values[:, 0], fs, "em", SNR, int(record.name) + start), fs, textbook(nn)


def ours(noisy: np.ndarray, fs: int) -> np.ndarray:
    found = bayesecg.rhythm(noisy, fs=fs)
    return np.array([[found[name + part].item() for name in INDICES] for part in ("", "_sd")])


def neurokit(noisy: np.ndarray, fs: int) -> np.ndarray:
    import neurokit2

    peaks = neurokit2.ecg_peaks(neurokit2.ecg_clean(noisy, fs), fs, correct_artifacts=True)[1]["ECG_R_Peaks"]
    return np.array([textbook(np.diff(peaks) / fs), np.full(len(INDICES), np.nan)])


def main() -> None:
    warnings.simplefilter("ignore")
    cases, rows = list(trials()), []
    truth = np.array([case[2] for case in cases])
    for subject, estimate in (
        {"bayesecg": ours} | ({"NeuroKit2": neurokit} if find_spec("neurokit2") else {})
    ).items():
        value, sd = np.stack([estimate(noisy, fs) for noisy, fs, _ in cases], axis=1)
        error = np.abs(value - truth)
        is_covered = np.where(np.isnan(sd).all(), np.nan, error <= 1.96 * sd + SLACK)
        figures = 100 * np.array(
            [
                np.mean(error <= 0.1 * truth + SLACK, axis=0),
                np.nanmedian(error / truth, axis=0),
                is_covered.mean(axis=0),
                np.nanmean(sd / value, axis=0),
            ]
        )
        rows += [[subject, name, *column] for name, column in zip(INDICES, figures.T, strict=True)]
    print(f"{len(cases)} excerpts")
    print(
        table(
            [
                "method",
                "index",
                "within a tenth, %",
                "median error, %",
                "in the 95% interval, %",
                "SD, % of the value",
            ],
            rows,
        )
    )


if __name__ == "__main__":
    main()
