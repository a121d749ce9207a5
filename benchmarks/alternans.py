"""The accuracy and cost of models/alternans.py: python -m benchmarks.alternans

Alternans of a known size is added to real records, with priors cross-validated by patient, and the spectral
method is the peer. The order of the records of the 2008 T-Wave Alternans Challenge is compared with theirs.
"""

import csv
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial

import numpy as np
import wfdb
from scipy import signal, stats

import bayesecg
from benchmarks.alternans_trials import FS, alternation, excerpts, stress_noise
from benchmarks.common import DATA, table
from training.alternans_priors import MODEL, examples, learn

SIZES = np.array([0, 5, 10, 25, 25])  # µV between even and odd beats; the last has a phase reversal
ALARM = 2  # µV; an alarm is a 95% interval that lies above this
FOLDS = 4


def spectral(values: np.ndarray, peaks: np.ndarray) -> tuple[float, float]:
    """The spectral method (Smith et al. 1988), given the beats: its largest size in µV, and its k score."""
    values = signal.sosfiltfilt(signal.butter(2, (0.05, 15), "bandpass", fs=FS, output="sos"), values)
    peaks = peaks[: len(peaks) // 2 * 2]
    knots = peaks - round(0.07 * FS)
    values = values - np.interp(np.arange(len(values)), knots, values[knots])
    beats = values[peaks[:, None] + np.arange(round(0.08 * FS), round(0.42 * FS))]
    power = np.abs(np.fft.rfft(signal.detrend(beats, axis=0), axis=0) / len(beats)) ** 2
    floor = power[np.abs(np.fft.rfftfreq(len(beats)) - 0.46) <= 0.03]
    score = (power[-1].mean() - floor.mean()) / floor.mean(axis=1).std()
    return 2000 * np.sqrt(np.maximum(power[-1] - floor.mean(axis=0), 0).max()), score


def known_sizes() -> str:
    training, trials = examples(), defaultdict(list)
    tested = list(excerpts(start=120, lead=0))
    for fold in range(FOLDS):
        held_out = {each.patient for each in tested[fold::FOLDS]}
        priors = learn([series for patient, series in training if patient not in held_out])
        for excerpt in tested[fold::FOLDS]:
            steady, reversing = alternation(excerpt)
            for size, wave in zip(SIZES, [*[steady] * 4, reversing], strict=True):
                values = excerpt.values + size / 1000 * wave + stress_noise(excerpt.rng, channel=1)
                series = bayesecg.beat_series(values, fs=FS, st_t=True)
                draws = 1000 * MODEL["posterior"](series, priors, np.random.default_rng(0))["size"].values
                trials["estimate"].append((np.median(draws), draws.mean()))
                trials["spectral method"].append(spectral(values, excerpt.peaks))
                trials["interval"].append(np.percentile(draws, (2.5, 97.5)))
    pairs = {name: np.reshape(each, (-1, len(SIZES), 2)).transpose(2, 0, 1) for name, each in trials.items()}
    (low, high), rows = pairs.pop("interval"), []
    for name, (found, score) in pairs.items():
        error = np.abs(found - SIZES)
        areas = [100 * np.mean(score[:, column, None] > score[:, 0]) for column in (1, 2)]
        rows.append([name, error[:, :-1].mean(), error[:, -1].mean(), *areas])
    covered, alarms = np.mean(((low <= SIZES) & (high >= SIZES))[:, 1:]), np.mean(low[:, 0] > ALARM)
    header = ["method", "mean error, µV", "with a reversal", "AUC at 5 µV, %", "AUC at 10 µV, %"]
    summary = f"{len(tested)} patients. 95% intervals cover {covered:.1%}; false alarms {alarms:.1%}"
    return f"{table(header, rows)}\n\n{summary}"


def challenge() -> str:
    with open(DATA / "twadb" / "labels.csv") as file:
        ranks = {row["record"]: int(row["rank"]) for row in csv.DictReader(file)}
    records = (wfdb.rdrecord(str(DATA / "twadb" / name)) for name in ranks)
    sizes = [MODEL["estimate"](record.p_signal, record.fs)["size"].mean().item() for record in records]
    return f"Challenge, {len(ranks)} records: Kendall's τ {stats.kendalltau(sizes, [*ranks.values()])[0]:.2f}"


def cost() -> str:
    def seconds(work: Callable[[], object]) -> float:
        work()  # compiles
        start = time.process_time()
        work()
        return time.process_time() - start

    record = wfdb.rdrecord(str(DATA / "twadb" / "twa01"))
    signals = {"1 lead": (next(excerpts(120, 0)).values, FS), "12 leads": (record.p_signal, record.fs)}
    rows = []
    for name, (values, fs) in signals.items():
        own, base = (seconds(partial(task, values, fs=fs)) for task in (MODEL["estimate"], bayesecg.denoise))
        rows.append([f"{name}, {fs} Hz", own, base, own / base])
    return table(["two minutes of", "estimate, CPU s", "denoise, CPU s", "ratio"], rows)


if __name__ == "__main__":
    for part in (known_sizes, challenge, cost):
        print(part(), end="\n\n", flush=True)
