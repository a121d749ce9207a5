"""The bootstrap particle filter: run the declaration as written, and weigh each run by the data."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax

from bayesecg.inference.engines.algebra import update
from bayesecg.inference.engines.engine import Clock, Step
from bayesecg.inference.engines.kalman import innovations
from bayesecg.inference.engines.particles import (
    Cloud,
    Generation,
    Particles,
    effective_size,
    keys,
    mixture,
    take,
)
from bayesecg.inference.engines.steps import Forecast, choose
from bayesecg.inference.simulation import sampler
from bayesecg.statespace.angles import wrap
from bayesecg.statespace.distributions import base, gaussian
from bayesecg.statespace.model import Values
from bayesecg.statespace.program import Arrays
from bayesecg.statespace.vector import Vector


class Bootstrap(Particles):
    """The engine behind pf. A particle is a dict of states."""

    def blank(self) -> Cloud:
        states = self.program.states
        return Cloud(
            {n: jnp.zeros((self.count, *like.shape), like.dtype) for n, like in states.items()}, self.even()
        )

    def step(self, params: Values, cloud: Cloud, row: Values, clock: Clock, opening: tuple[()]) -> Step:
        program, observed = self.program, self.program.structure.observed
        resampling, shared, own = keys(clock, 3)
        parents, before = self.resampled(
            jnp.where(clock.step == 0, self.even(), cloud.log_weights), resampling
        )

        def moved(method: str) -> Arrays:
            def draw(state: Arrays, key: Array, noise: Array) -> Arrays:
                other = sampler(key)

                def resolve(name: str, fn: dist.Distribution) -> Array:
                    normal = gaussian(fn)
                    return other(name, fn) if normal is None else normal.value(noises.split(noise)[name])

                return program.draw(method, resolve, params, state, row)

            # Gaussian noise is drawn for all particles at once, which takes a third of the random bits.
            noises = Vector(
                {n: site.like for n, site in program.sites[method].items() if site.kind == "gaussian"}, set()
            )
            noise = jax.random.normal(shared, (self.count, noises.size))
            return jax.vmap(draw)(take(cloud.members, parents), jax.random.split(own, self.count), noise)

        first = lax.cond(clock.step == 0, lambda: moved("initial"), lambda: cloud.members)
        states = program.wrapped(choose(clock.step == 0, first, moved("transition")))
        fits, means, variances = jax.vmap(lambda state: self._weigh(params, state, row))(states)
        total = jax.nn.logsumexp(before + fits)
        cloud = Cloud(states, before + fits - total)
        expected, variance = mixture(jnp.exp(before), means, variances, observed.circular)
        data = observed.join(row)
        notes = innovations(observed, observed.wrap(data - expected), variance, ~jnp.isnan(data))
        notes |= {"log_likelihood": total, "ess": effective_size(jnp.exp(cloud.log_weights))}
        return Step(cloud, Generation(cloud, parents, ()), notes)

    def _weigh(self, params: Values, state: Arrays, row: Values) -> tuple[Array, Array, Array]:
        """The log probability of the data under one particle, and their mean and variance."""
        observed, sites = self.program.structure.observed, self.program.look(params, state, row).sites
        fit = sum(_log_probability(fn, row[name], name in self.program.angles) for name, fn in sites.items())
        means, variances = (
            observed.join({n: _moment(fn, m) for n, fn in sites.items()}) for m in ("mean", "variance")
        )
        return jnp.where(jnp.isnan(fit), -jnp.inf, fit), means, variances

    def member_describe(
        self, params: Values, member: Arrays, row: Values, hindsight: tuple[()]
    ) -> tuple[Arrays, Arrays]:
        values = member | self.program.look(params, member, row).derived
        return values, {name: jnp.zeros(value.shape) for name, value in values.items()}


def _moment(fn: dist.Distribution, which: str) -> Array:
    """NaN for a distribution that does not know it."""
    inner = base(fn)
    if isinstance(inner, dist.TransformedDistribution) and type(inner) is dist.TransformedDistribution:
        (shift, *others) = inner.transforms
        if isinstance(shift, dist.transforms.AffineTransform) and not others:
            moment = _moment(inner.base_dist, which)
            return jnp.broadcast_to(shift(moment) if which == "mean" else moment * shift.scale**2, fn.shape())
    try:
        return jnp.broadcast_to(getattr(inner, which), fn.shape())
    except NotImplementedError:
        return jnp.full(fn.shape(), jnp.nan)


def _log_probability(fn: dist.Distribution, datum: Array, circular: bool) -> Array:
    """Missing elements are integrated out; a non-Gaussian event that lacks one is left out whole."""
    present, inner, normal = ~jnp.isnan(datum), base(fn), gaussian(fn)
    if circular and hasattr(inner, "loc") and not isinstance(inner, dist.VonMises):
        datum = inner.loc + wrap(datum - inner.loc)
    if normal is not None and normal.correlated:
        residual, nothing = jnp.where(present, datum - normal.loc, 0).ravel(), jnp.zeros((datum.size, 0))
        forecast = Forecast(residual, present.ravel(), nothing, normal.covariance(), jnp.zeros(datum.size))
        return update(jnp.zeros((0, 0)), forecast.evidence())[2]
    datum = jnp.where(present, datum, 0)
    datum = datum.astype(int) if inner.is_discrete else datum
    terms = jnp.where(inner.support(datum), inner.log_prob(datum), -jnp.inf)
    return jnp.where(present.all(tuple(range(-len(inner.event_shape), 0))), terms, 0).sum()
