"""Filtering and smoothing from arrays to arrays: all of `filter` and `smooth` but the labels."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from scipy.special import logsumexp

from bayesecg.inference.engines.adjoint import MOST_SHRINKAGE, SHRINKAGE
from bayesecg.inference.failures import check
from bayesecg.inference.fixed_lag import FixedLag
from bayesecg.inference.intake import bind, columns_of, parameter_draws, used_columns
from bayesecg.inference.options import kernels_for, quick_smoother, whole
from bayesecg.inference.passes import Columns, Forward, chunk_size, joined, length
from bayesecg.statespace.angles import wrap
from bayesecg.statespace.model import Model
from bayesecg.statespace.program import Program

Item = TypeVar("Item")


class Problem:
    """A model bound to its data, its parameter draws and an engine."""

    def __init__(
        self, model: Model, data: Any, params: Any, method: str = "auto", seed: int = 0, **options: Any
    ) -> None:
        self.draws, columns = parameter_draws(params), columns_of(data)
        self.seed = whole("seed", seed, 0, 2**32 - 1)
        self.program = bind(model, self.draws[0], columns)
        self.data = used_columns(self.program, columns)
        self.method, self.kernels = kernels_for(self.program, method, **options)
        self._exact = self.method == "kf" and not options.get("adapt")

    def forwards(self, lag: int = 0, live: bool = False) -> list[Forward]:
        size = chunk_size(self.kernels, lag, live)
        return [Forward(self.kernels, draw, self.seed + index, size) for index, draw in enumerate(self.draws)]

    def estimate(self, lag: int | None) -> Columns:
        steps = length(self.data)
        if steps == 0:
            raise ValueError("the data have no steps")
        if lag is not None and whole("lag", lag, 0) >= max(steps - 1, 1):
            lag = None

        def one(forward: Forward) -> Columns:
            if lag is None and self._exact and (kernels := quick_smoother(self.program)):
                quick = Forward(kernels, forward.values, 0, chunk_size(kernels))
                result = quick.smooth(self.data)
                if result.pop(SHRINKAGE).max() <= MOST_SHRINKAGE:
                    return check(quick, self.data, result)
            if lag is None:
                return check(forward, self.data, forward.smooth(self.data))
            smoother = FixedLag(forward, int(lag))
            return joined([smoother.push(self.data), smoother.flush()]) if lag else smoother.push(self.data)

        return pooled(self.program, one, self.forwards(int(lag or 0)))


def estimate(model: Model, data: Any, params: Any, *, lag: int | None = None, **options: Any) -> Columns:
    """`smooth` as a dict of NumPy arrays. A lag of 0 is the filter, and None the whole record."""
    return Problem(model, data, params, **options).estimate(lag)


def pooled(program: Program, work: Callable[[Item], Columns], draws: Sequence[Item]) -> Columns:
    """The mixture of the results under each parameter draw, by the law of total variance."""
    reference = work(draws[0])
    if len(draws) == 1:
        return reference
    angles = {program.labels[key] for key in program.angles if key in program.labels}
    spread = {name for name in reference if f"{name}_sd" in reference}
    sums = {name: np.zeros(column.shape) for name, column in reference.items()}
    likelihoods = []

    def add(result: Columns) -> None:
        likelihoods.append(result["log_likelihood"])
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
    mixed["log_likelihood"] = logsumexp(likelihoods, axis=0) - np.log(len(draws))
    return mixed | {name: wrap(mixed[name]) for name in angles}
