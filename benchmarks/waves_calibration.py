"""Regenerate the delineator's learned constants, and cross-validate them by record.

    python -m benchmarks.waves_calibration [--write] [--from-scratch]

The rules depend on one another (a limit is sought from a peak), so each round surveys every excerpt with the
last round's weights and fits new ones. One round refreshes the shipped weights; five start from zero.
"""

import argparse
import json
from collections import defaultdict
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

import numpy as np
from scipy import optimize, special

from bayesecg.beats.detect import find_r_peaks
from bayesecg.waves.default import delineate_default, surveyed
from bayesecg.waves.error_bars import UNIT, doubts, error_bar
from bayesecg.waves.lin import LinFilter
from bayesecg.waves.marks import MARKS, Beats
from bayesecg.waves.options import checked
from bayesecg.waves.rules import Rules, shipped_rules
from bayesecg.waves.table import tabulate
from benchmarks import waves_data as data
from benchmarks.common import table
from benchmarks.waves_data import Excerpt
from benchmarks.waves_rules import fit_rules, lessons

FOLDS = 4
COVERAGE = (0.92, 0.97)
"""What each database's coverage is held to, a little inside 90-98%."""
Found = dict[str, np.ndarray]


def found_in(beats: Beats) -> Found:
    """The marks, and beside each the terms of its error bar."""
    terms = {f"{mark}:{name}": x for mark in MARKS for name, x in doubts(beats.waves, mark).items()}
    return data.columns(tabulate(beats, 0.0, "0", "", {})) | terms


def _terms(comparison: Found, mark: str) -> Found:
    return {name.partition(":")[2]: x for name, x in comparison.items() if name.startswith(f"{mark}:")}


def fit_error_bar(databases: Sequence[Found], mark: str) -> dict[str, float]:
    """Minimise width plus 40 times any miss, and each database's distance from COVERAGE."""
    hits = [np.isfinite(each[mark]) for each in databases]
    errors = [np.abs(each[mark][hit]) / UNIT for each, hit in zip(databases, hits, strict=True)]
    terms = [
        np.column_stack(list(_terms(each, mark).values()))[hit]
        for each, hit in zip(databases, hits, strict=True)
    ]

    def loss(weights: np.ndarray) -> float:
        total = 0.01 * weights[1:] @ weights[1:]
        for error, term in zip(errors, terms, strict=True):
            half = 1.96 * np.exp(term @ weights)
            coverage = special.expit(12 * np.log(half / (error + 1e-6))).mean()
            total += np.log(np.mean(half + 20 * np.logaddexp(0, 5 * (error - half)) / 5))
            total += 2000 * (coverage - np.clip(coverage, *COVERAGE)) ** 2
        return total

    names = list(_terms(databases[0], mark))
    bounds = [(-5, 5)] + [(0, 2)] * (len(names) - 1)
    best = optimize.minimize(loss, [0.5, *[0.2] * (len(names) - 1)], bounds=bounds).x
    return {name: round(float(weight), 3) for name, weight in zip(names, best, strict=True)}


def fit_error_bars(system: str, results: Sequence[tuple[Excerpt, Found]]) -> Rules:
    databases = [data.joined([c for e, c in results if e.database == name]) for name in ("qtdb", "ludb")]
    return {f"{system} {mark}_sd": fit_error_bar(databases, mark) for mark in MARKS}


def report(results: Sequence[tuple[Excerpt, Found]], found: Sequence[Found]) -> None:
    pooled = [
        data.joined([c for e, c in results if e.database == name and e.is_scored])
        for name in ("qtdb", "ludb")
    ]
    both = [comparison for excerpt, comparison in results if excerpt.database == "qtdb"]
    header = [f"{name} {x}" for name in ("QT", "LUDB") for x in ("found", "mean", "SD", "cover")]
    rows = [
        [m, *data.scores(pooled[0], m), *data.scores(pooled[1], m), *data.nearer_lead(both, m)[::2]]
        for m in MARKS
    ]
    print(table(["held-out records", *header, "nearer lead found", "nearer lead SD"], rows))
    for mark in ("p_peak", "t_peak"):
        real = [
            data.genuine(e, f[mark], mark)
            for (e, _), f in zip(results, found, strict=True)
            if e.database == "ludb"
        ]
        print(f"LUDB {mark}: {100 * np.concatenate(real).mean():.1f}% of those reported are marked")


def lin_error_bars(excerpts: Sequence[Excerpt], rules: Rules) -> Rules:
    chosen, results = checked("lin2012", "mpf", None, 20, 0), []  # errors hardly change with more particles
    for excerpt in excerpts:
        peaks = find_r_peaks(excerpt.signal, excerpt.fs)
        peaks = peaks[peaks > (excerpt.marks["qrs_peak"][0] - 5) * excerpt.fs][:40]
        beats = LinFilter(chosen.model, rules, chosen.params, **chosen.engine).advance(
            excerpt.signal, excerpt.fs, peaks
        )
        results.append((excerpt, data.compared(excerpt, found_in(beats))))
    return fit_error_bars("lin2012", results)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--write", action="store_true", help="replace the package's rules.json")
    parser.add_argument("--from-scratch", action="store_true", help="start from zero weights")
    arguments = parser.parse_args()
    excerpts = [*data.qtdb(), *data.ludb(leads=("ii", "v5", "i", "v2", "avf"))]
    beats = [(e, peaks) for e in excerpts if len(peaks := find_r_peaks(e.signal, e.fs))]
    fold = {record: index % FOLDS for index, record in enumerate(sorted({e.record for e in excerpts}))}

    rules = {} if arguments.from_scratch else shipped_rules()
    for _ in range(5 if arguments.from_scratch else 1):
        known = defaultdict(lambda: defaultdict(float), {k: defaultdict(float, v) for k, v in rules.items()})
        taught = [
            x for e, peaks in beats for x in lessons(e, surveyed(e.signal[:, None], e.fs, peaks, known)[0])
        ]
        rules = fit_rules(taught, rules)
    held_out = [fit_rules([x for x in taught if fold[x.record] != k], rules) for k in range(FOLDS)]

    chosen, results, found = checked(None, "mpf", None, None, 0), [], []
    for e, peaks in beats:
        if e.is_scored or e.database == "qtdb":
            own = held_out[fold[e.record]]
            found.append(
                found_in(
                    delineate_default(e.signal[:, None], e.fs, peaks, own, chosen.params, **chosen.engine)
                )
            )
            results.append((e, data.compared(e, found[-1])))
    bars = [
        fit_error_bars("waves", [(e, c) for e, c in results if fold[e.record] != k]) for k in range(FOLDS)
    ]
    for e, comparison in results:
        for mark in MARKS:
            comparison[f"{mark}_sd"] = error_bar(
                _terms(comparison, mark), bars[fold[e.record]][f"waves {mark}_sd"]
            )
    report(results, found)
    if arguments.write:
        rules |= fit_error_bars("waves", results) | lin_error_bars(
            [e for e, _ in beats if e.lead in ("0", "ii")], rules
        )
        path = Path(str(resources.files("bayesecg.waves") / "rules.json"))
        path.write_text(json.dumps(rules, indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
