"""What the particle engines share: weights, resampling, mixtures, and smoothing along ancestries.

A particle's ancestors, weighted as it is, are a sample from the smoothed posterior. Going back, the
lines merge, unless they can change parents as in `rejoining`, until too few are left to give a band. The
whole-record smoother therefore keeps a second set of lines, begun later in its walk, and changes to it
when the first is down to about √N distinct ancestors. So its lag is as long as the particles can support,
and `smoothing_ess` says how many do.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayesecg.inference.compiling.loops import each
from bayesecg.inference.compiling.packing import Packed
from bayesecg.inference.engines.engine import Clock
from bayesecg.inference.engines.lagging import walked_back
from bayesecg.inference.engines.mixtures import described
from bayesecg.inference.engines.steps import choose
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
    return picked(weights, (jnp.arange(len(weights)) + offset) / len(weights))


def picked(weights: Array, uniform: Array) -> Array:
    """An index drawn in proportion to the weights, for each uniform number."""
    cumulative = jnp.cumsum(weights)
    index = jnp.searchsorted(cumulative, uniform * cumulative[-1], side="right")
    return jnp.minimum(index, len(weights) - 1).astype(int)


def keys(clock: Clock, count: int) -> Array:
    return jax.random.split(jax.random.fold_in(jax.random.key(clock.seed), clock.step), count)


class Particles:
    """The half of an engine that does not depend on what a particle holds."""

    heavy = False
    extra_rows: Any = {}

    def __init__(self, program: Program, count: int, resample_below: float) -> None:
        self.program, self.count, self.resample_below = program, count, resample_below
        self.record_size = count * (2 + sum(like.size for like in program.states.values()))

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

    def _earlier(self, params: Values, record: Generation, row: Values, lines: Lines) -> Lines:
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
        return self._earlier(params, record, row, old), self._earlier(params, record, row, young)

    def describe(self, params: Values, record: Generation, row: Values, both: tuple[Lines, ...]) -> Arrays:
        lines = both[0]
        members = take(record.cloud.members, lines.through)
        means, variances = self.over(
            lambda one, known: self.member_describe(params, one, row, known), members, lines.hindsight
        )
        return described(self.program, lines.weights, means, variances) | {
            "smoothing_ess": self._distinct(lines)
        }

    def lagged(self, params: Values, records: Packed, rows: Packed, count: Array, lag: Array) -> Packed:
        def describe(params: Values, record: Generation, row: Values, lines: Lines) -> Arrays:
            return self.describe(params, record, row, (lines,))

        return walked_back(self._lines, self._earlier, describe, params, records, rows, count, lag)
