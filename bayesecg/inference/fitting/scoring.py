"""Find the posterior mode of a few parameters by Fisher scoring on the innovations (Harvey 1989).

With innovations e[t], their SDs s[t], and ∇ the gradient in the unconstrained parameters u::

    F = Σₜ (∇e[t] ∇e[t]ᵀ + 2 ∇s[t] ∇s[t]ᵀ) / s[t]² + prior precision        u ← u + F⁻¹ ∇ log p(u | y)

The gradients are finite differences of the ordinary filter, so a step costs one run of it for each
parameter. Unlike `laplace`, this compiles no gradient, and nothing for a record of a new length.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from bayesecg.inference.compiling.quick_jit import quick_jit
from bayesecg.inference.engine_choice import GAUSSIAN_PREDICTIVE
from bayesecg.inference.engines.bryson_frazier import is_noiseless
from bayesecg.inference.engines.bryson_frazier_scalar import ScalarBrysonFrazier
from bayesecg.inference.fitting.initialisation import map_estimate
from bayesecg.inference.fitting.laplace import LocalMode
from bayesecg.inference.fitting.posterior import GaussianApproximation
from bayesecg.inference.fitting.priors import Arrays, PriorOverrides, Priors, PriorSpec, inspect_priors
from bayesecg.inference.fitting.problem import FitProblem
from bayesecg.inference.intake import bind
from bayesecg.inference.options import Setup, set_up
from bayesecg.inference.parameters import parameters_of
from bayesecg.inference.passes import Columns, ForwardPass, chunk_size
from bayesecg.statespace.cache_key import cached_by_models
from bayesecg.statespace.model import Model, Values

_PRIOR_STARTS = 23  # prior draws, beside the prior's median
_FIRST_STARTS = 8  # if the best so many all reach one mode, the rest are skipped
_STEPS, _HALVINGS = 60, 12
_TOLERANCE = 1e-3  # in log density: a smaller predicted gain ends a search
_DIFFERENCE_STEP = 1e-5  # prior SDs
_SAME_MODE = 3.0  # posterior SDs: a search that comes so near to a known mode has found it again
_RIVAL = 10.0  # in log density: a mode within this of the highest is a start for similar data
_MUCH_THE_SAME_MASS = 0.1
# Of an innovation, over the narrowest. Beyond it, the faster filter's rounding would spoil the differences.
_WIDEST_SD = 3e3


class Mode(NamedTuple):
    """The parameters at the highest mode, and unconstrained points from which to search similar data."""

    params: dict[str, np.ndarray]
    starts: list[np.ndarray]


def posterior_mode(model: Model, data: Columns, fixed: Values, starts: Sequence[np.ndarray] = ()) -> Mode:
    """The mode of the parameters that are not `fixed`, searched from `starts` or else from prior draws.

    A model whose filter gives no Gaussian innovations goes to `map_estimate`.
    """
    overrides = PriorOverrides(parameters_of(fixed), {})
    with jax.enable_x64(True):
        spec = _spec(model, {name: np.zeros_like(overrides.held[name]) for name in sorted(fixed)})
        setup = set_up(bind(model, spec.example, data), "auto", True)
        if spec.free and setup.method in GAUSSIAN_PREDICTIVE:
            priors = Priors(setup.program, tuple(spec.free.items()))
            draws = np.asarray(priors.sample_points(0, overrides))
            scoring = _Scoring(FitProblem(setup.program, data, None, overrides, spec, draws, {}), setup)
            if modes := scoring.modes(starts) or scoring.modes():
                _warn_if_doubtful(model, modes)
                rivals = [mode for mode in modes if mode.log_density > modes[0].log_density - _RIVAL]
                params = scoring.constrained(modes[0].gaussian.mean)[0]
                return Mode(params, [mode.gaussian.mean for mode in rivals])
    return Mode(map_estimate(model, data, fixed, "auto"), [])


class _Run(NamedTuple):
    """The filter at one point. The arrays have an element for each observed number, or each step."""

    point: np.ndarray
    log_prior: float
    log_likelihoods: np.ndarray
    innovations: np.ndarray
    sds: np.ndarray

    @property
    def log_density(self) -> float:
        total = self.log_prior + self.log_likelihoods.sum()
        return total if np.isfinite(total) else -np.inf


class _Scoring:
    def __init__(self, problem: FitProblem, setup: Setup) -> None:
        self._problem, self._data, self._width = problem, problem.data, problem.prior_quantiles[1]
        self._innovations = [f"{site}_innovation" for site in problem.program.observed]
        self._sds = [f"{name}_sd" for name in self._innovations]
        wanted, program = frozenset(self._innovations + self._sds), problem.program
        if setup.method == "kf" and ScalarBrysonFrazier.suits(program) and not is_noiseless(program):
            self._kernels = setup.kernels("bryson_frazier", wanted)  # its filter is over twice as fast
            sds = self._run(problem.start()).sds
            if np.fmax.reduce(sds) < _WIDEST_SD * np.fmin.reduce(sds):
                return
        self._kernels = setup.kernels("steps", wanted)

    def constrained(self, point: np.ndarray) -> tuple[dict[str, np.ndarray], float]:
        """The parameters at an unconstrained point, and its log prior density."""
        params, log_prior = _constrained(self._problem.priors, point, self._problem.overrides)
        return {name: np.asarray(params[name]) for name in self._problem.program.params}, float(log_prior)

    def modes(self, starts: Sequence[np.ndarray] = ()) -> list[LocalMode]:
        """The distinct modes that the searches reach, highest first."""
        points = starts or [self._problem.start(), *self._problem.prior_points[:_PRIOR_STARTS]]
        densities = np.array([self._run(point).log_density for point in points])
        found: list[LocalMode] = []
        for turn, index in enumerate(np.argsort(-densities)[: np.isfinite(densities).sum()]):
            if turn == _FIRST_STARTS and len(found) == 1:
                break
            if mode := self._climb(self._run(points[index]), found):
                found.append(mode)
        return sorted(found, key=lambda mode: -mode.log_density)

    def _run(self, point: np.ndarray) -> _Run:
        params, log_prior = self.constrained(point)
        result = ForwardPass(self._kernels, params, 0, chunk_size(self._kernels)).filter(self._data)
        innovations, sds = (
            np.concatenate([result[name].ravel() for name in names])
            for names in (self._innovations, self._sds)
        )
        return _Run(point, log_prior, result["log_likelihood"], innovations, sds)

    def _quadratic_model(self, at: _Run) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the information matrix, in units of the prior's SDs."""
        is_used = np.isfinite(at.innovations) & np.isfinite(at.sds) & (at.sds > 0)
        gradient, jacobian = np.zeros(len(at.point)), np.zeros((len(at.point), 2, is_used.sum()))
        for index, direction in enumerate(np.diag(self._width)):
            for delta in (_DIFFERENCE_STEP, -_DIFFERENCE_STEP):
                if np.isfinite((near := self._run(at.point + delta * direction)).log_density):
                    gain = (near.log_likelihoods - at.log_likelihoods).sum() + near.log_prior - at.log_prior
                    gradient[index] = gain / delta
                    jacobian[index, 0] = (near.innovations[is_used] - at.innovations[is_used]) / delta
                    jacobian[index, 1] = (near.sds[is_used] - at.sds[is_used]) * np.sqrt(2) / delta
                    break
        scaled = (jacobian / at.sds[is_used]).reshape(len(at.point), -1)
        return gradient, scaled @ scaled.T + np.eye(len(at.point))

    def _climb(self, at: _Run, known: Sequence[LocalMode]) -> LocalMode | None:
        """Scoring with a backtracking line search. None if it comes to a mode that is `known`."""
        trust_radius, is_converged = 1.0, False  # prior SDs; stops a step from jumping to another mode
        for _ in range(_STEPS):
            if any(_is_on_the_slope_of(mode, at) for mode in known):
                return None
            gradient, information = self._quadratic_model(at)
            step = np.linalg.solve(information, gradient)
            if is_converged := gradient @ step / 2 < _TOLERANCE:
                break
            if (stride := np.abs(step).max()) > trust_radius:
                step, trust_radius = step * trust_radius / stride, 1.5 * trust_radius
            for _ in range(_HALVINGS):
                trial = self._run(at.point + self._width * step)
                if trial.log_density >= at.log_density + gradient @ step / 4:
                    break
                step, trust_radius = step / 2, 1.0
            else:  # a kink, or the edge of where the model is defined
                break
            at = trial
        eigenvalues, axes = np.linalg.eigh(information)
        root = self._width[:, None] * axes / np.sqrt(eigenvalues.clip(min=1))
        return LocalMode(GaussianApproximation(at.point, root), at.log_density, bool(is_converged))


def _is_on_the_slope_of(mode: LocalMode, at: _Run) -> bool:
    distance = np.linalg.norm(mode.gaussian.whitened(at.point))
    return bool(distance < _SAME_MODE and at.log_density < mode.log_density + _TOLERANCE)


def _warn_if_doubtful(model: Model, modes: Sequence[LocalMode]) -> None:
    best, advice = modes[0], "give tighter priors, or fix some parameters"
    others = [mode.log_mass for mode in modes[1:] if mode.converged and mode.apart_from(best)]
    if not best.converged:
        warnings.warn(
            f"the search for the posterior mode of {model} did not converge: {advice}", stacklevel=3
        )
    elif max(others, default=-np.inf) > best.log_mass + np.log(_MUCH_THE_SAME_MASS):
        warnings.warn(
            f"the posterior of {model} has another mode of much the same weight, and only the highest is "
            f"used: {advice}",
            stacklevel=3,
        )


@cached_by_models
def _spec(model: Model, held: Arrays) -> PriorSpec:
    return inspect_priors(model, PriorOverrides(held, {}))


@quick_jit
def _constrained(priors: Priors, point: Array, overrides: PriorOverrides) -> tuple[Arrays, Array | int]:
    params, _, densities = priors.to_constrained(point, overrides)
    return params, sum(densities.values())
