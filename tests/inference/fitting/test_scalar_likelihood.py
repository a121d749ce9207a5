import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bayesecg
from bayesecg.inference.fitting.problem import FitProblem
from bayesecg.inference.fitting.scalar_likelihood import ScalarLikelihood
from bayesecg.inference.options import set_up

NAMES = ("rate", "pull", "kick", "gain", "offset", "noise", "start")
ROOM = 1024


class Varying(bayesecg.Model):
    """Every coefficient reads a parameter and an input. The transition has no derivative at a gap of 0."""

    def priors(self):
        return {name: numpyro.sample(name, dist.LogNormal(0.0, 1.0)) for name in NAMES}

    def initial(self, params):
        return {"x": numpyro.sample("first", dist.Normal(params["start"], 2 * params["start"]))}

    def transition(self, params, state, inputs):
        mean = jnp.exp(-params["rate"] * inputs["gap"]) * state["x"] + params["pull"] * inputs["u"]
        return {"x": numpyro.sample("next", dist.Normal(mean, jnp.sqrt(params["kick"] * inputs["gap"])))}

    def observe(self, params, state, inputs):
        mean = params["gain"] * inputs["u"] * state["x"] + params["offset"]
        numpyro.sample("y", dist.Normal(mean, params["noise"] * (1 + inputs["gap"])))


def joint_log_density(point, data):
    """The log prior, plus the density of all observations as one multivariate normal."""
    p, gap, u, y = dict(zip(NAMES, np.exp(point), strict=True)), data["gap"], data["u"], data["y"]
    clock, loading, seen = np.cumsum(gap), p["gain"] * u, np.isfinite(y)
    carried = np.tril(np.exp(-p["rate"] * abs(clock[:, None] - clock)))
    mean = carried @ np.r_[p["start"], p["pull"] * u[1:]]
    cov = carried * np.r_[4 * p["start"] ** 2, p["kick"] * gap[1:]] @ carried.T
    cov = np.outer(loading, loading) * cov + np.diag((p["noise"] * (1 + gap)) ** 2)
    normal = stats.multivariate_normal((loading * mean + p["offset"])[seen], cov[seen][:, seen])
    return normal.logpdf(y[seen]) + stats.norm.logpdf(point).sum()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 2**16), st.integers(2, 40), st.sampled_from([0.0, 0.3, 0.8]))
def test_the_value_and_gradient_are_those_of_the_joint_normal(seed, steps, missing):
    rng = np.random.default_rng(seed)
    data = {"gap": np.r_[0, rng.exponential(size=steps - 1)], "u": rng.normal(size=steps)}
    data["y"] = np.where(np.r_[rng.random(steps - 1) < missing, False], np.nan, rng.normal(size=steps))
    with jax.enable_x64(True):
        problem = FitProblem.of(Varying(), data, None, None, None, 0)
        posterior = problem.posterior(set_up(problem.program, "auto", True), ROOM)
    assert isinstance(posterior.density.likelihood, ScalarLikelihood)
    point, order = rng.normal(size=len(NAMES)), [NAMES.index(name) for name in problem.priors.vector.slices]
    value, gradient = posterior.value_and_gradient(point[order])
    differences = [
        (joint_log_density(point + step, data) - joint_log_density(point - step, data)) / 2e-5
        for step in 1e-5 * np.eye(len(NAMES))[order]
    ]
    assert value == pytest.approx(joint_log_density(point, data), rel=1e-9)
    np.testing.assert_allclose(gradient, differences, rtol=1e-5, atol=1e-5)
