"""Find the linear predictors through which an observation depends on the state.

As in a generalised linear model, a non-Gaussian observation often reads the state x only through a few linear
combinations. `Poisson(exp(a @ x))` has the one predictor `a @ x`, however long x is::

    p(y | x) = p(y | η)        η = Z x

Durbin and Koopman (2012) call η the *signal*, and so do the variables here. The assumed-density filter
integrates over η by quadrature, so its cost depends on the length of η and not on that of x.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesecg.statespace.dependence import linear_in
from bayesecg.statespace.distributions import MIXTURES, traced_arguments, unwrap
from bayesecg.statespace.flat_jaxpr import FlatJaxpr, Node
from bayesecg.statespace.model import Values
from bayesecg.statespace.program import Program

_ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "clamp", "square", "pow"),
    *("integer_pow", "sqrt", "rsqrt", "exp", "exp2", "expm1", "log", "log1p", "logistic", "erf", "erfc"),
    *("sin", "cos", "tan", "tanh", "atan2", "floor", "ceil", "round", "is_finite", "lgamma", "select_n"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "convert_element_type", "copy"),
    *("reshape", "broadcast_in_dim"),  # where the shape stays
}


class LogDensityTerm(NamedTuple):
    """A site or factor whose log density is a sum of `pieces` terms, each of `signals` linear predictors."""

    name: str
    pieces: int
    signals: int


def find_terms(program: Program, names: list[str]) -> list[LogDensityTerm]:
    found: list[LogDensityTerm] = []

    def note(params: Values, known: Values, row: Values) -> None:
        origin = jnp.zeros(program.structure.random.size)
        found.extend(
            LogDensityTerm(n, *predictor_jacobian(program, n, params, known, row, origin).shape[:2])
            for n in names
        )

    known = {name: program.states[name] for name in program.structure.known}
    with jax.enable_x64(True):
        jax.eval_shape(note, dict(program.params), known, dict(program.inputs))
    return found


def predictor_jacobian(
    program: Program, name: str, params: Values, known: Values, row: Values, at: Array
) -> Array:
    """The matrix Z of a site or factor, as (piece, predictor, state).

    There is a piece for each element of the site if the elements can be treated separately, and otherwise
    one piece. If the predictors are no fewer than the states, Z is the identity.
    """
    joint = []

    def look(vector: Array) -> list[Array]:
        trace = program.observe(params, program.structure.random.split(vector) | dict(known), row)
        joint.append(name in trace.factors or _is_joint(trace.sites[name]))
        return traced_arguments((trace.sites | trace.factors)[name])

    flat = FlatJaxpr(look, at)
    signals, mixed, _ = find_predictors(flat)
    slopes = jax.jacfwd(lambda vector: flat.compute(signals, {flat.inputs[0]: vector}))(at) if signals else []
    sizes, size = [flat.avals[number].size for number in signals], len(at)
    shape = () if joint[0] else program.observed[name].like.shape
    aligned = all(flat.avals[number].size == 1 or flat.avals[number].shape == shape for number in signals)
    if aligned and not mixed and len(signals) < min(sum(sizes), size):
        each = [jnp.broadcast_to(slope.reshape(-1, size), (max(sizes), size)) for slope in slopes]
        return jnp.stack(each, axis=1)
    if size <= sum(sizes):
        return jnp.eye(size)[None]
    return jnp.concatenate([jnp.zeros((0, size)), *(slope.reshape(-1, size) for slope in slopes)])[None]


class ThroughPredictors:
    """`function(z)`, split into the `values` that do not depend on z, and what remains to be done with them.

    Each linear predictor is computed as `intercept + slope @ z`, so no work at a given z grows with the
    length of the state. `self(self.values, z)` equals `function(z)`, and so do their derivatives.

    Attributes:
        values: The arrays that the remainder reads. It closes over no traced value.
        varies: For each result, whether it depends on z.
    """

    def __init__(self, function: Callable[[Array], Any], size: int) -> None:
        zero = jnp.zeros(size)
        whole = FlatJaxpr(function, zero, opened=_has_no_custom_derivative)
        signals, _, copies = find_predictors(whole)
        intercepts, linear = jax.linearize(lambda z: whole.compute(signals, {whole.inputs[0]: z}), zero)
        slopes = [linear(axis) for axis in np.eye(size)]

        def shortened(z: Array) -> list[Array]:
            given = {
                number: sum((slope[place] * z[k] for k, slope in enumerate(slopes)), intercepts[place])
                for place, number in enumerate(signals)
            }
            given |= {number: given[same] for number, same in copies.items()}
            return whole.compute(whole.outputs, {whole.inputs[0]: z} | given)

        flat = self._flat = FlatJaxpr(shortened, zero, opened=_has_no_custom_derivative)
        waiting = flat.reached(flat.inputs)
        read = {n for node in flat.nodes if waiting.intersection(node.results) for n in node.operands}
        traced = flat.reached(n for n, value in flat.constants.items() if isinstance(value, jax.core.Tracer))
        self._numbers = sorted((read | set(flat.outputs)) & (traced - waiting))
        self.values = flat.compute(self._numbers, {})
        self.varies = [number in waiting for number in flat.outputs]

    def __call__(self, values: list[Array], z: Array) -> list[Array]:
        given = dict(zip(self._numbers, values, strict=True)) | {self._flat.inputs[0]: z}
        return self._flat.compute(self._flat.outputs, given)


def _has_no_custom_derivative(eqn: Any) -> bool:
    return eqn.primitive.name == "jit"


def _is_joint(fn: Any) -> bool:
    inner = unwrap(fn).inner
    return bool(inner.event_shape) or isinstance(inner, MIXTURES)


def find_predictors(flat: FlatJaxpr) -> tuple[list[int], bool, dict[int, int]]:
    """The last values that are linear in the state, and whether a later operation mixes their elements.

    The third result maps each value that is computed in the same way as a predictor to that predictor.
    """
    state = flat.inputs[0]
    origin = {state: state}  # for each linear value, the predictor that it is an elementwise function of
    curved: dict[int, set[int]] = {}  # for each nonlinear value, the predictors that it reads
    recipes: dict[Hashable, int] = {}
    mixed = False

    def reads(number: int) -> set[int]:
        return {origin[number]} if number in origin else curved.get(number, set())

    for node in flat.nodes:
        sources = set[int]().union(*map(reads, node.operands))
        if not sources:
            continue
        varying = [bool(reads(number)) for number in node.operands]
        positions = linear_in(node.eqn, varying)
        linear = all(n in origin and k in positions for k, n in enumerate(node.operands) if varying[k])
        spread = any(flat.avals[source].size > 1 for source in sources) and not _keeps_elements(
            flat, node, varying
        )
        if not linear:
            mixed |= spread
            curved |= dict.fromkeys(node.results, sources)
        elif len(sources) == 1 and not spread:
            origin |= dict.fromkeys(node.results, min(sources))
        else:  # the same slice or sum, written twice, is one signal
            operands = tuple(recipes.get(number, number) for number in node.operands)
            for index, number in enumerate(node.results):
                recipe = node.name, str(node.eqn.params), operands, index
                origin[number] = recipes[number] = recipes.setdefault(recipe, number)
    signals = sorted(set[int]().union(*map(reads, flat.outputs)))
    return signals, mixed, {n: same for n, same in recipes.items() if isinstance(n, int) and same in signals}


def _keeps_elements(flat: FlatJaxpr, node: Node, varying: list[bool]) -> bool:
    shapes = {flat.avals[number].shape for number, flag in zip(node.operands, varying, strict=True) if flag}
    return node.name in _ELEMENTWISE and shapes - {()} <= {flat.avals[node.results[0]].shape}
