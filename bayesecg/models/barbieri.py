"""Barbieri et al. (2005): heartbeats as an inverse-Gaussian point process with a drifting autoregression."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from bayesecg.models.inverse_gaussian import InverseGaussian
from bayesecg.models.noise import log_normal
from bayesecg.statespace.model import Model, Values

BANDS = {"lf": (0.04, 0.15), "hf": (0.15, 0.4)}  # Hz
BASELINE_BEATS = 32  # the time constant of the moving average
_FREQUENCIES = 128  # from zero to half a cycle a beat

# The medians of the priors, as `python -m training.point_process_priors` prints them.
COEFFICIENT_MEANS = (0.537, -0.1, 0.149, 0.019, -0.039, 0.074, -0.011, 0.014)
COEFFICIENT_SPREADS = (1.0, 0.596, 0.507, 0.456, 0.385, 0.41, 0.45, 0.48)
MEDIANS = {
    "coefficient_scale": 0.405,
    "coefficient_beats": 4230.0,
    "typical_shape": 1870.0,
    "slow_scale": 1.02,
    "slow_beats": 2240.0,
    "fast_scale": 0.763,
    "fast_beats": 3.82,
}
PRIOR_SPREAD = 1.0  # the SD of each one's logarithm


@dataclass(frozen=True)
class Barbieri2005(Model):
    """The history-dependent inverse-Gaussian model of the RR interval, in which a step is a beat::

        interval[n] ~ InverseGaussian(μ[n], λ[n])
        μ[n] = baseline[n] + Σⱼ coefficients[n, j] (interval[n-j] - baseline[n])
        λ[n] = typical_shape · exp(slow[n] + fast[n])

    The paper refits μ and λ in a moving window. Here `coefficients`, `slow` and `fast` are states, and each
    element is a stationary AR(1) process, with an SD `*_scale` and a time constant `*_beats`. The paper's
    intercept is set by `baseline`, an exponential moving average of the earlier intervals. The engine `adf`
    runs the model::

        model = Barbieri2005()
        result = bayesecg.smooth(model, model.data(intervals), model.medians())

    The lags are inputs, so `simulate` draws each interval given the lags that it is passed.

    Args:
        order: The number of lags.
    """

    order: int = len(COEFFICIENT_MEANS)

    dims = dict.fromkeys(("coefficients", "lags", "coefficient_means", "coefficient_spreads"), ("lag",))

    def __post_init__(self) -> None:
        if not isinstance(self.order, Integral) or self.order < 1:
            raise ValueError(f"the order of Barbieri2005 must be a whole number from 1, not {self.order!r}")

    @property
    def coords(self) -> Mapping[str, Sequence[Any]]:  # type: ignore[override]
        return {"lag": list(range(1, self.order + 1))}

    def data(self, intervals: Any, completed: Any = None) -> dict[str, np.ndarray]:
        """The observed site `interval`, and the inputs `lags` and `baseline`.

        Args:
            intervals: (beat,) in seconds, with NaN for each that is not a normal (NN) interval.
            completed: (beat,) the same, with draws in place of NaN, to serve as lags. An interval with a
                lag that is still missing is treated as missing too.

        Raises:
            ValueError: If the intervals are not one series of positive numbers.
        """
        intervals = _checked(intervals)
        history = intervals if completed is None else _checked(completed)
        if len(history) != len(intervals):
            raise ValueError(f"there are {len(intervals)} intervals, but {len(history)} completed ones")
        start = history[np.isfinite(history)][:BASELINE_BEATS].mean()
        earlier = pd.Series(np.r_[start, history[:-1]])
        baseline = earlier.ewm(alpha=1 / BASELINE_BEATS, adjust=False, ignore_na=True).mean().to_numpy()
        padded = np.r_[np.full(self.order, np.nan), history[:-1]]
        lags = np.lib.stride_tricks.sliding_window_view(padded, self.order)[:, ::-1]
        return {
            "interval": np.where(np.isnan(lags).any(axis=1), np.nan, intervals),
            "lags": np.where(np.isnan(lags), baseline[:, None], lags),
            "baseline": baseline,
        }

    def medians(self) -> dict[str, Any]:
        """The parameters at the medians of their priors, which were learned from sinus rhythm in adults."""
        more = (0, max(self.order - len(COEFFICIENT_MEANS), 0))
        return MEDIANS | {
            "coefficient_means": np.pad(COEFFICIENT_MEANS, more)[: self.order],
            "coefficient_spreads": np.pad(COEFFICIENT_SPREADS, more, "edge")[: self.order],
        }

    def priors(self) -> Values:
        """Log-normal about `medians`. The coefficients' means and relative spreads are constants."""
        return self.medians() | {
            name: log_normal(name, value, PRIOR_SPREAD) for name, value in MEDIANS.items()
        }

    def initial(self, params: Values) -> Values:
        stationary = self._stationary(params)
        return {name: numpyro.sample(f"first_{name}", normal) for name, normal in stationary.items()}

    def transition(self, params: Values, state: Values, inputs: Values) -> Values:
        moved = {}
        for name, normal in self._stationary(params).items():
            rate = 1 / params[f"{name.removesuffix('s')}_beats"]
            mean = normal.loc + jnp.exp(-rate) * (state[name] - normal.loc)
            step = dist.Normal(mean, normal.scale * jnp.sqrt(-jnp.expm1(-2 * rate)))
            moved[name] = numpyro.sample(f"next_{name}", step)
        return moved

    def _stationary(self, params: Values) -> dict[str, dist.Normal]:
        spreads = params["coefficient_scale"] * params["coefficient_spreads"]
        return {
            "coefficients": dist.Normal(params["coefficient_means"], spreads),
            "slow": dist.Normal(0.0, params["slow_scale"]),
            "fast": dist.Normal(0.0, params["fast_scale"]),
        }

    def observe(self, params: Values, state: Values, inputs: Values) -> None:
        mean = numpyro.deterministic("mean_interval", self.mean_interval(state, inputs))
        log_shape = numpyro.deterministic(
            "log_shape", jnp.log(params["typical_shape"]) + state["slow"] + state["fast"]
        )
        numpyro.sample("interval", InverseGaussian(mean, jnp.exp(log_shape)))

    def mean_interval(self, state: Values, inputs: Values) -> Any:
        """μ, in seconds. The states and the inputs may have leading axes that broadcast."""
        baseline = inputs["baseline"]
        return baseline + (state["coefficients"] * (inputs["lags"] - baseline[..., None])).sum(-1)

    def band_powers(self, coefficients: Any, variance: Any, spacing: Any) -> dict[str, np.ndarray]:
        """The instantaneous `lf` and `hf` power, in s²: integrals of the autoregression's spectrum.

        With z = exp(-iω), ω in radians a beat, and B(z) the moving average's transfer function::

            S(ω) = variance / (π |1 - B(z) - Σⱼ coefficients[j] (zʲ - B(z))|²)

        Args:
            coefficients: (..., lag) values of that state, such as those of `sample_paths`.
            variance: (...) the interval's variance, μ³ / λ.
            spacing: (...) the mean interval in seconds, which turns beats into time.
        """
        steps = np.arange(_FREQUENCIES, dtype=np.float32)
        z = np.exp(-1j * math.pi * (steps + 0.5) / _FREQUENCIES)
        average = z / (BASELINE_BEATS - (BASELINE_BEATS - 1) * z)
        terms = z ** np.arange(1, self.order + 1)[:, None] - average
        coefficients, squares = np.asarray(coefficients, np.float32), np.float32(0)
        for part in (np.real, np.imag):
            gain = coefficients @ part(terms).astype(np.float32) - part(1 - average).astype(np.float32)
            squares = squares + gain**2
        spectrum, steps_a_hertz = 1 / squares, 2 * _FREQUENCIES * np.asarray(spacing, np.float32)[..., None]
        powers = {}
        for band, limits in BANDS.items():
            low, high = (np.clip(limit * steps_a_hertz - steps, 0, 1) for limit in limits)
            powers[band] = variance * np.einsum("...f,...f->...", spectrum, high - low) / _FREQUENCIES
        return powers


def _checked(intervals: Any) -> np.ndarray:
    values = np.asarray(intervals, float)
    if values.ndim != 1 or np.isnan(values).all():
        raise ValueError(f"the intervals must be one series that is not all NaN; its shape is {values.shape}")
    if ((values <= 0) | np.isinf(values)).any():
        raise ValueError("an interval must be a positive number of seconds, or NaN if it is missing")
    return values
