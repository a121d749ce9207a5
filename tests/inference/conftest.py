"""Small declarations that the engines' tests share, so that each is compiled once."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import bayesecg


class Linear(bayesecg.Model):
    """Three states driven by two noises and an input, seen through two correlated leads."""

    dims = {"x": ("axis",), "y": ("lead",)}
    coords = {"lead": ["I", "II"]}
    units = {"x": "mV", "y": "mV"}

    def initial(self, params):
        return {"x": numpyro.sample("start", dist.Normal(params["m0"], params["s0"]))}

    def transition(self, params, state, inputs):
        noise = numpyro.sample("w", dist.Normal(0.0, params["q"]))
        return {"x": params["A"] @ state["x"] + params["B"] @ noise + inputs["u"]}

    def observe(self, params, state, inputs):
        numpyro.deterministic("total", state["x"].sum())
        numpyro.sample("y", dist.MultivariateNormal(params["H"] @ state["x"], scale_tril=params["L"]))


class Level(bayesecg.Model):
    def priors(self):
        return {
            "drift": numpyro.sample("drift", dist.HalfNormal(0.1)),
            "noise": numpyro.sample("noise", dist.HalfNormal(1.0)),
        }

    def initial(self, params):
        return {"level": numpyro.sample("start", dist.Normal(0.0, 1.0))}

    def transition(self, params, state, inputs):
        return {"level": state["level"] + numpyro.sample("step", dist.Normal(0.0, params["drift"]))}

    def observe(self, params, state, inputs):
        numpyro.sample("y", dist.Normal(state["level"], params["noise"]))


class Rotor(bayesecg.Model):
    """An angle, noise that multiplies, and an observation that is not linear."""

    angles = ("phase", "bearing")

    def initial(self, params):
        return {"phase": numpyro.sample("start", dist.Normal(3.0, 0.1)), "wave": 0}

    def transition(self, params, state, inputs):
        speed = numpyro.sample("speed", dist.Normal(0.3, params["jitter"]))
        gain = numpyro.sample("gain", dist.Normal(1.0, 0.1))
        return {"phase": state["phase"] + speed, "wave": 0.8 * state["wave"] + gain * jnp.sin(state["phase"])}

    def observe(self, params, state, inputs):
        numpyro.sample("bearing", dist.Normal(state["phase"], 0.2))
        numpyro.sample("y", dist.Normal(state["wave"] + jnp.cos(state["phase"]), params["noise"]))


@pytest.fixture(scope="session")
def linear():
    rng = np.random.default_rng(0)
    params = {
        "A": np.array([[0.9, 0.2, 0.0], [-0.2, 0.9, 0.0], [0.1, 0.0, 0.7]]),
        "B": rng.normal(size=(3, 2)),
        "H": rng.normal(size=(2, 3)),
        "L": np.array([[0.5, 0.0], [0.3, 0.4]]),
        "q": np.array([0.3, 0.1]),
        "m0": np.array([1.0, -1.0, 0.5]),
        "s0": np.array([1.0, 2.0, 0.5]),
    }
    drawn = bayesecg.simulate(Linear(), params, steps=300, inputs={"u": 0.1 * rng.normal(size=(300, 3))})
    y = drawn["y"].values.copy()
    y[rng.random(y.shape) < 0.15] = np.nan
    y[100:120] = np.nan
    return Linear(), {"y": y, "u": drawn["u"].values}, params


@pytest.fixture(scope="session")
def level():
    params = {"drift": 0.1, "noise": 0.5}
    return Level(), bayesecg.simulate(Level(), params, steps=400, seed=1), params


@pytest.fixture(scope="session")
def rotor():
    params = {"jitter": 0.03, "noise": 0.3}
    return Rotor(), bayesecg.simulate(Rotor(), params, steps=4000, seed=2), params
