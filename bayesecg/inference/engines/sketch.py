"""The linear Gaussian model in which a Kalman engine took each step, recorded for others to work in."""

import copy
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bayesecg.inference.engines.algebra import Belief, one_by_one
from bayesecg.inference.engines.engine import Clock, Step
from bayesecg.inference.engines.kalman import OPTION, Carry, Kalman, Taken
from bayesecg.statespace.model import Values
from bayesecg.statespace.program import Arrays


class Sketch(NamedTuple):
    """In deviations from the filtered means: x = slope @ x before + loading @ noise - change."""

    belief: Belief
    known: Arrays
    change: Array
    slope: Array
    loading: Array
    seen: Any


def gains(taken: Taken) -> Any:
    """Each observation, and how it moved the mean."""
    return taken.seen, one_by_one(taken.predicted.cov, taken.seen)[3]


class Sketcher:
    """An engine that only goes forward. `reduced` gives what each sketch keeps of the data."""

    def __init__(self, engine: Kalman, reduced: Any) -> None:
        self.engine, self.program, self._reduced = copy.copy(engine), engine.program, reduced
        self.engine.lines, self.blank, self.opening = True, self.engine.blank, self.engine.opening
        size, structure = engine.steps.random.size, engine.program.structure
        self.record_size = (size + 1) * (2 * size + engine.noises + 2 * structure.observed.size + 4)
        discrete = structure.options("initial") * structure.options("transition") > 1
        self.extra_rows = engine.extra_rows | (
            {OPTION: jax.ShapeDtypeStruct((), np.int64)} if discrete else {}
        )

    def step(self, params: Values, carry: Carry, row: Values, clock: Clock, opening: Any) -> Step:
        taken: Taken = self.engine.take(params, carry, row, clock, opening)
        after, (slope, loading) = self.engine.after(taken), taken.predicted.line  # type: ignore[misc]
        sketch = Sketch(after.belief, after.known, taken.change, slope, loading, self._reduced(taken))
        return Step(after, sketch, self.notes(taken))

    def notes(self, taken: Taken) -> Arrays:
        return {"log_likelihood": taken.notes["log_likelihood"]}
