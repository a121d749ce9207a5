"""The inverse Gaussian (Wald) distribution: the first-passage time of a Brownian motion with drift."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import ndtr
from numpyro.distributions import constraints
from numpyro.distributions.util import promote_shapes, validate_sample

_FRACTION_FROM, _FRACTION_TERMS = 6.0, 20  # the continued fraction is then exact to double precision


class InverseGaussian(dist.Distribution):
    """The inverse Gaussian distribution, with mean μ, shape λ and variance μ³ / λ::

        p(x) = √(λ / 2π x³) exp(-λ (x - μ)² / (2 μ² x)),        x > 0

    It is SciPy's `invgauss(loc / concentration, scale=concentration)`.

    Args:
        loc: The mean, μ.
        concentration: The shape, λ, in the same units.
        validate_args: As for any NumPyro distribution.
    """

    arg_constraints = {"loc": constraints.positive, "concentration": constraints.positive}
    support = constraints.positive

    def __init__(self, loc: Any, concentration: Any, *, validate_args: bool | None = None) -> None:
        self.loc, self.concentration = promote_shapes(loc, concentration)
        shape = jnp.broadcast_shapes(jnp.shape(loc), jnp.shape(concentration))
        super().__init__(shape, validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw by the method of Michael, Schucany and Haas (1976), in a form with no cancellation."""
        shape, (first, second) = self.shape(sample_shape), jax.random.split(key)
        half = jax.random.normal(first, shape) ** 2 * self.loc / (2 * self.concentration)
        ratio = 1 + half + jnp.sqrt(half) * jnp.sqrt(half + 2)  # the two roots are μ / ratio and μ ratio
        return self.loc * jnp.where(jax.random.uniform(second, shape) * (1 + ratio) < 1, ratio, 1 / ratio)

    @validate_sample
    def log_prob(self, value: Any) -> Array:
        misfit = self.concentration * (value / self.loc - 1) ** 2 / value
        return (jnp.log(self.concentration) - (3 * jnp.log(value) + math.log(2 * math.pi)) - misfit) / 2

    def cdf(self, value: Any) -> Array:
        """Φ(√(λ/x) (x/μ - 1)) + exp(2λ/μ) Φ(-√(λ/x) (x/μ + 1)), whose exponential is never formed alone."""
        is_outside = (value <= 0) | jnp.isposinf(value)
        inside = jnp.where(is_outside, 1, value)
        root = jnp.sqrt(self.concentration / inside)
        near, far = root * (inside / self.loc - 1), root * (inside / self.loc + 1)
        total = ndtr(near) + jnp.exp(-(near**2) / 2) * _scaled_tail(far)
        return jnp.where(is_outside, value > 0, jnp.minimum(total, 1))

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.loc, self.batch_shape)

    @property
    def variance(self) -> Array:
        return jnp.broadcast_to(self.loc**3 / self.concentration, self.batch_shape)


def _scaled_tail(x: Array) -> Array:
    """exp(x² / 2) Φ(-x) for x > 0, by Laplace's continued fraction where the two factors are extreme."""
    small, large = jnp.minimum(x, _FRACTION_FROM), jnp.maximum(x, _FRACTION_FROM)
    fraction = large
    for term in range(_FRACTION_TERMS, 0, -1):
        fraction = large + term / fraction
    return jnp.where(
        x < _FRACTION_FROM, jnp.exp(small**2 / 2) * ndtr(-small), 1 / fraction / math.sqrt(2 * math.pi)
    )
