"""Mains removal of one line at 500 Hz, after compilation, through the public calls."""

from functools import partial

import numpy as np

import bayesecg
from bayesecg.papers.synthetic import simulate_ecg
from benchmarks.common import best_time, table

FS, OFFLINE_SECONDS, LIVE_SECONDS = 500, 600, 60


def _stream(samples: np.ndarray, model: str | None) -> None:
    live = bayesecg.LiveMains(FS, frequency=50, model=model)
    for chunk in samples.reshape(-1, FS // 10):
        live.push(chunk)
    live.flush()


def measure() -> dict[str, float]:
    samples = simulate_ecg(OFFLINE_SECONDS, fs=FS, snr=25, mains=50)["signal"].values
    figures = {}
    for name, model in (("default", None), ("warmerdam2017", "warmerdam2017")):
        offline = best_time(partial(bayesecg.remove_mains, samples, fs=FS, frequency=50, model=model), 3)
        live = best_time(partial(_stream, samples[: LIVE_SECONDS * FS], model), 3)
        figures[f"mains, {name}, offline (times real time)"] = OFFLINE_SECONDS / offline
        figures[f"mains, {name}, live in 0.1 s chunks (times real time)"] = LIVE_SECONDS / live
    return figures


if __name__ == "__main__":
    print(table(["task", "figure"], measure().items(), 0))
