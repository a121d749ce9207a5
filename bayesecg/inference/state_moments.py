"""The mean and full covariance of the state at each step, predicted and smoothed, from a Gaussian filter.

`smooth` reports only each element's SD. A nonlinear function of several elements needs their covariances too.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from bayesecg.inference.engines.algebra import Belief
from bayesecg.inference.engines.engine import Clock, Step
from bayesecg.inference.engines.kalman import BackwardKernel, KalmanFilter, KalmanRecord
from bayesecg.inference.kernels import Kernels
from bayesecg.inference.passes import ForwardPass, chunk_size, on_host
from bayesecg.inference.problem import Problem
from bayesecg.statespace.model import Values
from bayesecg.statespace.program import Arrays


class StateMoments(NamedTuple):
    """The moments at some consecutive `steps`. Means are (step, n) and covariances (step, n, n).

    The state is in the order of `program.structure.random`. `predicted` is given the earlier data alone.
    """

    steps: slice
    predicted: Belief
    smoothed: Belief


def state_moments(problem: Problem) -> Iterator[StateMoments]:
    """Smooth under the first parameter draw, and yield a chunk at a time, from the last to the first."""
    kernels, later = _kernels(problem.setup.kernels().engine), None
    forward = ForwardPass(kernels, problem.draws[0], problem.seed, chunk_size(kernels))
    for start, count, rows, stored in forward.backwards(problem.data):
        later, outputs = forward.smooth_chunk(later, stored, rows, count)
        found: Any = on_host(outputs, count)
        beliefs = (Belief(found[f"{kind} mean"], found[f"{kind} cov"]) for kind in ("predicted", "smoothed"))
        yield StateMoments(slice(start, start + count), *beliefs)


class _MomentReporter:
    """A Kalman-family engine that reports its moments in place of its usual results."""

    def __init__(self, engine: KalmanFilter) -> None:
        self.engine = engine

    def __getattr__(self, name: str) -> Any:
        return getattr(self.engine, name)

    def step(self, params: Values, carry: Any, row: Values, clock: Clock, initialisation: Any) -> Step:
        stepped = self.engine.filter_step(params, carry, row, clock, initialisation)
        after = self.engine.after(stepped)
        kernel = BackwardKernel.between(carry.belief, stepped.predicted, stepped.change)
        predicted = {"predicted mean": stepped.predicted.mean, "predicted cov": stepped.predicted.cov}
        return Step(after, KalmanRecord(after.belief, after.known, kernel), predicted)

    def summarise(self, params: Values, record: KalmanRecord, row: Values, deviation: Belief) -> Arrays:
        return {"smoothed mean": record.belief.mean + deviation.mean, "smoothed cov": deviation.cov}


@lru_cache(maxsize=32)
def _kernels(engine: KalmanFilter) -> Kernels:
    return Kernels(_MomentReporter(engine))  # type: ignore[arg-type]
