import json

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesecg


class Decay(bayesecg.Model):
    units = {"y": "mV"}

    def priors(self):
        return {"keep": numpyro.sample("keep", dist.Uniform(0.0, 1.0))}

    def initial(self, params):
        return {"x": numpyro.sample("start", dist.Normal(0.0, 1.0))}

    def transition(self, params, state, inputs):
        keep = params["keep"]
        return {"x": numpyro.sample("step", dist.Normal(keep * state["x"], (1 - keep**2) ** 0.5))}

    def observe(self, params, state, inputs):
        numpyro.sample("y", dist.Normal(state["x"], 0.3))


class Offset(bayesecg.Model):
    def initial(self, params):
        return {"height": numpyro.sample("start", dist.Normal(0.0, 2.0))}

    def transition(self, params, state, inputs):
        return state

    def observe(self, params, state, inputs):
        numpyro.sample("y", dist.Delta(state["height"]))


class Spikes(Offset):
    def observe(self, params, state, inputs):
        numpyro.sample("y", dist.StudentT(4.0, 0.0, 1.0))


def test_a_sum_is_the_gaussian_process_of_its_parts():
    model = Decay().named("slow") + Decay().named("fast") + Offset()
    data = bayesecg.simulate(model, steps=40)
    assert set(json.loads(data.attrs["parameters"])) == {"slow_keep", "fast_keep"}
    result = bayesecg.smooth(model, data, {"keep": 0.2, "slow_keep": 0.95})
    apart = abs(np.subtract.outer(np.arange(40), np.arange(40)))
    parts = {"slow": 0.95**apart, "fast": 0.2**apart, "offset": np.full((40, 40), 4.0)}
    total = sum(parts.values()) + 2 * 0.3**2 * np.eye(40)
    for name, cov in parts.items():
        assert_allclose(result[name], cov @ np.linalg.solve(total, data["y"].values), atol=1e-9)
        assert_allclose(
            result[f"{name}_sd"] ** 2, np.diag(cov - cov @ np.linalg.solve(total, cov)), atol=1e-9
        )
    assert {"slow_x", "fast_x", "height"} < set(result)
    assert result["slow"].attrs["units"] == "mV"
    assert_allclose(result["log_likelihood"].sum(), stats.multivariate_normal.logpdf(data["y"], cov=total))


@pytest.mark.parametrize(("particles", "method"), [(None, "adf"), (1000, "pf")])
def test_one_part_may_bring_noise_of_any_kind(particles, method):
    result = bayesecg.filter(Offset() + Spikes(), {"y": np.r_[np.ones(30), 50.0]}, {}, particles=particles)
    assert result.attrs["method"] == method
    assert float(result["offset"][-1]) == pytest.approx(1, abs=0.1)
    with pytest.raises(ValueError, match="the parts decay, spikes all add noise to 'y'"):
        bayesecg.filter(Decay() + Spikes(), {"y": np.ones(3)}, {"keep": 0.5})


def test_two_hearts_keep_their_own_phases():
    one = bayesecg.models.Sameni2007(fs=250)
    both, params = one.named("mother") + one.named("fetus"), one.typical()
    params |= {
        "fetus_amplitude": params["amplitude"] / 4,
        "fetus_omega": 14.5,
        "fetus_drift": params["drift"] / 4,
    }
    data = bayesecg.simulate(both, params, steps=1500)
    result = bayesecg.smooth(both, data[["y", "mother_phase_observed", "fetus_phase_observed"]], params)
    for name in ("mother_z", "fetus_z"):
        assert (abs(result[name] - data[name]) < 1.96 * result[f"{name}_sd"]).mean() > 0.9
        assert (result[name] - data[name]).std() < 0.8 * data[name].std()
    assert result.equals(bayesecg.smooth(both, data[["y", "phase_observed"]], params))
    with pytest.raises(ValueError, match="'mother_phase_observed', which has no data"):
        bayesecg.smooth(both, {"y": data["y"], "phase_observed": data["fetus_phase_observed"]}, params)


def test_a_hidden_site_in_one_parts_observe_is_drawn():
    class Glitches(Offset):
        def observe(self, params, state, inputs):
            numpyro.sample("y", dist.Normal(10.0 * numpyro.sample("glitch", dist.Bernoulli(0.1)), 0.5))

    result = bayesecg.filter(Offset() + Glitches(), {"y": np.array([1.0, 1.0, 11.0, 1.0])}, {})
    assert_allclose(result["glitch"], [0, 0, 1, 0], atol=0.02)
