"""The assumed-density filter, `adf` (see Minka 2001): Gaussian states under any observation density.

After each observation, the posterior is replaced by the Gaussian with the same mean and covariance::

    q(x) ∝ N(x; m⁻, P⁻) p(y | x)        m = E_q[x]        P = Cov_q[x]

An observation may depend on the state x (n,) through at most two linear combinations, its *signals*:
`Poisson(exp(a @ x))` has one. The moments then need a quadrature in only one or two dimensions
(`quadrature.py`), and the rest of the state follows by linear regression on the signals. Prediction and
smoothing are those of the Kalman filter. No random numbers are used, so the likelihood has a gradient.

"auto" chooses it when all state noise is Gaussian and `ekf` does not suit the observations.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesecg.inference.engines.algebra import (
    Belief,
    Information,
    eliminate,
    information,
    scan_observations,
    symmetric,
)
from bayesecg.inference.engines.densities import log_terms, predictive
from bayesecg.inference.engines.engine import APPROXIMATION_ERROR, Clock
from bayesecg.inference.engines.kalman import KalmanCarry, KalmanFilter, KalmanStep
from bayesecg.inference.engines.moments import Moments, central_differences
from bayesecg.inference.engines.predict_update import GaussianSteps, innovations
from bayesecg.inference.engines.quadrature import TiltedMoments, laplace_approximation, tilted_moments
from bayesecg.statespace.angles import wrap
from bayesecg.statespace.cholesky import psd_cholesky, safe_sqrt
from bayesecg.statespace.distributions import unwrap
from bayesecg.statespace.linear_predictors import LogDensityTerm, ThroughPredictors, predictor_jacobian
from bayesecg.statespace.model import Values
from bayesecg.statespace.program import Arrays, Program
from bayesecg.statespace.vector import VectorLayout

_MOST_SKEWNESS, _MOST_KURTOSIS = 1.0, 1.5  # beyond these, a Gaussian approximation fails its check

Progress = tuple[Array, Array, Information, Array]  # mean change, covariance, likelihood so far, error


class AssumedDensityFilter(KalmanFilter):
    """The engine `adf`. Linear Gaussian sites get the exact Kalman update, and `terms` lists the others."""

    is_plain = False

    def __init__(self, program: Program, terms: tuple[LogDensityTerm, ...]) -> None:
        super().__init__(program, None, ())
        self.terms, self.steps = terms, GaussianSteps(program, sites=program.structure.linear_sites())
        sites = {
            term.name: program.observed[term.name].like for term in terms if term.name in program.observed
        }
        self.others = VectorLayout(sites, program.angles)

    def update(
        self,
        params: Values,
        predicted: Moments,
        carry: KalmanCarry,
        row: Values,
        clock: Clock,
        about: Any = None,
    ) -> KalmanStep:
        belief, known = Belief(predicted.mean, predicted.cov), predicted.aux[0]
        forecast = self.steps.forecast(params, belief, known, row)
        change, cov, log_lik = forecast.update(belief.cov)
        evidence = lax.stop_gradient(information(forecast.evidence()))._replace(constant=log_lik)
        progress = change, cov, evidence, jnp.zeros(())
        for term in self.terms:
            jacobians = predictor_jacobian(self.program, term.name, params, known, row, belief.mean)
            moment_match = partial(self._moment_match, term, (params, known, row, belief.mean))
            progress = scan_observations(moment_match, progress, (jnp.arange(term.pieces), jacobians))[0]
        change, cov, evidence, approximation_error = progress
        stats = innovations(self.steps.observed, forecast.expected, forecast.variance, row)
        stats |= innovations(self.others, *self._predictive(params, belief, known, row), row)
        return KalmanStep(
            predicted,
            evidence,
            change,
            symmetric(cov),
            [],
            stats | {"log_likelihood": evidence.constant, APPROXIMATION_ERROR: approximation_error},
        )

    def _moment_match(
        self, term: LogDensityTerm, setting: Any, progress: Progress, piece: Any
    ) -> tuple[Progress, None]:
        """Update by one independent element of a non-Gaussian site or factor.

        It works in coordinates z in which the signals are standard normal:
        x = mean + change + directions @ z.
        """
        (change, cov, evidence, approximation_error), (index, jacobians) = progress, piece
        params, known, row, mean = setting
        spread = (jacobians[:, None] * cov).sum(2)
        among = (spread[:, None] * jacobians).sum(2)
        whitening, directions = _whitened(among, jacobians), _whitened(among, spread).T

        def look(z: Array) -> tuple[Array, Array]:
            state = self.steps.random.split(mean + change + (directions * z).sum(1)) | known
            trace = self.program.observe(params, state, row)
            if term.name in trace.factors:
                return trace.factors[term.name], jnp.zeros(1)
            fn, datum = trace.sites[term.name], row[term.name]
            terms = log_terms(fn, datum, term.name in self.program.angles)
            inner, shift = unwrap(fn)[:2]
            off = jnp.ravel(jnp.nan_to_num(datum - shift - getattr(inner, "loc", datum)))
            off = wrap(off) if term.name in self.program.angles else off
            return (terms.sum(), off) if term.pieces == 1 else (terms.ravel()[index], off[index][None])

        if not term.signals:
            log_lik = look(jnp.zeros(0))[0]
            return (
                change,
                cov,
                evidence._replace(constant=evidence.constant + log_lik),
                approximation_error,
            ), None
        found = _tilted(ThroughPredictors(look, term.signals), term.signals)
        present = self._present(term, row, index)
        shift, eye = jnp.where(present, found.mean, 0), jnp.eye(term.signals)
        narrowed = jnp.where(present, found.cov, eye)
        precision = eliminate(narrowed, eye).solution
        curvature = whitening.T @ (precision - eye) @ whitening
        evidence = Information(
            evidence.constant + jnp.where(present, found.log_mass, 0),
            evidence.score + (precision @ shift) @ whitening + curvature @ change,
            evidence.precision + curvature,
        )
        bent = jnp.maximum(found.skewness / _MOST_SKEWNESS, found.kurtosis / _MOST_KURTOSIS)
        approximation_error = lax.stop_gradient(
            jnp.where(present, jnp.maximum(bent, approximation_error), approximation_error)
        )
        shrunk = (directions[:, None] * (narrowed - eye)).sum(2)
        return (
            change + (directions * shift).sum(1),
            cov + (shrunk[:, None] * directions).sum(2),
            evidence,
            approximation_error,
        ), None

    def _present(self, term: LogDensityTerm, row: Values, index: Array) -> Array:
        if term.name not in self.program.observed:
            return jnp.array(True)
        present = ~jnp.isnan(row[term.name]).ravel()
        return present.any() if term.pieces == 1 else present[index]

    def _predictive(self, params: Values, belief: Belief, known: Arrays, row: Values) -> tuple[Array, Array]:
        """The one-step predictive mean and variance of the non-Gaussian sites, by total variance."""

        def moments(vector: Array, _: Arrays) -> tuple[Array, tuple[()]]:
            trace = self.program.observe(params, self.steps.random.split(vector) | known, row)
            return jnp.concatenate(predictive(self.others, trace)), ()

        mean, first, second, _ = central_differences(
            moments, belief.mean, psd_cholesky(belief.cov), {}, VectorLayout({}, set())
        )
        size = self.others.size
        return mean[:size], mean[size:] + (first**2 + second**2).sum(1)[:size]


def _whitened(cov: Array, rows: Array) -> Array:
    """S⁻¹ rows, for the Cholesky factor S of `cov`. A row is zero where `cov` is singular."""
    reduced = eliminate(cov, rows)
    return reduced.forward * safe_sqrt(reduced.inverse)[:, None]


def _tilted(look: ThroughPredictors, size: int) -> TiltedMoments:
    """`look` gives the log density of the observation, and its distance from the density's `loc`."""
    held = partial(look, lax.stop_gradient(look.values))
    guess = _peak(held, size) if look.varies[1] else None
    laplace = laplace_approximation(lambda z: held(z)[0], size, guess)
    return tilted_moments(lambda values, z: look(values, z)[0], look.values, laplace)


def _peak(look: Any, size: int) -> Array:
    """A starting point for the mode search: the z at which the density's `loc` equals the observation.

    A search from the prior mean can miss that peak when the density has heavy tails.
    """
    zero = jnp.zeros(size)
    off, jacobian = look(zero)[1], jax.jacfwd(lambda z: look(z)[1])(zero)
    return -eliminate(
        (jacobian[:, None] * jacobian[..., None]).sum(0), (jacobian * off[:, None]).sum(0)[:, None]
    ).solution[:, 0]
