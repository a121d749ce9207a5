"""`Problem`: a model bound to data, parameters and an engine. It filters and smooths plain NumPy arrays.

`api.py` adds labels to its results. The ECG tasks call it directly.
"""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy.special import logsumexp

from bayesecg.inference.approximation_checks import checked_setup, warn_of_collapse
from bayesecg.inference.engines.bryson_frazier import FILTERED, SMOOTHED, BrysonFrazier
from bayesecg.inference.engines.bryson_frazier_scalar import MOST_SHRINKAGE, SHRINKAGE
from bayesecg.inference.fixed_lag import FixedLag
from bayesecg.inference.intake import bind, columns_of, used_columns
from bayesecg.inference.iterated_smoother import iterate
from bayesecg.inference.kernels import Kernels
from bayesecg.inference.numerical_checks import check, warn_of_wide_start
from bayesecg.inference.options import Role, set_up, whole_number
from bayesecg.inference.parameters import parameter_draws
from bayesecg.inference.passes import Columns, ForwardPass, chunk_size, joined, length
from bayesecg.statespace.angles import wrap
from bayesecg.statespace.cholesky import ROUNDING
from bayesecg.statespace.model import Model
from bayesecg.statespace.program import Program

Item = TypeVar("Item")
REST_STEPS = 1024


class Problem:
    """A model bound to its data, its parameter draws and an engine.

    `check_approximation` says whether to test an approximate engine on the data first. By default that is
    done if the method is "auto". Results that are not named in `wanted` may be skipped, which saves time.
    `most_shrinkage` bounds the rounding error that is accepted from the Bryson-Frazier smoother.
    """

    def __init__(
        self,
        model: Model,
        data: Any,
        params: Any,
        method: str = "auto",
        seed: int = 0,
        check_approximation: bool | None = None,
        wanted: Iterable[str] | None = None,
        *,
        most_shrinkage: float = MOST_SHRINKAGE,
        **options: Any,
    ) -> None:
        self.draws, columns = parameter_draws(params), columns_of(data)
        self.seed = whole_number("seed", seed, 0, 2**32 - 1)
        self.program = bind(model, self.draws[0], columns)
        self.data = used_columns(self.program, columns)
        self.setup = set_up(self.program, method, **options)
        self._wanted, self._most_shrinkage = None if wanted is None else frozenset(wanted), most_shrinkage
        if self.setup.automatic if check_approximation is None else check_approximation:
            self.setup = checked_setup(self.setup, self.draws[0], self.data)

    @property
    def method(self) -> str:
        return self.setup.method

    def _kernels(self, role: Role) -> Kernels:
        # All results are needed under pf, for its checks, and under ipls, for its next pass.
        return self.setup.kernels(role, None if self.method in ("pf", "ipls") else self._wanted)

    def forward(self, draw: int, role: Role = "steps", lag: int = 0, most: int | None = None) -> ForwardPass:
        kernels = self._kernels(role)
        return ForwardPass(kernels, self.draws[draw], self.seed + draw, chunk_size(kernels, lag, most))

    def forwards(self, lag: int = 0, most: int | None = None) -> list[ForwardPass]:
        return [self.forward(draw, "steps", lag, most) for draw in range(len(self.draws))]

    def estimate(self, lag: int | None) -> Columns:
        steps = length(self.data)
        if steps == 0:
            raise ValueError("the data have no steps")
        if lag is not None and whole_number("lag", lag, 0) >= max(steps - 1, 1):
            lag = None
        work = partial(self.smoothed, self.data) if lag is None else partial(self._lagged, int(lag))
        result = pooled(self.program, work, range(len(self.draws)))
        if lag != 0:
            warn_of_wide_start(self.program, result)
        return self.finished(result, lag)

    def finished(self, result: Columns, lag: int | None, first_step: int = 0) -> Columns:
        """Check the particle diagnostics.

        `hmm`, `kim`, `bk` and `adf` report `ess` too, as the full number of particles, so that a result has
        the same variables as under the particle engine that they replace.
        """
        warn_of_collapse(self.setup, result, first_step)
        if self.method not in ("hmm", "kim", "bk", "adf"):
            return result
        names = ["ess"] if lag == 0 else ["ess", "smoothing_ess"]
        return result | {name: np.full(length(result), float(self.setup.count)) for name in names}

    def smoothed(self, data: Columns, draw: int, after: ForwardPass | None = None) -> Columns:
        """Fixed-interval smoothing under one parameter draw.

        A linear model tries the Bryson-Frazier smoother first, and the RTS smoother if that lost precision.
        Given `after`, the data continue the record that this filter has seen, and the filter is not changed.
        """
        if self.method == "ipls" and after is None:
            return iterate(partial(self.forward, draw, "whole"), data)[0]
        first = after.step if after else 0
        linear = self.method in ("kf", "ekf", "ukf") and not self.program.structure.obstacle("kf")
        if linear and not self.setup.rules and BrysonFrazier.suits(self.program):
            # Both smoothers carry only a mean and a covariance, so one can resume from the other.
            quick = (
                after.under(self._kernels("bryson_frazier"), REST_STEPS)
                if after
                else self.forward(draw, "bryson_frazier")
            )
            if _is_accurate(result := quick.smooth(data), self._most_shrinkage):
                return check(quick, data, result, first)
        forward = after.under(after.kernels, after.size) if after else self.forward(draw, "whole")
        return check(forward, data, forward.smooth(data), first)

    def _lagged(self, lag: int, draw: int) -> Columns:
        smoother = FixedLag(self.forward(draw, lag=lag), lag)
        return joined([smoother.push(self.data), smoother.flush()]) if lag else smoother.push(self.data)


def _is_accurate(result: Columns, most_shrinkage: float) -> bool:
    """Whether the Bryson-Frazier subtraction P - P Λ P kept enough precision. Under a wide prior it does not.

    Without noise a smoothed variance may rightly be zero. So the filtered variance is compared with the
    smoothed one plus the filtered variance at the last observation.
    """
    if SHRINKAGE in result:
        return bool(result.pop(SHRINKAGE).max() <= most_shrinkage)
    filtered, smoothed = result.pop(FILTERED), result.pop(SMOOTHED)
    settled = filtered[np.flatnonzero(result["log_likelihood"]).max(initial=0)]
    fine = filtered <= most_shrinkage * (smoothed.clip(0) + settled.clip(0))
    return bool((fine | (filtered <= ROUNDING * filtered.max())).all())


def estimate(model: Model, data: Any, params: Any, *, lag: int | None = None, **options: Any) -> Columns:
    """`smooth` as a dict of NumPy arrays. A lag of 0 is the filter, and None the whole record."""
    return Problem(model, data, params, **options).estimate(lag)


def pooled(program: Program, work: Callable[[Item], Columns], draws: Sequence[Item]) -> Columns:
    """Run `work` for each parameter draw, and pool the results by the law of total variance.

    The Viterbi path cannot be averaged, so it is that of the first draw.
    """
    reference = work(draws[0])
    if len(draws) == 1:
        return reference
    angles = {program.labels.get(key, key) for key in program.angles} & reference.keys()
    paths = {f"{program.labels.get(key)}_path" for key in program.structure.discrete} & reference.keys()
    spread = {name for name in reference if f"{name}_sd" in reference}
    sums = {name: np.zeros(column.shape) for name, column in reference.items()}
    likelihoods = []

    def add(result: Columns) -> None:
        likelihoods.append(result.get("log_likelihood"))
        for name in result.keys() - {f"{name}_sd" for name in spread}:
            offset = result[name].astype(float) - reference[name]
            offset = wrap(offset) if name in angles else offset
            sums[name] += offset / len(draws)
            if name in spread:
                sums[f"{name}_sd"] += (np.nan_to_num(offset) ** 2 + result[f"{name}_sd"] ** 2) / len(draws)

    add(reference)
    cores = os.cpu_count() or 1
    with ThreadPoolExecutor(cores) as pool:
        for start in range(
            1, len(draws), cores
        ):  # a few at a time, so that memory does not grow with the draws
            for result in pool.map(work, draws[start : start + cores]):
                add(result)
    mixed = {name: reference[name] + sums[name] for name in reference}
    mixed |= {
        f"{n}_sd": np.sqrt(np.maximum(sums[f"{n}_sd"] - np.nan_to_num(sums[n]) ** 2, 0)) for n in spread
    }
    if "log_likelihood" in mixed:
        mixed["log_likelihood"] = logsumexp(likelihoods, axis=0) - np.log(len(draws))
    return mixed | {name: wrap(mixed[name]) for name in angles} | {name: reference[name] for name in paths}
