"""The tables that `training.wave_calibration` prints, from each excerpt's or strip's columns of results."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayesecg.recording.filters import zero_phase
from bayesecg.waves.error_bars import INTERVALS, SHARES
from bayesecg.waves.fiducials import FIDUCIALS
from bayesecg.waves.means import interval_change, mean_interval
from benchmarks import waves_data as data
from benchmarks.common import table
from benchmarks.waves_data import Excerpt, Strip

Found = dict[str, np.ndarray]
DATABASES = ("qtdb", "ludb")


def accuracy(results: Sequence[tuple[Excerpt, Found]]) -> str:
    compared = [(excerpt, data.compared(excerpt, found)) for excerpt, found in results]
    pooled = [
        data.joined([c for e, c in compared if e.database == name and e.is_scored]) for name in DATABASES
    ]
    both = [comparison for excerpt, comparison in compared if excerpt.database == "qtdb"]
    header = [f"{name} {x}" for name in ("QT", "LUDB") for x in ("found", "mean", "SD", "cover")]
    rows = [
        [m, *data.scores(pooled[0], m), *data.scores(pooled[1], m), *data.nearer_lead(both, m)[::2]]
        for m in FIDUCIALS
    ]
    median = 1000 * np.nanmedian(np.abs(pooled[0]["t_peak"]))
    return (
        table(["mark", *header, "nearer lead found", "nearer lead SD"], rows)
        + f"\n\nQT T peak: median error {median:.1f} ms"
    )


def record_means(results: Sequence[tuple[Excerpt, Found]]) -> str:
    """Coverage (%) for one beat, a record's mean, and the change from its first half to its second."""
    hits = defaultdict(list)
    for excerpt, found in (pair for pair in results if pair[0].is_scored):
        truth = data.by_beat(excerpt.marks, found["r_peak"])
        for name in INTERVALS:
            known = np.abs(found[name] - truth[name]) <= data.TOLERANCE
            error = (found[name] - truth[name])[known]
            if len(error) < 4:
                continue
            parts = {f"{name}_{part}_sd": ("beat", found[f"{name}_{part}_sd"][known]) for part in SHARES}
            errors, half = xr.Dataset({name: ("beat", error)} | parts), len(error) // 2
            early, late = errors.isel(beat=slice(half)), errors.isel(beat=slice(half, None))
            estimates = mean_interval(errors, name), interval_change(early, late, name)
            each = np.mean(np.abs(error) <= 1.96 * found[f"{name}_sd"][known])
            hits[name, excerpt.database].append([each, *(abs(x.value) <= 1.96 * x.sd for x in estimates)])
    rows = [[*key, *(100 * np.mean(each, axis=0)).tolist()] for key, each in sorted(hits.items())]
    return table(["interval", "database", "one beat", "record's mean", "change"], rows)


def on_turning_points(excerpt: Excerpt, peaks: np.ndarray) -> np.ndarray:
    """Whether each peak lies within 20 ms of a top or a trough of the lead below 15 Hz."""
    slope = np.diff(zero_phase(excerpt.signal, excerpt.fs, high=15))
    turns = (np.flatnonzero(slope[1:] * slope[:-1] <= 0) + 1) / excerpt.fs
    return np.abs(peaks[np.isfinite(peaks), None] - turns).min(axis=1) <= 0.02


def report(results: Sequence[tuple[Excerpt | Strip, Found]]) -> None:
    marked = [(source, found) for source, found in results if isinstance(source, Excerpt)]
    print(accuracy(marked), record_means(marked), sep="\n\n", end="\n\n")
    turning = [on_turning_points(e, found["t_peak"]) for e, found in marked if e.database == "qtdb"]
    print(f"QT T peaks on a turning point: {100 * np.concatenate(turning).mean():.1f}%")
    for mark in ("p_peak", "t_peak"):
        real = [data.is_annotated(e, found[mark], mark) for e, found in marked if e.database == "ludb"]
        print(f"LUDB {mark}: {100 * np.concatenate(real).mean():.1f}% of those reported are marked")
    shares = defaultdict(list)
    for source, found in results:
        if isinstance(source, Strip):
            each = np.isfinite(found["p_peak"]).mean(), found["unconducted_p_count"].mean()
            shares[source.database, source.rhythm].append(each)
    rows = [
        [*key, len(each), *(100 * np.mean(each, axis=0)).tolist()] for key, each in sorted(shares.items())
    ]
    print("", table(["database", "rhythm", "strips", "P waves a 100 beats", "unconducted"], rows), sep="\n")


def report_movements(results: Sequence[tuple[Excerpt, Found]]) -> None:
    """For marks that move by known amounts: the errors about each excerpt's mean, beside their `_own_sd`."""
    rows = []
    for name in (*FIDUCIALS, *INTERVALS):
        pairs = []
        for excerpt, found in results:
            error = found[name] - data.by_beat(excerpt.marks, found["r_peak"])[name]
            known = np.abs(error) <= data.TOLERANCE
            if (count := known.sum()) > 3:
                scatter = (error[known] - error[known].mean()) * np.sqrt(count / (count - 1))
                pairs.append([scatter, found[f"{name}_own_sd"][known]])
        scatter, sds = 1000 * np.hstack(pairs)
        rows.append([name, scatter.std(), np.median(sds), 100 * np.mean(np.abs(scatter) <= 1.96 * sds)])
    print("", table(["moving mark", "error's SD", "median own SD", "cover"], rows), sep="\n")
