"""How long the command line takes on a short record, beside the time to import its dependencies."""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.common import best_time, table


def measure() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": os.path.join(folder, "cache")}

        def timed(*arguments: str) -> float:
            started = time.perf_counter()
            subprocess.run(
                [sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True
            )
            return time.perf_counter() - started

        for name, seconds in (("first", "30"), ("second", "31")):
            timed(
                "-m",
                "bayesecg",
                "simulate",
                "--seconds",
                seconds,
                "--seed",
                seconds,
                "--fs",
                "360",
                "-o",
                f"{name}.hea",
            )
        helping = best_time(lambda: timed("-m", "bayesecg", "--help"), 3)
        importing = best_time(lambda: timed("-c", "import numpyro, xarray, wfdb, scipy.signal"), 2)
        first = timed("-m", "bayesecg", "denoise", "first", "-o", "out.nc")
        cached = set(os.listdir(environment["JAX_COMPILATION_CACHE_DIR"]))
        later = min(timed("-m", "bayesecg", "denoise", "second", "-o", "out.nc", "--force") for _ in range(2))
        compiled = set(os.listdir(environment["JAX_COMPILATION_CACHE_DIR"])) - cached
    return {
        "bayesecg --help (s)": helping,
        "import numpyro, xarray, wfdb, scipy.signal (s)": importing,
        "denoise 30 s, very first run (times the imports)": first / importing,
        "denoise another record, later runs (times the imports)": later / importing,
        "programs compiled for that other record": float(len(compiled)),
    }


def main() -> None:
    print(table(["start-up", "measured"], measure().items(), digits=2))


if __name__ == "__main__":
    main()
