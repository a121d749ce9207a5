"""Learn when an outlying interval is truly NN, and cross-validate SDNN and RMSSD by patient.

    python -m training.outlying_intervals

It prints the weights for `bayesecg/rhythms/outlying_intervals.py`. The examples are the noisy excerpts of
`benchmarks.variability`. An interval is right if it joins consecutive beats that are annotated normal.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from bayesecg.rhythms.beat_table import signal_table
from bayesecg.rhythms.draws import RhythmDraws
from bayesecg.rhythms.evidence import model_data
from bayesecg.rhythms.outlying_intervals import UNCHANGED, find_outliers, screened
from bayesecg.rhythms.posterior import parameter_sets, posterior
from bayesecg.rhythms.variability import time_indices
from benchmarks.variability import INDICES, Trial, score_table, trials
from training.rhythm_examples import partners

DRAWS = 64
MOST_ERROR = 0.03  # seconds, in an interval that is right
PRIOR_SD = 3.0


class Example(NamedTuple):
    """A trial, its draws, and for each outlier its features, its side and whether it is right."""

    trial: Trial
    draws: RhythmDraws
    features: np.ndarray
    is_short: np.ndarray
    is_right: np.ndarray


def rhythm_draws(trial: Trial) -> RhythmDraws:
    """The draws that `rhythm` summarises."""
    table = signal_table(trial.noisy, trial.fs, None, None)
    return posterior(table, model_data(table), parameter_sets(None, 0), DRAWS, 0).draws


def example(trial: Trial, draws: RhythmDraws) -> Example:
    found, beats = find_outliers(draws), trial.beats
    partner = partners(draws.times, beats.times)
    first, last = partner[found.first], partner[found.last]
    error = draws.times[found.last] - draws.times[found.first] - (beats.times[last] - beats.times[first])
    is_normal = (beats.labels[first] == "N") & (beats.labels[last] == "N")
    is_right = (first >= 0) & (last == first + 1) & is_normal & (np.abs(error) < MOST_ERROR)
    return Example(trial, draws, found.features, found.is_short, is_right)


def learn(examples: Sequence[Example]) -> dict[str, tuple[float, ...]]:
    """The posterior mode of each side's logistic regression."""
    features, is_short, is_right = (
        np.concatenate([getattr(each, field) for each in examples])
        for field in ("features", "is_short", "is_right")
    )

    def loss(weights: np.ndarray, own: np.ndarray) -> float:
        odds = np.where(is_right[own], 1, -1) * (features[own] @ weights)
        return ((weights - UNCHANGED) ** 2).sum() / (2 * PRIOR_SD**2) - special.log_expit(odds).sum()

    sides = {"short": is_short, "long": ~is_short}
    return {
        side: tuple(optimize.minimize(loss, UNCHANGED, (own,)).x.round(2).tolist())
        for side, own in sides.items()
    }


def report(examples: Sequence[Example]) -> None:
    def estimates(weights_of: dict[str, dict] | None) -> np.ndarray:
        found, rng = [], np.random.default_rng(0)
        for each in examples:
            draws = screened(each.draws, rng, weights_of[each.trial.patient]) if weights_of else each.draws
            indices = time_indices(draws, np.array([-np.inf, np.inf]), rng)
            found.append(np.hstack([indices[name] for name in INDICES]))
        return np.array(found)

    patients, weights = {each.trial.patient for each in examples}, learn(examples)
    without = {name: learn([each for each in examples if each.trial.patient != name]) for name in patients}
    methods = {
        "the labels alone": estimates(None),
        "screened": estimates(dict.fromkeys(patients, weights)),
        "screened, with the patient held out": estimates(without),
    }
    print(f"{len(examples)} excerpts of {len(patients)} patients")
    print(score_table([each.trial for each in examples], methods))
    print("WEIGHTS =", weights)


def main() -> None:
    warnings.simplefilter("ignore")
    report([example(trial, rhythm_draws(trial)) for trial in trials()])


if __name__ == "__main__":
    main()
