"""The default denoiser on one lead at 360 Hz, after compilation, with parameter selection included."""

from functools import partial

import bayesecg
from benchmarks.common import best_time, table

FS = 360


def measure() -> dict[str, float]:
    figures = {}
    for seconds, leads in ((600, 1), (30, 1), (30, 12)):
        samples = bayesecg.simulate_ecg(seconds, fs=FS, snr=6, wander=0.2, leads=leads)["signal"]
        label = f"denoise, default, {seconds} s of {leads} lead{'s' * (leads > 1)} (times real time)"
        figures[label] = seconds / best_time(partial(bayesecg.denoise, samples), 3)
    return figures


if __name__ == "__main__":
    print(table(["task", "figure"], measure().items(), 0))
