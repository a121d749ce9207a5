"""Learn the constants of `models.Rhythm`, and cross-validate them by patient.

    python -m training.rhythm_priors [--write]

It takes about ten minutes. Each fold's patients are scored with constants that were learned without them.
The beat detector's network is not retrained, and it has seen the Arrhythmia Database's patients.
"""

import argparse
import json
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bayesecg.inference.problem import estimate
from bayesecg.learned.files import FOLDER
from bayesecg.models.rhythm import Rhythm
from bayesecg.rhythms.draws import LABELS
from bayesecg.rhythms.evidence import with_evidence
from bayesecg.rhythms.posterior import MISSED, parameter_sets
from benchmarks.common import table
from benchmarks.rhythm import fibrillation_figures, label_figures
from training.records import update_record
from training.rhythm_examples import holter_examples, strip_examples
from training.rhythm_fitting import Learner, Pieces
from training.rhythm_sequences import Sequence, from_annotations, from_signals, with_borrowed_shapes

PATH = FOLDER / "rhythm_priors.json"
FOLDS = 3
EFFECTS = {"record_effect_sd": [0.07, 0.3, 0.05, 0.5, 0.3, 0.5, 0.5], "type_effect_sd": 1.0}
"""The prior SDs of the shared errors. They are set, and not learned."""


class Scored(NamedTuple):
    """A sequence with its probabilities of `fibrillation` (beat,) and of each of `events` (beat, event)."""

    sequence: Sequence
    fibrillation: np.ndarray
    events: np.ndarray

    @property
    def labels(self) -> np.ndarray:
        labels = self.events[:, : len(LABELS)] + np.outer(self.events[:, MISSED], [1, 0, 0]) + 1e-300
        return labels / labels.sum(axis=1, keepdims=True)


def folds_of(sequences: list[Sequence]) -> np.ndarray:
    """Each sequence's fold. Patients are dealt out in turn, source by source."""
    patients = list(dict.fromkeys(sequence.patient for sequence in sequences))
    fold = {patient: index % FOLDS for index, patient in enumerate(patients)}
    return np.array([fold[sequence.patient] for sequence in sequences])


def scored(pieces: Pieces, which: np.ndarray, learned: dict[str, Any]) -> Iterator[Scored]:
    """Smooth some of the sequences as `rhythm` would, with the `learned` constants."""
    for index in np.flatnonzero(which).tolist():
        data = with_evidence(*pieces.data[index], learned["weights"])
        params = parameter_sets(learned["model"], 0, "qrs_distance" in pieces.sequences[index].table)
        found = estimate(Rhythm(), data, params, method="hmm", wanted=("fibrillating", "event"))
        yield Scored(pieces.sequences[index], found["fibrillating"], found["event"])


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


def cross_validated(learner: Learner) -> list[Scored]:
    folds = folds_of(list(learner.pieces.sequences))
    return [
        each
        for fold in range(FOLDS)
        for each in scored(learner.pieces, folds == fold, learner.fit(folds != fold))
    ]


def write(learned: dict[str, Any]) -> None:
    parts = {"model": learned["model"] | EFFECTS, "weights": learned["weights"]}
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
    learner = Learner(Pieces(sequences))
    if should_write:
        write(learner.fit(np.ones(len(sequences), bool)))
    report(cross_validated(learner))


if __name__ == "__main__":
    main()
