"""Fit models to a measured power spectrum by Whittle's (1953) likelihood, and compare their evidence.

For a stationary series, periodogram ordinates are approximately independent and exponential, with the
model's spectral density S as their mean. If bin b averages n[b] ordinates to give I[b], then::

    -log p(I | θ) = Σ_b n[b] (log S[b](θ) + I[b] / S[b](θ)) + constant

S is derived from the linear Gaussian model (see `inference.spectrum`), and the prior is its `priors`. The
cost depends on the number of bins and not on the record's length, which is why the default denoiser fits
its noise this way and not by `fit`.

The candidate models differ only in their priors, so they share one spectrum function and are optimised as a
batch. The optimiser is Fisher scoring with Levenberg-Marquardt damping (Marquardt 1963), on finite
differences. The evidence is Laplace's approximation, with F the information matrix at the mode::

    log p(I) ≈ log p(I | θ) + log p(θ) - log det(F / 2π) / 2
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from bayesecg.inference.compiling.quick_jit import UnoptimisedJit
from bayesecg.inference.fitting.priors import PriorOverrides, inspect_priors
from bayesecg.inference.fitting.transforms import batch_transform
from bayesecg.inference.intake import bind
from bayesecg.inference.spectrum import ModelSpectrum
from bayesecg.statespace.model import Model, Values
from bayesecg.statespace.vector import VectorLayout

_DIFFERENCE_STEP = 1e-4  # of an unconstrained parameter, for finite differences
_MAX_STEP = 1.5  # the largest change of an unconstrained parameter in one step
_STEPS = 40
_TOLERANCE = 0.3  # in log density: a smaller predicted gain ends the optimisation
# A candidate is stopped if it would still trail the best by this margin after so many more predicted gains.
_PRUNE_MARGIN, _PRUNE_STEPS = 3.0, 6.0
_MIN_PRECISION = 0.02  # a floor under a prior's precision
_RANDOM_SEARCH_DRAWS = 1200  # draws from the prior, where the likelihood may have several peaks
_BATCH = 24  # sets of parameters
_TINY = 1e-300


class BinnedSpectrum(NamedTuple):
    """A measured spectrum. Each field has shape (bin,).

    Attributes:
        frequency: in cycles a sample.
        density: the mean spectral density.
        counts: the number of independent periodogram ordinates that the mean stands for.
    """

    frequency: np.ndarray
    density: np.ndarray
    counts: np.ndarray


class ParameterMeasurement(NamedTuple):
    """A Gaussian measurement, from other data, of a parameter that the spectrum does not identify.

    `error` is its SD. If `relative`, that is the SD of its logarithm.
    """

    value: float
    error: float
    relative: bool


class WhittleFit(NamedTuple):
    """One candidate model at its posterior mode."""

    params: dict[str, np.ndarray]
    densities: np.ndarray  # (source, bin)
    log_evidence: float
    point: np.ndarray  # the parameters, unconstrained


class _WhittleData(NamedTuple):
    measured: BinnedSpectrum
    row: np.ndarray  # the inputs, concatenated
    measurements: Mapping[str, ParameterMeasurement]


class Whittle:
    """Candidate models with one scalar observation, prepared for fitting to spectra.

    Arrays of unconstrained points are (candidate, point, coordinate). A *stencil* is a point followed by its
    perturbation in each coordinate. A *source* is a noise site, whose share of the spectrum adds to the rest.

    Args:
        candidates: models that differ only in their priors.
        row: example inputs. `fit` takes other values under the same names.
        held: parameters that are not fitted.
        constants: the names in `row` that the models read as parameters, and not as inputs.
    """

    def __init__(
        self, candidates: Sequence[Model], row: Values, held: Values, constants: Sequence[str] = ()
    ) -> None:
        self._candidates, overrides = candidates, PriorOverrides(dict(held), {})
        with jax.enable_x64(True):
            found = inspect_priors(candidates[0], overrides)
            params = found.example | {name: np.zeros(()) for name in constants}
            program = bind(candidates[0], params, {name: np.zeros(1) for name in row})
        self._free = VectorLayout({name: np.zeros(shape) for name, shape in found.free.items()}, set())
        self._params, self._inputs = VectorLayout(found.example, set()), [*program.inputs, *constants]
        self._constants = constants
        self._types = {name: value.dtype for name, value in found.example.items()}
        self._transforms = [
            batch_transform(candidate, overrides, self._free, self._params) for candidate in candidates
        ]
        self.spectrum, self._matrices = (
            ModelSpectrum(program),
            UnoptimisedJit(jax.vmap(self._traced, (0, None))),
        )
        self._stencil = np.vstack([np.zeros(self._free.size), np.eye(self._free.size)])
        self._all_candidates = np.arange(len(candidates))
        self._centre, self._precision = self._prior_modes()
        self._colours, self._reach = self._colouring(np.array([row[name] for name in self._inputs], float))

    def fit(
        self,
        measured: BinnedSpectrum,
        row: Values,
        measurements: Mapping[str, ParameterMeasurement],
        searched: Sequence[str] = (),
        log_odds: Any = 0.0,
        starts: np.ndarray | None = None,
    ) -> list[WhittleFit]:
        """Find each candidate's posterior mode and evidence.

        Args:
            measured: the spectrum.
            row: the model's inputs, which are constant in time.
            measurements: further Gaussian likelihood terms, by parameter.
            searched: sites in which the likelihood may be multimodal. They get a random search over their
                priors, and the optimisation is then repeated.
            log_odds: each candidate's log prior odds. One that falls far behind the best is stopped early.
            starts: (candidate, coordinate), such as the modes for a similar spectrum. By default, the
                priors' modes.
        """
        problem = _WhittleData(measured, np.array([row[name] for name in self._inputs], float), measurements)
        points, evidence = self._optimise(self._centre if starts is None else starts, problem, log_odds)
        if at := [self._free.slices[name] for name in searched if name in self._free.slices]:
            leader, (reached, points) = int(np.argmax(evidence + log_odds)), (points, self._centre.copy())
            points[:, np.r_[*at]] = self._random_search(leader, reached[leader], np.r_[*at], problem)
            points, evidence = self._optimise(points, problem, log_odds)
        params = self._constrain(points[:, None] + 0 * self._stencil, self._all_candidates)[0][:, 0]
        densities = self._densities(params, problem)
        return [
            WhittleFit(self._named(params[candidate]), densities[:, candidate], mass, points[candidate])
            for candidate, mass in enumerate(evidence)
        ]

    def _named(self, params: Any) -> dict[str, Any]:
        return {name: value.astype(self._types[name]) for name, value in self._params.split(params).items()}

    def _traced(self, params: Any, row: Any) -> Any:
        inputs = dict(zip(self._inputs, row, strict=True))
        constants = {name: inputs.pop(name) for name in self._constants}
        return self.spectrum.matrices(self._named(params) | constants, inputs)

    def _constrain(self, points: np.ndarray, candidates: np.ndarray) -> list[np.ndarray]:
        placed = (self._transforms[candidate](own) for candidate, own in zip(candidates, points, strict=True))
        return [np.stack(each) for each in zip(*placed, strict=True)]

    def _densities(self, params: np.ndarray, problem: _WhittleData) -> np.ndarray:
        """Spectra (source, ..., bin) from parameters (..., size), in equal batches that compile once."""
        rows, frequency = params.reshape(-1, params.shape[-1]), problem.measured.frequency
        batches = np.resize(rows, (-(-len(rows) // _BATCH), _BATCH, rows.shape[1]))
        found = zip(*(self._matrices(batch, problem.row) for batch in batches), strict=True)
        matrices = tuple(np.concatenate(each)[: len(rows)] for each in found)
        with np.errstate(all="ignore"):
            densities = self.spectrum.densities(matrices, frequency)
        return densities.reshape(-1, *params.shape[:-1], len(frequency))

    def _colouring(self, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Colour the coordinates for a sparse Jacobian: those that share no source are perturbed together.

        Returns two boolean arrays: (colour, coordinate), whose first row is empty, and (coordinate, source).
        """
        anywhere = self._centre + np.random.default_rng(0).normal(0, 0.3, self._centre.shape)
        params = self._constrain(anywhere[:, None] + self._stencil, self._all_candidates)[0]
        frequency = np.geomspace(1e-4, 0.4, 8)
        densities = self._densities(
            params, _WhittleData(BinnedSpectrum(frequency, frequency, frequency), row, {})
        )
        reach = (densities[:, :, 1:] != densities[:, :, :1]).any(axis=(1, 3)).T
        colours = np.zeros((1 + len(reach), len(reach)), bool)
        for index, own in enumerate(reach):
            next(colour for colour in colours[1:] if not (reach[colour] & own).any())[index] = True
        return colours[: 1 + colours.any(axis=1).sum()], reach

    def _prior_modes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each prior's mode and diagonal precision, both (candidate, coordinate), by Newton's method."""
        centre, wide = np.zeros((len(self._candidates), self._free.size)), 100 * _DIFFERENCE_STEP
        for _ in range(_STEPS):
            up, down = (
                self._constrain(centre[:, None] + step * self._stencil, self._all_candidates)[1]
                for step in (wide, -wide)
            )
            precision = np.fmax((2 * up[:, :1] - up[:, 1:] - down[:, 1:]) / wide**2, _MIN_PRECISION)
            step = np.nan_to_num((up - down)[:, 1:] / (2 * wide * precision)).clip(-_MAX_STEP, _MAX_STEP)
            centre = centre + step
            if np.abs(step).max(initial=0) < wide:
                break
        return centre, precision

    def _perturbed_totals(self, params: np.ndarray, problem: _WhittleData) -> np.ndarray:
        """The total spectrum at every point of a stencil, from one evaluation for each colour."""
        shifts = params[:, 1:] - params[:, :1]
        densities = self._densities(params[:, :1] + self._colours @ shifts, problem)
        changes = (densities - densities[:, :, :1])[:, :, self._colours.argmax(axis=0)]
        total = densities[:, :, :1].sum(axis=0)
        return np.concatenate([total, total + np.einsum("srcb,cs->rcb", changes, self._reach)], axis=1)

    def _costs(
        self, points: np.ndarray, candidates: np.ndarray, problem: _WhittleData, is_stencil: bool = False
    ) -> list[np.ndarray]:
        """The negative log posterior, the log spectra, and the measurements' standardised errors."""
        params, log_prior = self._constrain(points, candidates)
        total = (
            self._perturbed_totals(params, problem) if is_stencil else self._densities(params, problem).sum(0)
        )
        total, errors = total + _TINY, np.zeros((*log_prior.shape, len(problem.measurements)))
        with np.errstate(all="ignore"):
            for index, (name, (value, error, relative)) in enumerate(problem.measurements.items()):
                own = params[..., self._params.slices[name].start]
                errors[..., index] = (np.log(own / value) if relative else own - value) / error
            logs = np.log(total)
            cost = (logs + problem.measured.density / total) @ problem.measured.counts
            cost += 0.5 * (errors**2).sum(axis=-1) - log_prior
        return [np.where(np.isfinite(cost), cost, np.inf), logs, errors]

    def _quadratic_model(
        self, points: np.ndarray, candidates: np.ndarray, problem: _WhittleData
    ) -> list[np.ndarray]:
        """Each candidate's cost, gradient and information matrix at its point.

        The information is Fisher's, but with extra weight on bins where the data exceed the model.
        """
        costs, logs, errors = self._costs(
            points[:, None] + _DIFFERENCE_STEP * self._stencil, candidates, problem, True
        )
        with np.errstate(all="ignore"):
            gradient, jacobian, shifts = (
                (each[:, 1:] - each[:, :1]) / _DIFFERENCE_STEP for each in (costs, logs, errors)
            )
            weight = problem.measured.counts * np.maximum(1, problem.measured.density * np.exp(-logs[:, :1]))
            information = (jacobian * weight) @ jacobian.swapaxes(1, 2) + shifts @ shifts.swapaxes(1, 2)
        sound = np.isfinite(costs).all(axis=1)
        information[~sound], gradient[~sound] = 0.0, 0.0
        information += self._precision[candidates, None] * self._stencil[1:]
        return [np.where(sound, costs[:, 0], np.inf), gradient, information]

    def _optimise(
        self, points: np.ndarray, problem: _WhittleData, log_odds: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Damped Fisher scoring. Returns each candidate's best point and its log evidence."""
        points, damping, unit = points.copy(), np.ones(len(points)), self._stencil[1:]
        cost, gradient, information = self._quadratic_model(points, self._all_candidates, problem)
        if not np.isfinite(cost).any():
            raise ValueError(f"{self._candidates[0]} has no finite spectrum where its priors lie")
        for _ in range(_STEPS):
            step = -np.linalg.solve(information + damping[:, None, None] * unit, gradient[..., None])[..., 0]
            predicted_gain = -0.5 * (step * gradient).sum(axis=1)
            evidence = -cost - 0.5 * np.linalg.slogdet(information / (2 * np.pi))[1]
            behind = (evidence + log_odds).max() - evidence - log_odds
            active = np.flatnonzero(
                (predicted_gain > _TOLERANCE) & (behind < _PRUNE_MARGIN + _PRUNE_STEPS * predicted_gain)
            )
            if not len(active):
                break
            trial = (points + step.clip(-_MAX_STEP, _MAX_STEP))[active]
            found = self._quadratic_model(trial, active, problem)
            better = found[0] < cost[active]
            for old, new in zip((points, cost, gradient, information), (trial, *found), strict=True):
                old[active[better]] = new[better]
            damping[active] = np.where(better, damping[active] / 4, 10 * damping[active] + 1)
        return points, evidence

    def _random_search(
        self, leader: int, point: np.ndarray, at: np.ndarray, problem: _WhittleData
    ) -> np.ndarray:
        """The best of many prior draws of the coordinates `at`, with the others held at `point`."""
        rng, shape = np.random.default_rng(0), (len(self._candidates), *self._stencil.shape)
        tried, costs = [], []
        for _ in range(_RANDOM_SEARCH_DRAWS // (shape[0] * shape[1]) + 1):
            points = np.broadcast_to(point, shape).copy()
            points[..., at] = rng.normal(
                self._centre[0, at], self._precision[0, at] ** -0.5, (*shape[:2], len(at))
            )
            tried.append(points[..., at])
            costs.append(self._costs(points, np.full(len(points), leader), problem)[0])
        return np.reshape(tried, (-1, len(at)))[np.argmin(costs)]
