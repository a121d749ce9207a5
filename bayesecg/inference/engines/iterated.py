"""Posterior linearisation (García-Fernández, Svensson and Särkkä 2017), for strongly nonlinear models.

The model is replaced by the lines that fit it best where the state is thought to be *after* the data, and
what the lines leave out counts as noise. That belief comes from the last such fit, so it is iterated:
within each step for a filter, and over the whole record for its smoother.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bayesecg.inference.engines.algebra import Belief
from bayesecg.inference.engines.engine import Clock
from bayesecg.inference.engines.kalman import Carry, Kalman, Link, Record, Taken
from bayesecg.inference.engines.moments import Moments
from bayesecg.inference.engines.steps import choose
from bayesecg.statespace.model import Values
from bayesecg.statespace.program import Arrays, Program

NOW, BEFORE = ("~mean", "~cov"), ("~mean before", "~cov before")
_ROUNDS = 5  # within a step


class Iterated(Kalman):
    """The engine behind ipls.

    With `whole`, it describes each step's belief as `NOW`, and is given the last pass's in its rows. A mean
    of NaN there says that this is the first pass.
    """

    is_plain = False

    def __init__(self, program: Program, whole: bool) -> None:
        super().__init__(program, None, ())
        self.whole, size = whole, self.steps.random.size
        likes = [jax.ShapeDtypeStruct(shape, np.float64) for shape in ((size,), (size, size))]
        self.extra_rows = dict(zip(NOW + BEFORE, 2 * likes, strict=True)) if whole else {}

    @property
    def noises(self) -> int:
        return 2 * super().noises + self.steps.random.size

    def opening(self, params: Values, row: Values) -> Moments:
        return self.predict("initial", params, self.blank(), row, self.blank().belief)

    def take(self, params: Values, carry: Carry, row: Values, clock: Clock, opening: Moments) -> Taken:
        def about(before: Belief, now: Belief | None) -> Taken:
            predicted = choose(
                clock.step == 0, opening, self.predict("transition", params, carry, row, before)
            )
            return self.weigh(
                params, predicted, carry, row, clock, now or Belief(predicted.mean, predicted.cov)
            )

        def again(taken: Taken, _: None) -> tuple[Taken, None]:
            link = Link.between(carry.belief, taken.predicted, taken.change)
            deviation = link.back(Belief(jnp.zeros_like(taken.change), taken.cov))
            return about(
                Belief(carry.belief.mean + deviation.mean, deviation.cov), self.after(taken).belief
            ), None

        def within() -> Any:
            return lax.scan(again, about(carry.belief, None), length=_ROUNDS - 1)[0]

        if not self.whole:
            return within()
        before, now = (Belief(*(row[name] for name in names)) for names in (BEFORE, NOW))
        return lax.cond(jnp.isnan(now.mean).any(), within, lambda: about(before, now))

    def describe(self, params: Values, record: Record, row: Values, deviation: Belief) -> Arrays:
        belief = record.belief.mean + deviation.mean, deviation.cov
        return super().describe(params, record, row, deviation) | dict(
            zip(NOW * self.whole, belief, strict=False)
        )
