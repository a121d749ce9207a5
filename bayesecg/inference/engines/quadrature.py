"""Moments of the tilted density N(z; 0, I) p(y | z) in one or two dimensions, for the assumed-density filter.

The trapezoid rule is applied at equal steps in asinh((z - mode) / width), where the mode and width come from
a Laplace approximation. The nodes are dense at the mode, however sharp it is, and still reach the prior's
tails, which matters under a heavy-tailed likelihood. On a smooth integrand the rule converges geometrically.

In two dimensions that takes 256 nodes, so adaptive Gauss-Hermite quadrature (Liu and Pierce 1994) is tried
first, with 36. It is accepted if the density is nearly as wide as the prior, and nearly Gaussian: the highest
coefficients of its expansion in Hermite polynomials, whose squares are of the order of the error, are small.

The nodes have no derivative. That of an expectation is a covariance with the score, on the same nodes::

    ∂ E[f(z)] / ∂θ = Cov[f(z), ∂ log p(y | z, θ) / ∂θ]
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from numpy.polynomial import hermite_e

from bayesecg.inference.compiling import xla
from bayesecg.inference.compiling.loops import loop_while
from bayesecg.inference.compiling.tape import Tape
from bayesecg.inference.engines.algebra import LOG_TAU
from bayesecg.statespace.cholesky import diagonal

MOST_SIGNALS = 2
_TRAPEZOID_NODES, _HERMITE_NODES = 16, 6  # along each axis
_REACH = 5.5  # prior standard deviations that the trapezoid rule covers on either side of the mode
_LEAST_WIDTH = 0.5  # prior standard deviations; a narrower Gauss-Hermite rule could miss a heavy tail
_MOST_COEFFICIENT = 0.01  # of an orthonormal Hermite polynomial
_NEAR = 2.0  # the squared distance from the mode, in its own widths, at which the search ends
_MOST_TRIALS = 60
_LEAST_CURVATURE = 0.5  # relative to the prior's precision

LogLikelihood = Callable[[list[Array], Array], Array]  # of the values θ, and of z


class Laplace(NamedTuple):
    """The mode (k,), and the lower triangular square root (k, k) of the covariance there."""

    mode: Array
    factor: Array


class TiltedMoments(NamedTuple):
    log_mass: Array
    mean: Array
    cov: Array
    skewness: Array  # the largest along any axis, in size
    kurtosis: Array  # in excess of a Gaussian's


class _Rule(NamedTuple):
    """Nodes (k, node) in the Laplace approximation's standard coordinates, and their volumes (node,)."""

    nodes: Any
    volumes: Any


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def tilted_moments(log_likelihood: LogLikelihood, values: list[Array], laplace: Laplace) -> TiltedMoments:
    """Integrate on nodes placed by `laplace`. The first three moments have derivatives in `values`."""
    return _integrate(log_likelihood, values, laplace, [])[0]


@partial(tilted_moments.defjvp, symbolic_zeros=True)
def _tangents(
    log_likelihood: LogLikelihood, primals: Any, tangents: Any
) -> tuple[TiltedMoments, TiltedMoments]:
    (values, laplace), size = primals, len(primals[1].mode)
    varied = [k for k, tangent in enumerate(tangents[0]) if not isinstance(tangent, SymbolicZero)]
    # As a call with a derivative of its own, it is not taken apart when JAX linearises this function.
    whole = jax.custom_jvp(lambda values, laplace: _integrate(log_likelihood, values, laplace, varied))
    whole.defjvp(_refuse_second_derivative)
    found, jacobian = whole(values, laplace)
    change = jnp.concatenate([jnp.zeros(0), *(tangents[0][k].ravel() for k in varied)]) @ jacobian
    mean, cov, zero = change[1 : 1 + size], change[1 + size :].reshape(size, size), jnp.zeros(())
    return found, TiltedMoments(change[0], mean, cov, zero, zero)


def _refuse_second_derivative(*_: Any) -> Any:
    raise ValueError("the assumed-density filter can be differentiated only once")


def _integrate(
    log_likelihood: LogLikelihood, values: list[Array], laplace: Laplace, varied: list[int]
) -> tuple[TiltedMoments, Array]:
    """The moments, and the Jacobian of the first three, flattened, in the values at the places `varied`."""

    def by_trapezoid(values: list[Array], laplace: Laplace) -> tuple[TiltedMoments, Array]:
        return _apply(_trapezoid(diagonal(laplace.factor)), log_likelihood, values, laplace, varied)[:2]

    if len(laplace.mode) == 1:
        return by_trapezoid(values, laplace)
    rule = _gauss_hermite(len(laplace.mode))
    found, jacobian, weights = _apply(rule, log_likelihood, values, laplace, varied)
    is_gaussian = (abs(weights @ _highest_polynomials(rule.nodes)) < _MOST_COEFFICIENT).all()
    is_wide = (diagonal(laplace.factor) > _LEAST_WIDTH).all()
    return lax.cond(
        is_gaussian & is_wide, lambda: (found, jacobian), lambda: _tuned(by_trapezoid, values, laplace)
    )


def _apply(
    rule: _Rule, log_likelihood: LogLikelihood, values: list[Array], laplace: Laplace, varied: list[int]
) -> tuple[TiltedMoments, Array, Array]:
    """What `_integrate` gives, by one rule; and each node's share of the mass."""

    def with_score(z: Array) -> tuple[Array, Array]:
        def of_varied(some: dict[int, Array]) -> Array:
            return log_likelihood([some.get(k, value) for k, value in enumerate(values)], z)

        value, score = jax.value_and_grad(of_varied)({k: values[k] for k in varied})
        return value, jnp.concatenate([jnp.zeros(0), *(score[k].ravel() for k in varied)])

    size = len(laplace.mode)
    offsets = sum(laplace.factor[:, k, None] * rule.nodes[k] for k in range(size))
    nodes = laplace.mode[:, None] + offsets
    logs, scores = jax.vmap(with_score, 1, (0, 1))(nodes)
    logs -= sum(row**2 for row in nodes) / 2
    logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
    top = lax.stop_gradient(logs.max())
    weights = rule.volumes * jnp.exp(logs - top)
    mass = weights.sum()
    weights *= 1 / mass
    shift = (weights * offsets).sum(1)
    centred = offsets - shift[:, None]
    products = (centred[:, None] * centred).reshape(size**2, -1)
    cov = (weights * products).sum(1)
    statistics = jnp.concatenate([jnp.ones((1, len(logs))), centred, products - cov[:, None]])
    jacobian = jnp.where(weights > 0, weights * scores, 0) @ statistics.T
    cov = cov.reshape(size, size)
    standard = centred * lax.rsqrt(diagonal(cov))[:, None]
    shape = (abs((weights * standard**k).sum(1) - usual).max() for k, usual in ((3, 0), (4, 3)))
    log_mass = top + jnp.log(mass * diagonal(laplace.factor).prod()) - size * LOG_TAU / 2
    return TiltedMoments(log_mass, laplace.mode + shift, cov, *shape), jacobian, weights


def _tuned(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, compiled as the body of a loop is. A loop does not look inside a branch."""
    return Tape(function, *arguments).play(*arguments, pinned=True) if xla.budget() else function(*arguments)


def _grid(count: int, size: int) -> np.ndarray:
    return np.indices((count,) * size).reshape(size, -1)


def _gauss_hermite(size: int) -> _Rule:
    nodes, weights = (part[_grid(_HERMITE_NODES, size)] for part in hermite_e.hermegauss(_HERMITE_NODES))
    return _Rule(nodes, (weights * np.exp(nodes**2 / 2)).prod(0))


def _highest_polynomials(nodes: np.ndarray) -> np.ndarray:
    """(node, polynomial) the two highest orthonormal Hermite polynomials that each axis resolves."""
    norms = np.sqrt([math.factorial(degree) for degree in range(_HERMITE_NODES)])
    return np.hstack(list((hermite_e.hermevander(nodes, _HERMITE_NODES - 1) / norms)[..., -2:]))


def _trapezoid(widths: Array) -> _Rule:
    last, turns = _TRAPEZOID_NODES - 1, _grid(_TRAPEZOID_NODES, len(widths))
    reach = _REACH / jnp.minimum(widths, 1)
    outermost = reach + jnp.sqrt(reach**2 + 1)  # exp(asinh(reach))
    step = 2 / last * jnp.log(outermost)
    up = _powers(jnp.exp(step), turns) / outermost[:, None]
    down = up[:, ::-1]
    return _Rule((up - down) / 2, math.prod((up + down) * step[:, None] / 2))


def _powers(ratio: Array, exponents: np.ndarray) -> Array:
    """By squaring, which costs far less than an exponential for each node."""
    powers = jnp.ones(exponents.shape)
    for bit in range(int(exponents.max()).bit_length()):
        powers, ratio = powers * jnp.where(exponents >> bit & 1, ratio[:, None], 1), ratio**2
    return powers


def laplace_approximation(
    log_likelihood: Callable[[Array], Array], size: int, guess: Array | None
) -> Laplace:
    """The approximate mode, and a square root of the covariance there, by a damped Newton search.

    The search starts from zero or from `guess`, whichever has the higher density.
    """

    def log_posterior(point: Array) -> Array:
        return log_likelihood(point) - (point**2).sum() / 2

    def derivatives(point: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(log_posterior)(point)
        return gradient, (value, gradient)

    def trial(search: Any, _: Array) -> Any:
        point, value, step, factor, _ = search
        hessian, (higher, gradient) = jax.jacfwd(derivatives, has_aux=True)(point + step)
        root = _inverse_root(-hessian)
        standard = (root * gradient[:, None]).sum(0)
        newton = (root * standard).sum(1)
        better = (higher >= value) & jnp.isfinite(higher + newton.sum())
        new = point + step, higher, newton, root, (standard**2).sum() > _NEAR
        old = point, value, step / 4, factor, jnp.array(True)
        return tuple(jnp.where(better, a, b) for a, b in zip(new, old, strict=True)), ()

    zero = jnp.zeros(size)
    start = zero if guess is None else jnp.where(log_posterior(guess) > log_posterior(zero), guess, zero)
    first = start, jnp.full((), -jnp.inf, float), zero, jnp.eye(size), jnp.array(True)
    point, _, step, factor, far = loop_while(
        lambda search, turn: search[-1] & (turn < _MOST_TRIALS), trial, first, 0
    )[1]
    return Laplace(point + jnp.where(far, 0, step), factor)


def _inverse_root(curvature: Array) -> Array:
    """The Cholesky factor of the inverse, after raising the least eigenvalue to `_LEAST_CURVATURE`."""
    if len(curvature) == 1:
        return 1 / jnp.sqrt(jnp.maximum(curvature, _LEAST_CURVATURE))
    (a, b), (_, c) = curvature
    raised = jnp.maximum(_LEAST_CURVATURE - (a + c) / 2 + jnp.sqrt((a - c) ** 2 / 4 + b**2), 0)
    a, c = a + raised, c + raised
    first = 1 / jnp.sqrt(jnp.maximum(a - b**2 / c, _LEAST_CURVATURE))
    return jnp.array([[first, 0], [-b / c * first, 1 / jnp.sqrt(c)]])
