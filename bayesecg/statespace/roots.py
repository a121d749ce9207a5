"""The square root of a covariance that may be singular."""

import jax.numpy as jnp
from jax import Array, lax

ROUNDING = 1e-14  # of a variance, below which what is left of it counts as zero
_UNROLLED = 12


def safe_sqrt(variance: Array) -> Array:
    """Zero, with a finite gradient, for a variance that is zero up to rounding."""
    none = variance <= 0
    return jnp.where(none, 0, jnp.sqrt(jnp.where(none, 1, variance)))


def diagonal(matrix: Array) -> Array:
    """`jnp.diagonal` without a gather."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def root(cov: Array) -> Array:
    """The lower triangular S with S S' = cov, by Cholesky's method.

    A pivot may be mere rounding error, and dividing by it would make an entry of any size. So no entry
    may take more than the variance that its row has left.
    """
    size = len(cov)
    if size <= 1:
        return safe_sqrt(cov)
    floor = ROUNDING * diagonal(cov)

    def sweep(rest: Array, k: Array | int) -> tuple[Array, Array]:
        row = rest[k] if isinstance(k, int) else lax.dynamic_index_in_dim(rest, k, keepdims=False)
        here = jnp.arange(size) == k
        pivot = jnp.where(here, row, 0).sum()
        negligible = pivot <= jnp.where(here, floor, 0).sum()
        column = row * lax.rsqrt(jnp.where(negligible, 1, pivot))
        left = diagonal(rest)
        column = jnp.where(column**2 > 1.000001 * left, jnp.sign(column) * safe_sqrt(left), column)
        column = jnp.where(negligible | (jnp.arange(size) < k), 0, column)
        return rest - column[:, None] * column, column

    if size > _UNROLLED:
        return lax.scan(sweep, cov, jnp.arange(size))[1].T
    columns = []
    for k in range(size):
        cov, column = sweep(cov, k)
        columns.append(column)
    return jnp.stack(columns, axis=1)


def checked_root(cov: Array) -> Array:
    """`root`, or NaN if the matrix is no covariance. Leading axes are a batch."""

    def one(matrix: Array) -> Array:
        factor, variances = root(matrix), diagonal(matrix)
        misfit = (factor[:, None] * factor).sum(-1) - matrix
        fits = (misfit**2 <= 1e-10 * variances[:, None] * variances).all() & (variances >= 0).all()
        return jnp.where(fits, factor, jnp.nan)

    return jnp.vectorize(one, signature="(n,n)->(n,n)")(jnp.asarray(cov, float))
