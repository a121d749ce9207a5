"""Fit the delineator's regressions, and cross-validate it: learned/wave_calibration.json.

    python -m training.wave_calibration [--write]

The regressions give the probability that a group of beats has P waves, and the SD of each mark. They are
fitted to the errors of the shipped wave networks, each record being marked by the one network that was
trained without it. The printed figures also use regressions fitted without the record's fold. The beat
detector and the denoiser, which run first, are not cross-validated. `--write` saves regressions that are
fitted on all folds.
"""

import argparse
import json
import warnings
from collections.abc import Sequence

import numpy as np

from bayesecg.recording.threads import one_blas_thread
from bayesecg.waves import learned
from bayesecg.waves.default import delineate_default
from bayesecg.waves.error_bars import INTERVALS, error_predictors
from bayesecg.waves.fiducials import FIDUCIALS, Delineation
from bayesecg.waves.lin import LinFilter
from bayesecg.waves.options import checked
from bayesecg.waves.table import Frame, tabulate
from benchmarks import waves_data as data
from benchmarks.common import table
from benchmarks.waves_data import FOLDS, Excerpt, Strip
from training import wave_scores as scores
from training.records import update_record
from training.wave_cases import Case, Regressions, cases
from training.wave_presence import flutter_cases, presence, presence_examples, presence_rows, without_p
from training.wave_regressions import Errors, fit_error_bars

LIN_PARTICLES, LIN_BEATS = 10, 40  # its errors hardly change with more particles


def columns(case: Case, beats: Delineation, regressions: Regressions) -> dict[str, np.ndarray]:
    return data.columns(tabulate(beats, Frame(0.0, 1.0, "0", "", {}), case.learned(regressions)))


def errors(case: Case, beats: Delineation) -> dict[str, Errors]:
    found, truth = columns(case, beats, {}), data.by_beat(case.source.marks, beats.r_peaks)
    result = {}
    for name in (*FIDUCIALS, *INTERVALS):
        seconds = found[name] - truth[name]
        hit = np.abs(seconds) <= data.TOLERANCE
        terms = {term: values[hit] for term, values in error_predictors(beats, name).items()}
        result[name] = Errors(case.source.database, case.source.fold, seconds[hit], terms)
    return result


def error_bars(system: str, leads: Sequence[dict[str, Errors]], without: int | None = None) -> Regressions:
    return {
        f"{system} {name} {share}": coefficients
        for name in leads[0]
        for share, coefficients in fit_error_bars(
            [each[name] for each in leads if each[name].fold != without]
        ).items()
    }


def lin_errors(case: Case) -> dict[str, Errors]:
    chosen, source = checked("lin2012", "mpf", None, LIN_PARTICLES, 0), case.source
    peaks = case.context.r_peaks[case.context.r_peaks > source.marks["qrs_peak"][0] - 3][:LIN_BEATS]
    filters = LinFilter(chosen.model, case.learned({}), chosen.params, **chosen.engine)
    return errors(case, filters.advance(source.signal, source.fs, peaks * source.fs))


def presence_regressions(every: Sequence[Case], twelve_leads: Sequence[Strip]) -> list[Regressions]:
    """Those fitted without each fold, then those fitted on all. Prints held-out figures for flutter."""
    sinus = [
        case for case in every if case.source.database == "ludb" and len(case.source.marks["p_onset"]) > 5
    ]
    made = [without_p(case, n % 2 == 0) for n, case in enumerate(sinus[::3])]
    flutter = list(flutter_cases(twelve_leads))
    by_case = [list(presence_examples(case)) for case in (*flutter, *every, *made)]
    fitted = [presence([x for each in by_case for x in each if x.fold != fold]) for fold in range(FOLDS + 1)]
    rows = presence_rows(flutter, by_case[: len(flutter)], fitted)
    print(table(["database", "rhythm", "leads", "strips", "given P waves, %"], rows), end="\n\n")
    return fitted


def calibrated(every: Sequence[Case], held_out: Sequence[Regressions]) -> Regressions:
    """Print the default's held-out figures, and return its error bars' regressions as fitted on all."""
    chosen = checked(None, "mpf", None, None, 0)
    results = [
        (
            case,
            delineate_default(
                case.context, case.learned(held_out[case.source.fold]), chosen.params, **chosen.engine
            ),
        )
        for case in every
    ]
    leads = [errors(case, beats) for case, beats in results if isinstance(case.source, Excerpt)]
    bars = [error_bars("waves", leads, fold) for fold in range(FOLDS)]
    scores.report([(case.source, columns(case, beats, bars[case.source.fold])) for case, beats in results])
    return error_bars("waves", leads)


def rhythm_strips(step: int) -> list[Strip]:
    """The strips with rhythm labels, but only one in `step` of PTB-XL's many in sinus rhythm."""
    strips = enumerate(data.strips())
    return [x for n, x in strips if x.database == "handheld" or x.rhythm != "sinus" or n % step == 0]


@one_blas_thread()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--write", action="store_true", help="replace the shipped coefficients")
    write = parser.parse_args().write
    warnings.simplefilter("ignore")  # of noisy stretches, which are part of the test
    every = list(cases([*data.qtdb(), *data.ludb(), *rhythm_strips(8)]))
    *held_out, regressions = presence_regressions(
        every, [x for x in rhythm_strips(3) if x.database == "ptbxl"]
    )
    regressions |= calibrated(every, held_out)
    if write:
        first_leads = [
            case for case in every if isinstance(case.source, Excerpt) and case.source.lead in ("0", "ii")
        ]
        regressions |= error_bars("lin2012", [lin_errors(case) for case in first_leads[::2]])
        lines = ",\n".join(f" {json.dumps(name)}: {json.dumps(each)}" for name, each in regressions.items())
        learned.COEFFICIENTS.write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")
        update_record(learned.COEFFICIENTS)


if __name__ == "__main__":
    main()
