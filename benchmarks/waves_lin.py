"""Tables 1 and 2 of Lin et al. (2012), on the QT database.

    python -m benchmarks.waves_lin [--every N]

The filters run from 5 s before a record's first marked beat to 30 s after it.
"""

import argparse
from dataclasses import replace

import numpy as np
import xarray as xr

import bayesecg
from bayesecg.beats.analysis import find_beats
from bayesecg.recording.intake import prepare
from bayesecg.waves.lin import without_median_baseline
from benchmarks import waves_data as data
from benchmarks.common import table

PAPER_NMSE = {10: -25, 50: -31, 100: -34, 200: -40, 300: -42}
PAPER_ERRORS = {
    "p_onset": "3.1 ± 8.3",
    "p_peak": "1.2 ± 5.3",
    "p_end": "2.7 ± 9.8",
    "t_onset": "6.5 ± 16.3",
    "t_peak": "-0.4 ± 4.8",
    "t_end": "-3.8 ± 14.2",
}
PRINTED = {"noise_variance": 0.1}
SECONDS = 30


def shortened(excerpt: data.Excerpt) -> tuple[data.Excerpt, np.ndarray]:
    """The R peaks to be filtered, and the excerpt with only the marks among them."""
    peaks, first = find_beats(prepare(excerpt.signal, excerpt.fs)).peaks, excerpt.marks["qrs_peak"][0]
    marks = {name: times[times < first + SECONDS - 2] for name, times in excerpt.marks.items()}
    return replace(excerpt, marks=marks), peaks[
        (peaks / excerpt.fs > first - 5) & (peaks / excerpt.fs < first + SECONDS)
    ]


def nmse(result: xr.Dataset, excerpt: data.Excerpt) -> float:
    """The waveforms' squared error from onset to end, against the levelled recording, over its power."""
    level, time = without_median_baseline(excerpt.signal), np.arange(len(excerpt.signal)) / excerpt.fs
    error = power = 0.0
    for wave in "pt":
        times = result[f"{wave}_peak"] + result[f"{wave}_offset"]
        inside = (times >= result[f"{wave}_onset"]) & (times <= result[f"{wave}_end"])
        truth = times.copy(data=np.interp(times, time, level)).where(inside)
        error, power = error + ((truth - result[f"{wave}_wave"]) ** 2).sum(), power + (truth**2).sum()
    return float(error / power)


def table_1(excerpts: list[tuple[data.Excerpt, np.ndarray]]) -> str:
    rows = {"paper": list(PAPER_NMSE.values())}
    for label, change in (("as recorded", lambda e: e), ("electrode motion at 10 dB", data.with_motion)):
        rows[label] = []
        for count in PAPER_NMSE:
            ratios = [
                nmse(
                    bayesecg.delineate(
                        change(e).signal, fs=e.fs, model="lin2012", r_peaks=peaks, particles=count
                    ),
                    e,
                )
                for e, peaks in excerpts
            ]
            rows[label].append(float(10 * np.log10(np.mean(ratios))))
    return table(["NMSE in dB, by particles", *map(str, PAPER_NMSE)], [[k, *v] for k, v in rows.items()])


def table_2(excerpts: list[tuple[data.Excerpt, np.ndarray]], params: dict[str, float] | None) -> str:
    results = [
        data.compared(
            e,
            data.columns(
                bayesecg.delineate(e.signal, fs=e.fs, model="lin2012", r_peaks=peaks, params=params)
            ),
        )
        for e, peaks in excerpts
    ]
    rows = []
    for mark, paper in PAPER_ERRORS.items():
        nearer, pooled = data.nearer_lead(results, mark), data.scores(data.joined(results[::2]), mark)
        rows.append([mark, paper, "{1:.1f} ± {2:.1f}".format(*nearer), nearer[0]])
        rows[-1] += ["{1:.1f} ± {2:.1f}".format(*pooled), pooled[0], pooled[3]]
    return table(["ms", "paper", "nearer lead", "found %", "first lead, pooled", "found %", "cover %"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--every", type=int, default=1, metavar="N", help="use every Nth record")
    excerpts = [shortened(excerpt) for excerpt in data.qtdb(parser.parse_args().every)]
    print(f"Table 2\n\n{table_2(excerpts, None)}", flush=True)
    tenth = [excerpt for start in range(0, len(excerpts), 20) for excerpt in excerpts[start : start + 2]]
    print(
        f"\nTable 2 with σw² = 0.1 as printed, on every tenth record\n\n{table_2(tenth, PRINTED)}", flush=True
    )
    print(f"\nTable 1, on the first lead of every twentieth record\n\n{table_1(tenth[::4])}")


if __name__ == "__main__":
    main()
