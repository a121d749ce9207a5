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
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from bayesecg.recording.threads import one_blas_thread
from bayesecg.waves import learned
from bayesecg.waves.default import delineate_default
from bayesecg.waves.error_bars import INTERVALS, error_predictors, least_shared_sd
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
from training.wave_movements import moving_excerpts
from training.wave_presence import flutter_cases, presence, presence_examples, presence_rows, without_p
from training.wave_regressions import Errors, fit_error_bars

LeadErrors = dict[str, Errors]
Results = Sequence[tuple[Case, Delineation]]
LIN_PARTICLES, LIN_BEATS = 10, 40  # its errors hardly change with more particles


def columns(case: Case, beats: Delineation, regressions: Regressions) -> dict[str, np.ndarray]:
    return data.columns(tabulate(beats, Frame(0.0, 1.0, "0", "", {}), case.learned(regressions)))


def errors(case: Case, beats: Delineation) -> LeadErrors:
    found, truth = columns(case, beats, {}), data.by_beat(case.source.marks, beats.r_peaks)
    result = {}
    for name in (*FIDUCIALS, *INTERVALS):
        seconds = found[name] - truth[name]
        hit = np.abs(seconds) <= data.TOLERANCE
        terms = {term: values[hit] for term, values in error_predictors(beats, name).items()}
        result[name] = Errors(case.source.database, case.source.fold, seconds[hit], terms)
    return result


def error_bars(
    system: str, leads: Sequence[LeadErrors], movements: Sequence[LeadErrors], without: int | None = None
) -> Regressions:
    def kept(errors: Sequence[LeadErrors], name: str) -> list[Errors]:
        return [each[name] for each in errors if each[name].fold != without]

    return {
        f"{system} {name} {share}": coefficients
        for name in leads[0]
        for share, coefficients in fit_error_bars(
            kept(leads, name), kept(movements, name), partial(least_shared_sd, system=system, name=name)
        ).items()
    }


def lin_errors(case: Case) -> LeadErrors:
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


def delineated(every: Iterable[Case], held_out: Sequence[Regressions]) -> Results:
    chosen = checked(None, "mpf", None, None, 0)
    weights = ((case, case.learned(held_out[case.source.fold])) for case in every)
    return [(case, delineate_default(case.context, w, chosen.params, **chosen.engine)) for case, w in weights]


def calibrated(results: Results, moving: Results) -> Regressions:
    """Print the default's held-out figures, and return its error bars' regressions as fitted on all."""
    leads = [errors(case, beats) for case, beats in results if isinstance(case.source, Excerpt)]
    movements = [errors(case, beats) for case, beats in moving]
    bars = [error_bars("waves", leads, movements, fold) for fold in range(FOLDS)]
    for report, pairs in ((scores.report, results), (scores.report_movements, moving)):
        report([(case.source, columns(case, beats, bars[case.source.fold])) for case, beats in pairs])
    return error_bars("waves", leads, movements)


def lin_regressions(marked: Sequence[Case]) -> Regressions:
    """Its marks scatter far more than a cardiologist's, so theirs serve for the own SD too."""
    leads = [lin_errors(case) for case in [x for x in marked if x.source.lead in ("0", "ii")][::2]]
    return error_bars("lin2012", leads, leads)


def write(regressions: Regressions) -> None:
    lines = ",\n".join(f" {json.dumps(name)}: {json.dumps(each)}" for name, each in regressions.items())
    learned.COEFFICIENTS.write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")
    update_record(learned.COEFFICIENTS)


def rhythm_strips(step: int) -> list[Strip]:
    """The strips with rhythm labels, but only one in `step` of PTB-XL's many in sinus rhythm."""
    strips = enumerate(data.strips())
    return [x for n, x in strips if x.database == "handheld" or x.rhythm != "sinus" or n % step == 0]


@one_blas_thread()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--write", action="store_true", help="replace the shipped coefficients")
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # of noisy stretches, which are part of the test
    marked = list(cases([*data.qtdb(), *data.ludb()]))
    every = [*marked, *cases(rhythm_strips(8))]
    twelve_leads = [strip for strip in rhythm_strips(3) if strip.database == "ptbxl"]
    *held_out, regressions = presence_regressions(every, twelve_leads)
    moving = cases(list(moving_excerpts(marked[::2])))
    regressions |= calibrated(delineated(every, held_out), delineated(moving, held_out))
    if options.write:
        write(regressions | lin_regressions(marked))


if __name__ == "__main__":
    main()
