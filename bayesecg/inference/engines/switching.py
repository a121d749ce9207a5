"""Kim's filter and smoother for switching linear models (Kim 1994): one Gaussian for each regime.

Every branch takes a Kalman step. Those that arrive in one regime are then collapsed to the Gaussian with
their mean and covariance, which is the only approximation in the filter. Nothing is drawn, so the
likelihood has a gradient. Kim's smoother takes later data to say nothing of how a regime was reached.
Here what they say of the state, in that regime, also weighs and updates each branch.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesecg.inference.engines.algebra import Belief, Information, absorb, eliminate
from bayesecg.inference.engines.chain import Chain, shares
from bayesecg.inference.engines.engine import STRAIN, Clock, Step
from bayesecg.inference.engines.kalman import OPTION, Link
from bayesecg.inference.engines.mixtures import described, mixture
from bayesecg.inference.engines.particles import picked, take
from bayesecg.inference.engines.steps import Steps, choose, innovations
from bayesecg.statespace.model import Values
from bayesecg.statespace.program import Arrays, Program
from bayesecg.statespace.regimes import Regimes
from bayesecg.statespace.roots import diagonal

_MOST_WIDENING = 4.0
_MOST_SCATTER = 0.5  # the share of a regime's variance that may lie between the branches that it merges


class Carry(NamedTuple):
    logs: Array
    beliefs: Belief
    common: Arrays


class Record(NamedTuple):
    now: Carry
    before: Carry
    first: Array


class Branches(NamedTuple):
    """Each of shape (regime · option, ...), but `common`."""

    arrivals: Array  # the log probability, with the data, of arriving by this branch in each regime
    beliefs: Belief
    links: Link
    ahead: tuple[Array, Array, Array]  # its log probability before the data, and their mean and variance
    common: Arrays


class Switching(Chain):
    """The engine behind kim."""

    def __init__(self, program: Program, regimes: Regimes) -> None:
        super().__init__(program, regimes)
        self.steps = Steps(program)
        self.record_size = 2 * self.count * (self.steps.random.size + 1) ** 2

    def blank(self) -> Carry:
        beliefs = jax.tree.map(lambda a: jnp.zeros((self.count, *a.shape)), self.steps.blank()[0])
        return Carry(jnp.zeros(self.count), beliefs, self.blank_common())

    def _branches(self, method: str, params: Values, carry: Carry, row: Values) -> Branches:
        def branch(known: Arrays, sites: Arrays, log: Array, belief: Belief) -> tuple[Any, ...]:
            predicted = self.steps.predict(method, params, belief, known, row, sites)
            known, odds = predicted.rest
            forecast = self.steps.forecast(params, Belief(predicted.mean, predicted.cov), known, row)
            change, cov, fit = forecast.update(predicted.cov)
            ahead = log + odds, forecast.expected, forecast.variance
            link = Link.between(belief, predicted, change)
            return known, log + odds + fit, Belief(predicted.mean + change, cov), link, ahead

        known, logs, *rest = self.by_branch(method, branch, carry.common, carry.logs, carry.beliefs)
        arrives, common = self.arrivals(method, known)
        parts = jnp.where(arrives, logs[..., None], -jnp.inf), *rest
        return Branches(*jax.tree.map(lambda a: a.reshape(logs.size, *a.shape[2:]), parts), common)  # type: ignore[call-arg]

    def _moved(self, method: str, params: Values, carry: Carry, row: Values) -> tuple[Carry, Arrays]:
        branches, observed = self._branches(method, params, carry, row), self.steps.observed
        weights, logs = shares(branches.arrivals)
        chances, total = shares(logs)
        beliefs = _collapsed(weights, branches.beliefs)
        within = weights.T @ jax.vmap(diagonal)(branches.beliefs.cov)
        variances = jax.vmap(diagonal)(beliefs.cov)
        scatter = chances @ jnp.where(variances > 0, 1 - within / jnp.where(variances > 0, variances, 1), 0)
        notes = innovations(
            observed, *mixture(jnp.exp(branches.ahead[0]), *branches.ahead[1:], observed.circular), row
        )
        notes |= {"log_likelihood": total, STRAIN: scatter.max(initial=0) / _MOST_SCATTER}
        return Carry(logs - total, beliefs, branches.common), notes

    def opening(self, params: Values, row: Values) -> tuple[Carry, Arrays]:
        return self._moved("initial", params, self.blank(), row)

    def step(self, params: Values, carry: Carry, row: Values, clock: Clock, opening: Any) -> Step:
        now, notes = choose(clock.step == 0, opening, self._moved("transition", params, carry, row))
        return Step(now, Record(now, carry, clock.step == 0), notes)

    def end(self, record: Record) -> tuple[Array, Belief]:
        return jnp.exp(record.now.logs), record.now.beliefs

    def back(self, params: Values, record: Record, row: Values, later: tuple[Array, Belief]) -> Any:
        branches, (chances, smoothed) = self._branches("transition", params, record.before, row), later
        arrives = jnp.isfinite(branches.arrivals)
        there, filtered = arrives.argmax(1), record.now.beliefs
        said = take(jax.vmap(_said_later)(filtered, smoothed), there)
        shifted = jax.vmap(Information.shifted)(said, branches.beliefs.mean - filtered.mean[there])
        change, cov, fit = jax.vmap(absorb)(branches.beliefs.cov, shifted)
        # Where later data widen a regime, a branch may be left with no distribution. Then all keep Kim's.
        variances = jax.vmap(diagonal)(cov), jax.vmap(diagonal)(branches.beliefs.cov + smoothed.cov[there])
        proper = jnp.isfinite(fit) & (variances[0] <= _MOST_WIDENING * variances[1]).all(1)
        plain = Belief(smoothed.mean[there] - branches.beliefs.mean, smoothed.cov[there]), jnp.zeros_like(fit)
        usable = ~(arrives & ~proper[:, None]).any(0)[there] & arrives.any(1)
        deviations, fit = jax.vmap(choose)(usable, (Belief(change, cov), fit), plain)
        earlier = jax.vmap(Link.back)(branches.links, deviations)
        weights = (shares(branches.arrivals + fit[:, None])[0] @ chances).reshape(self.count, -1)
        totals = weights.sum(1)
        own = weights / jnp.where(totals > 0, totals, 1)[:, None]
        grouped = jax.tree.map(lambda a: a.reshape(*own.shape, *a.shape[1:]), earlier)
        mean, cov = jax.vmap(lambda w, beliefs: _collapsed(w[:, None], beliefs))(own, grouped)
        return totals, Belief(record.before.beliefs.mean + mean[:, 0], cov[:, 0])

    def describe(
        self, params: Values, record: Record, row: Values, hindsight: tuple[Array, Belief]
    ) -> Arrays:
        means, variances = self.by_regime(
            lambda known, belief: self.steps.describe(params, belief, known, row),
            record.now.common,
            hindsight[1],
        )
        return described(self.program, hindsight[0], means, variances)

    def components(self, carry: Carry) -> tuple[Array, Belief, Arrays]:
        return carry.logs, carry.beliefs, self.by_regime(lambda known: known, carry.common)

    def draw_end(self, record: Record, key: Array) -> Array:
        return picked(jnp.exp(record.now.logs), jax.random.uniform(key))

    def draw_back(
        self, params: Values, record: Record, row: Values, regime: Array, key: Array
    ) -> tuple[Array, Arrays]:
        def branch(method: str) -> Array:
            arrivals = self._branches(method, params, record.before, row).arrivals
            return picked(shares(arrivals[:, regime])[0], jax.random.uniform(key))

        first = lax.cond(record.first, lambda: branch("initial"), lambda: regime)
        before, option = jnp.divmod(branch("transition"), self.structure.options("transition"))
        return before, {OPTION: jnp.where(record.first, first, option)}


def _said_later(filtered: Belief, smoothed: Belief) -> Information:
    """What later data say of a regime's state: the smoothed density over the filtered, about its mean."""
    after, before = (
        eliminate(belief.cov, jnp.eye(len(belief.cov))).solution for belief in (smoothed, filtered)
    )
    return Information(jnp.zeros(()), after @ (smoothed.mean - filtered.mean), after - before)


def _collapsed(weights: Array, beliefs: Belief) -> Belief:
    """For each column of weights, the Gaussian with that mixture's mean and covariance."""
    mean = (weights[..., None] * beliefs.mean[:, None]).sum(0)
    offsets = beliefs.mean[:, None] - mean
    squares = beliefs.cov[:, None] + offsets[..., None] * offsets[..., None, :]
    return Belief(mean, (weights[..., None, None] * squares).sum(0))
