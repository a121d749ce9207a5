"""`rhythm` beside the annotators' labels: python -m benchmarks.rhythm

The shipped constants were learned from these patients. `training.rhythm_priors` gives the same figures
cross-validated by patient.
"""

import warnings
from collections.abc import Sequence

import numpy as np
import wfdb
import xarray as xr

import bayesecg
from bayesecg.recording.screening import runs
from bayesecg.rhythms.draws import LABELS
from benchmarks.common import table
from training.rhythm_examples import PACED, annotated, partners, records

LEAST = 10  # beats with a label, for a record to be scored on it
SURE = 0.99
Trials = Sequence[tuple[np.ndarray, np.ndarray]]


def _percent(hits: Sequence[float] | np.ndarray) -> float:
    return 100 * float(np.mean(hits)) if len(hits) else np.nan


def fibrillation_figures(trials: Trials) -> dict[str, float]:
    """Percentages of all beats, from each record's truth and probabilities; and the ratio of episodes."""
    truth, chance = (np.concatenate(each) for each in zip(*trials, strict=True))
    is_sure = np.abs(chance - 0.5) > SURE - 0.5
    true, found = np.sum([[len(runs(own)), len(runs(each > 0.5))] for own, each in trials], axis=0)
    return {
        "sensitivity": _percent(chance[truth] > 0.5),
        "specificity": _percent(chance[~truth] <= 0.5),
        "99% sure": _percent(is_sure),
        "wrong when sure": _percent(((chance > 0.5) != truth)[is_sure]),
        "episodes over true ones": float(found / max(true, 1)),
    }


def label_figures(trials: Trials) -> dict[str, float]:
    """From each record's labels and probabilities (beat, label), which are NaN for a beat that was missed.

    F1, and false labels in 1000 normal beats, are means over records.
    """
    trials = [
        (truth[own], chances[own]) for truth, chances in trials if (own := np.isin(truth, LABELS)).any()
    ]
    pairs = [
        (truth, np.where(np.isnan(p[:, 0]), "", np.array(LABELS)[p.argmax(axis=1)])) for truth, p in trials
    ]
    figures = {}
    for label in "VS":
        both = [np.stack([truth == label, given == label]) for truth, given in pairs]
        figures[f"F1 {label}"] = _percent(
            [2 * b.all(axis=0).sum() / b.sum() for b in both if b[0].sum() >= LEAST]
        )
        false = [np.mean(given[truth == "N"] == label) for truth, given in pairs if (truth == "N").any()]
        figures[f"false {label}"] = 10 * _percent(false)
    is_wrong = np.concatenate([truth != given for truth, given in pairs])
    is_sure = np.concatenate([chances.max(axis=1) > SURE for _, chances in trials])
    return figures | {"99% sure": _percent(is_sure), "wrong when sure": _percent(is_wrong[is_sure])}


def from_times(database: str, extension: str) -> dict[str, float]:
    """Fibrillation from the annotated beats' times alone. Flutter is left out."""
    trials = []
    for record in records(database):
        truth = annotated(record, extension)
        found = bayesecg.rhythm(r_peaks=xr.DataArray(truth.times, dims="beat"), draws=2)
        kept = truth.rhythms != "AFL"
        trials.append((truth.rhythms[kept] == "AFIB", found["fibrillation_probability"].values[kept]))
    return fibrillation_figures(trials)


def from_signals(seconds: float = 600.0) -> dict[str, float]:
    """Labels from the start of both leads of the Arrhythmia Database's unpaced records."""
    trials = []
    for record in records("mitdb"):
        if record.name not in PACED:
            read, truth = wfdb.rdrecord(str(record)), annotated(record).between(0, seconds - 1)
            found = bayesecg.rhythm(read.p_signal[: round(seconds * read.fs)], fs=read.fs, draws=2)
            partner = partners(truth.times, found["r_peak"].values)
            trials.append(
                (
                    truth.labels,
                    np.where(partner[:, None] < 0, np.nan, found["label_probability"].values[partner]),
                )
            )
    return label_figures(trials)


def main() -> None:
    warnings.simplefilter("ignore")
    rhythms = {"afdb": from_times("afdb", "qrs"), "mitdb": from_times("mitdb", "atr")}
    for figures in (rhythms, {"mitdb": from_signals()}):
        header = ["database", *next(iter(figures.values()))]
        print(table(header, [[name, *row.values()] for name, row in figures.items()], 2), end="\n\n")


if __name__ == "__main__":
    main()
