"""The WFDB annotations that stand for a delineation or a rhythm."""

from typing import NamedTuple

import numpy as np
import xarray as xr

# Marks in the order they occur, with the symbol and the wave number that ecgpuwave and the QT Database use.
MARKS = {
    "p_onset": ("(", 0),
    "p_peak": ("p", 0),
    "p_end": (")", 0),
    "qrs_onset": ("(", 1),
    "r_peak": ("N", 0),
    "qrs_end": (")", 1),
    "t_onset": ("(", 2),
    "t_peak": ("t", 0),
    "t_end": (")", 2),
}
UNCONDUCTED_P = ("x", 0)
UNCLASSIFIED, PACED, RHYTHM_CHANGE = "Q", "/", "+"


class Annotations(NamedTuple):
    """For each annotation, its time in seconds and its WFDB fields."""

    times: np.ndarray
    symbols: np.ndarray
    numbers: np.ndarray
    notes: np.ndarray


def wave_annotations(result: xr.Dataset) -> Annotations:
    """Each wave's marks. A beat that is not of the commonest type is unclassified, and not normal."""
    marks = [name for name in MARKS if name in result]
    parts, kinds = [result[name].values for name in marks], [MARKS[name] for name in marks]
    if "unconducted_p_peak" in result:
        parts += list(result["unconducted_p_peak"].transpose(..., "beat").values)
        kinds += [UNCONDUCTED_P] * (len(parts) - len(kinds))
    times = np.column_stack(parts)
    symbols, numbers = (np.tile(each, (len(times), 1)) for each in zip(*kinds, strict=True))
    if "beat_type" in result and "r_peak" in marks:
        symbols[result["beat_type"].values != 0, marks.index("r_peak")] = UNCLASSIFIED
    return Annotations(times.ravel(), symbols.ravel(), numbers.ravel(), np.full(times.size, ""))


def rhythm_annotations(result: xr.Dataset) -> Annotations:
    """Each probable beat's most probable label, and a note ahead of each beat at which the rhythm changes."""
    if "beat_probability" in result:
        result = result.isel(beat=result["beat_probability"].values > 0.5)
    times, chances = result["r_peak"].values, result["label_probability"].transpose("beat", "label")
    labels = chances["label"].values.astype(str)[chances.values.argmax(axis=1)]
    if "paced" in result:
        labels = np.where(result["paced"].values, PACED, labels)
    rhythms = np.where(result["fibrillation_probability"].values > 0.5, "(AFIB", "(N")
    changes = np.flatnonzero(rhythms != np.r_[[""], rhythms[:-1]][: len(rhythms)])
    between = (times[changes] + times[(changes - 1).clip(min=0)]) / 2
    return Annotations(
        np.r_[between, times],
        np.r_[np.full(len(changes), RHYTHM_CHANGE), labels],
        np.zeros(len(changes) + len(times), int),
        np.r_[rhythms[changes], np.full(len(times), "")],
    )
