"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

A particle filter's estimate stands in for the likelihood. It is unbiased, so the chain samples the exact
posterior as long as each point keeps the estimate with which it was accepted. Estimates are costly, so
most proposals are independent draws from a Student's t fitted to the posterior; the rest are a random walk.
"""

from typing import Any

import numpy as np

from bayesecg.inference.fitting.chains import Draws
from bayesecg.inference.fitting.posterior import Gaussian, Posterior

_FREEDOM = 6.0
_INDEPENDENT = 0.8  # the share of proposals


class Pmmh:
    warmup, least_draws, most_draws = 150, 400, 3000
    windows = (0.1, 0.4, 0.5)

    def __init__(self, posterior: Posterior, near: Gaussian, chains: int, rng: np.random.Generator) -> None:
        self.posterior, self.near, self.rngs = posterior, near, rng.spawn(chains)
        self.states = [self._visit(near.at(own.standard_normal(len(near.mean))), own) for own in self.rngs]

    def _visit(self, point: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
        seed = int(rng.integers(2**31))
        return {"point": point, "lp": self.posterior.value(point, seed), "filter_seed": seed}

    def _log_proposal(self, point: np.ndarray) -> float:
        offset = self.near.whitened(point)
        return -(_FREEDOM + len(point)) / 2 * np.log1p(offset @ offset / _FREEDOM)

    def step(self, chain: int, tuning: bool) -> dict[str, Any]:
        rng, now, size = self.rngs[chain], self.states[chain], len(self.near.mean)
        noise = rng.standard_normal(size)
        if rng.random() < _INDEPENDENT:
            point = self.near.at(noise / np.sqrt(rng.chisquare(_FREEDOM) / _FREEDOM))
            odds = self._log_proposal(now["point"]) - self._log_proposal(point)
        else:
            point, odds = now["point"] + self.near.root @ noise * 2.38 / np.sqrt(size), 0.0
        new = self._visit(point, rng)
        chance = np.exp(min(new["lp"] - now["lp"] + odds, 0.0)) if np.isfinite(new["lp"]) else 0.0
        if rng.random() < chance:
            self.states[chain] = new
        return self.states[chain] | {"acceptance_rate": chance}

    def tune(self, window: int, draws: Draws) -> None:
        """Blend the proposal with the draws' moments, each weighted by what it is worth."""
        if window == 0:
            return
        offsets = self.near.whitened(draws["point"].reshape(draws["lp"].size, -1))
        size, distinct = offsets.shape[1], draws["acceptance_rate"].sum()
        share = distinct / (distinct + 5 * size)
        mean = share * offsets.mean(axis=0)
        cov = share * (offsets - mean).T @ (offsets - mean) / len(offsets) + (1 - share) * np.eye(size)
        self.near = Gaussian(self.near.at(mean), self.near.root @ np.linalg.cholesky(cov))
