"""The accuracy and cost of models/breathing.py: python -m benchmarks.breathing [bidmc simulated cost]

`bidmc` scores each minute in which the database's two annotators agree within 2 breaths. Each patient is
estimated with priors that were learned from the other four fifths. The peer needs `neurokit2`.
"""

import sys
import time
import warnings
from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
import xarray as xr

import bayesecg
from benchmarks.common import table
from training.breathing_priors import AGREEMENT, BREATHING, Patient, learn, patients

FOLDS, FS = 5, 125
COUNTING_ERROR = 0.5  # breaths a minute; the reference's own error, by which an interval is widened
SURE = 4.0  # breaths a minute; the widest 95% interval that counts as sure
HEADER = ["mean error", "within 2, %", "coverage, %", "sure, %", "mean error when sure"]
# Gaussian waves: the centre and width in seconds, and the height in mV.
NORMAL = ((-0.16, 0.025, 0.12), (0.0, 0.012, 1.0), (0.03, 0.012, -0.25), (0.25, 0.05, 0.3))
VENTRICULAR = ((0.0, 0.035, -1.2), (0.25, 0.07, 0.5))


def simulated(
    rate: float | tuple[float, float],
    seconds: float = 240,
    *,
    depth: float = 1.0,
    heart_rate: float = 90,
    ectopy: int = 0,
    leads: int = 1,
    seed: int = 0,
) -> tuple[xr.DataArray, xr.DataArray]:
    """An ECG and its true breathing rate, which wavers by 3% about `rate`, or about a ramp between two rates.

    At a `depth` of 1, breathing changes the heart rate by 2%, the waves by 4% and the baseline by 0.01 mV.
    There are always Mayer waves, baseline wander and white noise. Every `ectopy`-th beat is ventricular.
    """
    rng, clock = np.random.default_rng(seed), np.arange(round(seconds * FS)) / FS

    def drift(period: float) -> np.ndarray:
        knots = np.arange(0, seconds + period, period)
        return np.interp(clock, knots, rng.normal(size=len(knots)))

    truth = np.linspace(*np.broadcast_to(rate, 2), len(clock)) * (1 + 0.03 * drift(10))
    phase = 2 * np.pi * np.cumsum(truth) / 60 / FS
    breath = depth * (np.cos(phase) + 0.3 * np.cos(2 * phase))
    mayer = np.sin(2 * np.pi * 0.1 * clock + drift(10))
    pace = heart_rate / 60 * (1 + 0.02 * breath + 0.03 * mayer + 0.02 * drift(15) + 0.005 * drift(1))
    beats = np.cumsum(pace) / FS
    signal = np.column_stack([0.1 * drift(8) + rng.normal(0, 0.02, len(clock)) for _ in range(leads)])
    signal += 0.01 * breath[:, None]
    for beat, peak in enumerate(np.interp(np.arange(0.5, beats[-1]), beats, clock), start=1):
        early = bool(ectopy) and beat % ectopy == 0
        lag = clock - peak + early * 15 / heart_rate
        near = abs(lag) < 0.6
        waves = VENTRICULAR if early else NORMAL
        shape = sum(size * np.exp(-(((lag[near] - at) / width) ** 2) / 2) for at, width, size in waves)
        gain = 1 + 0.04 * np.cos(np.arange(leads)) * breath[near, None] + rng.normal(0, 0.01, leads)
        signal[near] += shape[:, None] * gain
    ecg = xr.DataArray(signal, {"time": clock}, ("time", "lead"), attrs={"fs": FS, "units": "mV"})
    return ecg if leads > 1 else ecg.squeeze("lead"), xr.DataArray(truth, {"time": clock})


def by_minute(rate: xr.DataArray) -> np.ndarray:
    """The mean in each minute, with the minutes last."""
    return rate.groupby(rate["time"] // 60).mean("time").values


def scores(draws: np.ndarray, truth: np.ndarray) -> list[str]:
    """The columns of `HEADER`, for draws (draw, minute). A single draw has no interval."""
    known = np.isfinite(truth)
    truth, (low, median, high) = truth[known], np.percentile(draws[:, known], (2.5, 50, 97.5), axis=0)
    errors, sure = abs(median - truth), high - low <= SURE
    row = [f"{errors.mean():.2f}", f"{100 * np.mean(errors <= 2):.1f}"]
    if len(draws) == 1:
        return [*row, "", "", ""]
    covered = (low - COUNTING_ERROR <= truth) & (truth <= high + COUNTING_ERROR)
    when_sure = f"{errors[sure].mean():.2f}" if sure.any() else ""
    return [*row, f"{100 * covered.mean():.1f}", f"{100 * sure.mean():.1f}", when_sure]


def counted(patient: Patient, minutes: int = 8) -> np.ndarray:
    """The annotators' mean rate in each minute, or NaN where they disagree."""
    marks = ([each[each // 60 == minute] for minute in range(minutes)] for each in patient.breaths)
    rates = np.array([[60 / np.diff(at).mean() if len(at) > 2 else np.nan for at in each] for each in marks])
    return np.where(abs(rates[0] - rates[1]) <= AGREEMENT, rates.mean(axis=0), np.nan)


def neurokit(signal: xr.DataArray) -> xr.DataArray:
    import neurokit2

    with warnings.catch_warnings(action="ignore"):
        peaks = neurokit2.ecg_peaks(neurokit2.ecg_clean(signal.values, signal.fs), signal.fs)[1]
        heart_rate = neurokit2.ecg_rate(peaks, signal.fs, desired_length=len(signal))
        rate = neurokit2.rsp_rate(neurokit2.ecg_rsp(heart_rate, signal.fs), sampling_rate=signal.fs)
    return xr.DataArray(rate[None], {"time": np.arange(len(signal)) / signal.fs}, ("draw", "time"))


def bidmc() -> None:
    group = patients()
    print("learned from all:", learn(group))
    priors = [learn([each for k, each in enumerate(group) if k % FOLDS != fold]) for fold in range(FOLDS)]
    found = {
        "breathing.py": [
            BREATHING["rates"](each.data, priors[k % FOLDS])["rate"] for k, each in enumerate(group)
        ]
    }
    if find_spec("neurokit2"):
        found["NeuroKit2"] = [neurokit(each.signal) for each in group]
    truth = np.concatenate([counted(each) for each in group])
    rows = [
        [name, *scores(np.hstack([by_minute(each)[:, :8] for each in rates]), truth)]
        for name, rates in found.items()
    ]
    rows.append(["always 18", *scores(np.full((1, len(truth)), 18.0), truth)])
    print(f"{len(group)} patients, {np.isfinite(truth).sum()} minutes\n{table(['', *HEADER], rows)}\n")


def simulations() -> None:
    cases: dict[str, dict] = {f"{rate} a minute": {"rate": rate} for rate in (6, 10, 18, 30, 40)}
    cases |= {
        "from 10 to 30": {"rate": (10, 30)},
        "12, every fourth beat ventricular": {"rate": 12, "ectopy": 4},
        "12, in bigeminy": {"rate": 12, "ectopy": 2},
        "30, a third as deep": {"rate": 30, "depth": 1 / 3},
        "30, a third as deep, 4 leads": {"rate": 30, "depth": 1 / 3, "leads": 4},
        "40, with a heart rate of 60": {"rate": 40, "heart_rate": 60},
        "12, with no effect on the ECG": {"rate": 12, "depth": 0},
    }
    rows = []
    for name, case in cases.items():
        records = [simulated(**case, seed=seed) for seed in range(3)]
        draws = np.hstack([by_minute(BREATHING["estimate"](ecg)["rate"]) for ecg, _ in records])
        rows.append([name, *scores(draws, np.concatenate([by_minute(truth) for _, truth in records]))])
    print(table(["simulated rate", *HEADER], rows), "\n")


def cost() -> None:
    """CPU seconds once compiled: each function first runs on another record."""

    def seconds(function: Callable[[xr.DataArray], object], length: float, leads: int) -> float:
        function(simulated(15, length, leads=leads)[0])
        signal, began = simulated(20, length, leads=leads, seed=1)[0], time.process_time()
        function(signal)
        return time.process_time() - began

    rows = []
    for length, leads in ((30, 1), (480, 1), (120, 4)):
        ours, denoising = (seconds(each, length, leads) for each in (BREATHING["estimate"], bayesecg.denoise))
        rows.append([length, leads, ours, denoising, ours / denoising])
    print(table(["seconds", "leads", "estimate, CPU s", "denoise, CPU s", "ratio"], rows, 2))


if __name__ == "__main__":
    PARTS = {"bidmc": bidmc, "simulated": simulations, "cost": cost}
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
