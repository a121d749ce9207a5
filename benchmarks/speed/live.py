"""The live denoiser in chunks of 0.1 s, beside the offline call, on two minutes of one lead at 360 Hz."""

from functools import partial

import numpy as np

import bayesecg
from benchmarks.common import best_times

FS, SECONDS = 360, 120


def pushed(values: np.ndarray, fs: int) -> dict[str, np.ndarray]:
    live = bayesecg.LiveDenoiser(fs)
    pieces = [*(live.push(chunk) for chunk in np.array_split(values, 10 * len(values) // fs)), live.flush()]
    return {
        name: np.concatenate([piece.variables[name].values for piece in pieces]) for name in ("ecg", "ecg_sd")
    }


def measure() -> dict[str, float]:
    figures = {}
    for label, mains in {"live denoise": None, "live denoise, with hum": 60}.items():
        values = bayesecg.simulate_ecg(SECONDS, fs=FS, snr=6, wander=0.2, mains=mains)["signal"].values
        live, offline = best_times([partial(run, values, fs=FS) for run in (pushed, bayesecg.denoise)], 7)
        figures |= {
            f"{label} (times real time)": SECONDS / live,
            f"{label} (times the offline cost)": live / offline,
        }
    return figures
