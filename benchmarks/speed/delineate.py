"""Beats delineated a second, R-peak detection included, on two minutes of one lead at 250 Hz."""

from functools import partial

import bayesecg
from bayesecg.papers.synthetic import simulate_ecg
from benchmarks.common import best_time
from benchmarks.waves import peers


def measure() -> dict[str, float]:
    simulated = simulate_ecg(120, fs=250, snr=25)
    signal, beats = simulated["signal"].values, simulated.sizes["beat"]
    subjects = {
        "default": partial(bayesecg.delineate, signal, fs=250),
        "default, 200 particles": partial(bayesecg.delineate, signal, fs=250, particles=200),
        "lin2012, 200 particles": partial(bayesecg.delineate, signal, fs=250, model="lin2012"),
    } | {name: partial(run, signal, 250) for name, run in peers().items()}
    return {f"delineate, {name} (beats/s)": beats / best_time(work, 2) for name, work in subjects.items()}
