import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import bayesecg


class Walk(bayesecg.Model):
    units = {"noise": "mV", "y": "mV"}

    def priors(self):
        return {
            "drift": numpyro.sample("drift", dist.HalfNormal(0.3)),
            "noise": numpyro.sample("noise", dist.HalfNormal(1.0)),
            "spread": 1.0,
        }

    def initial(self, params):
        return {"level": numpyro.sample("start", dist.Normal(0.0, params["spread"]))}

    def transition(self, params, state, inputs):
        return {"level": numpyro.sample("next", dist.Normal(state["level"], params["drift"]))}

    def observe(self, params, state, inputs):
        numpyro.sample("y", dist.Normal(state["level"], params["noise"]))


@pytest.fixture(scope="session")
def walk():
    return Walk()


@pytest.fixture(scope="session")
def walked():
    """Makes a record of a random walk in noise."""

    def make(steps, drift=0.2, noise=0.5, seed=0):
        rng = np.random.default_rng(seed)
        return {"y": np.cumsum(rng.normal(0, drift, steps)) + rng.normal(0, noise, steps)}

    return make
