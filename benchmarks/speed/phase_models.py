"""How many times faster than real time R peaks are found and the phase models run, after compilation."""

import numpy as np

import bayesecg
from bayesecg.beats.detect import find_r_peaks
from benchmarks.common import best_time


def _live(values: np.ndarray, model: str | None) -> None:
    denoiser = bayesecg.LiveDenoiser(360, model=model)
    for chunk in values.reshape(-1, 36):
        denoiser.push(chunk)


def measure() -> dict[str, float]:
    lead = bayesecg.simulate_ecg(600, fs=360)["signal"]
    leads = bayesecg.simulate_ecg(30, fs=1000, leads=15)["signal"]
    work = {
        "R peaks, one lead at 360 Hz": (600, lambda: find_r_peaks(lead.values, 360)),
        "denoise sameni2007, one lead at 360 Hz": (600, lambda: bayesecg.denoise(lead, model="sameni2007")),
        "denoise dipole, 15 leads at 1000 Hz": (30, lambda: bayesecg.denoise(leads, model="dipole")),
        "live denoise, 0.1 s chunks at 360 Hz": (40, lambda: _live(lead.values[: 40 * 360], None)),
        "live denoise sameni2007, 0.1 s chunks at 360 Hz": (
            40,
            lambda: _live(lead.values[: 40 * 360], "sameni2007"),
        ),
    }
    return {f"{label}, x real time": seconds / best_time(run, 2) for label, (seconds, run) in work.items()}
