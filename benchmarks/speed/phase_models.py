"""How many times faster than real time R peaks are found and the phase models run, after compilation."""

import bayesecg
from bayesecg.beats.detect import find_r_peaks
from benchmarks.common import best_time


def measure() -> dict[str, float]:
    lead = bayesecg.simulate_ecg(600, fs=360)["signal"]
    leads = bayesecg.simulate_ecg(30, fs=1000, leads=15)["signal"]
    work = {
        "R peaks, one lead at 360 Hz": (600, lambda: find_r_peaks(lead.values, 360)),
        "denoise sameni2007, one lead at 360 Hz": (600, lambda: bayesecg.denoise(lead, model="sameni2007")),
        "denoise dipole, 15 leads at 1000 Hz": (30, lambda: bayesecg.denoise(leads, model="dipole")),
    }
    return {f"{label}, x real time": seconds / best_time(run, 2) for label, (seconds, run) in work.items()}
