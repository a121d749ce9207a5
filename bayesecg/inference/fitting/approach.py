"""Find where the posterior lies, for one record or several: the start of every method."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from bayesecg.inference.failures import check
from bayesecg.inference.fitting.cases import Case
from bayesecg.inference.fitting.mode import laplace
from bayesecg.inference.fitting.population import joined
from bayesecg.inference.fitting.posterior import Gaussian, Posterior
from bayesecg.inference.fitting.priors import Settings, survey, walk
from bayesecg.inference.fitting.search import noise_at, search
from bayesecg.inference.intake import parameters_of
from bayesecg.inference.options import PARTICLES
from bayesecg.inference.passes import length
from bayesecg.statespace.distributions import placeholder
from bayesecg.statespace.model import Model, Values

_TRIED, _CLIMBED = 24, 2  # of the prior's draws, beside its median, when there is no `init`
FEWEST_PARTICLES, MOST_PARTICLES = 32, 4096
MOST_NOISE = 1.2  # SD of the estimated log likelihood; beyond about 2, particle MCMC sticks


@dataclasses.dataclass(frozen=True)
class Approach:
    posterior: Posterior
    near: Gaussian  # Laplace's approximation
    engine: dict[str, Any]  # the options of the filter, with the method and the particles settled
    noise: float = 0.0  # SD of the log likelihood's estimate at the mode


def approach(
    cases: Sequence[Case], engine: Mapping[str, Any], pooled: tuple[str, ...], rng: np.random.Generator
) -> Approach:
    """Under a particle filter with no stated size, particles are added until its estimate is steady."""
    engine = {**engine, "method": cases[0].program.structure.choose(engine["method"])}
    if engine["method"] not in PARTICLES:
        return _approach(cases, engine, pooled, rng, None)[0]
    given, fits = engine.get("particles"), None
    engine["particles"] = FEWEST_PARTICLES if given is None else given
    while True:
        found, fits = _approach(cases, engine, pooled, rng, fits)
        noise = noise_at(found.posterior, found.near.mean, rng)
        if given is not None or noise <= MOST_NOISE or engine["particles"] >= MOST_PARTICLES:
            return dataclasses.replace(found, noise=noise)
        # The variance falls as one over the number of particles.
        growth = 2 ** np.ceil(np.log2(min((noise / (0.8 * MOST_NOISE)) ** 2, 16)))
        engine = engine | {"particles": int(min(engine["particles"] * growth, MOST_PARTICLES))}


def _approach(
    cases: Sequence[Case],
    engine: dict[str, Any],
    pooled: tuple[str, ...],
    rng: np.random.Generator,
    earlier: list[Gaussian] | None,
) -> tuple[Approach, list[Gaussian]]:
    room = max(length(case.data) for case in cases)
    alone = [case.posterior(engine, room) for case in cases]
    if earlier:
        fits = [
            search(each, fit.mean, 4 * np.diag(fit.sd), rng) for each, fit in zip(alone, earlier, strict=True)
        ]
    else:
        fits = [
            _summit(each, _starts(case, each, engine), case.prior.root, rng)
            for case, each in zip(cases, alone, strict=True)
        ]
    if not pooled:
        return Approach(alone[0], fits[0], engine), fits
    posterior, guess = joined(alone, [case.prior for case in cases], fits, pooled)
    return Approach(posterior, _summit(posterior, guess.mean[None], 2 * guess.root, rng), engine), fits


def _summit(
    posterior: Posterior, starts: np.ndarray, scale: np.ndarray, rng: np.random.Generator
) -> Gaussian:
    if not posterior.differentiable:
        return search(posterior, max(starts, key=posterior.value), scale, rng)
    near, converged = laplace(posterior, starts, scale)
    if not converged:
        warnings.warn(
            "the search for the posterior's mode did not converge: give init=, or tighter priors",
            stacklevel=5,
        )
    return near


def _starts(case: Case, posterior: Posterior, engine: dict[str, Any]) -> np.ndarray:
    first = case.start()
    usable = [first] if np.isfinite(posterior.value(first)) else []
    if usable and case.init:
        return np.array(usable)
    heights = np.array([posterior.value(point) for point in case.scouts[:_TRIED]])
    usable += [case.scouts[index] for index in np.argsort(-heights)[:_CLIMBED] if np.isfinite(heights[index])]
    if not usable:
        forward = case.forward(engine, posterior.values(first), 0)
        check(case.program, forward, case.data, forward.filter(case.data))
        raise ValueError(
            f"the likelihood of {case.program.model} has no finite gradient where its priors lie: "
            "look for a square root or a norm of zero, or use method='pmmh' with engine='pf'"
        )
    return np.array(usable)


def most_probable(model: Model, data: Any, fixed: Values, method: str) -> dict[str, np.ndarray]:
    """The parameters at the mode, with none of a fit's other work. If nothing is free, they are just `fixed`."""
    with jax.enable_x64(True):
        settings = Settings(dict(fixed), {})
        if not survey(model, settings).free:
            return parameters_of(walk(model, settings, lambda _, fn: placeholder(fn))[0])
        case = Case.of(model, data, None, fixed, None, 0)
        # A few particles find a mode well enough, though they could not sample about it.
        engine = {"method": method, "particles": 2 * FEWEST_PARTICLES}
        found = approach([case], engine, (), np.random.default_rng(0))
        values = found.posterior.values(found.near.mean)
    return {name: values[name] for name in case.program.params}
