"""The Kalman filter, extended or unscented where the model is not linear, and its smoothers.

Each step leaves a `Link`, the distribution of the last state given this one. Smoothing, at any
lag, and backward sampling are all walks along these links (Rauch, Tung and Striebel). Links are
written in deviations from the filtered means, so angles need no care in them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bayesecg.inference.compiling.loops import loop
from bayesecg.inference.compiling.packing import Packed
from bayesecg.inference.engines import adaptation
from bayesecg.inference.engines.adaptation import Adaptation
from bayesecg.inference.engines.algebra import Belief, regress, safe_sqrt, symmetric, update
from bayesecg.inference.engines.engine import Clock, Step
from bayesecg.inference.engines.moments import Moments, Unscented
from bayesecg.inference.engines.steps import Forecast, Steps, choose, report
from bayesecg.statespace.model import Values
from bayesecg.statespace.program import Arrays, Program
from bayesecg.statespace.vector import Vector


class Link(NamedTuple):
    """An earlier deviation given a later one, d: N(gain @ d + offset, cov)."""

    gain: Array
    offset: Array
    cov: Array

    @classmethod
    def between(cls, before: Belief, predicted: Moments, change: Array) -> "Link":
        gain, cov = regress(before.cov, predicted.cross, predicted.cov)
        return cls(gain, gain @ change, cov)

    def back(self, later: Belief) -> Belief:
        return Belief(self.gain @ later.mean + self.offset, self.gain @ later.cov @ self.gain.T + self.cov)

    def then(self, later: "Link") -> "Link":
        return Link(self.gain @ later.gain, *self.back(Belief(later.offset, later.cov)))


class Carry(NamedTuple):
    belief: Belief
    known: Arrays
    memories: list[adaptation.Memory]


class Record(NamedTuple):
    belief: Belief
    known: Arrays
    link: Link


class Kalman:
    """The engine behind kf, ekf and ukf."""

    def __init__(self, program: Program, unscented: Unscented | None, rules: tuple[Adaptation, ...]) -> None:
        self.program, self.steps, self.rules = program, Steps(program, unscented), rules
        self.record_size = 3 * (self.steps.random.size + 1) ** 2
        self._processes = [self._checked(rule) for rule in rules]

    def _checked(self, rule: Adaptation) -> str | None:
        """The key of the transition site that a rule adapts, if any."""
        if rule.site not in self.program.observed:
            raise ValueError(
                f"cannot adapt to {rule.site!r}: the observed sites are {', '.join(self.program.observed)}"
            )
        sites = self.program.sites["transition"]
        keys = [key for key in sites if rule.process in (key.rpartition("/")[2], key.replace("/", "_"))]
        if rule.process and len(keys) != 1:
            raise ValueError(f"cannot adapt {rule.process!r}: the sites of transition are {', '.join(sites)}")
        return keys[0] if keys else None

    def blank(self) -> Carry:
        sizes = [self.program.observed[rule.site].like.size for rule in self.rules]
        return Carry(*self.steps.blank(), list(map(adaptation.empty_memory, self.rules, sizes)))

    def opening(self, params: Values, row: Values) -> Moments:
        return self.steps.predict("initial", params, *self.steps.blank(), row, {})

    def step(self, params: Values, carry: Carry, row: Values, clock: Clock, opening: Moments) -> Step:
        first = clock.step == 0
        factors = {
            key: adaptation.process_factor(rule, memory)
            for rule, key, memory in zip(self.rules, self._processes, carry.memories, strict=True)
            if key
        }
        moved = self.steps.predict("transition", params, carry.belief, carry.known, row, factors)
        predicted = choose(first, opening, moved)
        known = predicted.rest[0]
        forecast = self.steps.forecast(params, Belief(predicted.mean, predicted.cov), known, row)
        forecast, memories, notes = self._adapted(forecast, carry.memories, clock.step)
        change, cov, notes["log_likelihood"] = update(predicted.cov, forecast.evidence())
        belief = Belief(self.steps.random.wrap(predicted.mean + change), cov)
        notes |= innovations(
            self.steps.observed,
            forecast.residual,
            forecast.spread + forecast.noise_variance,
            forecast.present,
        )
        record = Record(belief, known, Link.between(carry.belief, predicted, change))
        return Step(Carry(belief, known, memories), record, notes)

    def _adapted(
        self, forecast: Forecast, memories: list[Any], step: Array
    ) -> tuple[Forecast, list[Any], Arrays]:
        kept, notes = [], {}
        for rule, memory in zip(self.rules, memories, strict=True):
            where, variance = self.steps.observed.slices[rule.site], forecast.noise_variance
            if not rule.process:
                memory = adaptation.seeded(memory, variance[where], step == 0)
                adapted = jnp.concatenate([variance[: where.start], memory[1], variance[where.stop :]])
                forecast, variance = (
                    forecast._replace(noise=_rescaled(forecast.noise, variance, adapted)),
                    adapted,
                )
                notes[f"{rule.site}_noise_sd"] = safe_sqrt(memory[1]).reshape(
                    self.steps.observed.shapes[rule.site]
                )
            seen = forecast.residual[where], (variance + forecast.spread)[where], forecast.present[where]
            kept.append(adaptation.remember(rule, memory, step, *seen))
        return forecast, kept, notes

    def end(self, record: Record) -> Belief:
        """The deviation from the filtered mean, when nothing later is known."""
        return Belief(jnp.zeros_like(record.belief.mean), record.belief.cov)

    def describe(self, params: Values, record: Record, row: Values, deviation: Belief) -> Arrays:
        belief = Belief(record.belief.mean + deviation.mean, deviation.cov)
        return report(self.program, *self.steps.describe(params, belief, record.known, row))

    def back(self, params: Values, record: Record, row: Values, deviation: Belief) -> Belief:
        earlier = record.link.back(deviation)
        return Belief(earlier.mean, symmetric(earlier.cov))

    def lagged(self, params: Values, records: Packed, rows: Packed, count: Array, lag: Array) -> Packed:
        """Each step given `lag` later ones, at a cost a step that does not grow with the lag.

        Every window holds one multiple of `lag`. The links after it are composed going forward, and
        those before it going backward, each product from the one before.
        """
        size, length = self.steps.random.size, len(records.matrix)
        nothing = Link(jnp.eye(size), jnp.zeros(size), jnp.zeros((size, size)))

        def ahead(product: Link, index: Array) -> tuple[Link, Belief]:
            record, _ = records.at(index)
            product = choose(index % lag == 0, nothing, product.then(record.link))
            return product, product.back(self.end(record))

        def behind(product: Link, index: Array) -> tuple[Link, Arrays]:
            product = records.at(index + 1)[0].link.then(choose((index + 1) % lag == 0, nothing, product))
            deviation = product.back(at_multiples.at(index + lag))
            record, notes = records.at(index)
            return product, self.describe(params, record, rows.at(index), deviation) | notes

        _, at_multiples = loop(ahead, nothing, count, length)
        last_multiple = (count - 1) // lag * lag
        return loop(behind, nothing, last_multiple, length, reverse=True)[1]


def innovations(observed: Vector, residual: Array, variance: Array, present: Array) -> Arrays:
    residuals = observed.split(jnp.where(present, residual, jnp.nan))
    spreads = observed.split(safe_sqrt(variance))
    return {f"{site}_innovation": residuals[site] for site in residuals} | {
        f"{site}_innovation_sd": spreads[site] for site in spreads
    }


def _rescaled(noise: Array, old: Array, new: Array) -> Array:
    """Noise with new variances, and the same correlations."""
    if noise.ndim == 1:
        return new
    factor = jnp.sqrt(new / old)
    return noise * factor[:, None] * factor
