"""The moments of the assumed-density filter's update, and their derivatives, beside a dense grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from bayesecg.inference.engines.quadrature import laplace_approximation, tilted_moments
from bayesecg.statespace.linear_predictors import ThroughPredictors

AXIS = np.linspace(-8, 8, 161)
GRID = np.stack(np.meshgrid(AXIS, AXIS)).reshape(2, -1)


def student(values, z, xp=jnp):
    """A Student's t whose location and log scale are both uncertain."""
    datum, spread, wobble, freedom = values
    log_scale = wobble * z[1]
    return -log_scale - (freedom + 1) / 2 * xp.log1p(
        ((datum - spread * z[0]) / xp.exp(log_scale)) ** 2 / freedom
    )


def by_quadrature(values):
    held = list(jax.lax.stop_gradient(values))
    found = tilted_moments(student, list(values), laplace_approximation(lambda z: student(held, z), 2, None))
    moments = jnp.concatenate([found.log_mass[None], found.mean, found.cov.ravel()])
    return moments, moments


def by_grid(values):
    weights = np.exp(student(values, GRID, np) - (GRID**2).sum(0) / 2)
    mass = weights.sum() * (AXIS[1] - AXIS[0]) ** 2 / (2 * np.pi)
    return np.r_[np.log(mass), GRID @ weights / weights.sum(), np.cov(GRID, aweights=weights, ddof=0).ravel()]


with_jacobian = jax.jit(jax.jacrev(by_quadrature, has_aux=True))


@settings(max_examples=20)
@given(datum=st.floats(-4, 4), spread=st.floats(0, 3), wobble=st.floats(0, 0.4), freedom=st.floats(3, 100))
@example(datum=0.5, spread=0.3, wobble=0.1, freedom=50.0)
@example(datum=0.0, spread=0.0, wobble=0.0, freedom=3.0)
def test_moments_and_their_derivatives_agree_with_a_dense_grid(datum, spread, wobble, freedom):
    values = np.array([datum, spread, wobble, freedom])
    with jax.enable_x64(True):
        jacobian, moments = with_jacobian(values)
    slopes = np.transpose(
        [(by_grid(values + step) - by_grid(values - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    )
    is_mild = spread < 0.5 and wobble < 0.15 and abs(datum) < 2
    np.testing.assert_allclose(moments, by_grid(values), atol=2e-4 if is_mild else 3e-3)
    np.testing.assert_allclose(jacobian, slopes, atol=3e-3 if is_mild else 2e-2)


def test_a_function_through_its_predictors_keeps_its_value_and_derivative():
    rng = np.random.default_rng(0)
    loading, row, z = rng.normal(size=(30, 2)), rng.normal(size=30), rng.normal(size=2)

    def function(centre, z):
        state = centre + loading @ z
        return jax.nn.softplus(state @ row) * state[0] + jnp.sin(state[0])

    def shortened(centre):
        through = ThroughPredictors(lambda z: function(centre, z), 2)
        assert sum(np.size(value) for value in through.values) <= 6  # two intercepts and four slopes
        return through(through.values, z)[0]

    with jax.enable_x64(True):
        found = jax.jit(jax.value_and_grad(shortened))(row)
        expected = jax.jit(jax.value_and_grad(function))(row, z)
    assert float(found[0]) == pytest.approx(float(expected[0]))
    np.testing.assert_allclose(found[1], expected[1])
