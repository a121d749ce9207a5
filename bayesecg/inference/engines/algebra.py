"""Gaussian conditioning that needs no jitter, so that no result depends on the data's units.

A covariance may be singular. A pivot counts as zero when it has shrunk to rounding error of its own
diagonal entry, a test that no rescaling of a variable can change.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bayesecg.inference.compiling.xla import apart

_ROUNDING = 1e-14
_UNROLLED_DATA = 3
_UNROLLED_PIVOTS = 12
LOG_TAU = math.log(2 * math.pi)


class Belief(NamedTuple):
    mean: Array
    cov: Array


class Elimination(NamedTuple):
    """Of A = L D L' with a right-hand side B."""

    pivots: Array  # D
    inverse: Array  # 1 / D, and 0 for a zero pivot
    upper: Array  # D L'
    forward: Array  # L⁻¹ B
    solution: Array  # A⁻¹ B, or one solution if A is singular


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def eliminate(matrix: Array, right: Array) -> Elimination:
    """Gauss-Jordan elimination of a positive semi-definite matrix."""
    size = len(matrix)
    if size == 0:
        return Elimination(jnp.zeros(0), jnp.zeros(0), matrix, right, right)
    less_outer = _less_outer if size <= 3 else _less_outer_apart
    floor = _ROUNDING * diagonal(matrix)

    def sweep(work: Array, k: Array | int) -> tuple[Array, tuple[Array, Array, Array]]:
        row, column = (_line(work, k, axis) for axis in (0, 1))
        pivot = _line(row, k)
        negligible = pivot <= _line(floor, k)
        inverse = jnp.where(negligible, 0, 1 / jnp.where(negligible, 1, pivot))
        factors = jnp.where(jnp.arange(size) == k, 0, column * inverse)
        return less_outer(work, factors, row), (pivot, inverse, row)

    work = jnp.concatenate([matrix, right], axis=1)
    if size <= _UNROLLED_PIVOTS:
        sweeps = []
        for k in range(size):
            work, kept = sweep(work, k)
            sweeps.append(kept)
        pivots, inverse, rows = map(jnp.stack, zip(*sweeps, strict=True))
    else:
        work, (pivots, inverse, rows) = lax.scan(sweep, work, jnp.arange(size))
    return Elimination(pivots, inverse, rows[:, :size], rows[:, size:], work[:, size:] * inverse[:, None])


def _less_outer(matrix: Array, column: Array, row: Array) -> Array:
    return matrix - column[:, None] * row


_less_outer_apart = apart(_less_outer)


def _line(array: Array, index: Array | int, axis: int = 0) -> Array:
    if isinstance(index, int):
        return lax.index_in_dim(array, index, axis, keepdims=False)
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def diagonal(matrix: Array) -> Array:
    """`jnp.diagonal` without a gather."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def root(cov: Array) -> Array:
    """The lower triangular S with S S' = cov."""
    reduced = eliminate(cov, cov[:, :0])
    return (reduced.upper * safe_sqrt(reduced.inverse)[:, None]).T


def safe_sqrt(variance: Array) -> Array:
    """Zero, with a finite gradient, for a variance that is zero up to rounding."""
    none = variance <= 0
    return jnp.where(none, 0, jnp.sqrt(jnp.where(none, 1, variance)))


def regress(cov: Array, cross: Array, other: Array) -> tuple[Array, Array]:
    """G and C in x | z ~ N(E[x] + G (z - E[z]), C), from Cov[x], Cov[z, x] and Cov[z]."""
    reduced = eliminate(other, cross)
    return reduced.solution.T, cov - (reduced.forward * reduced.inverse[:, None]).T @ reduced.forward


class Evidence(NamedTuple):
    """Independent scalar observations: residual = slope @ (x - mean) + noise. Missing ones have weight 0."""

    residual: Array
    slope: Array
    variance: Array
    present: Array


class Information(NamedTuple):
    """log p(y | x) = constant + pull @ d - d @ precision @ d / 2, for d = x - mean."""

    constant: Array
    pull: Array
    precision: Array

    def shifted(self, offset: Array) -> "Information":
        """The same function, about mean + offset."""
        pushed = self.precision @ offset
        return Information(
            self.constant + (self.pull - pushed / 2) @ offset, self.pull - pushed, self.precision
        )


def update(cov: Array, evidence: Evidence) -> tuple[Array, Array, Array]:
    """The Kalman update: the change of the mean, the new covariance, and the log likelihood."""
    count, size = evidence.slope.shape
    if count > max(32, 2 * size):
        return absorb(cov, information(evidence))

    def one(carry: tuple[Array, Array, Array], datum: Evidence) -> tuple[tuple[Array, Array, Array], None]:
        change, cov, total = carry
        spread = (datum.slope[:, None] * cov).sum(
            0
        )  # `@` in the scan below would keep it from being one kernel
        variance = (datum.slope * spread).sum() + datum.variance
        used = datum.present & (variance != 0)
        variance = jnp.where(used, variance, 1)
        residual = datum.residual - (datum.slope * change).sum()
        weight = jnp.where(used, 1 / variance, 0)
        gain = spread * weight
        # Joseph's form (I - k h') P (I - k h')' + r k k', in O(n²).
        half = cov - gain[:, None] * spread
        cov = half - ((half * datum.slope).sum(1) - datum.variance * gain)[:, None] * gain
        term = jnp.where(used, -0.5 * (LOG_TAU + jnp.log(variance) + residual**2 * weight), 0)
        return (change + gain * residual, cov, total + term), None

    carry = (jnp.zeros(size), cov, jnp.zeros(()))
    if count <= _UNROLLED_DATA:
        for index in range(count):
            carry, _ = one(carry, Evidence(*(part[index] for part in evidence)))
    else:
        carry, _ = lax.scan(one, carry, evidence)
    return carry[0], symmetric(carry[1]), carry[2]


def information(evidence: Evidence) -> Information:
    """Many observations, reduced to the size of the state. Their variances must be positive."""
    variance = jnp.where(evidence.present, evidence.variance, 1)
    weight = evidence.present / variance
    terms = jnp.where(evidence.present, LOG_TAU + jnp.log(variance) + evidence.residual**2 * weight, 0)
    weighted = evidence.slope * weight[:, None]
    return Information(-0.5 * terms.sum(), evidence.residual @ weighted, weighted.T @ evidence.slope)


def absorb(cov: Array, seen: Information) -> tuple[Array, Array, Array]:
    """`update` from reduced observations: with P = S S', the new covariance is S (I + S' J S)⁻¹ S'."""
    factor = root(cov)
    reduced = eliminate(jnp.eye(len(cov)) + factor.T @ seen.precision @ factor, factor.T)
    cov = (reduced.forward * reduced.inverse[:, None]).T @ reduced.forward
    change = cov @ seen.pull
    return change, cov, seen.constant + (seen.pull @ change - jnp.log(reduced.pivots).sum()) / 2
