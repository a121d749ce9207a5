"""The log likelihood of one observed site, or of some of its elements, under any engine.

A step's term is the one-step-ahead predictive density, given the earlier data of *all* sites::

    log p(site[t] | every site before t)

The step's other sites are integrated out, by scoring it a second time with those marked as missing. If the
site's distribution reads another site's value, the term is also conditional on the sites declared before it.
"""

from functools import lru_cache
from typing import Any

import jax
import numpy as np

from bayesecg.inference.engine_choice import GAUSSIAN_PREDICTIVE
from bayesecg.inference.engines.engine import Clock, Step
from bayesecg.inference.engines.filter_statistics import FilterStatistics
from bayesecg.inference.kernels import Kernels
from bayesecg.inference.options import Setup
from bayesecg.inference.passes import Columns, ForwardPass, chunk_size, length
from bayesecg.statespace.distributions import traced_arguments
from bayesecg.statespace.flat_jaxpr import FlatJaxpr
from bayesecg.statespace.model import Values
from bayesecg.statespace.program import Arrays, Program, cached_on_program

_SCORED = "~scored/"


def site_terms(
    setup: Setup, params: Values, seed: int, data: Columns, site: str, chosen: np.ndarray
) -> np.ndarray:
    """(time,) the log predictive density of those elements of `data[site]` that are `chosen` and observed."""
    program, steps = setup.program, length(data)
    observed, given = np.isfinite(data[site]), _conditioning_sites(program, site)
    chosen = chosen & observed
    count = chosen.reshape(steps, -1).sum(axis=1)

    def filtered(kernels: Kernels, columns: Columns) -> Columns:
        return ForwardPass(kernels, params, seed, chunk_size(kernels)).filter(columns)

    whole_steps = (count == observed.reshape(steps, -1).sum(axis=1))[count > 0].all()
    if len(program.observed) == 1 and not program.factors and whole_steps:
        return np.where(count > 0, filtered(setup.kernels(), data)["log_likelihood"], 0)
    if setup.method in GAUSSIAN_PREDICTIVE and count.max() <= 1 and not given:
        result = filtered(setup.kernels(), data)
        error, sd = result[f"{site}_innovation"], result[f"{site}_innovation_sd"]
        chosen = chosen & (sd != 0) & ~np.isinf(sd)
        error, sd = np.where(chosen, error, 0), np.where(chosen, sd, 1)
        terms = -np.log(sd) - ((error / sd) ** 2 + np.log(2 * np.pi)) / 2
        return (terms * chosen).reshape(steps, -1).sum(axis=1)

    def joint(own: np.ndarray) -> np.ndarray:
        kept = {name: name in given for name in program.observed} | {site: own}
        scored = {_SCORED + name: np.where(kept[name], data[name], np.nan) for name in program.observed}
        return filtered(_kernels(setup.kernels()), data | scored)["log_likelihood"]

    rest = joint(np.zeros_like(chosen)) if given or program.factors else 0
    return np.where(count > 0, joint(chosen) - rest, 0)


class _SecondScore(FilterStatistics):
    """Scores other data at each step, from the state that the real data led to."""

    def __init__(self, engine: Any) -> None:
        super().__init__(engine)
        self.extra_rows |= {
            _SCORED + name: jax.ShapeDtypeStruct(site.like.shape, np.float64)
            for name, site in self.program.observed.items()
        }

    def statistics(
        self, params: Values, carry: Any, row: Values, clock: Clock, initialisation: Any, stepped: Step
    ) -> Arrays:
        other = {**row, **{name: row[_SCORED + name] for name in self.program.observed}}
        stats = self.engine.step(params, carry, other, clock, initialisation).stats
        return {"log_likelihood": stats["log_likelihood"]}


@lru_cache(maxsize=32)
def _kernels(plain: Kernels) -> Kernels:
    return Kernels(_SecondScore(plain.engine))  # type: ignore[arg-type]


@cached_on_program
def _conditioning_sites(program: Program, site: str) -> tuple[str, ...]:
    """The sites declared before `site` if its distribution reads the value of any; otherwise none."""
    names = list(program.observed)
    earlier = tuple(names[: names.index(site)])
    if not earlier:
        return ()

    def arguments(data: Values, params: Values, state: Values, inputs: Values) -> list[Any]:
        return traced_arguments(program.observe(params, state, {**inputs, **data}).sites[site])

    data = {name: np.zeros(program.observed[name].like.shape) for name in earlier}
    others = (
        {name: np.zeros(like.shape, like.dtype) for name, like in shapes.items()}
        for shapes in (program.params, program.states, program.inputs)
    )
    with jax.enable_x64(True):
        flat = FlatJaxpr(arguments, data, *others)
    reached = flat.reached(flat.inputs[: len(earlier)])
    return earlier if any(number in reached for number in flat.outputs) else ()
