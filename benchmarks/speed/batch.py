"""A folder of ten-second strips of 12 leads through `bayesecg batch`, with start-up, once compiled."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import bayesecg

STRIPS = 60


def measure() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(STRIPS):
            (records := Path(folder, "warm" if seed < 2 else "records")).mkdir(exist_ok=True)
            strip = bayesecg.simulate_ecg(10, fs=500, snr=20, wander=0.1, leads=12, seed=seed)
            bayesecg.save(strip["signal"], records / f"{seed}.hea")

        def seconds(task: str, records: str = "records") -> float:
            started, command = time.perf_counter(), ["batch", task, records, "-o", f"{records} {task}"]
            subprocess.run(
                [sys.executable, "-m", "bayesecg", *command], cwd=folder, check=True, capture_output=True
            )
            return time.perf_counter() - started

        seconds("denoise,delineate", "warm")
        both, apart = seconds("denoise,delineate"), seconds("denoise") + seconds("delineate")
    return {
        "batch, 12 leads denoised and delineated (strips a second)": (STRIPS - 2) / both,
        "batch, the same (times as fast as two runs)": apart / both,
    }
