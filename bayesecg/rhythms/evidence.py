"""The data of `models.Rhythm`: intervals, and a log likelihood ratio for each thing that a beat may be.

Each ratio is linear in bounded predictors, as in a logistic regression, so no single measurement can make a
label certain. Predictors that need the signal are zero without it.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from scipy import special

from bayesecg.models.rhythm import SCORES, TYPES, learned
from bayesecg.rhythms import timing
from bayesecg.rhythms.beat_table import log_intervals
from bayesecg.rhythms.irregularity import fibrillation_predictors
from bayesecg.rhythms.shapes import type_mean
from bayesecg.rhythms.timing import Columns

IMPOSSIBLE = -60.0  # a log likelihood ratio
VISIBLE_P = 0.04  # noise in the P window, over the size of the QRS, that begins to hide a P wave
USUAL_WIDTH = 0.012  # s; the RMS height over the RMS slope of a narrow QRS complex
LEAST_DISTANCE = 0.02  # squared and relative; smaller differences of shape say nothing more
IN_A_RUN = ("on time", "early", "faster than usual", "among frequent pauses", "tachycardia", "slow")
VENTRICULAR_TIMING = (
    "early",
    "abrupt",
    "shorter than the last",
    "shorter than the next",
    "faster than usual",
)
ARREST_ODDS = 1e-4  # that an interval is a sinus arrest
SUREST = 1e-3  # the detector's probabilities are taken to be at least this far from 0 and 1


def model_data(table: xr.Dataset) -> Columns:
    """The observations and inputs of `models.Rhythm`, from a table of `beat_table` with at least one beat."""
    columns = {str(name): array.values for name, array in table.items()}
    return with_evidence(*inputs_and_predictors(columns, table.attrs["time_scale"]), learned()["weights"])


def with_evidence(
    data: Columns, by_score: Mapping[str, Columns], weights: Mapping[str, Mapping[str, float]]
) -> Columns:
    """Add the weighted predictors of each score to `evidence`."""
    scores = [
        sum(
            (weights[score][name] * column for name, column in by_score[score].items()),
            data["evidence"][:, index],
        )
        for index, score in enumerate(SCORES)
    ]
    return data | {"evidence": np.stack(scores, axis=1)}


def inputs_and_predictors(table: Columns, scale: float = 1.0) -> tuple[Columns, dict[str, Columns]]:
    """The model's data with only the fixed part of `evidence`, and the predictors of each score."""
    log_rr = log_intervals(table["r_peak"], table["follows_gap"], scale)
    count, has_signal = len(log_rr), "qrs_distance" in table
    cycle = timing.sinus_cycle(log_rr)
    # A ventricular beat or a false detection says nothing of the atria, nor do the intervals on either side.
    is_conducted = _conducted(table) > 0.5 if has_signal else np.ones(count, bool)
    atrial = np.where(is_conducted & np.r_[True, is_conducted[:-1]], log_rr, np.nan)
    spread = timing.spread_of(log_rr)
    early = timing.ectopy_predictors(log_rr, cycle, spread)
    by_score: dict[str, Columns] = {score: {} for score in SCORES}
    by_score |= {
        "fibrillation": fibrillation_predictors(atrial, cycle),
        "S": early,
        "S run": {name: early[name] for name in IN_A_RUN},
        "V": {name: early[name] for name in VENTRICULAR_TIMING},
    }
    fixed, kind = np.zeros((count, len(SCORES))), np.zeros(count, int)
    if has_signal:
        for score, predictors in _signal_predictors(table, early).items():
            by_score[score] = by_score[score] | predictors
        kind = np.where(table["beat_type"] < 0, np.arange(count), table["beat_type"]) % TYPES
    else:
        by_score["missed"] = {"no signal": np.ones(count)}
    fixed[table.get("is_given", np.ones(count, bool)), SCORES.index("false")] = IMPOSSIBLE
    fixed[table.get("is_given", np.zeros(count, bool)) | np.isnan(log_rr), SCORES.index("missed")] = (
        IMPOSSIBLE
    )
    previous = timing.shifted(log_rr, 1)
    inputs = {"cycle": cycle, "previous": np.where(np.isnan(previous), cycle, previous), "spread": spread}
    # With a signal, a beat's shape says whether it is ventricular, and the learned components suffice.
    inputs["arrest"] = np.full(count, IMPOSSIBLE if has_signal else np.log(ARREST_ODDS))
    return inputs | {"log_rr": log_rr, "beat_type": kind, "evidence": fixed}, by_score


def _conducted(table: Columns) -> np.ndarray:
    return special.expit(-table["detector_ectopic"]) * table["detector_probability"]


def _log_odds(probability: np.ndarray) -> np.ndarray:
    return special.logit(probability.clip(SUREST, 1 - SUREST)) / special.logit(1 - SUREST)


def _log_distance(distance: np.ndarray) -> np.ndarray:
    """From -1 for a beat like the reference to 1 for one that is nothing like it."""
    return np.tanh(np.log((distance + LEAST_DISTANCE) / 0.25) / 2)


def _signal_predictors(table: Columns, timed: Columns) -> dict[str, Columns]:
    early = timed["early"]
    kind, ones = table["beat_type"], np.ones(len(early))
    noise = timing.running_quantile(table["noise"], 0.5, 2)
    noisy, widening = _log_distance(noise), np.tanh(2 * np.log(table["width"] / table["reference_width"]))
    quiet = 1 / (1 + (table["p_noise"] / VISIBLE_P) ** 2)
    coherence, conducted = table["p_coherence"].clip(0, 1), _conducted(table)
    unlike_p = coherence * (coherence - table["p_cosine"]).clip(-0.2, 1)
    nearby_p = np.maximum(table["p_before"], table["p_after"])
    unlike_qrs = _log_distance(table["qrs_distance"]).clip(min=-0.5) + 0.5
    shape = {
        "signal": ones,
        "distance": _log_distance(table["qrs_distance"]),
        "distance over noise": np.tanh(
            np.log((table["qrs_distance"] + LEAST_DISTANCE) / (noise + LEAST_DISTANCE)) / 3
        ),
        "cosine": _log_distance(2 * (1 - table["qrs_cosine"])),
        "T distance": _log_distance(table["t_distance"]),
        "noise": noisy,
        "widening": widening,
        "width": np.tanh(2 * np.log(table["width"] / USUAL_WIDTH)),
        "detector": np.tanh(table["detector_ectopic"] / 4),
        "reference type": table["is_reference"],
        "type's distance": _log_distance(table["type_distance"]),
        "type's detector": table["type_ectopic"],
        "type's earliness": type_mean(early, kind),
        "type's P": type_mean(coherence * table["p_cosine"], kind).clip(min=0) ** 2,
        "unlike P": unlike_p,
        "early with an unlike QRS": unlike_qrs * np.tanh(3 * early),
        "unlike QRS with a steady P": unlike_qrs * nearby_p.clip(min=0) ** 2 * timed["on time"],
    }
    atrial = {
        "signal": ones,
        "unlike P": unlike_p,
        "unlike P over its scatter": np.tanh(np.log((1.02 - table["p_cosine"]) / (1.02 - coherence)) / 2)
        * coherence,
        "distance": shape["distance"],
        "early with a signal": early,
        "abrupt with an unlike P": timed["abrupt for the spread"] * unlike_p,
        "clearly unlike P": coherence**3 * np.tanh(2 * (coherence - table["p_cosine"]).clip(min=0)) ** 2,
        "like P": coherence**2 * table["p_cosine"].clip(min=0) ** 4,
        "detection": _log_odds(table["detector_probability"]) - 1,
    }
    p_waves = {
        "signal": ones,
        "P like the reference": coherence * table["p_cosine"],
        "P like both neighbours": np.minimum(table["p_before"], table["p_after"]),
        "P clear": nearby_p.clip(min=0) ** 3,
        "P coherent": coherence**2,
        "P incoherent": special.expit((0.3 - timing.running_mean(nearby_p)) / 0.08),
        "quiet": quiet,
    }
    doubtful = timing.running_mean(1 - table["detector_probability"], 2)
    return {
        "fibrillation": {name: conducted * column for name, column in p_waves.items()}
        | {"not conducted": 1 - conducted},
        "S": atrial,
        # As the rate rises, the T wave reaches the P wave's window. So an unlike P is no sign of a run.
        "S run": {name: atrial[name] for name in ("signal", "like P")},
        "aberrant": {
            name: shape[name] for name in ("signal", "distance", "widening", "detector", "T distance")
        }
        | {"early with a signal": early},
        "V": shape | {"detection": atrial["detection"]},
        "false": {
            "signal": ones,
            "detection": atrial["detection"],
            "distance": shape["distance"],
            "noise": noisy,
        },
        "missed": {
            "signal": ones,
            "rejected candidate": _log_odds(table["rejected_probability"]) + 1,
            "noise": noisy,
            "doubtful neighbours": np.sqrt(doubtful),
        },
    }
