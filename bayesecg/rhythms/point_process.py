"""The instantaneous rate and LF and HF power, and a time-rescaling check, from `Barbieri2005`.

The assumed-density filter and its smoother run on the NN intervals. The others are missing observations, and
as lags they are replaced by draws (`imputation.py`). Each result is then an average over a fixed set of
quasi-random points of the state's Gaussian posterior.

By the time-rescaling theorem (Brown et al. 2002), the integrated conditional intensity over each interval is
a unit exponential under the true model. Equivalently, the predictive distribution function at each interval,
the PIT, is uniform and independent. The check is the Kolmogorov-Smirnov distance and the autocorrelation.
"""

from functools import cache
from itertools import product
from typing import Any

import numpy as np
from scipy import ndimage, special, stats

from bayesecg.inference.engines.algebra import Belief
from bayesecg.inference.problem import Problem
from bayesecg.inference.state_moments import state_moments
from bayesecg.models.barbieri import BANDS, Barbieri2005
from bayesecg.rhythms import imputation
from bayesecg.rhythms.normal_intervals import NormalIntervals

FEWEST = 60  # NN intervals in a record
POWER_BEATS = 65  # over which bursts of variance are averaged
_SEGMENT = 300  # intervals that share one autoregression for their imputation
_POINTS = 32
_BLOCK = 64  # beats whose spectra stay in the processor's cache
_FARTHEST = 3.0  # seconds from an NN interval, beyond which a beat gets no value
_LEAST_MEAN = 0.1  # of the baseline: the far tail of a Gaussian mean interval is kept positive
_Z95 = 1.959964

_POWER_PARTS = ("", "_sd", "_low", "_high")
_POWER_UNITS = {"lf": "s2", "hf": "s2", "lf_hf": "1"}
BY_BEAT = {
    "instantaneous_rate": {"long_name": "expected sinus rate", "units": "1/min"},
    "instantaneous_rate_sd": {"long_name": "SD of the sinus rate about that", "units": "1/min"},
    **{
        f"instantaneous_{name}{part}": {"units": units}
        for name, units in _POWER_UNITS.items()
        for part in _POWER_PARTS
    },
    "nn_pit": {"long_name": "probability integral transform of the NN interval"},
}


def instantaneous(nn: NormalIntervals, times: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Each of `BY_BEAT`, as (beat,). NaN for a beat that is not near an NN interval."""
    by_beat = {name: np.full(len(times), np.nan) for name in BY_BEAT}
    if len(nn.last) < FEWEST:
        return by_beat
    model, places = Barbieri2005(), imputation.places_of(nn.seconds, times[nn.last])
    data = model_data(model, nn.seconds, places, rng)
    is_used = np.isfinite(data["interval"][places])
    if is_used.sum() < FEWEST - model.order:
        return by_beat
    found, beats = by_step(model, data, model.medians()), nn.last[is_used]
    by_beat["nn_pit"][beats] = found.pop("nn_pit")[places[is_used]]
    ends = times[beats]
    nearest = np.interp(times, ends, np.arange(len(ends))).round().astype(int)
    is_near = np.abs(times - ends[nearest]) <= _FARTHEST
    for name, values in found.items():
        by_beat[name][is_near] = np.interp(times[is_near], ends, values[places[is_used]])
    return by_beat


def model_data(
    model: Barbieri2005, intervals: np.ndarray, places: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """The model's data, with a step for each place. Lags are drawn where a segment has enough intervals."""
    series = np.full(places[-1] + 1, np.nan)
    series[places] = intervals
    history = series.copy()
    bounds = np.linspace(0, len(places) - 1, max(round(len(places) / _SEGMENT), 1) + 1).round().astype(int)
    for part in map(slice, bounds[:-1], bounds[1:] + 1):
        first, own = places[part.start], places[part] - places[part.start]
        if imputation.can_complete(own):
            drawn = imputation.completed(intervals[part], own, rng)
            history[first : first + len(drawn)] = drawn.clip(intervals[part].min(), intervals[part].max())
    return model.data(series, history)


def by_step(
    model: Barbieri2005, data: dict[str, np.ndarray], params: dict[str, Any]
) -> dict[str, np.ndarray]:
    """Each of `BY_BEAT`, at each step of `data`."""
    problem = Problem(model, data, params, "adf")
    layout = problem.program.structure.random
    found = {name: np.empty(len(data["interval"])) for name in BY_BEAT}
    bursts = np.empty(len(data["interval"]))

    def at_points(
        belief: Belief, rows: dict[str, np.ndarray]
    ) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
        """The states, μ and λ, each as (step, point, ...)."""
        root = np.linalg.cholesky(belief.cov).swapaxes(1, 2)
        vectors = belief.mean[:, None] + _points(layout.size) @ root
        state = {
            name: vectors[..., layout.slices[name]].reshape(*vectors.shape[:2], *shape)
            for name, shape in layout.shapes.items()
        }
        mean = np.maximum(model.mean_interval(state, rows), _LEAST_MEAN * rows["baseline"])
        return state, mean, params["typical_shape"] * np.exp(state["slow"] + state["fast"])

    for steps, predicted, smoothed in state_moments(problem):
        rows = {name: column[steps, None] for name, column in data.items()}
        _, mean, shape = at_points(predicted, rows)
        found["nn_pit"][steps] = _distribution_function(rows["interval"], mean, shape).mean(axis=1)
        state, mean, shape = at_points(smoothed, rows)
        spacing = rows["lags"].mean(axis=-1)
        variance = spacing**3 / (params["typical_shape"] * np.exp(state["slow"]))
        bursts[steps] = np.exp(-state["fast"]).mean(axis=1)
        results = _rate(mean, shape) | _powers(model, state["coefficients"], variance, spacing)
        for name, values in results.items():
            found[f"instantaneous_{name}"][steps] = values
    # The fast part of the variance lasts less than one LF cycle, so it enters the power as a local mean.
    bursts = ndimage.uniform_filter1d(bursts, POWER_BEATS)
    for band, part in product(BANDS, _POWER_PARTS):
        found[f"instantaneous_{band}{part}"] *= bursts
    return found


@cache
def _points(size: int) -> np.ndarray:
    """(point, size) antithetic Sobol points, with exactly the standard normal's mean and covariance."""
    half = special.ndtri(stats.qmc.Sobol(size, seed=0).random(_POINTS // 2))
    points = np.concatenate([half, -half])
    return np.linalg.solve(np.linalg.cholesky(points.T @ points / _POINTS), points.T).T


def _distribution_function(interval: np.ndarray, mean: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """`InverseGaussian.cdf` in NumPy, which compiles nothing."""
    near, far = (np.sqrt(shape / interval) * (interval / mean + sign) for sign in (-1, 1))
    return special.ndtr(near) + np.exp(-(near**2) / 2) * special.erfcx(far / np.sqrt(2)) / 2


def _rate(mean: np.ndarray, shape: np.ndarray) -> dict[str, np.ndarray]:
    """The mean and SD of 60 / interval. Given μ and λ, 1 / interval has the mean 1/μ + 1/λ."""
    rate, variance = 1 / mean + 1 / shape, 1 / (mean * shape) + 2 / shape**2
    return {"rate": 60 * rate.mean(axis=1), "rate_sd": 60 * np.sqrt(variance.mean(axis=1) + rate.var(axis=1))}


def _powers(
    model: Barbieri2005, coefficients: np.ndarray, variance: np.ndarray, spacing: np.ndarray
) -> dict[str, np.ndarray]:
    """The median, SD and 95% band of each power and of their ratio, taken as log-normal."""
    blocks = [
        model.band_powers(*(each[start : start + _BLOCK] for each in (coefficients, variance, spacing)))
        for start in range(0, len(variance), _BLOCK)
    ]
    powers = {band: np.concatenate([block[band] for block in blocks]) for band in BANDS}
    # A slow enough rhythm has no HF band: it lies above half a cycle a beat.
    logs = {band: np.log(np.where(power > 0, power, np.nan)) for band, power in powers.items()}
    found: dict[str, np.ndarray] = {}
    for name, values in (logs | {"lf_hf": logs["lf"] - logs["hf"]}).items():
        median, spread = np.exp(values.mean(axis=1)), values.std(axis=1)
        found |= {
            name: median,
            f"{name}_sd": median * np.sqrt(np.expm1(spread**2) * np.exp(spread**2)),
            f"{name}_low": median * np.exp(-_Z95 * spread),
            f"{name}_high": median * np.exp(_Z95 * spread),
        }
    return found
