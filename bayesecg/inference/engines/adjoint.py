"""A quicker smoother for linear models with many states and one observation (Bryson and Frazier).

What later data say about a step is the gradient r and the curvature N of their log likelihood:

    smoothed mean = m + P r,    smoothed covariance = P - P N P

That takes no elimination, and a third of the memory. But the subtraction loses digits where the
smoothed variance is far below the filtered one. So each step reports that ratio under `SHRINKAGE`, and
a record on which it passes `MOST_SHRINKAGE` is smoothed again by the Kalman engine.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bayesecg.inference.engines.algebra import Belief, symmetric
from bayesecg.inference.engines.engine import Clock, Step
from bayesecg.inference.engines.moments import Moments, tangent
from bayesecg.inference.engines.steps import Steps, choose, innovations, report
from bayesecg.statespace.model import Values
from bayesecg.statespace.program import Arrays, Program
from bayesecg.statespace.roots import diagonal

SHRINKAGE = "filtered / smoothed variance"
MOST_SHRINKAGE = 1e4  # a variance is then still right to about eight digits
_FEWEST_STATES = 6


class Record(NamedTuple):
    belief: Belief
    slope: Array  # of the observation
    gain: Array
    weight: Array  # one over the innovation's variance; zero if it is missing
    residual: Array


class Pull(NamedTuple):
    gradient: Array
    curvature: Array

    def before(self, slope: Array, gain: Array, residual: Array, weight: Array) -> "Pull":
        """With one more observation taken in."""
        gradient = self.gradient + slope * (weight * residual - gain @ self.gradient)
        half = self.curvature - slope[:, None] * (gain @ self.curvature)
        return Pull(gradient, half - (half @ gain - weight * slope)[:, None] * slope)

    def through(self, transition: Array) -> "Pull":
        return Pull(self.gradient @ transition, symmetric(transition.T @ (self.curvature @ transition)))

    def smoothed(self, filtered: Belief) -> Belief:
        mean, cov = filtered
        return Belief(mean + self.gradient @ cov, cov - cov @ (self.curvature @ cov))


class Adjoint:
    """An engine for `smooth` alone: it has no fixed lag and draws no paths."""

    extra_rows: Any = {}

    def __init__(self, program: Program) -> None:
        self.program, self.steps = program, Steps(program)
        self.record_size = (self.steps.random.size + 2) ** 2

    @staticmethod
    def suits(program: Program) -> bool:
        """For a model that kf fits."""
        structure = program.structure
        return (
            structure.random.size >= _FEWEST_STATES and structure.observed.size == 1 and not structure.known
        )

    def blank(self) -> Belief:
        return self.steps.blank()[0]

    def opening(self, params: Values, row: Values) -> Moments:
        return self.steps.predict("initial", params, self.blank(), {}, row, {})._replace(line=None)

    def step(self, params: Values, carry: Belief, row: Values, clock: Clock, opening: Moments) -> Step:
        moved = self.steps.predict("transition", params, carry, {}, row, {})
        predicted = choose(clock.step == 0, opening, moved._replace(line=None))
        forecast = self.steps.forecast(params, Belief(predicted.mean, predicted.cov), {}, row)
        evidence, variance = forecast.evidence(), forecast.variance
        change, cov, fit = forecast.update(predicted.cov)
        belief = Belief(self.steps.random.wrap(predicted.mean + change), cov)
        slope, weight = evidence.slope[0], jnp.where(forecast.present & (variance != 0), 1 / variance, 0)[0]
        notes = innovations(self.steps.observed, forecast.expected, variance, row)
        record = Record(belief, slope, weight * (slope @ predicted.cov), weight, forecast.residual[0])
        return Step(belief, record, notes | {"log_likelihood": fit})

    def end(self, record: Record) -> Pull:
        return Pull(*self.blank())

    def back(self, params: Values, record: Record, row: Values, later: Pull) -> Pull:
        _, slope, gain, weight, residual = record
        move, zero = self.steps.mover("transition", params, {}, row, {})
        transition = tangent(move, self.blank().mean, zero, self.program.structure.pattern("transition"))[1]
        # The first step's inputs may suit no transition, but nothing is described before it.
        return later.before(slope, gain, residual, weight).through(transition)

    def describe(self, params: Values, record: Record, row: Values, later: Pull) -> Arrays:
        belief = later.smoothed(record.belief)
        before, after = diagonal(record.belief.cov), diagonal(belief.cov)
        shrinkage = jnp.where(before == 0, 1, before / jnp.maximum(after, 0)).max()
        return report(self.program, *self.steps.describe(params, belief, {}, row)) | {SHRINKAGE: shrinkage}
