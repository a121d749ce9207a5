"""The CPU time of `measure` for a twelve-lead strip, beside ECGdeli's Python port if that is installed."""

import importlib.util
import time
import warnings

import numpy as np

from benchmarks.measure import SUBJECTS
from benchmarks.measure_trials import labelled_strips

EVERY = 20


def measure() -> dict[str, float]:
    warnings.simplefilter("ignore")
    names = ["measure", "ecgdeli"] if importlib.util.find_spec("ecgdeli") else ["measure"]
    seconds = []
    for _, strip in labelled_strips("chapman", EVERY):
        for name in names * 2:  # the first run of each may compile
            start = time.process_time()
            SUBJECTS[name](strip)
            seconds.append(time.process_time() - start)
    means = np.reshape(seconds, (-1, 2, len(names)))[:, 1].mean(axis=0)
    return {
        f"{name}, a twelve-lead strip (CPU s)": float(mean) for name, mean in zip(names, means, strict=True)
    }
