"""Learn the constants of `models.Rhythm`, and cross-validate them by patient.

    python -m training.rhythm_priors [--write]

It takes about fifteen minutes. Each fold's patients are scored with constants that were learned without them.
The six settings of `rhythm_calibration` are then chosen on those scores, so they have seen every patient.
The beat detector's network is not retrained, and it has seen the Arrhythmia Database's patients.
"""

import argparse
import json
from collections import defaultdict
from typing import Any

import numpy as np

from bayesecg.learned.files import FOLDER
from benchmarks.common import table
from benchmarks.rhythm import fibrillation_figures, label_figures
from training.records import update_record
from training.rhythm_calibration import HeldOut, Scored, calibrated, chosen_settings
from training.rhythm_examples import holter_examples, strip_examples
from training.rhythm_fitting import Learner, Pieces
from training.rhythm_sequences import Sequence, from_annotations, from_signals, with_borrowed_shapes

PATH = FOLDER / "rhythm_priors.json"
FOLDS = 3


def folds_of(sequences: list[Sequence]) -> np.ndarray:
    """Each sequence's fold. Patients are dealt out in turn, source by source."""
    patients = list(dict.fromkeys(sequence.patient for sequence in sequences))
    fold = {patient: index % FOLDS for index, patient in enumerate(patients)}
    return np.array([fold[sequence.patient] for sequence in sequences])


def report(results: list[Scored]) -> None:
    by_source = defaultdict(list)
    for result in results:
        by_source[result.sequence.source].append(result)
    rhythms, labels = {}, {}
    for source, own in by_source.items():
        kept = [~np.isin(each.sequence.rhythms, ("AFL", "AFLT", "PACE")) for each in own]
        rhythms[source] = fibrillation_figures(
            [
                (each.sequence.rhythms[k] == "AFIB", each.fibrillation[k])
                for each, k in zip(own, kept, strict=True)
            ]
        )
        if source not in ("afdb", "handheld"):
            labels[source] = label_figures([(each.sequence.events, each.labels) for each in own])
    for figures in (rhythms, labels):
        header = ["source", *next(iter(figures.values()))]
        print(table(header, [[source, *row.values()] for source, row in figures.items()], 2), end="\n\n")


def write(learned: dict[str, Any], settings: dict[str, float]) -> None:
    parts = {"model": calibrated(learned["model"], settings), "weights": learned["weights"]}
    lines = (
        f' "{part}": {{\n'
        + ",\n".join(f'  "{name}": {json.dumps(value)}' for name, value in values.items())
        + "\n }"
        for part, values in parts.items()
    )
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    update_record(PATH)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="replace the shipped constants")
    should_write = parser.parse_args().write
    sequences = [*from_signals(holter_examples()), *from_signals(strip_examples()), *from_annotations()]
    sequences = with_borrowed_shapes(sequences)
    pieces, folds = Pieces(sequences), folds_of(sequences)
    learner = Learner(pieces)
    fits = [learner.fit(folds != fold) for fold in range(FOLDS)]
    settings = chosen_settings(pieces, folds, fits)
    print(settings, end="\n\n")
    report([each for k, fit in enumerate(fits) for each in HeldOut(pieces, folds == k, fit).scored(settings)])
    if should_write:
        write(learner.fit(np.ones(len(sequences), bool)), settings)


if __name__ == "__main__":
    main()
