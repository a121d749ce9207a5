"""Exact inference for a hidden Markov model: forward and backward, and the most probable path (Viterbi).

    ahead[j] = Σᵢ chance[i] moves[i, j],    chance'[j] ∝ ahead[j] p(data | regime j)

Chances are kept as logarithms, so a regime that the data have all but ruled out can still come back.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesecg.inference.engines.chain import Chain, shares
from bayesecg.inference.engines.densities import log_density, predictive
from bayesecg.inference.engines.engine import Clock, Step
from bayesecg.inference.engines.mixtures import described, mixture
from bayesecg.inference.engines.particles import picked, take
from bayesecg.inference.engines.steps import choose, innovations
from bayesecg.statespace.distributions import safe_log
from bayesecg.statespace.model import Values
from bayesecg.statespace.program import Arrays, Program
from bayesecg.statespace.regimes import Regimes

_UNDERFLOW = -400.0  # a log chance below which sums are taken in logarithms, at a greater cost


class Carry(NamedTuple):
    logs: Array
    common: Arrays
    best: Any  # with `paths`: the log probability of the best path into each regime


class Record(NamedTuple):
    now: Carry
    before: Carry


class Hindsight(NamedTuple):
    chances: Array
    best: Array  # the regime on the most probable path


class Finite(Chain):
    """The engine behind hmm. With `paths`, each discrete state also comes back as NAME_path."""

    def __init__(self, program: Program, regimes: Regimes, paths: bool) -> None:
        super().__init__(program, regimes)
        self.paths, self.record_size = paths, 4 * self.count + 8

    def blank(self) -> Carry:
        return Carry(jnp.zeros(self.count), self.blank_common(), jnp.zeros(self.count) if self.paths else ())

    def _moves(self, method: str, params: Values, common: Arrays, row: Values) -> tuple[Array, Arrays]:
        """The chance of going from each regime to each, and the next common states."""

        def move(known: Arrays, sites: Arrays) -> tuple[Arrays, Array]:
            # A Gaussian site here reaches no state.
            idle = {name: jnp.zeros(site.like.shape) for name, site in self.program.sites[method].items()}
            state, odds = self.program.move(method, params, known, row, idle | sites)
            return self.program.wrapped(state), odds

        known, odds = self.by_branch(method, move, common)
        arrives, common = self.arrivals(method, known)
        return jnp.where(arrives, jnp.exp(odds)[..., None], 0).sum(1), common

    def opening(self, params: Values, row: Values) -> tuple[Array, Arrays]:
        moves, common = self._moves("initial", params, self.blank_common(), row)
        return safe_log(moves[0]), common

    def step(self, params: Values, carry: Carry, row: Values, clock: Clock, opening: Any) -> Step:
        moves, common = self._moves("transition", params, carry.common, row)
        ahead = lax.cond(
            ((carry.logs < _UNDERFLOW) & (carry.logs > -jnp.inf)).any(),
            lambda: shares(carry.logs[:, None] + safe_log(moves))[1],
            lambda: safe_log((jnp.exp(carry.logs)[:, None] * moves).sum(0)),
        )
        ahead, common = choose(clock.step == 0, opening, (ahead, common))

        def look(known: Arrays) -> tuple[Array, ...]:
            trace = self.program.look(params, known, row)
            return log_density(self.program, trace, row), *predictive(self.structure.observed, trace)

        fits, means, variances = self.by_regime(look, common)
        fits = jnp.where(jnp.isneginf(ahead), 0, fits)
        total, best = shares(ahead + fits)[1], carry.best
        if self.paths:
            best = jnp.where(clock.step == 0, ahead, (best[:, None] + safe_log(moves)).max(0)) + fits - total
        now, observed = Carry(ahead + fits - total, common, best), self.structure.observed
        notes = innovations(observed, *mixture(jnp.exp(ahead), means, variances, observed.circular), row)
        return Step(now, Record(now, carry), notes | {"log_likelihood": total})

    def end(self, record: Record) -> Hindsight:
        return Hindsight(
            jnp.exp(record.now.logs), (record.now.best if self.paths else record.now.logs).argmax()
        )

    def _log_moves(self, params: Values, record: Record, row: Values) -> Array:
        return safe_log(self._moves("transition", params, record.before.common, row)[0])

    def back(self, params: Values, record: Record, row: Values, later: Hindsight) -> Hindsight:
        moves = self._log_moves(params, record, row)
        chances = (shares(record.before.logs[:, None] + moves)[0] * later.chances).sum(1)
        return Hindsight(
            chances, (record.before.best + moves[:, later.best]).argmax() if self.paths else later.best
        )

    def _values(self, params: Values, common: Arrays, row: Values) -> Arrays:
        return self.by_regime(lambda known: known | self.program.look(params, known, row).derived, common)

    def describe(self, params: Values, record: Record, row: Values, hindsight: Hindsight) -> Arrays:
        values = self._values(params, record.now.common, row)
        named = described(self.program, hindsight.chances, values, dict.fromkeys(values, jnp.zeros(())))
        if self.paths:
            best = self.program.labelled({name: values[name][hindsight.best] for name in self.regimes.table})
            named |= {f"{label}_path": value for label, value in best.items()}
        return named

    def components(self, carry: Carry) -> tuple[Array, Any, Arrays]:
        return carry.logs, None, self.by_regime(lambda known: known, carry.common)

    def draw_end(self, record: Record, key: Array) -> Array:
        return picked(jnp.exp(record.now.logs), jax.random.uniform(key))

    def draw_back(
        self, params: Values, record: Record, row: Values, regime: Array, key: Array
    ) -> tuple[Array, Arrays]:
        chances = shares(record.before.logs + self._log_moves(params, record, row)[:, regime])[0]
        values = take(self._values(params, record.now.common, row), regime)
        return picked(chances, jax.random.uniform(key)), self.program.labelled(values)
