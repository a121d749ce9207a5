"""What the engines need to know of a site's distribution."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array


class Gaussian(NamedTuple):
    """`loc + scale * ε`, or `loc + scale @ ε` when `scale` has one more axis than `loc`."""

    loc: Array
    scale: Array

    @property
    def correlated(self) -> bool:
        return self.scale.ndim > self.loc.ndim

    def value(self, noise: Array) -> Array:
        return self.loc + (
            (self.scale * noise[..., None, :]).sum(-1) if self.correlated else self.scale * noise
        )

    def covariance(self) -> Array:
        """The covariance of the flattened value."""
        if not self.correlated:
            return jnp.diag(self.scale.ravel() ** 2)
        roots = self.scale.reshape(-1, *self.scale.shape[-2:])
        return jax.scipy.linalg.block_diag(*(roots[:, :, None] * roots[:, None]).sum(-1))


def base(fn: dist.Distribution) -> dist.Distribution:
    """The distribution under any `.expand()` and `.to_event()`."""
    while isinstance(fn, dist.Independent | dist.ExpandedDistribution):
        fn = fn.base_dist
    return fn


def gaussian(fn: dist.Distribution) -> Gaussian | None:
    """The location and scale of a Gaussian, or None. A negative scale becomes NaN, to be noticed."""
    inner, shape = base(fn), fn.shape()
    if isinstance(inner, dist.Normal):
        scale = jnp.where(inner.scale < 0, jnp.nan, inner.scale)
        return Gaussian(_filled(inner.loc, shape), _filled(scale, shape))
    if isinstance(inner, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        return Gaussian(_filled(inner.loc, shape), _filled(inner.scale_tril, shape + shape[-1:]))
    if isinstance(inner, dist.Delta):
        return Gaussian(_filled(inner.v, shape), jnp.zeros(shape))
    return None


def support_values(fn: dist.Distribution) -> tuple[int, ...]:
    """The values each element of a discrete site can take; empty if they cannot be listed."""
    inner = base(fn)
    if isinstance(inner, dist.BernoulliProbs | dist.BernoulliLogits):
        return (0, 1)
    if not inner.has_enumerate_support or inner.event_shape:
        return ()
    try:
        with jax.ensure_compile_time_eval():
            return tuple(int(value.ravel()[0]) for value in inner.enumerate_support(expand=False))
    except (NotImplementedError, TypeError):  # bounds that depend on a parameter
        return ()


def placeholder(fn: dist.Distribution) -> Array:
    """A value of the site's shape and type, for tracing."""
    return jnp.zeros(fn.shape(), int if fn.is_discrete and gaussian(fn) is None else float)


def _filled(value: Any, shape: tuple[int, ...]) -> Array:
    return jnp.broadcast_to(jnp.asarray(value, float), shape)
