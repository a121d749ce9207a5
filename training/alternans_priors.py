"""Learn `PRIORS` of models/alternans.py from the QT Database: python -m training.alternans_priors

No alternans is added. The wave's prior comes from the patients' own T waves. The noise's constants come from
the errors in estimating alternations that are not there, because their phase reverses at arbitrary beats.
The excerpts and the noise channel are not those of `benchmarks.alternans`.
"""

import runpy
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import bayesecg
from benchmarks.alternans_trials import FS, excerpts, stress_noise

MODEL = runpy.run_path(str(Path(__file__).parents[1] / "models" / "alternans.py"))
EXCERPTS = ((300, 0), (480, 1), (660, 0))  # the start in seconds, and the lead
FREEDOMS = (2, 4, 8, 16)
REVERSALS = (1, 2, 3, 4)


def examples() -> list[tuple[str, xr.Dataset]]:
    """Each excerpt's patient, and its beat series under added noise."""
    return [
        (each.patient, bayesecg.beat_series(each.values + stress_noise(each.rng, 0), fs=FS, st_t=True))
        for start, lead in EXCERPTS
        for each in excerpts(start, lead)
    ]


def learn(series: list[xr.Dataset]) -> dict[str, Any]:
    beats = [MODEL["regular_beats"](each) for each in series]
    centre, width, stretch = np.transpose([_t_wave(levels) for levels, _, _ in beats])
    priors: dict[str, Any] = {
        # Alternans may peak anywhere under the T wave, so the waves' widths add to their centres' spread.
        "centre": (centre.mean(), np.sqrt(centre.var() + np.mean(width**2))),
        "log_width": (np.log(width).mean(), np.log(width).std()),
        "stretch": np.sqrt(np.mean(stretch**2)),
        "inflation": 1.0,
    }
    errors = {
        freedom: np.array(
            [_null_errors(levels, used, priors | {"freedom": freedom}) for levels, _, used in beats]
        )
        for freedom in FREEDOMS
    }
    priors["freedom"] = min(FREEDOMS, key=lambda freedom: np.log(errors[freedom][:, 0]).mean())
    priors["inflation"] = errors[priors["freedom"]][:, 1].mean()
    return {name: np.round(value, 3).tolist() for name, value in priors.items()}


def _t_wave(levels: xr.DataArray) -> tuple[float, float, float]:
    """The centre and width of the bell that fits the median T wave, and its relative second derivative.

    A straight line is fitted too, for the level of the ST segment and the baseline.
    """
    wave, offsets = levels.median("beat").values[0], levels["offset"].values
    shapes = MODEL["bells"](offsets, MODEL["PRIORS"] | {"stretch": 1.0})[0]
    line = np.vander(offsets, 2)
    without_line = np.eye(len(offsets)) - line @ np.linalg.pinv(line)
    shapes, inside = without_line @ shapes, (offsets[0] < MODEL["CENTRES"]) & (offsets[-1] > MODEL["CENTRES"])
    best = np.argmax(inside * (shapes[..., 0] @ wave) ** 2 / ((shapes[..., 0] ** 2).sum(axis=1) + 1e-12))
    coefficients = np.linalg.lstsq(shapes[best], wave)[0]
    return MODEL["CENTRES"][best], MODEL["WIDTHS"][best], coefficients[2] / coefficients[0]


def _null_errors(levels: xr.DataArray, used: np.ndarray, priors: dict[str, Any]) -> tuple[float, float]:
    """The mean square of a bell's estimated size over the prior, in mV² and in its own variances."""
    beat, (y, _) = np.arange(len(used)), MODEL["components"](levels.values, used)
    weights, precision = MODEL["noise_model"](y, used, (-1) ** beat, max(MODEL["SWEEPS"]), priors)
    shapes, log_prior = MODEL["bells"](levels["offset"].values, priors)
    bells, prior = shapes[np.isfinite(log_prior), :, 0], np.exp(log_prior[np.isfinite(log_prior)])
    signs = (-1) ** (beat + np.outer(np.add(REVERSALS, 1), beat) // len(y)) / 2
    score = signs @ (weights * y[:, 0]) @ precision[0] @ bells.T
    information = weights.sum() / 4 * np.einsum("hk,kj,hj->h", bells, precision[0], bells)
    square = np.mean(score**2, axis=0) / information
    return np.average(square / information, weights=prior), np.average(square, weights=prior)


if __name__ == "__main__":
    print("PRIORS =", learn([series for _, series in examples()]))
