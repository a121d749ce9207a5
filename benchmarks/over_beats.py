"""The gallery's models over beats, on real records: python -m benchmarks.over_beats

The rhythm labels are those of the MIT-BIH Arrhythmia Database's annotators. The fit never sees them, but the
constants of `models.Rhythm`, whose verdict the fibrillation model observes, were learned from them.
"""

import runpy
from pathlib import Path

import numpy as np
import wfdb

import bayesecg
from bayesecg.beats.given import BEAT_SYMBOLS
from benchmarks.common import DATA, table

GALLERY = Path(__file__).parents[1] / "models" / "over_beats"
QT_RECORDS = 3


def beats_of(record: Path, extension: str) -> tuple[np.ndarray, np.ndarray]:
    """The beats' times, and whether each is labelled as in fibrillation."""
    notes = wfdb.rdann(str(record), extension)
    changes = np.flatnonzero([note.startswith("(") for note in notes.aux_note])
    labelled = np.array([False, *(notes.aux_note[k].startswith("(AFIB") for k in changes)])
    beats = np.flatnonzero(np.isin(notes.symbol, list(BEAT_SYMBOLS)))
    return notes.sample[beats] / notes.fs, labelled[np.searchsorted(changes, beats)]


def fibrillation() -> None:
    """Fitted to one record that switches, and run on the others."""
    file, rows = runpy.run_path(str(GALLERY / "fibrillation.py")), []
    model = file["Fibrillation"]()
    fit = bayesecg.fit(model, file["series"](beats_of(DATA / "mitdb" / "219", "atr")[0]), method="map")
    for header in sorted((DATA / "mitdb").glob("*.hea")):
        times, truth = beats_of(header.with_suffix(""), "atr")
        found = bayesecg.smooth(model, file["series"](times), fit)["fibrillating"].values > 0.5
        truth = truth[-len(found) :]
        rows.append([header.stem, len(found), truth.sum(), (truth & found).sum(), (~truth & found).sum()])
    print(table(["record", "beats", "in fibrillation", "found", "false"], rows))
    beats, true, found, false = np.array([row[1:] for row in rows if row[0] != "219"]).sum(axis=0)
    print(f"\nwithout 219: sensitivity {found / true:.1%}, specificity {1 - false / (beats - true):.1%}\n")


def qt_lag() -> None:
    """On the records of the QT Database's sinus-rhythm group whose rate changes most over a minute."""
    file, rows, swings = runpy.run_path(str(GALLERY / "qt_lag.py")), [], {}
    for header in (DATA / "qtdb").glob("sel1[67]???.hea"):
        notes = wfdb.rdann(str(header.with_suffix("")), "pu0")
        rr = np.diff(notes.sample[np.array(notes.symbol) == "N"])
        swings[header] = np.std(np.log(np.convolve(rr, np.ones(60), "valid")))
    for header in sorted(swings, key=swings.__getitem__)[-QT_RECORDS:]:
        data = file["series"](bayesecg.delineate(header))
        fit = bayesecg.fit(file["QtLag"](), data, progress=False)
        spans = (
            fit["posterior"][name].quantile([0.5, 0.025, 0.975]).values
            for name in ("lag", "power", "at_once")
        )
        rows.append(
            [header.stem, len(data["qt"]), *("{:.3g} ({:.3g} to {:.3g})".format(*span) for span in spans)]
        )
        rows[-1].append(fit.attrs["correction"])
    print(table(["record", "beats", "lag, s", "power", "at once", "correction"], rows))


if __name__ == "__main__":
    fibrillation()
    qt_lag()
