"""Find where the posterior lies, for one record or several: the start of every method."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from bayesecg.inference.failures import check
from bayesecg.inference.fitting.cases import Case
from bayesecg.inference.fitting.chains import progress_bar
from bayesecg.inference.fitting.mode import Summit, laplace
from bayesecg.inference.fitting.population import joined
from bayesecg.inference.fitting.posterior import Gaussian, Posterior
from bayesecg.inference.fitting.priors import Settings, survey, walk
from bayesecg.inference.fitting.search import noise_at, refined, search
from bayesecg.inference.intake import parameters_of
from bayesecg.inference.options import PARTICLES
from bayesecg.inference.passes import length
from bayesecg.statespace.distributions import placeholder
from bayesecg.statespace.model import Model, Values

_TRIED = 23  # of the prior's draws, beside its median, when there is no `init`
FEWEST_PARTICLES, MOST_PARTICLES = 32, 4096
MOST_NOISE = 1.2  # SD of the estimated log likelihood; beyond about 2, particle MCMC sticks


@dataclasses.dataclass(frozen=True)
class Approach:
    posterior: Posterior
    near: Gaussian  # Laplace's approximation
    engine: dict[str, Any]  # the options of the filter, with the method and the particles settled
    alone: list[Gaussian]  # the same for each record on its own
    doubts: list[str]
    noise: float = 0.0  # SD of the log likelihood's estimate at the mode


def approach(
    cases: Sequence[Case],
    engine: Mapping[str, Any],
    pooled: tuple[str, ...],
    rng: np.random.Generator,
    progress: bool,
) -> Approach:
    """Under a particle filter with no stated size, particles are added until its estimate is steady."""
    method, given = cases[0].program.structure.choose(engine["method"]), engine["particles"]
    engine = {**engine, "method": method, "particles": None}
    if method in PARTICLES:
        engine["particles"] = FEWEST_PARTICLES if given is None else given
    with progress_bar(progress, "finding the mode", "runs") as bar:
        found = _approach(cases, engine, pooled, rng, bar.update)
        while method in PARTICLES:
            found = dataclasses.replace(found, noise=noise_at(found.posterior, found.near.mean, rng))
            if given is not None or found.noise <= MOST_NOISE or engine["particles"] >= MOST_PARTICLES:
                break
            # The variance falls as one over the number of particles.
            growth = 2 ** np.ceil(np.log2(min((found.noise / (0.8 * MOST_NOISE)) ** 2, 16)))
            engine = engine | {"particles": int(min(engine["particles"] * growth, MOST_PARTICLES))}
            found = _approach(cases, engine, pooled, rng, bar.update, found)
    return dataclasses.replace(found, posterior=dataclasses.replace(found.posterior, tick=lambda: None))


def most_probable(model: Model, data: Any, fixed: Values, method: str) -> dict[str, np.ndarray]:
    """The parameters at the mode, with none of a fit's other work. There may be nothing left to fit."""
    with jax.enable_x64(True):
        settings = Settings(dict(fixed), {})
        if not survey(model, settings).free:
            return parameters_of(walk(model, settings, lambda _, fn: placeholder(fn))[0])
        case = Case.of(model, data, None, fixed, None, 0)
        # A few particles find a mode well enough, though they could not sample about it.
        engine = {"method": method, "particles": FEWEST_PARTICLES}
        found = _approach([case], engine, (), np.random.default_rng(0), lambda: None)
        values = found.posterior.values(found.near.mean)
    for doubt in found.doubts:
        warnings.warn(doubt, stacklevel=2)
    return {name: values[name] for name in case.program.params}


def _approach(
    cases: Sequence[Case],
    engine: dict[str, Any],
    pooled: tuple[str, ...],
    rng: np.random.Generator,
    tick: Callable[[], object],
    earlier: Approach | None = None,
) -> Approach:
    room, doubts = max(length(case.data) for case in cases), list[str]()
    posteriors = [dataclasses.replace(case.posterior(engine, room), tick=tick) for case in cases]

    def summit(posterior: Posterior, starts: np.ndarray, scale: np.ndarray) -> Gaussian:
        if not posterior.differentiable:
            return search(posterior, starts[0], scale, rng)
        summits = laplace(posterior, starts, scale)
        doubts.extend(doubt for doubt in _doubts(summits) if doubt not in doubts)
        return summits[0].near

    alone = [
        refined(posterior, earlier.alone[index], rng)
        if earlier
        else summit(posterior, _starts(case, posterior, engine), case.prior.root)
        for index, (case, posterior) in enumerate(zip(cases, posteriors, strict=True))
    ]
    if not pooled:
        return Approach(posteriors[0], alone[0], engine, alone, doubts)
    posterior, guess = joined(posteriors, [case.prior for case in cases], alone, pooled)
    return Approach(posterior, summit(posterior, guess.mean[None], 2 * guess.root), engine, alone, doubts)


def _doubts(summits: Sequence[Summit]) -> list[str]:
    if not summits[0].converged:
        return ["the search for the posterior's mode did not converge: give init=, or tighter priors"]
    rivals = [other.log_mass for other in summits[1:] if other.converged and other.apart_from(summits[0])]
    if max(rivals, default=-np.inf) > summits[0].log_mass + np.log(0.1):
        return [
            "the posterior has another mode of much the same weight, and this fit starts from only the "
            "highest: choose between them with init=, or with tighter priors"
        ]
    return []


def _starts(case: Case, posterior: Posterior, engine: dict[str, Any]) -> np.ndarray:
    """`init` alone if the model is defined there; else the prior's median and its draws, highest first."""
    first = case.start()
    if case.init and np.isfinite(posterior.value(first)):
        return first[None]
    points = np.vstack([first, case.scouts[: _TRIED if posterior.differentiable else _TRIED // 3]])
    heights = np.array([posterior.value(point) for point in points])
    if not np.isfinite(heights).any():
        forward = case.forward(engine, posterior.values(first), 0)
        check(forward, case.data, forward.filter(case.data))
        raise ValueError(
            f"the likelihood of {case.program.model} has no finite gradient where its priors lie: "
            "look for a square root or a norm of zero, or use engine='pf'"
        )
    return points[np.argsort(-heights)[: np.isfinite(heights).sum()]]
