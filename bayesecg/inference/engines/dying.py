"""Bryson and Frazier's smoother for any linear model in which a variance may die away.

That happens in directions that no noise renews, and in those that are observed without noise. Links divide by
such a variance, and so multiply rounding errors back into the early steps. This form, as in `adjoint`,
divides by nothing, and takes any number of observations.
"""

from typing import Any

from bayesecg.inference.engines.adjoint import Pull
from bayesecg.inference.engines.algebra import Belief, in_turn
from bayesecg.inference.engines.kalman import Kalman, Taken
from bayesecg.inference.engines.sketch import Sketch, Sketcher, gains
from bayesecg.inference.engines.steps import report
from bayesecg.statespace.model import Values
from bayesecg.statespace.program import Arrays, Program
from bayesecg.statespace.roots import diagonal

FILTERED, SMOOTHED = "~filtered variance", "~smoothed variance"


def is_noiseless(program: Program) -> bool:
    return any(site.family == "Delta" for site in program.observed.values())


class Dying(Sketcher):
    """An engine for `smooth` alone."""

    def __init__(self, program: Program) -> None:
        super().__init__(Kalman(program, None, ()), gains)

    @staticmethod
    def suits(program: Program) -> bool:
        """For a model that kf fits."""
        return program.structure.random.size > (1 if is_noiseless(program) else 2)

    def notes(self, taken: Taken) -> Arrays:
        return taken.notes

    def end(self, sketch: Sketch) -> Pull:
        return Pull(*self.engine.steps.blank()[0])

    def back(self, params: Values, sketch: Sketch, row: Values, later: Pull) -> Pull:
        def observed(later: Pull, datum: Any) -> tuple[Pull, tuple[()]]:
            slope, (gain, residual, weight) = datum[0].slope, datum[1]
            return later.before(slope, gain, weight, residual), ()

        return in_turn(observed, later, sketch.seen, reverse=True)[0].through(sketch.slope)

    def describe(self, params: Values, sketch: Sketch, row: Values, later: Pull) -> Arrays:
        mean, cov = sketch.belief
        belief = Belief(mean + later.gradient @ cov, cov - cov @ (later.curvature @ cov))
        variances = {FILTERED: diagonal(sketch.belief.cov), SMOOTHED: diagonal(belief.cov)}
        return (
            report(self.program, *self.engine.steps.describe(params, belief, sketch.known, row)) | variances
        )
