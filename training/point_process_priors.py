"""Learn the medians of `Barbieri2005`'s priors, and cross-validate them by patient.

    python -m training.point_process_priors

It maximises the summed log likelihood of the patients' NN intervals under the assumed-density filter, and
prints the constants for `bayesecg/models/barbieri.py`. The patients are those of the MIT-BIH Arrhythmia
database, with its annotators' labels; the sinus rhythm of the Atrial Fibrillation database; and the healthy
subjects of the QT database. The last two have no checked labels, so an interval that is a fifth away from the
local median is left out, with its neighbours.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import wfdb
from scipy import ndimage, optimize

import bayesecg
from bayesecg.models import Barbieri2005
from bayesecg.models.barbieri import MEDIANS
from bayesecg.rhythms import imputation
from bayesecg.rhythms.point_process import model_data
from benchmarks.common import DATA, table

MODEL = Barbieri2005()
STEPS, FEWEST, FOLDS = 1500, 800, 3
BEATS, NORMAL = list("NLRejAaJSVEF/fQ"), list("NLR")
MOST_CHANGE = 0.2
SAME_PATIENT = "202"  # as record 201
# Round values that owe nothing to a fit, so that no fold starts from what its held-out patients taught.
START = {
    "coefficient_means": np.r_[0.5, np.zeros(MODEL.order - 1)],
    "coefficient_spreads": np.full(MODEL.order, 0.5),
    "coefficient_scale": 0.3,
    "coefficient_beats": 1000.0,
    "typical_shape": 1000.0,
    "slow_scale": 1.0,
    "slow_beats": 1000.0,
    "fast_scale": 0.5,
    "fast_beats": 10.0,
}
SIZE = sum(map(np.size, START.values()))
STEP_SIZES = {"coefficient_means": 0.2}  # of the search's coordinates; the others are logarithms, and have 1


def _beats(record: str, extension: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each beat's time, whether it is labelled normal, and whether the annotated rhythm is sinus."""
    marks = wfdb.rdann(record, extension)
    kept = np.isin(marks.symbol, BEATS) & (np.diff(marks.sample, prepend=-1) > 0)
    samples, is_sinus = marks.sample[kept], np.ones(kept.sum(), bool)
    if extension != "pu0":
        notes = wfdb.rdann(record, "atr")
        for start, note in zip(notes.sample, notes.aux_note, strict=True):
            if note.startswith("("):
                is_sinus[samples >= start] = note.strip("(\0") in ("N", "B", "T", "SBR")
    return samples / wfdb.rdheader(record).fs, np.isin(marks.symbol, NORMAL)[kept], is_sinus


def _nn_intervals() -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each patient, the beats' times and the NN interval that ends at each, or NaN."""
    for header in sorted((DATA / "mitdb").glob("*.hea")):
        if header.stem != SAME_PATIENT:
            times, is_normal, is_sinus = _beats(str(header.with_suffix("")), "atr")
            is_normal &= is_sinus
            yield times[1:], np.where(is_normal[1:] & is_normal[:-1], np.diff(times), np.nan)
    for folder, pattern, extension in (("afdb", "*.hea", "qrs"), ("qtdb", "sel1[67]???.hea", "pu0")):
        for header in sorted((DATA / folder).glob(pattern)):
            times, _, is_sinus = _beats(str(header.with_suffix("")), extension)
            intervals = np.diff(times)
            is_odd = np.abs(intervals / ndimage.median_filter(intervals, 11) - 1) > MOST_CHANGE
            is_normal = is_sinus[1:] & is_sinus[:-1] & ~ndimage.binary_dilation(is_odd)
            yield times[1:], np.where(is_normal, intervals, np.nan)


def patients() -> list[dict[str, np.ndarray]]:
    """The model's data for each patient who has enough NN intervals, padded to one length."""
    found, rng = [], np.random.default_rng(0)
    for times, intervals in _nn_intervals():
        if (present := np.isfinite(intervals)).sum() < FEWEST:
            continue
        present &= np.cumsum(present) <= STEPS
        places = imputation.places_of(intervals[present], times[present])
        data = model_data(MODEL, intervals[present], places, rng)
        if np.isfinite(data["interval"][:STEPS]).sum() >= FEWEST:
            rows = np.minimum(np.arange(STEPS), places[-1])
            data = {name: column[rows] for name, column in data.items()}
            data["interval"][places[-1] + 1 :] = np.nan
            found.append(data)
    return found


def parameters(point: dict) -> dict:
    """The parameters at a point of the search, whose origin is `START`."""
    return {
        name: start + STEP_SIZES[name] * point[name] if name in STEP_SIZES else start * jnp.exp(point[name])
        for name, start in START.items()
    }


def flatten(point: dict) -> np.ndarray:
    return np.hstack([point[name] for name in START])


def unflatten(vector: jax.Array) -> dict:
    pieces = jnp.split(vector, np.cumsum([np.size(start) for start in START.values()])[:-1])
    return {name: piece.reshape(np.shape(START[name])) for name, piece in zip(START, pieces, strict=True)}


@jax.jit
@jax.value_and_grad
def log_likelihood(vector: jax.Array, data: dict) -> jax.Array:
    return bayesecg.log_likelihood(MODEL, data, parameters(unflatten(vector)), method="adf")


def learn(cohort: list[dict[str, np.ndarray]]) -> np.ndarray:
    """The mode, under a standard normal prior on the search's coordinates."""

    def loss(vector: np.ndarray) -> tuple[float, np.ndarray]:
        values, gradients = zip(*(log_likelihood(vector, data) for data in cohort), strict=True)
        return (vector @ vector / 2 - np.sum(values)) / 100, (vector - np.sum(gradients, axis=0)) / 100

    return optimize.minimize(loss, np.zeros(SIZE), jac=True, method="L-BFGS-B", options={"maxiter": 15}).x


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    cohort = patients()
    counts = np.array([np.isfinite(data["interval"]).sum() for data in cohort])

    def score(vectors: list[np.ndarray]) -> float:
        totals = [log_likelihood(vector, data)[0] for vector, data in zip(vectors, cohort, strict=True)]
        return float(np.mean(np.array(totals) / counts))

    best = learn(cohort)
    without = [learn([data for k, data in enumerate(cohort) if k % FOLDS != fold]) for fold in range(FOLDS)]
    still = unflatten(best) | {name: np.log(1e9 / START[name]) for name in MEDIANS if name.endswith("_beats")}
    choices = {
        "learned from all": [best] * len(cohort),
        f"learned without the patient's fold, of {FOLDS}": [without[k % FOLDS] for k in range(len(cohort))],
        "the search's start": [np.zeros(SIZE)] * len(cohort),
        "learned from all, then with no drift": [flatten(still)] * len(cohort),
    }
    print(f"{len(cohort)} patients, {counts.sum()} intervals")
    print(table(["parameters", "log likelihood an interval"], [(k, score(v)) for k, v in choices.items()], 4))

    params = {name: np.asarray(value) for name, value in parameters(unflatten(best)).items()}
    first = params["coefficient_spreads"][0]
    params |= {"coefficient_spreads": params["coefficient_spreads"] / first}
    params |= {"coefficient_scale": params["coefficient_scale"] * first}
    for name in ("coefficient_means", "coefficient_spreads"):
        print(f"{name.upper()} = {tuple(params[name].round(3).tolist())}")
    print("MEDIANS =", {name: float(f"{params[name]:.3g}") for name in MEDIANS})


if __name__ == "__main__":
    main()
