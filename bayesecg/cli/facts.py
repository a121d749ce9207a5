"""What is said of a finished record: a command's last line, and a batch's row or rows."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesecg.cli.tasks import SUMMARIES
from bayesecg.io.channels import VOLTS, voltage
from bayesecg.io.reading import RecordReader
from bayesecg.io.summary_tables import AMPLITUDE_UNITS, TableColumn, summary_columns, summary_text
from bayesecg.plots.excerpts import ResultView
from bayesecg.recording.screening import Quality
from bayesecg.waves.fiducials import FIDUCIALS

INTERVALS = ("rr", "pr", "qrs", "qt", "qtc_fridericia")
VARIABILITY = ("mean_nn", "sdnn", "rmssd", "pnn50", "lf", "hf", "lf_hf")
_MARKS = [
    f"{lead}{mark}{error}" for lead in ("", "lead_") for mark in FIDUCIALS for error in ("", "_sd", "_own_sd")
]


def facts_of(results: Mapping[str, xr.Dataset], record: RecordReader | None) -> dict[str, Any]:
    """The record's fields in a batch's summary. It warns of flagged samples.

    After `measure` or `rhythm`, `table` holds their rows as CSV text, and `units` the unit of each column.
    """
    name, result = next(iter(results.items()))
    summaries = {task: each for task, each in results.items() if task in SUMMARIES}
    seconds = result.attrs["stop"] - result.attrs["start"] if record is None else len(record) / record.fs
    facts = {"seconds": round(seconds, 1), "leads": 0 if record is None else len(record.leads)}
    facts |= {"beats": result.sizes["beat"]} if "beat" in result.dims else {}
    facts |= {"beats": int(result["beat_count"].sum())} if name == "measure" else {}
    facts |= {"fetal_beats": result.sizes["fetal_beat"]} if "fetal_beat" in result.dims else {}
    facts |= {} if name in SUMMARIES else _median_intervals(result)
    if "mains_frequency" in result.attrs:
        facts["mains"] = round(float(result.attrs["mains_frequency"]), 2)
    starts = next(
        (each["window"].values for each in summaries.values() if "window" in each.dims), np.zeros(1)
    )
    quality = {} if record is None else _quality(ResultView(result, record), record, starts)
    if not summaries:
        return facts
    columns = _merged(summaries, quality)
    units = [[name, column.units] for name, column in columns.items() if column.units]
    return facts | {"table": summary_text(columns), "units": units}


def in_words(facts: Mapping[str, Any]) -> str:
    """Such as "10 s, 12 leads, 11 beats"."""
    leads = f"{facts['leads']} lead{'s' * (facts['leads'] > 1)}" if facts["leads"] else "no signal"
    words = [f"{facts['seconds']:g} s", leads]
    words += [f"{facts['beats']:,} beats"] if "beats" in facts else []
    if "fetal_beats" in facts:
        words.append(f"{facts['fetal_beats']:,} fetal beats" if facts["fetal_beats"] else "no fetus found")
    return ", ".join(words)


def variability_blanks(rhythm: xr.Dataset) -> list[str]:
    """For each row, the indices of heart rate variability that are blank, and why."""
    blank = np.column_stack([np.isnan(rhythm[name].values) for name in VARIABILITY])
    reasons = []
    for row, burden in zip(blank, np.atleast_1d(rhythm["fibrillation_burden"].values), strict=True):
        reason = "fibrillation" if burden > 50 else "too few normal intervals, or too short a time"
        reasons.append(f"{', '.join(np.array(VARIABILITY)[row])}: {reason}" if row.any() else "")
    return reasons


def _median_intervals(result: xr.Dataset) -> dict[str, float]:
    """The median of each ECG interval in seconds, over the beats that have it."""
    intervals = {name: result[name].dropna("beat").values for name in INTERVALS if name in result}
    return {name: round(float(np.median(values)), 3) for name, values in intervals.items() if values.size}


def _quality(view: ResultView, record: RecordReader, starts: np.ndarray) -> dict[str, TableColumn]:
    """The share of flagged samples, and their flags, in the windows that begin at `starts` seconds."""
    flagged, total, kinds = np.zeros(len(starts)), np.zeros(len(starts)), np.zeros(len(starts), np.uint16)
    first = 0
    for quality in view.qualities():
        times = record.time(first + 0.5 + np.arange(len(quality)))
        window, first = np.searchsorted(starts[1:], times), first + len(quality)
        flagged += np.bincount(window, np.count_nonzero(quality, axis=1), len(starts))
        total += quality.shape[1] * np.bincount(window, minlength=len(starts))
        np.bitwise_or.at(kinds, window, np.bitwise_or.reduce(quality.astype(np.uint16), axis=1))
    if flagged.any():
        share = 100 * flagged.sum() / total.sum()
        warnings.warn(f"{share:.3g}% of the samples are flagged: {Quality.names(kinds)}", stacklevel=1)
    return {
        "flagged": TableColumn(100 * flagged / np.maximum(total, 1), "%"),
        "flags": TableColumn(np.array([Quality.names(kind) for kind in kinds[:, None]])),
    }


def _lead_qt_blanks(columns: Mapping[str, TableColumn]) -> list[str]:
    """For each row, the leads that have no QT of their own although the record has one."""
    names = [name for name in columns if name.startswith("lead_qt_") and not name.endswith("_sd")]
    blank = np.isnan([columns[name].values for name in names]) & np.isfinite(columns["qt"].values)
    reason = "the lead's own QRS complex or T wave cannot be made out"
    return [f"{', '.join(np.array(names)[row])}: {reason}" if row.any() else "" for row in blank.T]


def _merged(summaries: Mapping[str, xr.Dataset], quality: dict[str, TableColumn]) -> dict[str, TableColumn]:
    """The columns of both tasks, without the marks. Voltages are in mV, since records may differ in units."""
    columns: dict[str, TableColumn] = {}
    reasons: list[list[str]] = []
    for task, result in summaries.items():
        columns |= summary_columns(result.drop_vars(_MARKS, errors="ignore"))
        if task == "measure":
            reasons += [list(columns["blanks"].values), _lead_qt_blanks(columns)]
        else:
            reasons.append(variability_blanks(result))
    for name, (values, units) in columns.items():
        if unit := voltage(units):
            columns[name] = TableColumn(values * VOLTS[unit] / VOLTS["mV"], "mV")
            columns[AMPLITUDE_UNITS] = TableColumn(np.full(len(values), "mV"))
    blanks = TableColumn(np.array(["; ".join(filter(None, row)) for row in zip(*reasons, strict=True)]))
    columns.pop("blanks", None)
    window = {name: columns[name] for name in ("window", "window_stop") if name in columns}
    return window | quality | {"blanks": blanks} | columns
