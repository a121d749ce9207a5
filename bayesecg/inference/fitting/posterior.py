"""The unnormalised log posterior of the unconstrained parameters u, of shape (size,).

With θ = T(u) the parameters on their own scales, and p(y | θ) from the filter::

    log p(u | y) = log p(θ) + log |det T'(u)| + log p(y | θ) + constant

A `LogDensity` is the function, and is compiled once. The data and the caller's overrides are its array
`arguments`, so a new record compiles nothing. `LogPosterior` binds the two, for samplers and optimisers.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesecg.inference.cohort_likelihood import CohortLikelihood
from bayesecg.inference.compiling import xla
from bayesecg.inference.compiling.quick_jit import quick_jit
from bayesecg.inference.engines.engine import Engine
from bayesecg.inference.fitting.priors import Arrays, PriorOverrides, Priors
from bayesecg.inference.fitting.scalar_likelihood import ScalarLikelihood
from bayesecg.inference.likelihood import Likelihood

# Keys of `LogDensity.values`: the whole unconstrained log prior; and the prefix of each site's declared one.
LOG_PRIOR, PRIOR_OF = "~log prior", "~prior/"


class LogDensity(Protocol):
    """A hashable log density that JAX can trace. `seed` is used only by particle filters."""

    def log_density(self, point: Array, arguments: Any, seed: Any = 0) -> Array: ...

    def values(self, point: Array, arguments: Any) -> Arrays:
        """The parameters, sites, derived values and log priors at `point`, by name."""


class RecordArguments(NamedTuple):
    """The array arguments of a `RecordDensity`: the overrides, the padded data, and their true length."""

    overrides: PriorOverrides
    rows: Arrays
    steps: Any
    flat: Any = np.False_  # if true the priors are left out, for maximum likelihood


@dataclasses.dataclass(frozen=True)
class RecordDensity:
    """The log posterior of one record, or of a cohort with a declared hierarchy, as a `LogDensity`."""

    priors: Priors
    engine: Engine | CohortLikelihood
    likelihood: Likelihood | CohortLikelihood = dataclasses.field(
        compare=False
    )  # any with this engine will do

    def log_density(self, point: Array, arguments: RecordArguments, seed: Any = 0) -> Array:
        params, _, densities = self.priors.to_constrained(point, arguments.overrides)
        prior = jnp.where(arguments.flat, 0, sum(densities.values()))
        return prior + self.likelihood.total(params, arguments.rows, arguments.steps, seed)

    def values(self, point: Array, arguments: RecordArguments) -> Arrays:
        params, others, densities = self.priors.to_constrained(point, arguments.overrides)
        declared = self.priors.to_constrained(point, arguments.overrides, jacobian=False)[2]
        return (
            others
            | params
            | {PRIOR_OF + n: term for n, term in declared.items()}
            | {LOG_PRIOR: sum(densities.values())}
        )


class GaussianApproximation(NamedTuple):
    """N(mean, root rootᵀ) over unconstrained parameters. `mean` is (size,), and `root` is (size, size)."""

    mean: np.ndarray
    root: np.ndarray

    @property
    def sd(self) -> np.ndarray:
        return np.linalg.norm(self.root, axis=1)

    @property
    def log_determinant(self) -> float:
        """Of the root."""
        return float(np.linalg.slogdet(self.root)[1])

    def at(self, noise: np.ndarray) -> np.ndarray:
        """The points that standard normal `noise`, of shape (..., size), maps to."""
        return self.mean + noise @ self.root.T

    def whitened(self, points: np.ndarray) -> np.ndarray:
        """The inverse of `at`."""
        return np.linalg.solve(self.root, (points - self.mean).T).T


@dataclasses.dataclass(frozen=True)
class LogPosterior:
    """A log density bound to its arguments, called from NumPy. It is -inf where the model is undefined."""

    density: LogDensity
    arguments: Any
    differentiable: bool
    tick: Callable[[], object] = lambda: None  # called at each run of the filter

    def value(self, point: np.ndarray, seed: int = 0) -> float:
        if self.differentiable:  # slower than the value alone, but it saves a compilation
            return self.value_and_gradient(point)[0]
        self.tick()
        with jax.enable_x64(True):
            value = float(_value(self.density, point, self.arguments, seed))
        return value if np.isfinite(value) else -np.inf

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        self.tick()
        with jax.enable_x64(True):
            value, gradient = map(np.asarray, _value_and_gradient(self.density, point, self.arguments, 0))
        finite = np.isfinite(value) and np.isfinite(gradient).all()
        return (float(value), gradient) if finite else (-np.inf, np.zeros(len(point)))

    def without_priors(self) -> "LogPosterior":
        """The likelihood alone, by the same compiled code."""

        def flat(arguments: Any) -> Any:
            return (
                arguments._replace(flat=jnp.ones_like(arguments.flat))
                if isinstance(arguments, RecordArguments)
                else arguments
            )

        return dataclasses.replace(
            self,
            arguments=jax.tree.map(flat, self.arguments, is_leaf=lambda n: isinstance(n, RecordArguments)),
        )

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Every named value, at points of shape (..., size)."""
        flat = points.reshape(-1, points.shape[-1])
        batches = np.resize(flat, (-(-len(flat) // _BATCH), _BATCH, flat.shape[1]))
        with jax.enable_x64(True):
            found = [_values(self.density, batch, self.arguments) for batch in batches]
        joined = {name: np.concatenate([batch[name] for batch in found])[: len(flat)] for name in found[0]}
        return {name: value.reshape(points.shape[:-1] + value.shape[1:]) for name, value in joined.items()}


_BATCH = 64  # points transformed in each call, so that any number of them needs one compilation


def density_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`quick_jit` for a function of a `LogDensity`.

    The arrays of a `ScalarLikelihood` are just large enough for XLA to send them to its thread pool and its
    library of sums, which doubles their cost. So it is compiled without those.
    """
    usual, serial = quick_jit(function), quick_jit(function, *xla.OPTIONS.items())

    def call(density: LogDensity, *arguments: Any) -> Any:
        is_scalar = isinstance(density, RecordDensity) and isinstance(density.likelihood, ScalarLikelihood)
        return (serial if is_scalar else usual)(density, *arguments)

    return call


@quick_jit
def _value(density: LogDensity, point: Array, arguments: Any, seed: Array) -> Array:
    return density.log_density(point, arguments, seed)


@density_jit
def _value_and_gradient(
    density: LogDensity, point: Array, arguments: Any, seed: Array
) -> tuple[Array, Array]:
    return jax.value_and_grad(density.log_density)(point, arguments, seed)


@quick_jit
def _values(density: LogDensity, points: Array, arguments: Any) -> Arrays:
    return jax.vmap(lambda point: density.values(point, arguments))(points)
