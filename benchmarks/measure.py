"""`measure` on twelve-lead strips: beside a hospital cart, under noise, and across a known change of QT.

    python -m benchmarks.measure [--every N] [--subject measure|delineate|ecgdeli]

The strips are from the Chapman-Shaoxing database (Zheng et al. 2020). The cart's values are a program's, not
the truth, so the worst 4% of differences are left out, as in IEC 60601-2-25. Times are in ms, angles in
degrees, and the ST level of V5 in µV. ECGdeli must be installed separately.
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr

import bayesecg
from bayesecg.waves.means import difference
from benchmarks import measure_trials
from benchmarks.common import table

SCALES = {"pr": 1000, "qrs": 1000, "qt": 1000, "qrs_axis": 1, "t_axis": 1, "st_level": 1000}
SINUS, OTHERS = ("SR", "SB", "ST"), {"AF": "flutter", "AFIB": "fibrillation"}
NOISE_CHANNEL = 1  # the calibration was learned with the other
KEPT = 0.96
Values = dict[str, tuple[float, float]]  # each value, and the SD that noise gives it


def by_measure(strip: xr.DataArray) -> Values:
    result = bayesecg.measure(strip).sel(lead="V5")
    return {name: (result[name].item(), result[f"{name}_own_sd"].item()) for name in SCALES}


def by_delineate(strip: xr.DataArray) -> Values:
    marks = bayesecg.delineate(strip)
    return {
        name: (
            bayesecg.mean_interval(marks, name).value,
            bayesecg.interval_change(marks, marks, name).sd / 2**0.5,
        )
        for name in ("pr", "qrs", "qt")
    }


def by_ecgdeli(strip: xr.DataArray) -> Values:
    import ecgdeli

    marks = ecgdeli.annotate(ecgdeli.filter_ecg(strip.values, strip.fs), strip.fs).consensus
    spans = {
        "pr": (marks.p_on, marks.qrs_on),
        "qrs": (marks.qrs_on, marks.qrs_off),
        "qt": (marks.qrs_on, marks.t_off),
    }
    return {
        name: (np.median(np.subtract(last, first)) / strip.fs, np.nan)
        for name, (first, last) in spans.items()
    }


SUBJECTS = {"measure": by_measure, "delineate": by_delineate, "ecgdeli": by_ecgdeli}


def trials(
    subject: Callable[[xr.DataArray], Values], row: dict[str, str], strip: xr.DataArray
) -> Iterator[tuple[str, str, float, float]]:
    """What is compared, the measurement's name, its error and its stated SD."""
    rng, clean, is_sinus = measure_trials.generator(row["record"]), subject(strip), row["rhythm"] in SINUS
    for name in clean.keys() & row.keys():
        error = difference(name, clean[name][0], float(row[name]) / SCALES[name])
        yield f"cart, {'sinus rhythm' if is_sinus else 'fibrillation or flutter'}", name, error, np.nan
    if not is_sinus:
        yield f"given in {OTHERS[row['rhythm']]}", "pr", 0 * clean["pr"][0], np.nan
        return
    before = subject(measure_trials.with_electrode_noise(strip, NOISE_CHANNEL, rng))
    for name, (value, sd) in clean.items():
        if np.isfinite(value):
            yield "noise", name, difference(name, before[name][0], value), np.hypot(before[name][1], sd)
    if float(row["heart_rate"]) <= 60 and float(row["qrs"]) <= 110:
        longer = measure_trials.with_longer_qt(strip, float(row["qt"]) / 1000, change := rng.uniform(0, 0.04))
        after = subject(measure_trials.with_electrode_noise(longer, NOISE_CHANNEL, rng))
        error = after["qt"][0] - before["qt"][0] - change
        yield "known change", "qt", error, np.hypot(before["qt"][1], after["qt"][1])


def summary(errors: np.ndarray, sds: np.ndarray) -> list[float]:
    found, stated = errors[np.isfinite(errors)], np.isfinite(errors + sds)
    kept = found[np.argsort(np.abs(found - np.median(found)))[: round(KEPT * len(found))]]
    covered = 100 * np.mean(np.abs(errors[stated]) <= 1.96 * sds[stated])
    return [100 * len(found) / len(errors), kept.mean(), kept.std(), 1.96 * np.median(sds[stated]), covered]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=1, help="use every Nth strip")
    parser.add_argument("--subject", choices=SUBJECTS, default="measure")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    results = defaultdict(list)
    for row, strip in measure_trials.labelled_strips("chapman", options.every):
        for against, name, *pair in trials(SUBJECTS[options.subject], row, strip):
            results[against, name].append(SCALES[name] * np.array(pair))
    rows = [(*key, len(pairs), *summary(*np.transpose(pairs))) for key, pairs in sorted(results.items())]
    print(table(["against", "of", "strips", "found, %", "mean", "SD", "median ±95%", "covered, %"], rows))


if __name__ == "__main__":
    main()
