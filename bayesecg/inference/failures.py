"""A result is never NaN in silence: find the first step that went wrong, and say why."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from bayesecg.inference.passes import Columns, Forward
from bayesecg.statespace.distributions import base, gaussian, log_chance, placeholder, support_values
from bayesecg.statespace.model import Values
from bayesecg.statespace.program import Program


def check(
    forward: Forward, data: Columns, result: Columns, first_step: int = 0, first_row: int = 0
) -> Columns:
    """`result`, or a ValueError if its likelihood or an estimate is not finite.

    It begins at step `first_step` of the record, and at row `first_row` of `data`.
    """
    program = forward.kernels.engine.program
    for name in program.estimates:
        if name in result and not math.isfinite(np.add.reduce(result[name], None)):
            step = int(np.argmin(np.isfinite(result[name]).reshape(len(result[name]), -1).all(1)))
            cause = _cause(program, forward.values, data, first_row + step)
            raise ValueError(
                f"{name} is not finite at step {first_step + step} under {program.model}: {cause}"
            )
    return result


def _cause(program: Program, params: Values, data: Columns, step: int) -> str:
    for name in program.inputs:
        if not np.isfinite(data[name]).all():
            return f"the input {name!r} is NaN or infinite, and only observed sites may be missing"
    row = {name: column[min(step, len(column) - 1)] for name, column in data.items() if len(column)}
    if row and (fault := _bad_site(program, params, row)):
        return fault
    return "the model overflows or is undefined there, or gives the data no probability"


def _bad_site(program: Program, params: Values, row: Values) -> str:
    bad = []

    def resolve(name: str, fn: object) -> jax.Array:
        scale = np.asarray(getattr(base(fn), "scale", 1.0))
        if not (np.isfinite(scale) & (scale >= 0)).all():
            bad.append(f"the scale of the site {name!r} is negative or not finite")
        elif (normal := gaussian(fn)) is not None and not np.isfinite(normal.scale).all():
            bad.append(f"the covariance of the site {name!r} is not positive semi-definite")
        elif hasattr(base(fn), "probs") and support_values(fn) and np.isnan(log_chance(fn, placeholder(fn))):
            bad.append(f"the probabilities of the site {name!r} are negative, or do not add up to one")
        return placeholder(fn) + getattr(base(fn), "loc", 0)

    with jax.enable_x64(True):
        params, row = jax.tree.map(jnp.asarray, (params, row))
        state = program.draw("initial", resolve, params, {}, row)
        program.draw("transition", resolve, params, state, row)
        program.look(params, state, row, resolve)
    return bad[0] if bad else ""
