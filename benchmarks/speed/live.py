"""The live denoiser in chunks of 0.1 s, beside the offline call, on two minutes of one lead at 360 Hz."""

from functools import partial

import numpy as np

import bayesecg
from benchmarks.common import best_time

FS, SECONDS = 360, 120


def pushed(values: np.ndarray, fs: int, model: str | None = None) -> np.ndarray:
    live = bayesecg.LiveDenoiser(fs, model=model)
    pieces = [live.push(chunk) for chunk in np.array_split(values, 10 * len(values) // fs)]
    return np.concatenate([piece.variables["ecg"].values for piece in (*pieces, live.flush())])


def measure() -> dict[str, float]:
    values = bayesecg.simulate_ecg(SECONDS, fs=FS, snr=6, wander=0.2)["signal"].values
    live = best_time(partial(pushed, values, FS), 2)
    return {
        "live denoise (times real time)": SECONDS / live,
        "live denoise (times the offline cost)": live
        / best_time(partial(bayesecg.denoise, values, fs=FS), 3),
    }
