"""Figures of Durbin and Koopman (2012) and of Hamilton (1989), on the data that statsmodels ships."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import bayesecg

with warnings.catch_warnings(action="ignore"):  # the series is kept among statsmodels' own tests
    from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rgnp


class Nile(bayesecg.Model):
    def priors(self):
        return {name: numpyro.sample(name, dist.LogNormal(8.0, 1.0)) for name in ("noise", "drift")}

    def initial(self, params):
        return {"level": numpyro.sample("start", dist.Normal(0.0, 1e6))}

    def transition(self, params, state, inputs):
        return {"level": numpyro.sample("next", dist.Normal(state["level"], params["drift"] ** 0.5))}

    def observe(self, params, state, inputs):
        numpyro.sample("flow", dist.Normal(state["level"], params["noise"] ** 0.5))


def test_the_niles_variances_and_forecast():
    table = sm.datasets.nile.load_pandas().data
    data = table.rename(columns={"year": "time", "volume": "flow"}).set_index("time").to_xarray()
    fit = bayesecg.fit(Nile(), data, method="mle")
    assert fit["posterior"]["noise"].item() == pytest.approx(15099, abs=1)
    assert fit["posterior"]["drift"].item() == pytest.approx(1469.1, abs=0.2)
    ahead = bayesecg.forecast(Nile(), data, fit, steps=30, draws=1000)
    assert list(ahead["time"].values[[0, -1]]) == [1971, 2000]
    assert_allclose(ahead["flow"], 798.4, atol=0.05)
    assert_allclose(ahead["flow_sd"] ** 2, 5501.3 + 1469.1 * np.arange(30) + 15099, rtol=1e-4)
    assert_allclose(ahead["flow_draws"].std("draw"), ahead["flow_sd"], rtol=0.1)
    assert float(ahead["level_draws"].diff("time").var()) == pytest.approx(1469.1, rel=0.05)
    assert len(bayesecg.plot(ahead, data).axes) == 2


class Hamilton(bayesecg.Model):
    """Growth is an autoregression of order four about a mean that switches. The newest regime comes first."""

    def priors(self):
        return {
            "stay": numpyro.sample("stay", dist.Beta(8.0, 2.0).expand([2])),
            "mean": numpyro.sample("mean", dist.Normal(jnp.array([-0.5, 1.0]), 0.3)),
            "memory": numpyro.sample("memory", dist.Normal(0.0, 0.2).expand([4])),
            "noise": numpyro.sample("noise", dist.LogNormal(-0.3, 0.3)),
        }

    def follow(self, name, params, regimes):
        chance = jnp.where(regimes[0], params["stay"][1], 1 - params["stay"][0])
        return jnp.append(numpyro.sample(name, dist.Bernoulli(chance)), regimes[:4])

    def initial(self, params):
        leave = 1 - params["stay"]
        regimes = numpyro.sample("first", dist.Bernoulli(leave[0] / leave.sum()))[None]
        for quarter in range(4):
            regimes = self.follow(f"quarter_{quarter}", params, regimes)
        return {"booms": regimes}

    def transition(self, params, state, inputs):
        return {"booms": self.follow("next", params, state["booms"])}

    def observe(self, params, state, inputs):
        means = params["mean"][state["booms"]]
        numpyro.sample(
            "growth", dist.Normal(means[0] + params["memory"] @ (inputs["past"] - means[1:]), params["noise"])
        )


def test_hamiltons_business_cycles():
    windows = np.lib.stride_tricks.sliding_window_view(np.array(rgnp), 5)
    data = {"growth": windows[:, -1], "past": windows[:, -2::-1]}
    fit = bayesecg.fit(Hamilton(), data, method="mle")
    found = {name: values.squeeze().values for name, values in fit["posterior"].items()}
    assert float(fit["log_likelihood"]["growth"].sum()) == pytest.approx(-181.26, abs=0.005)
    assert_allclose(found["mean"], [-0.3588, 1.1635], atol=2e-4)
    assert_allclose(found["stay"], [0.7547, 0.9041], atol=2e-4)
    peer = sm.tsa.MarkovAutoregression(np.array(rgnp), k_regimes=2, order=4, switching_ar=False).smooth(
        np.r_[found["stay"][0], 1 - found["stay"][1], found["mean"], found["noise"] ** 2, found["memory"]]
    )
    for ours, theirs in ((bayesecg.filter, "filtered"), (bayesecg.smooth, "smoothed")):
        chances = ours(Hamilton(), data, fit)["booms_probability"].values[:, 0]
        assert_allclose(chances, getattr(peer, f"{theirs}_marginal_probabilities"), atol=1e-8)
