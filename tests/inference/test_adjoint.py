import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr

import bayesecg
from bayesecg.inference.run import Problem


class Chain(bayesecg.Model):
    """Six states, of which one takes the noise and two are seen."""

    def initial(self, params):
        return {"x": numpyro.sample("start", dist.Normal(jnp.zeros(6), params["spread"]))}

    def transition(self, params, state, inputs):
        return {
            "x": (inputs["keep"] * jnp.roll(state["x"], 1)).at[0].add(numpyro.sample("kick", dist.Normal()))
        }

    def observe(self, params, state, inputs):
        numpyro.sample(
            "y", dist.Normal(numpyro.deterministic("seen", state["x"][2] - state["x"][5] / 2), 0.3)
        )


@pytest.mark.parametrize(("spread", "redone"), [(1.0, False), (1e4, True)])
def test_the_quick_smoother_equals_the_kalman_one_or_yields_to_it(spread, redone, monkeypatch):
    rng = np.random.default_rng(0)
    data = {
        "y": np.where(rng.random(5000) < 0.1, np.nan, rng.normal(size=5000)),
        "keep": rng.uniform(0.5, 1, 5000),
    }
    kernels, calls = Problem(Chain(), data, {"spread": spread}).setup.kernels("whole"), []
    backward = kernels.backward
    monkeypatch.setattr(kernels, "backward", lambda *args: calls.append(1) or backward(*args))
    result = bayesecg.smooth(Chain(), data, {"spread": spread}, method="kf")
    assert bool(calls) == redone
    xr.testing.assert_allclose(
        result, bayesecg.smooth(Chain(), data, {"spread": spread}, method="ekf"), atol=1e-10
    )
