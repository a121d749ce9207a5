"""The marginalized particle filter: particles for the discrete sites, a Kalman filter in each for the rest.

An *option* is one joint value of a step's discrete sites. Every option is scored for every particle
by p(option | past) p(y | option, past). The sum over options is the particle's new weight, and its
option is drawn in proportion: the optimal proposal (Lin 2012, 12).

That takes options × particles Kalman updates. When there are many options, and the last step's
discrete states matter only to their probabilities, each option's data are instead reduced once for
all particles, and scored at the particles' mean covariance. The option drawn is then updated and
weighted exactly, so the filter converges to the same posterior. Where the covariances are equal,
the proposal is still the optimal one.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesecg.inference.compiling.xla import computed_once
from bayesecg.inference.engines.algebra import Belief, Information, absorb, information
from bayesecg.inference.engines.engine import Clock, Step
from bayesecg.inference.engines.kalman import Link
from bayesecg.inference.engines.mixtures import mixture
from bayesecg.inference.engines.moments import Moments
from bayesecg.inference.engines.particles import Cloud, Generation, Particles, effective_size, keys, take
from bayesecg.inference.engines.steps import Forecast, Steps, choose, innovations
from bayesecg.statespace.model import Values
from bayesecg.statespace.program import Arrays, Program

_FEW_OPTIONS = 8


class Member(NamedTuple):
    belief: Belief
    known: Arrays


class Proposal(NamedTuple):
    """Scores by particle and option, the update under one option, and the data's mean and variance."""

    scores: Array
    update: Callable[[Moments, Array], tuple[Array, Array, Array]]
    expected: Array
    variance: Array


Predict = Callable[[Member, Array], Moments]


class Marginalized(Particles):
    """The engine behind mpf."""

    def __init__(self, program: Program, count: int, resample_below: float) -> None:
        super().__init__(program, count, resample_below)
        self.steps, structure = Steps(program), program.structure
        self.record_size += 3 * count * structure.random.size**2
        self.heavy = structure.random.size > 3
        self.options = max(structure.options("initial"), structure.options("transition"))
        noiseless = any(site.family == "Delta" for site in program.observed.values())
        self.shared = (
            self.options > _FEW_OPTIONS
            and not program.angles
            and not noiseless
            and structure.past_only_sets_odds()
        )

    def blank(self) -> Cloud:
        members = jax.tree.map(
            lambda a: jnp.broadcast_to(a, (self.count, *a.shape)), Member(*self.steps.blank())
        )
        return Cloud(members, self.even())

    def step(self, params: Values, cloud: Cloud, row: Values, clock: Clock, opening: tuple[()]) -> Step:
        def predict(member: Member, option: Array) -> Moments:
            first, later = (
                self._predict(method, params, member, row, option) for method in ("initial", "transition")
            )
            return choose(clock.step == 0, first, later)

        cloud = Cloud(cloud.members, jnp.where(clock.step == 0, self.even(), cloud.log_weights))
        proposal = (self._shared if self.shared else self._exact)(params, cloud, row, predict)
        scores = jnp.where(jnp.isnan(proposal.scores), -jnp.inf, proposal.scores)
        ahead = cloud.log_weights + jax.nn.logsumexp(scores, axis=1)
        resampling, drawing = keys(clock, 2)
        parents, before = self.resampled(ahead - jax.nn.logsumexp(ahead), resampling)
        uniform = jax.random.uniform(drawing, (self.count, 1))
        cumulative = jnp.cumsum(jax.nn.softmax(scores[parents], axis=1), axis=1)
        options = (cumulative <= uniform * cumulative[:, -1:]).sum(1).clip(0, self.options - 1)

        def advance(parent: Member, option: Array) -> tuple[Member, Array, Array]:
            predicted = predict(parent, option)
            change, cov, fit = proposal.update(predicted, option)
            member = Member(Belief(self.steps.random.wrap(predicted.mean + change), cov), predicted.rest[0])
            return member, change, predicted.rest[1] + fit

        chosen = take(cloud.members, parents)
        members, changes, exact = self.over(advance, chosen, options)
        links = self.links(predict, cloud, chosen, options, changes)
        after = jnp.where(jnp.isneginf(before), before, before + exact - scores[parents, options])
        cloud = Cloud(members, after - jax.nn.logsumexp(after))
        notes = innovations(self.steps.observed, proposal.expected, proposal.variance, row)
        notes["log_likelihood"] = jax.nn.logsumexp(ahead) + jax.nn.logsumexp(after)
        notes["ess"] = effective_size(jnp.exp(cloud.log_weights))
        return Step(cloud, Generation(cloud, parents, links), notes)

    def links(self, predict: Predict, before: Cloud, parents: Member, options: Array, changes: Array) -> Any:
        """Apart from the update, so that a filter never computes them."""

        def link(parent: Member, option: Array, change: Array) -> Link:
            return Link.between(parent.belief, predict(parent, option), change)

        return self.over(link, parents, options, changes)

    def _predict(self, method: str, params: Values, member: Member, row: Values, option: Array) -> Moments:
        """The prediction under an option; its rest is the known states and the option's log probability."""
        structure = self.program.structure
        predicted = self.steps.predict(method, params, *member, row, structure.choices(method, option))
        known, odds = predicted.rest
        return predicted._replace(
            rest=(known, jnp.where(option < structure.options(method), odds, -jnp.inf)), line=None
        )

    def _forecast(self, params: Values, predicted: Moments, row: Values) -> Forecast:
        return self.steps.forecast(params, Belief(predicted.mean, predicted.cov), predicted.rest[0], row)

    def _exact(self, params: Values, cloud: Cloud, row: Values, predict: Predict) -> Proposal:
        def score(member: Member, option: Array) -> tuple[Array, ...]:
            predicted = predict(member, option)
            forecast = self._forecast(params, predicted, row)
            return predicted.rest[1], forecast.update(predicted.cov)[2], forecast.expected, forecast.variance

        odds, fits, means, variances = self.over(
            lambda member: self.over(partial(score, member), jnp.arange(self.options), count=self.options),
            cloud.members,
        )
        prior = jnp.exp(cloud.log_weights[:, None] + odds).ravel()
        expected = mixture(
            prior,
            means.reshape(prior.size, -1),
            variances.reshape(prior.size, -1),
            self.steps.observed.circular,
        )
        return Proposal(odds + fits, lambda p, _: self._forecast(params, p, row).update(p.cov), *expected)

    def _shared(self, params: Values, cloud: Cloud, row: Values, predict: Predict) -> Proposal:
        weights, beliefs = jnp.exp(cloud.log_weights), cloud.members.belief
        typical = Belief(weights @ beliefs.mean, jnp.tensordot(weights, beliefs.cov, 1))
        known = take(cloud.members.known, weights.argmax())
        offsets = beliefs.mean - typical.mean
        scatter = (offsets * weights[:, None]).T @ offsets

        def foreseen(option: Array) -> tuple[Moments, Array, Forecast]:
            predicted = predict(Member(typical, known), option)
            slope = jax.jacfwd(lambda mean: predict(Member(Belief(mean, typical.cov), known), option).mean)(
                typical.mean
            )
            # The forecast is for the whole cloud, so its spread includes the scatter of the means.
            spread = predicted._replace(cov=predicted.cov + slope @ scatter @ slope.T)
            return predicted, slope, self._forecast(params, spread, row)

        def reduce(option: Array) -> tuple[Array, Information, Information]:
            predicted, slope, forecast = foreseen(option)
            seen = information(forecast.evidence())
            seen = seen._replace(constant=seen.constant + forecast.factor)
            change, cov, fit = absorb(predicted.cov, seen)
            # With the state integrated out, the fit is a quadratic in the last step's mean.
            curvature = slope.T @ (seen.precision - seen.precision @ cov @ seen.precision) @ slope
            return (
                predicted.mean,
                seen,
                Information(fit, (seen.pull - seen.precision @ change) @ slope, curvature),
            )

        def expect(option: Array) -> tuple[Array, Array]:
            """Apart from `reduce`, so that it costs nothing unless the innovations are wanted."""
            forecast = foreseen(option)[2]
            return forecast.expected, forecast.variance

        options = jnp.arange(self.options)
        centres, seen, quadratic = self.over(reduce, options, count=self.options)
        means, variances = self.over(expect, options, count=self.options)
        size, curvatures = offsets.shape[1], quadratic.precision.transpose(1, 2, 0)
        curvatures = computed_once(curvatures.reshape(size, size * self.options))

        def fit(offset: Array) -> Array:
            return offset @ (
                quadratic.pull.T - computed_once(offset @ curvatures).reshape(size, self.options) / 2
            )

        fits = quadratic.constant + self.over(fit, offsets)
        odds = jax.vmap(
            lambda member: jax.vmap(lambda option: predict(member, option).rest[1])(jnp.arange(self.options))
        )(cloud.members)

        def exactly(predicted: Moments, option: Array) -> tuple[Array, Array, Array]:
            return absorb(predicted.cov, take(seen, option).shifted(predicted.mean - centres[option]))

        return Proposal(odds + fits, exactly, *mixture(weights @ jnp.exp(odds), means, variances))

    def components(self, cloud: Cloud) -> tuple[Array, Belief, Arrays]:
        return cloud.log_weights, cloud.members.belief, cloud.members.known

    def member_end(self, member: Member) -> Belief:
        return Belief(jnp.zeros_like(member.belief.mean), member.belief.cov)

    def member_back(self, link: Link, hindsight: Belief) -> Belief:
        return link.back(hindsight)

    def member_describe(
        self, params: Values, member: Member, row: Values, hindsight: Belief
    ) -> tuple[Arrays, Arrays]:
        return self.steps.describe(
            params, Belief(member.belief.mean + hindsight.mean, hindsight.cov), member.known, row
        )
