"""The assumed-density filter: Gaussian states under any observation density.

After each observation the state is taken to be the Gaussian with the exact posterior's mean and
covariance. An observation reads the state through one or two signals, so those moments are a quadrature
in as many dimensions, and the rest of the state follows by regression. Nothing is drawn, so the likelihood
has a gradient. The smoothers are the Kalman engine's.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesecg.inference.engines.algebra import Belief, Information, eliminate, in_turn, information, symmetric
from bayesecg.inference.engines.densities import log_terms, predictive
from bayesecg.inference.engines.engine import STRAIN, Clock
from bayesecg.inference.engines.kalman import Carry, Kalman, Taken
from bayesecg.inference.engines.moments import Moments, differences
from bayesecg.inference.engines.quadrature import summit, tilted
from bayesecg.inference.engines.steps import Steps, innovations
from bayesecg.statespace.distributions import unshifted
from bayesecg.statespace.model import Values
from bayesecg.statespace.program import Arrays, Program
from bayesecg.statespace.roots import root
from bayesecg.statespace.signals import Term, signal_slopes
from bayesecg.statespace.vector import Vector

_MOST_SKEWNESS, _MOST_KURTOSIS = 1.0, 1.5  # of a posterior that a Gaussian still stands for

Progress = tuple[Array, Array, Information, Array]  # the change, the covariance, what was seen, the strain


class Assumed(Kalman):
    """The engine behind adf. Linear Gaussian sites take the exact update, and `terms` lists the rest."""

    is_plain = False

    def __init__(self, program: Program, terms: tuple[Term, ...]) -> None:
        super().__init__(program, None, ())
        self.terms, self.steps = terms, Steps(program, sites=program.structure.linear_sites())
        sites = {
            term.name: program.observed[term.name].like for term in terms if term.name in program.observed
        }
        self.others = Vector(sites, program.angles)

    def weigh(
        self, params: Values, predicted: Moments, carry: Carry, row: Values, clock: Clock, about: Any = None
    ) -> Taken:
        belief, known = Belief(predicted.mean, predicted.cov), predicted.rest[0]
        forecast = self.steps.forecast(params, belief, known, row)
        change, cov, fit = forecast.update(belief.cov)
        seen = lax.stop_gradient(information(forecast.evidence()))._replace(constant=fit)
        progress = change, cov, seen, jnp.zeros(())
        for term in self.terms:
            slopes = signal_slopes(self.program, term.name, params, known, row, belief.mean)
            absorb = partial(self._absorb, term, (params, known, row, belief.mean))
            progress = in_turn(absorb, progress, (jnp.arange(term.pieces), slopes))[0]
        change, cov, seen, strain = progress
        notes = innovations(self.steps.observed, forecast.expected, forecast.variance, row)
        notes |= innovations(self.others, *self._predictive(params, belief, known, row), row)
        return Taken(
            predicted,
            seen,
            change,
            symmetric(cov),
            [],
            notes | {"log_likelihood": seen.constant, STRAIN: strain},
        )

    def _absorb(self, term: Term, setting: Any, progress: Progress, piece: Any) -> tuple[Progress, None]:
        """In coordinates z in which the signals are standard normal: x = mean + change + directions @ z."""
        (change, cov, seen, strain), (index, slopes) = progress, piece
        params, known, row, mean = setting
        spread = (slopes[:, None] * cov).sum(2)
        among = (spread[:, None] * slopes).sum(2)
        whitening = root(among).T @ eliminate(among, slopes).solution
        directions = (cov[:, None] * whitening).sum(2)

        def look(
            params: Values, known: Arrays, row: Values, centre: Array, directions: Array, z: Array
        ) -> Any:
            state = self.steps.random.split(centre + (directions * z).sum(1)) | known
            trace = self.program.look(params, state, row)
            if term.name in trace.factors:
                return trace.factors[term.name], jnp.zeros(1)
            fn, datum = trace.sites[term.name], row[term.name]
            terms = log_terms(fn, datum, term.name in self.program.angles)
            inner, shift = unshifted(fn)
            off = jnp.ravel(jnp.nan_to_num(datum - shift - getattr(inner, "loc", datum)))
            return (terms.sum(), off) if term.pieces == 1 else (terms.ravel()[index], off[index][None])

        here = params, known, row, mean + change, directions
        if not term.signals:
            fit = look(*here, jnp.zeros(0))[0]
            return (change, cov, seen._replace(constant=seen.constant + fit), strain), None
        held = partial(look, *lax.stop_gradient(here))
        found = tilted(lambda z: look(*here, z)[0], summit(lambda z: held(z)[0], _peak(held, term.signals)))
        present = self._present(term, row, index)
        shift, eye = jnp.where(present, found.mean, 0), jnp.eye(term.signals)
        narrowed = jnp.where(present, found.cov, eye)
        precision = eliminate(narrowed, eye).solution
        curvature = whitening.T @ (precision - eye) @ whitening
        seen = Information(
            seen.constant + jnp.where(present, found.log_mass, 0),
            seen.pull + (precision @ shift) @ whitening + curvature @ change,
            seen.precision + curvature,
        )
        bent = jnp.maximum(found.skewness / _MOST_SKEWNESS, found.kurtosis / _MOST_KURTOSIS)
        strain = lax.stop_gradient(jnp.where(present, jnp.maximum(bent, strain), strain))
        shrunk = (directions[:, None] * (narrowed - eye)).sum(2)
        return (
            change + (directions * shift).sum(1),
            cov + (shrunk[:, None] * directions).sum(2),
            seen,
            strain,
        ), None

    def _present(self, term: Term, row: Values, index: Array) -> Array:
        if term.name not in self.program.observed:
            return jnp.array(True)
        present = ~jnp.isnan(row[term.name]).ravel()
        return present.any() if term.pieces == 1 else present[index]

    def _predictive(self, params: Values, belief: Belief, known: Arrays, row: Values) -> tuple[Array, Array]:
        def moments(vector: Array, _: Arrays) -> tuple[Array, tuple[()]]:
            trace = self.program.look(params, self.steps.random.split(vector) | known, row)
            return jnp.concatenate(predictive(self.others, trace)), ()

        mean, first, second, _ = differences(moments, belief.mean, root(belief.cov), {}, Vector({}, set()))
        size = self.others.size
        return mean[:size], mean[size:] + (first**2 + second**2).sum(1)[:size]


def _peak(look: Any, size: int) -> Array:
    """Where a density's `loc` would meet the datum. A search from the prior's mean may not find that peak."""
    zero = jnp.zeros(size)
    off, slope = look(zero)[1], jax.jacfwd(lambda z: look(z)[1])(zero)
    return -eliminate(
        (slope[:, None] * slope[..., None]).sum(0), (slope * off[:, None]).sum(0)[:, None]
    ).solution[:, 0]
