"""Learn the detector's weights from scratch, in about 30 minutes of one core, and 7 more for the folds.

    python -m benchmarks.beats_learning FOLDER [shipped] [folds]

First a base is trained on no patient of the MIT-BIH Arrhythmia Database. `shipped` trains it on with all
of them and all the real noise, and writes the package's weights. `folds` trains it on, more briefly, with
each half of them and without the noise that benchmarks add, for `python -m benchmarks.beats FOLDER` to score
the other half. A base that is in FOLDER already is used again.
"""

import sys
from pathlib import Path

import numpy as np

from bayesecg import beats
from bayesecg.beats.network import Weights
from benchmarks.beats_learning.sources import Allowed, arrhythmia_patients
from benchmarks.beats_learning.training import initial, train

BASE_ROUNDS, SHIPPED_ROUNDS, FOLD_ROUNDS = 4, 22, 3
RATE = 0.015


def trained(start: Weights, allowed: Allowed, rounds: int, path: Path) -> Weights:
    for weights in train(np.random.default_rng(rounds), start, allowed, rounds, RATE):
        np.savez_compressed(path, **{name: value.astype(np.float16) for name, value in weights.items()})
    return weights


def main(folder: Path, stages: list[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "base.npz").exists():
        trained(initial(np.random.default_rng(0)), Allowed(), BASE_ROUNDS, folder / "base.npz")
    base = {name: value.astype(np.float32) for name, value in np.load(folder / "base.npz").items()}
    patients = tuple(arrhythmia_patients())
    if "shipped" in stages:
        trained(base, Allowed(patients, (0, 1)), SHIPPED_ROUNDS, folder / "shipped.npz")
        Path(beats.__file__).with_name("network.npz").write_bytes((folder / "shipped.npz").read_bytes())
    if "folds" in stages:
        for fold in range(2):
            trained(base, Allowed(patients[1 - fold :: 2]), FOLD_ROUNDS, folder / f"without_{fold}.npz")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or ["shipped", "folds"])
