"""What the particle engines share: weights, resampling, mixtures, and smoothing along ancestries.

A particle's ancestors, weighted as it is, are a sample from the smoothed posterior. Going back, the
lines merge until too few are left to give a band. The whole-record smoother therefore keeps a second
set of lines, begun later in its walk, and changes to it when the first is down to about √N distinct
ancestors. So its lag is as long as the particles can support, and `smoothing_ess` says how many do.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayesecg.inference.compiling.loops import each, loop
from bayesecg.inference.compiling.packing import Packed
from bayesecg.inference.engines.engine import Clock
from bayesecg.inference.engines.steps import choose, report
from bayesecg.statespace.angles import wrap
from bayesecg.statespace.model import Values
from bayesecg.statespace.program import Arrays, Program


class Cloud(NamedTuple):
    """Every leaf of `members` has one entry for each particle. The log weights are normalised."""

    members: Any
    log_weights: Array


class Generation(NamedTuple):
    cloud: Cloud
    parents: Array
    links: Any  # for each particle, whatever carries hindsight from it to its parent


class Lines(NamedTuple):
    """Weighted ancestries: which particle of this step each passes through, and what it knows."""

    through: Array
    weights: Array
    hindsight: Any


def take(tree: Any, index: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def effective_size(weights: Array) -> Array:
    return 1 / (weights**2).sum()


def systematic(weights: Array, offset: Array) -> Array:
    """Parents for a new generation: evenly spaced points, shifted by `offset`, on the cumulative weights."""
    count = len(weights)
    cumulative = jnp.cumsum(weights)
    points = (jnp.arange(count) + offset) / count * cumulative[-1]
    return jnp.minimum(jnp.searchsorted(cumulative, points, side="right"), count - 1).astype(int)


def keys(clock: Clock, count: int) -> Array:
    return jax.random.split(jax.random.fold_in(jax.random.key(clock.seed), clock.step), count)


def mixture(weights: Array, means: Array, variances: Any, circular: Any = False) -> tuple[Array, Array]:
    """The mean and variance of a weighted mixture along the first axis; `circular` marks angles."""
    weights = weights.reshape(-1, *(1,) * (means.ndim - 1))
    means = jnp.where(weights > 0, means.astype(float), 0)
    centre = (weights * means).sum(0)
    offsets = means - centre
    if np.any(circular):
        direction = jnp.arctan2((weights * jnp.sin(means)).sum(0), (weights * jnp.cos(means)).sum(0))
        centre = jnp.where(circular, direction, centre)
        offsets = jnp.where(circular, wrap(means - centre), offsets)
    return centre, (weights * jnp.where(weights > 0, offsets**2 + variances, 0)).sum(0)


class Particles:
    """The half of an engine that does not depend on what a particle holds."""

    heavy = False

    def __init__(self, program: Program, count: int, resample_below: float) -> None:
        self.program, self.count, self.resample_below = program, count, resample_below
        self.record_size = count * (2 + sum(like.size for like in program.states.values()))
        self.categories = program.structure.categories()

    def over(self, function: Callable[..., Any], *batches: Any, count: int | None = None) -> Any:
        """Map over particles, or `count` other things: side by side if they are small, else one by one."""
        if self.heavy:
            return each(function, count or self.count, *batches)
        return jax.vmap(function, axis_size=count or self.count)(*batches)

    def member_end(self, member: Any) -> Any:
        """One particle's hindsight at the last step."""
        return ()

    def member_back(self, link: Any, hindsight: Any) -> Any:
        return ()

    def member_describe(
        self, params: Values, member: Any, row: Values, hindsight: Any
    ) -> tuple[Arrays, Arrays]:
        """The means and variances that one particle gives."""
        raise NotImplementedError

    def opening(self, params: Values, row: Values) -> tuple[()]:
        return ()

    def even(self) -> Array:
        return jnp.full(self.count, -np.log(self.count))

    def resampled(self, log_weights: Array, key: Array) -> tuple[Array, Array]:
        """Parents and their log weights: resampled only if the effective size is below the threshold."""
        weights = jnp.exp(log_weights)
        needed = effective_size(weights) < self.resample_below * self.count
        return lax.cond(
            needed,
            lambda: (systematic(weights, jax.random.uniform(key)), self.even()),
            lambda: (jnp.arange(self.count), log_weights),
        )

    def _lines(self, record: Generation) -> Lines:
        cloud = record.cloud
        hindsight = jax.vmap(self.member_end, axis_size=self.count)(cloud.members)
        return Lines(jnp.arange(self.count), jnp.exp(cloud.log_weights), hindsight)

    def _earlier(self, record: Generation, lines: Lines) -> Lines:
        hindsight = self.over(self.member_back, take(record.links, lines.through), lines.hindsight)
        return Lines(record.parents[lines.through], lines.weights, hindsight)

    def _distinct(self, lines: Lines) -> Array:
        """The effective number of ancestors. Parents are in order, so merged lines are neighbours."""
        cumulative = jnp.cumsum(lines.weights)
        last = jnp.append(lines.through[1:] != lines.through[:-1], True)
        return effective_size(jnp.diff(lax.cummax(jnp.where(last, cumulative, 0)), prepend=0))

    def end(self, record: Generation) -> tuple[Lines, Lines]:
        return self._lines(record), self._lines(record)

    def back(
        self, params: Values, record: Generation, row: Values, both: tuple[Lines, Lines]
    ) -> tuple[Lines, Lines]:
        (old, young), least = both, np.sqrt(self.count)
        distinct = self._distinct(old)
        spent = distinct < least
        old = choose(spent, young, old)
        young = choose(spent | (distinct > 2 * least), self._lines(record), young)
        return self._earlier(record, old), self._earlier(record, young)

    def describe(self, params: Values, record: Generation, row: Values, both: tuple[Lines, ...]) -> Arrays:
        lines = both[0]
        members = take(record.cloud.members, lines.through)
        means, variances = self.over(
            lambda one, known: self.member_describe(params, one, row, known), members, lines.hindsight
        )
        mixed = {
            key: mixture(lines.weights, means[key], variances[key], key in self.program.angles)
            for key in means
        }
        named = report(
            self.program, {key: m[0] for key, m in mixed.items()}, {key: m[1] for key, m in mixed.items()}
        )
        for key, values in self.categories.items():
            # Labels in place of values stand for 0, 1, 2 and so on.
            codes = np.arange(len(values)) if isinstance(values[0], str) else np.asarray(values)
            named[f"{self.program.labels[key]}_probability"] = jnp.tensordot(
                lines.weights, (means[key][..., None] == codes).astype(float), 1
            )
        return named | {"smoothing_ess": self._distinct(lines)}

    def lagged(self, params: Values, records: Packed, rows: Packed, count: Array, lag: Array) -> Packed:
        def one(_: None, index: Array) -> tuple[None, Arrays]:
            def earlier(lines: Lines, turn: Array) -> tuple[Lines, None]:
                return self._earlier(records.at(index + lag - turn)[0], lines), None

            lines = loop(earlier, self._lines(records.at(index + lag)[0]), lag, 0)[0]
            record, notes = records.at(index)
            return None, self.describe(params, record, rows.at(index), (lines,)) | notes

        return loop(one, None, count - lag, len(records.matrix))[1]
