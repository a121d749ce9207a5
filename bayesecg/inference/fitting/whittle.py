"""Fit declarations to a measured spectrum by Whittle's likelihood, and compare them by their evidence.

    -log p(spectrum | θ) = Σ_bins count · (log S_θ + spectrum / S_θ)

S_θ is derived from the declaration, and the prior is its `priors`. Rivals differ in their priors alone, so
they share one spectrum, and climb side by side by Fisher scoring. The evidence is Laplace's.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from bayesecg.inference.compiling.brief import Brief
from bayesecg.inference.fitting.placing import placing
from bayesecg.inference.fitting.priors import Settings, survey
from bayesecg.inference.intake import bind
from bayesecg.inference.spectrum import Spectrum
from bayesecg.statespace.model import Model, Values
from bayesecg.statespace.vector import Vector

_NUDGE = 1e-4  # of an unconstrained parameter, for finite differences
_STRIDE = 1.5  # the most that one moves in a step
_STEPS = 40
_CLOSE = 0.05  # in log density: a step that promises less ends the climb
_HOPELESS = 12.0  # in log density: a rival this far behind, after all that its step promises, stops
_FLATTEST = 0.02  # the least curvature credited to a prior
_SCOUTS = 2000  # draws from the prior, where the likelihood may have several peaks
_TINY = 1e-300


class Measured(NamedTuple):
    """A spectrum in bins, each standing for `counts` independent frequencies; in cycles a sample."""

    frequency: np.ndarray
    density: np.ndarray
    counts: np.ndarray


class Reading(NamedTuple):
    """What other data say of a parameter that the spectrum does not show. A `relative` error is a share."""

    value: float
    error: float
    relative: bool


class Mode(NamedTuple):
    params: dict[str, np.ndarray]
    densities: np.ndarray  # (source, bin)
    log_evidence: float


class _Seen(NamedTuple):
    """What each of some points gives, along the axes (rival, point)."""

    params: dict[str, np.ndarray]
    log_prior: np.ndarray
    densities: np.ndarray  # (source, rival, point, bin)


class Whittle:
    """Rival declarations with one observed number, whose inputs are `row` or others of those names.

    The parameters in `held` keep their values.
    """

    def __init__(self, rivals: Sequence[Model], row: Values, held: Values) -> None:
        self._rivals, self._settings = rivals, Settings(dict(held), {})
        with jax.enable_x64(True):
            found = survey(rivals[0], self._settings)
            self.program = bind(rivals[0], found.example, {name: np.zeros(1) for name in row})
        self._vector = Vector(
            {n: jax.ShapeDtypeStruct(shape, float) for n, shape in found.free.items()}, set()
        )
        self._placings = [placing(rival, self._settings, self._vector) for rival in rivals]
        self.spectrum = Spectrum(self.program)
        self._matrices = Brief(jax.vmap(self.spectrum.matrices, (0, None)))
        self._stencil = np.vstack([np.zeros(self._vector.size), np.eye(self._vector.size)])
        self._centre, self._precision = self._prior_peaks()

    def fit(
        self,
        measured: Measured,
        row: Values,
        readings: Mapping[str, Reading],
        scouted: Sequence[str] = (),
        log_odds: Any = 0.0,
    ) -> list[Mode]:
        """Each rival's mode. The sites that are `scouted` are first sought all over their priors."""
        problem = measured, row, readings
        points, evidence = self._climb(self._centre, problem, log_odds)
        if at := [self._vector.slices[name] for name in scouted if name in self._vector.slices]:
            leader = points[np.argmax(evidence + log_odds)]
            points = self._centre.copy()
            points[:, np.r_[*at]] = self._scout(leader, np.r_[*at], problem)
            points, evidence = self._climb(points, problem, log_odds)
        seen = self._see(points[:, None] + 0 * self._stencil, row, measured.frequency)
        return [
            Mode(
                {name: value[rival, 0] for name, value in seen.params.items()},
                seen.densities[:, rival, 0],
                mass,
            )
            for rival, mass in enumerate(evidence)
        ]

    def _see(self, points: np.ndarray, row: Values, frequency: np.ndarray) -> _Seen:
        placed = [place(own) for place, own in zip(self._placings, points, strict=True)]
        params = {name: np.stack([own[name] for own, _ in placed]) for name in placed[0][0]}
        flat = {name: value.reshape(-1, *value.shape[2:]) for name, value in params.items()}
        matrices = self._matrices(flat, {name: np.float64(row[name]) for name in self.program.inputs})
        with np.errstate(all="ignore"):
            densities = self.spectrum.densities(matrices, frequency).reshape(
                -1, *points.shape[:2], len(frequency)
            )
        return _Seen(params, np.stack([density for _, density in placed]), densities)

    def _prior_peaks(self) -> tuple[np.ndarray, np.ndarray]:
        """(rival, parameter): where each prior is highest, and its curvature there, by Newton's method."""
        centre, wide = np.zeros((len(self._rivals), self._vector.size)), 100 * _NUDGE
        for _ in range(_STEPS):
            up, down = (
                np.stack(
                    [
                        place(own + step * self._stencil)[1]
                        for place, own in zip(self._placings, centre, strict=True)
                    ]
                )
                for step in (wide, -wide)
            )
            precision = np.fmax((2 * up[:, :1] - up[:, 1:] - down[:, 1:]) / wide**2, _FLATTEST)
            step = np.nan_to_num((up - down)[:, 1:] / (2 * wide * precision)).clip(-_STRIDE, _STRIDE)
            centre = centre + step
            if np.abs(step).max(initial=0) < wide:
                break
        return centre, precision

    def _costs(self, points: np.ndarray, problem: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Minus the log posterior, the spectra, and the readings' standardised errors."""
        measured, row, readings = problem
        seen = self._see(points, row, measured.frequency)
        total, errors = seen.densities.sum(axis=0) + _TINY, np.zeros((*points.shape[:2], len(readings)))
        with np.errstate(all="ignore"):
            for index, (name, (value, error, relative)) in enumerate(readings.items()):
                own = seen.params[name]
                errors[..., index] = (np.log(own / value) if relative else own - value) / error
            cost = (np.log(total) + measured.density / total) @ measured.counts
        cost += 0.5 * (errors**2).sum(axis=-1) - seen.log_prior
        return np.where(np.isfinite(cost), cost, np.inf), total, errors

    def _local(self, points: np.ndarray, problem: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each rival's cost, its gradient, and its expected curvature."""
        measured, unit = problem[0], self._stencil[1:]
        costs, total, errors = self._costs(points[:, None] + _NUDGE * self._stencil, problem)
        with np.errstate(all="ignore"):
            slopes, shifts = (
                np.log(total[:, 1:] / total[:, :1]) / _NUDGE,
                (errors[:, 1:] - errors[:, :1]) / _NUDGE,
            )
            weight = measured.counts * np.maximum(1, measured.density / total[:, :1])
            curvature = (slopes * weight) @ slopes.swapaxes(1, 2) + shifts @ shifts.swapaxes(1, 2)
            gradient = (costs[:, 1:] - costs[:, :1]) / _NUDGE
        sound = np.isfinite(costs).all(axis=1)
        curvature[~sound], gradient[~sound] = 0.0, 0.0
        return np.where(sound, costs[:, 0], np.inf), gradient, curvature + self._precision[:, None] * unit

    def _climb(self, points: np.ndarray, problem: Any, log_odds: Any) -> tuple[np.ndarray, np.ndarray]:
        """Levenberg and Marquardt's method. Gives each rival's highest point and its log evidence."""
        points, caution, unit = points.copy(), np.ones(len(points)), self._stencil[1:]
        cost, gradient, curvature = self._local(points, problem)
        if not np.isfinite(cost).any():
            raise ValueError(f"{self._rivals[0]} has no finite spectrum where its priors lie")
        for _ in range(_STEPS):
            step = -np.linalg.solve(curvature + caution[:, None, None] * unit, gradient[..., None])[..., 0]
            promise = -0.5 * (step * gradient).sum(axis=1)
            behind = cost - log_odds - (cost - log_odds).min()
            if ((promise < _CLOSE) | (behind - _STEPS * promise > _HOPELESS)).all():
                break
            trial = points + step.clip(-_STRIDE, _STRIDE)
            found = self._local(trial, problem)
            better = found[0] < cost
            for old, new in zip((points, cost, gradient, curvature), (trial, *found), strict=True):
                old[better] = new[better]
            caution = np.where(better, caution / 4, 10 * caution + 1)
        return points, -cost - 0.5 * np.linalg.slogdet(curvature / (2 * np.pi))[1]

    def _scout(self, point: np.ndarray, at: np.ndarray, problem: Any) -> np.ndarray:
        """The best of many draws of some parameters, the others staying at `point`."""
        rng, shape = np.random.default_rng(0), (len(self._rivals), *self._stencil.shape)
        tried, costs = [], []
        for _ in range(_SCOUTS // (shape[0] * shape[1]) + 1):
            points = np.broadcast_to(point, shape).copy()
            points[..., at] = rng.normal(
                self._centre[0, at], self._precision[0, at] ** -0.5, (*shape[:2], len(at))
            )
            tried.append(points[..., at])
            costs.append(self._costs(points, problem)[0])
        return np.reshape(tried, (-1, len(at)))[np.argmin(costs)]
