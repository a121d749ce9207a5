"""Fisher scoring on the innovations, against the mode of the dense Gaussian density."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import bayesecg
from bayesecg.inference.fitting.scoring import posterior_mode

MEMORY, KICK = 0.8, 0.06


class Pulse(bayesecg.Model):
    """A pulse of unknown height and place, in AR(1) noise and white noise of unknown size."""

    def priors(self):
        return {
            "height": numpyro.sample("height", dist.Normal(0.0, 2.0)),
            "place": numpyro.sample("place", dist.Normal(0.0, 2.0)),
            "noise": numpyro.sample("noise", dist.LogNormal(-1.0, 1.0)),
        }

    def initial(self, params):
        return {"x": numpyro.sample("start", dist.Normal(0.0, KICK / (1 - MEMORY**2) ** 0.5))}

    def transition(self, params, state, inputs):
        return {"x": numpyro.sample("next", dist.Normal(MEMORY * state["x"], KICK))}

    def observe(self, params, state, inputs):
        pulse = params["height"] * jnp.exp(-((inputs["at"] - params["place"]) ** 2))
        numpyro.sample("y", dist.Normal(state["x"] + pulse, params["noise"]))


def dense_mode(data, start):
    seen = np.flatnonzero(np.isfinite(data["y"]))
    coloured = KICK**2 / (1 - MEMORY**2) * MEMORY ** abs(seen[:, None] - seen)

    def cost(point):
        mean = point[0] * np.exp(-((data["at"][seen] - point[1]) ** 2))
        covariance = coloured + np.exp(2 * point[2]) * np.eye(len(seen))
        prior = stats.norm.logpdf(point, [0, 0, -1], [2, 2, 1]).sum()
        return -stats.multivariate_normal.logpdf(data["y"][seen], mean, covariance) - prior

    height, place, log_noise = optimize.minimize(cost, start).x
    return {"height": height, "place": place, "noise": np.exp(log_noise)}


def test_the_highest_mode_is_found_and_another_length_compiles_nothing(compilations):
    for steps in (60, 300):
        compilations.clear()
        at = np.linspace(-6, 6, steps)
        y = np.exp(-((at - 2.5) ** 2)) - 0.6 * np.exp(-((at + 0.5) ** 2))  # the lower mode is the nearer
        y += np.random.default_rng(steps).normal(0, 0.1, steps)
        y[steps // 8 : steps // 4] = np.nan
        data = {"y": y, "at": at}
        mode = posterior_mode(Pulse(), data, {})
        assert mode.params == pytest.approx(dense_mode(data, [1, 2.5, -2]), abs=0.005)
    assert not compilations
    assert posterior_mode(Pulse(), data, {}, mode.starts).params == mode.params


def test_two_equal_modes_give_a_warning():
    at = np.linspace(-6, 6, 100)
    with pytest.warns(UserWarning, match="another mode of much the same weight"):
        mode = posterior_mode(Pulse(), {"y": np.exp(-((abs(at) - 2) ** 2)), "at": at}, {})
    assert abs(mode.params["place"]) == pytest.approx(2, abs=0.05)


def test_with_every_parameter_fixed_they_come_back():
    fixed = {"height": 1.0, "place": 0.5, "noise": 0.2}
    assert posterior_mode(Pulse(), {"y": np.zeros(5), "at": np.zeros(5)}, fixed).params == fixed
