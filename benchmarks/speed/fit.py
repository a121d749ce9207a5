"""The CPU time of `fit_record` with its defaults, on 30 s of a normal-sinus record at 128 Hz."""

import time

import bayesecg
from benchmarks.common import DATA

RECORD, SAMPLES = "16265", 30 * 128


def measure() -> dict[str, float]:
    signal = bayesecg.read(DATA / "nsrdb" / f"{RECORD}m.mat").isel(time=slice(SAMPLES))
    figures = {}
    for label in ("the first call", "compiled"):
        start = time.process_time()
        bayesecg.fit_record(signal, progress=False)
        figures[f"`fit_record`, 30 s, to an ESS of 400, {label} (CPU s)"] = time.process_time() - start
    return figures
