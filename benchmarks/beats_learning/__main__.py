"""Learn the detector's weights from scratch, in about half an hour of one core.

    python -m benchmarks.beats_learning FOLDER

First a base is trained on no patient of the MIT-BIH Arrhythmia Database, and without the noise that
benchmarks add, so `python -m benchmarks.beats FOLDER` can score it as held out. It is then trained on with
all of both, and written into the package. A base that is in FOLDER already is used again.
"""

import sys
from pathlib import Path

import numpy as np

from bayesecg import beats
from bayesecg.beats.network import Weights
from benchmarks.beats_learning.sources import Allowed, arrhythmia_patients
from benchmarks.beats_learning.training import initial, train

BASE_ROUNDS, SHIPPED_ROUNDS = 4, 22
RATE = 0.015


def trained(start: Weights, allowed: Allowed, rounds: int, path: Path) -> Weights:
    for weights in train(np.random.default_rng(rounds), start, allowed, rounds, RATE):
        np.savez_compressed(path, **{name: value.astype(np.float16) for name, value in weights.items()})
    return weights


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "base.npz").exists():
        trained(initial(np.random.default_rng(0)), Allowed(), BASE_ROUNDS, folder / "base.npz")
    base = {name: value.astype(np.float32) for name, value in np.load(folder / "base.npz").items()}
    trained(base, Allowed(tuple(arrhythmia_patients()), (0, 1)), SHIPPED_ROUNDS, folder / "shipped.npz")
    Path(beats.__file__).with_name("network.npz").write_bytes((folder / "shipped.npz").read_bytes())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
