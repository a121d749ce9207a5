"""Learn the constants that calibrate the errors of `measure`, and print their coverage on held-out patients.

    python -m training.measurement_calibration [--write] [--cache FILE]

The own errors are learned on PTB-XL strips, from the change that added noise makes to each measurement, and
from the error in a known change of QT. The shared errors are learned from the cardiologists' marks in the QT
Database and LUDB, and each patient is read only by the network that was trained without them. Every constant
is set so that ±1.96 SD holds 95% of the errors. Nothing is learned from an ECG cart's values.
"""

import argparse
import dataclasses
import json
import pickle
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize

from bayesecg.beats.analysis import find_beats
from bayesecg.hum.remove import without_mains_by_regression
from bayesecg.measuring.calibration import CONSTANTS, MeasurementCalibration
from bayesecg.measuring.definitions import AMPLITUDES, SPANS
from bayesecg.measuring.segment import Measurement, SegmentMeter
from bayesecg.recording.intake import prepare
from bayesecg.waves.error_bars import UNIT
from bayesecg.waves.fiducials import FIDUCIALS
from bayesecg.waves.learned import shipped
from bayesecg.waves.means import difference
from benchmarks import measure_trials, waves_data
from benchmarks.common import table
from training.records import update_record

LEVEL, Z = 0.95, 1.96
OF_THE_BEAT = ("p_axis", "qrs_axis", "t_axis", *AMPLITUDES)
SLOW, NARROW = (
    65.0,
    0.11,
)  # the highest rate and the widest QRS, in seconds, of a strip whose QT is lengthened
MAIN_WAVE = {"p_duration": "p", "pr": "p", "qrs": "qrs", "qt": "t", "j_tpeak": "t", "tpeak_tend": "t"}
MAIN_WAVE |= {mark: mark.split("_")[0] for mark in FIDUCIALS}
WAVES, ROUNDS = ("p", "qrs", "t"), 5
NOISE_CHANNEL = 0  # `benchmarks.measure` uses the other


class Trial(NamedTuple):
    """One error, with the uncalibrated own SD and the networks' spread."""

    kind: str
    case: str
    name: str
    fold: int
    error: float
    own: float
    spread: float


def measured(signal: xr.DataArray, fold: int | None = None) -> tuple[dict[str, Measurement], np.ndarray]:
    """The uncalibrated measurements, and the dominant R peaks in seconds. A shared SD is then the spread."""
    learned = shipped()
    if fold is not None:
        learned = dataclasses.replace(learned, networks=(learned.networks[fold],) * len(learned.networks))
    recording = without_mains_by_regression(prepare(signal))
    found = find_beats(recording)
    segment = SegmentMeter(learned, MeasurementCalibration(), 0)(recording, found, np.random.default_rng(0))
    return segment.values, np.where(found.kind == 0, found.position / found.fs, np.nan)


def own_trials(every: int) -> Iterator[Trial]:
    """Errors against the strip as recorded. Half of the strips are tried on one lead too."""
    for number, (row, strip) in enumerate(measure_trials.labelled_strips("ptbxl", every)):
        rng, fold = measure_trials.generator(row["record"]), waves_data.fold_of("ptbxl", row["patient"])
        noisy = measure_trials.with_electrode_noise(strip, NOISE_CHANNEL, rng)
        for leads in [slice(None), [int(rng.integers(12))]][: 1 + number % 2]:
            clean = measured(strip[:, leads])[0]
            trials = [("noise", measured(noisy[:, leads])[0], dict.fromkeys((*SPANS, *OF_THE_BEAT), 0.0))]
            if "qt" in clean and clean["heart_rate"].value < SLOW and clean["qrs"].value < NARROW:
                longer = measure_trials.with_longer_qt(
                    strip, clean["qt"].value, change := rng.uniform(0, 0.04)
                )
                trials.append(("change", measured(longer[:, leads])[0], {"qt": change, "j_tpeak": change}))
            for kind, found, changes in trials if np.isfinite(clean.get("qt", [np.nan])[0]) else []:
                for name in changes.keys() & found.keys():
                    errors = difference(name, found[name].value, clean[name].value) - changes[name]
                    for error, own, spread in np.broadcast(errors, found[name].own_sd, found[name].shared_sd):
                        yield Trial(kind, row["record"], name, fold, error, own, spread)


def shared_trials(every: int) -> Iterator[Trial]:
    """Errors against the median of the cardiologists' marks: on two leads, on twelve, and on one."""
    qtdb, ludb = list(waves_data.qtdb(every)), list(waves_data.ludb(every, waves_data.LUDB_LEADS))
    groups = [qtdb[first : first + 2] for first in range(0, len(qtdb), 2)]
    for number, first in enumerate(range(0, len(ludb), 12)):
        groups.append(ludb[first : first + 12] if number % 2 else [ludb[first + (1, 10)[number // 2 % 2]]])
    for leads in groups:
        excerpt, marked = leads[0], leads[0].marks["qrs_peak"]
        start = max(round((marked[0] - 2) * excerpt.fs), 0) if excerpt.database == "qtdb" else 0
        values = np.column_stack([each.signal for each in leads])[start : start + round(40 * excerpt.fs)]
        found, peaks = measured(
            xr.DataArray(values, dims=("time", "lead"), attrs={"fs": excerpt.fs}), excerpt.fold
        )
        peaks = peaks + start / excerpt.fs
        readings = [waves_data.by_beat(each.marks, peaks) for each in leads if len(each.marks["qrs_peak"])]
        truth = {mark: np.nanmedian([each[mark] - peaks for each in readings]) for mark in FIDUCIALS}
        for name, (first_mark, last_mark) in SPANS.items():
            truth[name] = truth[last_mark] - truth[first_mark]
        for name in truth.keys() & found.keys():
            error, own, spread = found[name].value - truth[name], found[name].own_sd, found[name].shared_sd
            case = f"{excerpt.database} {excerpt.record}"
            yield Trial(excerpt.database, case, name, excerpt.fold, error, own, spread)


def own_sd(trials: pd.DataFrame, constants: MeasurementCalibration) -> pd.Series:
    """An interval is given the factor of the wave from which most of its error comes."""
    wave = trials.name.map(MAIN_WAVE)
    factor = wave.map(constants.mark_factors).fillna(constants.beat_factor)
    return np.hypot(factor * trials.own, constants.jitter * (wave == "t") * trials.spread)


def scale_to_cover(errors: pd.Series, scaled: pd.Series, fixed: pd.Series | float = 0.0) -> float:
    """The factor f for which ±1.96 hypot(f · scaled, fixed) holds 95% of the `errors`."""
    return round(float(np.quantile(((errors / Z) ** 2 - fixed**2).clip(lower=0) ** 0.5 / scaled, LEVEL)), 3)


def shared_sd(trials: pd.DataFrame, constants: MeasurementCalibration) -> pd.Series:
    """Of each mark by the regression, and of each interval from its two marks."""
    spreads = trials.pivot(index="case", columns="name", values="spread")[list(FIDUCIALS)]
    sds = UNIT * np.exp(np.asarray(constants.constants) + constants.slope * np.log(spreads / UNIT))
    for name, (first, last) in SPANS.items():
        sds[name] = np.hypot(sds[first], sds[last])
    return pd.Series(
        [sds.at[case, name] for case, name in zip(trials.case, trials.name, strict=True)], trials.index
    )


def fitted(own: pd.DataFrame, shared: pd.DataFrame) -> MeasurementCalibration:
    change, noise = own[own.kind == "change"], own[(own.kind == "noise") & (own.own > 0)]
    beat, *by_wave = (
        noise[noise.name.isin(OF_THE_BEAT)],
        *(noise[noise.name.map(MAIN_WAVE) == w] for w in WAVES),
    )
    factors = {wave: scale_to_cover(each.error, each.own) for wave, each in zip(WAVES, by_wave, strict=True)}
    t = by_wave[-1]
    for _ in range(ROUNDS):  # a change is between two strips, and so has √2 times the SD of one
        jitter = scale_to_cover(change.error / np.sqrt(2), change.spread, factors["t"] * change.own)
        factors["t"] = scale_to_cover(t.error, t.own, jitter * t.spread)

    marks = shared[shared.name.isin(FIDUCIALS)]
    size, spread = np.log(marks.error.abs().clip(lower=1e-4) / Z / UNIT), np.log(marks.spread / UNIT)

    def constants(slope: float) -> pd.Series:
        return (size - slope * spread).groupby(marks.name).quantile(LEVEL, interpolation="higher")

    def pinball_loss(slope: float) -> float:
        residual = size - slope * spread - marks.name.map(constants(slope))
        return float(np.maximum(LEVEL * residual, (LEVEL - 1) * residual).mean())

    slope = optimize.minimize_scalar(pinball_loss, bounds=(0, 2)).x
    by_mark = constants(slope)[list(FIDUCIALS)].round(3).tolist()
    return MeasurementCalibration(
        scale_to_cover(beat.error, beat.own), factors, jitter, by_mark, round(float(slope), 3)
    )


def report(own: pd.DataFrame, shared: pd.DataFrame) -> None:
    """Coverage when each fold of patients is scored with the constants of the others."""
    parts = []
    for fold in range(waves_data.FOLDS):
        constants = fitted(own[own.fold != fold], shared[shared.fold != fold])
        first, second = own[own.fold == fold], shared[shared.fold == fold]
        both = np.where(first.kind == "change", np.sqrt(2), 1)
        parts.append(first.assign(sd=both * own_sd(first, constants)))
        parts.append(second.assign(sd=np.hypot(shared_sd(second, constants), own_sd(second, constants))))
    rows = []
    for (kind, name), part in pd.concat(parts).groupby(["kind", "name"]):
        unit = 1 if name.endswith("axis") else 1000
        covered = 100 * np.mean(part.error.abs() <= Z * part.sd)
        rows.append(
            (
                kind,
                name,
                len(part),
                *(unit * np.array([part.error.mean(), part.error.std(), part.sd.median()])),
                covered,
            )
        )
    print(table(["against", "of", "trials", "mean error", "its SD", "median stated SD", "covered, %"], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="replace the shipped constants")
    parser.add_argument("--cache", type=Path, help="a file that keeps the trials between runs")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.cache and options.cache.exists():
        trials = pickle.loads(options.cache.read_bytes())
    else:
        trials = pd.DataFrame(own_trials(every=5)), pd.DataFrame(shared_trials(every=1))
        if options.cache:
            options.cache.write_bytes(pickle.dumps(trials))
    own, shared = (
        pd.DataFrame(each).astype(dict.fromkeys(("error", "own", "spread"), float)).dropna()
        for each in trials
    )
    report(own, shared)
    print(constants := fitted(own, shared))
    if options.write:
        CONSTANTS.write_text(json.dumps(dataclasses.asdict(constants), indent=2) + "\n", encoding="utf-8")
        update_record(CONSTANTS)


if __name__ == "__main__":
    main()
