"""Calibrated SDs: how far a fiducial point is likely to lie from a cardiologist's annotation.

A posterior SD covers only the model's own uncertainty. Most of the real error is the reader's, such as where
a slurred wave ends or which lobe is the peak. Beats of one shape have most of that in common::

    error[patient, beat] = shared[patient] + own[patient, beat]

The own part is what noise and tracking give, and is calibrated on waves that move by known amounts. The
shared part is all the rest of the difference from a cardiologist, including their scatter from beat to beat.

The SD of each part is a log-linear regression on predictors x_k. These are the logarithms of the network's
and the smoother's raw SDs, and a few measures of the waveform::

    sd = 10 ms · exp(c + Σ_k w_k x_k),    w_k ≥ 0

The errors have heavy tails, above all the shared one. So these SDs are not RMS errors: they are fitted so
that ±1.96 sd holds 95% of the errors on patients whom the network was not trained on.
"""

import numpy as np

from bayesecg.waves.fiducials import PARTS, Delineation
from bayesecg.waves.learned import DelineatorWeights

INTERVALS = {"pr": ("p_onset", "qrs_onset"), "qrs": ("qrs_onset", "qrs_end"), "qt": ("qrs_onset", "t_end")}
SHARES = ("shared", "own")
UNIT = 0.01  # seconds
FLOOR = 0.001  # seconds: added to each raw SD before its logarithm is taken
ONE_LOBE = 0.012  # seconds: the most that a peak's spread is when there is no second lobe
LEAST_READING = 0.002  # seconds: readers differ even on a clean wave
WIDEST = 0.1  # seconds: a cap on each SD
USUAL_QRS, USUAL_HEIGHT = 0.09, 0.2  # seconds; a wave's height over the QRS's


def error_predictors(beats: Delineation, name: str) -> dict[str, np.ndarray]:
    """The regression's predictors (beat,) for a fiducial point or an interval, keyed as in calibration.json.

    "spread" is the SD of the network's distribution, and "tracking" is the smoother's posterior SD. A wave's
    "limits" are its onset and end.
    """
    marks = [mark.split("_") for mark in INTERVALS.get(name, (name,))]
    own = np.linalg.norm([beats.waves[wave].raw_sd[:, PARTS.index(part)] for wave, part in marks], axis=0)
    qrs = beats.waves["qrs"]
    slow = beats.waves[next((wave for wave, _ in marks if wave != "qrs"), "qrs")]
    seconds = {
        "spread": own[:, 0],
        "tracking": own[:, 1],
        "spread of the limits": slow.raw_sd[:, ::2, 0].mean(axis=1),
        "tracking of the limits": slow.raw_sd[:, ::2, 1].mean(axis=1),
        "spread of the QRS": qrs.raw_sd[:, ::2, 0].mean(axis=1),
        "tracking of the QRS": qrs.raw_sd[:, ::2, 1].mean(axis=1),
        "tracking of the T wave": beats.waves["t"].raw_sd[:, ::2, 1].mean(axis=1),
    }
    duration = np.nan_to_num(qrs.marks[:, 2] - qrs.marks[:, 0], nan=USUAL_QRS)
    heights, complexes = np.nan_to_num([slow.amplitude, qrs.amplitude])
    power = np.maximum((complexes**2).sum(axis=1), np.finfo(float).tiny)
    return {
        "constant": np.ones(len(own)),
        **{term: np.log((value + FLOOR) / UNIT) for term, value in seconds.items()},
        "QRS duration": np.log(duration.clip(0.07, 0.2) / USUAL_QRS),
        "smallness": -np.log(np.sqrt((heights**2).sum(axis=1) / power).clip(0.02, 1) / USUAL_HEIGHT),
        "points against the QRS": 1.0 * ((heights * complexes).sum(axis=1) < 0),
    }


def least_shared_sd(terms: dict[str, np.ndarray], system: str, name: str) -> np.ndarray:
    """(beat,) in seconds: the part that no regression may hide. For a peak, that includes a second lobe."""
    spread, is_peak = UNIT * np.exp(terms["spread"]), system == "waves" and name.endswith("peak")
    return np.sqrt(LEAST_READING**2 + is_peak * np.maximum(spread**2 - ONE_LOBE**2, 0))


def error_bars(
    terms: dict[str, np.ndarray], system: str, name: str, learned: DelineatorWeights
) -> np.ndarray:
    """(2, beat): the shared SD and the beat's own, in seconds."""
    sds = UNIT * np.exp([learned.linear_predictor(f"{system} {name} {share}", terms) for share in SHARES])
    sds[0] = np.hypot(sds[0], least_shared_sd(terms, system, name))
    return np.minimum(sds, WIDEST)
