"""Noise components to add to an ECG model: baseline wander, coloured noise and white noise.

Each adds its contribution to the observed site `y`. Its parameters are prefixed with its name, so this sum
has `wander_scale`, `muscle_scale` and `white_noise_scale`::

    Heart(fs) + Wander(fs) + ColouredNoise(fs).named("muscle") + WhiteNoise()

With `level="name"`, the input of that name multiplies the component's driving noise at each step.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpyro
import numpyro.distributions as dist

from bayesecg.models.oscillator import Oscillator
from bayesecg.models.sampling_rate import Sampled
from bayesecg.statespace.model import Model, Values


def log_normal(name: str, centre: float, spread: float) -> Any:
    """Sample a positive parameter with median `centre`, whose logarithm is normal with SD `spread`."""
    return numpyro.sample(name, dist.LogNormal(math.log(centre), spread))


def logit_normal(name: str, centre: float, spread: float, low: float, high: float) -> Any:
    """Sample a parameter in (`low`, `high`) with median `centre`, whose logit is normal with SD `spread`."""
    odds = dist.Normal(math.log((centre - low) / (high - centre)), spread)
    stretch = dist.transforms.AffineTransform(low, high - low, dist.constraints.unit_interval)
    return numpyro.sample(
        name, dist.TransformedDistribution(odds, [dist.transforms.SigmoidTransform(), stretch])
    )


def standard_normal(name: str) -> Any:
    return numpyro.sample(name, dist.Normal(0.0, 1.0))


@dataclass(frozen=True)
class ColouredNoise(Sampled):
    """Gaussian noise with one broad spectral peak or corner, such as muscle noise or electrode motion.

    It is the output of a damped oscillator driven by white noise, and is added to the site `y`. Its
    parameters, each prefixed with the component's name, are `scale` (the SD), `frequency` (Hz), `damping`,
    and `tilt`, which runs from 0 (low-pass) to 1 (band-pass).

    Args:
        fs: The sampling rate in Hz.
        level: The name of an input that multiplies the driving noise at each step. None is stationary noise.
    """

    fs: float
    level: str | None = None

    def priors(self) -> Values:
        return {
            f"{self}_scale": log_normal(f"{self}_scale", 0.1, 2.0),
            f"{self}_frequency": log_normal(f"{self}_frequency", 20.0, 0.8),
            f"{self}_damping": log_normal(f"{self}_damping", 0.7, 0.8),
            f"{self}_tilt": numpyro.sample(f"{self}_tilt", dist.Beta(1.5, 1.5)),
        }

    def oscillator(self, params: Values) -> Oscillator:
        return Oscillator(
            params[f"{self}_frequency"] / self._rate(params),
            params[f"{self}_damping"],
            params[f"{self}_tilt"],
        )

    def initial(self, params: Values, inputs: Values) -> Values:  # type: ignore[override]
        level = inputs[self.level] if self.level else 1.0
        return self.oscillator(params).start(
            level * standard_normal("first"), level * standard_normal("second")
        )

    def transition(self, params: Values, state: Values, inputs: Values) -> Values:
        level = inputs[self.level] if self.level else 1.0
        return self.oscillator(params).step(state, level * standard_normal("kick"))

    def observe(self, params: Values, state: Values, inputs: Values) -> None:
        numpyro.sample("y", dist.Delta(params[f"{self}_scale"] * self.oscillator(params).output(state)))


@dataclass(frozen=True)
class Wander(ColouredNoise):
    """Baseline wander: `ColouredNoise` with a low-pass spectrum.

    Its parameters, each prefixed with the component's name, are `scale` (the SD), `frequency` (Hz) and
    `damping`.

    Args:
        fs: The sampling rate in Hz.
        level: The name of an input that multiplies the driving noise at each step. None is stationary noise.
    """

    def priors(self) -> Values:
        return {
            f"{self}_scale": log_normal(f"{self}_scale", 0.3, 2.0),
            f"{self}_frequency": log_normal(f"{self}_frequency", 0.3, 0.8),
            f"{self}_damping": log_normal(f"{self}_damping", 1.0, 0.8),
        }

    def oscillator(self, params: Values) -> Oscillator:
        return Oscillator(params[f"{self}_frequency"] / self._rate(params), params[f"{self}_damping"], 0.0)


@dataclass(frozen=True)
class WhiteNoise(Model):
    """Independent Gaussian noise on each sample of the site `y`.

    Its one parameter is the SD, named `white_noise_scale` unless the component is renamed.

    Args:
        level: The name of an input that multiplies the SD at each step. None is stationary noise.
    """

    level: str | None = None

    def priors(self) -> Values:
        return {f"{self}_scale": log_normal(f"{self}_scale", 0.1, 2.0)}

    def initial(self, params: Values) -> Values:
        return {}

    def transition(self, params: Values, state: Values, inputs: Values) -> Values:
        return {}

    def observe(self, params: Values, state: Values, inputs: Values) -> None:
        numpyro.sample(
            "y", dist.Normal(0.0, params[f"{self}_scale"] * (inputs[self.level] if self.level else 1.0))
        )
