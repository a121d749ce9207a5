import itertools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import bayesecg
from bayesecg.inference.engines.particles import systematic


@dataclass(frozen=True)
class Switching(bayesecg.Model):
    """A regime sets the state's drive and noise, and the gain through which it is seen."""

    regimes: int

    def initial(self, params):
        regime = numpyro.sample("first", dist.Categorical(params["moves"][0]))
        return {"regime": regime, "x": numpyro.sample("start", dist.Normal(0.0, 1.0))}

    def transition(self, params, state, inputs):
        regime = numpyro.sample("next", dist.Categorical(params["moves"][state["regime"]]))
        step = numpyro.sample("step", dist.Normal(params["drive"][regime], params["spread"][regime]))
        return {"regime": regime, "x": 0.8 * state["x"] + step}

    def observe(self, params, state, inputs):
        numpyro.sample("y", dist.Normal(params["gain"][state["regime"]] * state["x"], 0.5))


def switching_params(regimes):
    return {
        "moves": 0.5 * np.eye(regimes) + 0.5 / regimes,
        "drive": np.linspace(-1, 1, regimes),
        "spread": np.linspace(0.2, 1, regimes),
        "gain": np.linspace(0.5, 1.5, regimes),
    }


def brute_force(y, params):
    """The evidence, and each step's regime probabilities and mean and SD of x, over every sequence."""
    steps, regimes = len(y), len(params["drive"])
    decay = np.tril(0.8 ** np.subtract.outer(np.arange(steps), np.arange(steps)))
    paths, weights, means, squares = np.array([*itertools.product(range(regimes), repeat=steps)]), [], [], []
    for path in paths:
        mean = decay @ np.r_[0, params["drive"][path[1:]]]
        cov = decay * np.r_[1, params["spread"][path[1:]]] ** 2 @ decay.T
        gain = params["gain"][path]
        seen = gain[:, None] * cov * gain + 0.25 * np.eye(steps)
        prior = params["moves"][np.r_[0, path[:-1]], path].prod()
        weights.append(prior * stats.multivariate_normal.pdf(y, gain * mean, seen))
        kalman = np.linalg.solve(seen, gain[:, None] * cov).T
        means.append(mean + kalman @ (y - gain * mean))
        squares.append(means[-1] ** 2 + np.diag(cov - kalman * gain @ cov))
    share = np.array(weights) / sum(weights)
    probabilities = np.tensordot(share, paths[..., None] == np.arange(regimes), 1)
    return np.log(sum(weights)), probabilities, share @ means, np.sqrt(share @ squares - (share @ means) ** 2)


@pytest.mark.parametrize(("regimes", "steps"), [(2, 7), (10, 3)], ids=["every pair", "shared options"])
def test_mpf_equals_enumeration(regimes, steps):
    params, y = switching_params(regimes), np.array([0.3, -0.9, 1.2, 2.0, 0.4, -0.5, -1.0])[:steps]
    evidence, probabilities, mean, sd = brute_force(y, params)
    result = bayesecg.smooth(Switching(regimes), {"y": y}, params, particles=50_000)
    assert result.attrs["method"] == "mpf"
    assert float(result["log_likelihood"].sum()) == pytest.approx(evidence, abs=0.01)
    assert_allclose(result["regime_probability"], probabilities, atol=0.01)
    assert_allclose(result["x"], mean, atol=0.01)
    assert_allclose(result["x_sd"], sd, atol=0.01)


def test_mpf_bands_hold_on_a_long_record_at_any_lag():
    model, params = Switching(2), switching_params(2)
    truth = bayesecg.simulate(model, params, steps=1500)
    errors = []
    for lag in (0, 5, None):
        result = bayesecg.smooth(model, truth, params, lag=lag)
        assert 0.92 < (abs(result["x"] - truth["x"]) < 1.96 * result["x_sd"]).mean() < 0.975
        errors.append(float(abs(result["regime"] - truth["regime"]).mean()))
    assert max(errors[1:]) < errors[0]
    assert float((result["y_innovation"] / result["y_innovation_sd"]).std()) == pytest.approx(1, abs=0.07)
    paths = bayesecg.sample_paths(model, truth, params, draws=40)
    assert float((paths["x"] - truth["x"]).std()) < 1.7 * float((result["x"] - truth["x"]).std())


def test_pf_converges_to_kf(linear):
    exact, errors = bayesecg.filter(*linear), []
    for particles in (200, 5000):
        result = bayesecg.filter(*linear, method="pf", particles=particles)
        errors.append(float((((result["x"] - exact["x"]) / exact["x_sd"]) ** 2).mean() ** 0.5))
    assert errors[1] < min(errors[0] / 3, 0.06)
    assert float(result["log_likelihood"].sum()) == pytest.approx(
        float(exact["log_likelihood"].sum()), abs=1.5
    )
    assert_allclose(result["y_innovation_sd"].mean(), exact["y_innovation_sd"].mean(), rtol=0.02)
    assert 0 < result["ess"].min() < result["ess"].max() <= 5000 + 1e-6


def test_the_particle_smoother_does_not_collapse(level):
    exact, result = bayesecg.smooth(*level), bayesecg.smooth(*level, method="pf")
    assert float((result["level_sd"] / exact["level_sd"]).mean()) == pytest.approx(1, abs=0.06)
    assert float(abs((result["level"] - exact["level"]) / exact["level_sd"]).mean()) < 0.2
    assert result["smoothing_ess"].median() > 1000**0.5


def test_paths_of_a_long_record_stay_apart(level):
    model, _, params = level
    data = bayesecg.simulate(model, params, steps=1500)
    exact = bayesecg.smooth(model, data, params).isel(time=slice(100))
    early = bayesecg.sample_paths(model, data, params, method="pf", draws=96)["level"].isel(time=slice(100))
    assert len(np.unique(early[:, 0])) > 60
    assert float((early.std("draw") / exact["level_sd"]).mean()) == pytest.approx(1, abs=0.08)


def test_mpf_follows_a_regime_that_is_built_on_the_last():
    class Cycle(bayesecg.Model):
        def initial(self, params):
            return {"z": numpyro.sample("first", dist.Categorical(jnp.ones(12) / 12))}

        def transition(self, params, state, inputs):
            return {"z": (state["z"] + numpyro.sample("advance", dist.Bernoulli(0.1))) % 12}

        def observe(self, params, state, inputs):
            numpyro.sample("y", dist.Normal(1.0 * state["z"], 0.5))

    y = np.repeat([7.0, 8, 9, 10, 11, 0], 9) + np.random.default_rng(0).normal(0, 0.5, 54)
    chances, total = np.ones(12) / 12, 0.0
    for datum in y:
        chances *= stats.norm.pdf(datum, np.arange(12), 0.5)
        total, chances = total + np.log(chances.sum()), chances / chances.sum()
        chances = 0.9 * chances + 0.1 * np.roll(chances, 1)
    result = bayesecg.filter(Cycle(), {"y": y}, {}, method="mpf")
    assert float(result["log_likelihood"].sum()) == pytest.approx(total, abs=0.7)


def test_seeds_reproduce_and_chunks_do_not_matter(level):
    model, data, params = level
    batch = bayesecg.filter(*level, method="pf", seed=3)
    live = bayesecg.stream(model, params, method="pf", seed=3)
    pieces = [live.push(data.isel(time=part)) for part in (slice(37), slice(37, None))]
    xr.testing.assert_allclose(xr.concat(pieces, "time"), batch)
    assert not np.allclose(bayesecg.filter(*level, method="pf", seed=4)["level"], batch["level"])


@pytest.mark.parametrize(("particles", "method"), [(None, "adf"), (1000, "pf")])
def test_heavy_tails_shrug_off_an_outlier(level, particles, method):
    model, data, params = level

    class Robust(type(model)):
        def observe(self, params, state, inputs):
            numpyro.sample("y", dist.StudentT(3.0, state["level"], params["noise"]))

    y = data["y"].values.copy()
    y[200], y[300:310] = 100.0, np.nan
    result = bayesecg.filter(Robust(), {"y": y}, params, particles=particles)
    assert result.attrs["method"] == method
    assert abs(result["level"] - data["level"]).max() < 1
    assert_allclose(result["log_likelihood"][300:310], 0, atol=1e-12)


def test_pf_wraps_angles(rotor):
    model, data, params = rotor
    data = data.isel(time=slice(300))
    result, near = bayesecg.filter(model, data, params, method="pf"), bayesecg.filter(model, data, params)
    assert np.cos(result["phase"] - near["phase"]).min() > np.cos(0.1)
    assert result["phase_sd"].max() < 0.15


resample = jax.jit(systematic)


@settings(max_examples=50)
@given(
    st.lists(st.integers(0, 99), min_size=12, max_size=12).filter(any), st.floats(0.001953125, 0.998046875)
)
def test_systematic_resampling_is_within_one_of_its_expectation(weights, offset):
    shares = np.array(weights) / sum(weights)
    counts = np.bincount(resample(jnp.asarray(shares), offset), minlength=12)
    assert (abs(counts - 12 * shares) < 1).all()
