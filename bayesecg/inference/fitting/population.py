"""Several records, whose pooled parameters come from one population; and that population as a prior.

On the real line (for a scale, its logarithm), a pooled parameter of record r is

    u[r] ~ N(centre, spread²),    centre ~ N(m, s²),    spread ~ HalfNormal(s)

where m and s are the mean and the width of its declared prior. Other parameters keep their own priors.

Samplers do not move u itself, which has a funnel when the data are weak, nor (u - centre) / spread, which
has one when they are strong. They move u's distance from where the population and a Gaussian sketch of the
record's likelihood would put it. That is a change of variables, so the sketch need not be right.
"""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import xarray as xr
from jax import Array, lax
from jax.scipy.stats import norm
from scipy.linalg import block_diag

from bayesecg.inference.fitting.posterior import Gaussian, Numbers, OneRecord, Posterior
from bayesecg.inference.fitting.priors import Arrays

CENTRE, SPREAD = "_population", "_spread"


class Cohort(NamedTuple):
    records: Numbers  # stacked
    prior_mean: Any
    prior_sd: Any
    precision: Any  # (record, pooled element): the sketch of each likelihood
    pull: Any  # its mean times its precision


@dataclasses.dataclass(frozen=True)
class Population:
    """A point is the centres, the log spreads, and then each record's own point."""

    record: OneRecord
    pooled: tuple[str, ...]

    @property
    def columns(self) -> np.ndarray:
        vector = self.record.priors.vector
        return np.concatenate([np.arange(vector.size)[vector.slices[name]] for name in self.pooled])

    def _parts(self, point: Any) -> tuple[Any, Any, Any]:
        count = len(self.columns)
        return (
            point[:count],
            point[count : 2 * count],
            point[2 * count :].reshape(-1, self.record.priors.vector.size),
        )

    def _records(self, point: Array, cohort: Cohort) -> tuple[Array, Array]:
        """Each record's point, and the log density of all that is not in a record's own."""
        centre, log_spread, points = self._parts(point)
        spread = jnp.exp(log_spread)
        variance = 1 / (spread**-2 + cohort.precision)
        pooled = variance * (centre / spread**2 + cohort.pull) + jnp.sqrt(variance) * points[:, self.columns]
        above = norm.logpdf(centre, cohort.prior_mean, cohort.prior_sd) + norm.logpdf(
            spread, 0, cohort.prior_sd
        )
        density = jnp.sum(above + log_spread) + jnp.sum(
            norm.logpdf(pooled, centre, spread) + jnp.log(variance) / 2
        )
        return points.at[:, self.columns].set(pooled), density

    def log_density(self, point: Array, cohort: Cohort, seed: Any = 0) -> Array:
        points, density = self._records(point, cohort)
        each = points, cohort.records, seed + jnp.arange(len(points))
        own = partial(self.record.log_density, without=self.pooled)
        return density + lax.map(lambda arguments: own(*arguments), each).sum()

    def values(self, point: Array, cohort: Cohort) -> Arrays:
        (centre, log_spread, _), (points, _) = self._parts(point), self._records(point, cohort)
        first = jax.tree.map(lambda leaf: leaf[0], cohort.records)
        _, typical, _ = self.record.priors.place(points[0].at[self.columns].set(centre), first.settings)
        spreads = self.record.priors.vector.split(points[0].at[self.columns].set(jnp.exp(log_spread)))
        return (
            jax.vmap(self.record.values)(points, cohort.records)
            | {name + CENTRE: typical[name] for name in self.pooled}
            | {name + SPREAD: spreads[name] for name in self.pooled}
        )

    def from_prior(self, cohort: Cohort, scouts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Points from the joint prior. `scouts` are from each record's own: (record, draw, size)."""
        points = scouts.swapaxes(0, 1).copy()
        shape = (len(points), 1, len(self.columns))
        centre = rng.normal(cohort.prior_mean, cohort.prior_sd, shape)
        spread = np.abs(rng.normal(0, cohort.prior_sd, shape))
        pooled = rng.normal(centre, spread, points[..., self.columns].shape)
        variance = 1 / (spread**-2 + cohort.precision)
        points[..., self.columns] = (pooled - variance * (centre / spread**2 + cohort.pull)) / np.sqrt(
            variance
        )
        return np.hstack([centre[:, 0], np.log(spread[:, 0]), points.reshape(len(points), -1)])


def joined(
    alone: Sequence[Posterior], priors: Sequence[Gaussian], fits: Sequence[Gaussian], pooled: tuple[str, ...]
) -> tuple[Posterior, Gaussian]:
    """The joint posterior, and where to look for it, from each record's prior and its own fit."""
    form = Population(alone[0].form, pooled)  # type: ignore[arg-type]
    columns = form.columns
    before, after = (
        np.array([(each.mean, each.sd) for each in both])[..., columns] for both in (priors, fits)
    )
    precision = np.maximum(after[:, 1] ** -2 - before[:, 1] ** -2, 0)
    pull = precision * after[:, 0] + (after[:, 0] - before[:, 0]) / before[:, 1] ** 2 * (precision > 0)
    mean, sd = before[:, 0].mean(axis=0), np.sqrt(before[:, 0].var(axis=0) + (before[:, 1] ** 2).mean(axis=0))
    records = jax.tree.map(lambda *leaves: np.stack(leaves), *(each.numbers for each in alone))

    spread = np.hypot(after[:, 0].std(axis=0), after[:, 1].mean(axis=0))
    starts, roots = [after[:, 0].mean(axis=0), np.log(spread)], [np.diag(spread), np.eye(len(columns))]
    for fit in fits:
        starts.append(fit.mean.copy())
        roots.append(fit.root.copy())
        starts[-1][columns] = 0
        roots[-1][columns] /= fit.sd[columns, None]
    cohort = jax.device_put(Cohort(records, mean, sd, precision, pull))
    return dataclasses.replace(alone[0], form=form, numbers=cohort), Gaussian(
        np.concatenate(starts), block_diag(*roots)
    )


def population_priors(fit: xr.DataTree, sites: dict[str, dist.Distribution]) -> dict[str, dist.Distribution]:
    """For each parameter that `fit` pooled, what it predicts of a new record.

    That is a mixture of Gaussians over the posterior. Here it is the Student's t on the real line with
    the same mean, variance and kurtosis.
    """
    pooled = str(fit.attrs.get("pooled", "")).split()
    if not pooled:
        raise ValueError(
            "only a fit of several records can serve as priors; for a fit of one, use params= or init="
        )
    priors = {}
    for name in pooled:
        if name not in sites:
            raise ValueError(f"the population has a prior for {name!r}, which this model does not sample")
        transform = dist.biject_to(sites[name].support)
        centre, spread = (
            np.concatenate(fit["posterior"][name + part].transpose("chain", "draw", ...).values)
            for part in (CENTRE, SPREAD)
        )
        centre = np.asarray(transform.inv(centre))
        offset = centre - centre.mean(axis=0)
        variance = np.mean(offset**2 + spread**2, axis=0)
        excess = np.mean(offset**4 + 6 * offset**2 * spread**2 + 3 * spread**4, axis=0) / variance**2 - 3
        freedom = 4 + 6 / np.maximum(excess, 0.05)
        line = dist.StudentT(freedom, centre.mean(axis=0), np.sqrt(variance * (freedom - 2) / freedom))
        priors[name] = dist.TransformedDistribution(line, transform)
    return priors
