import gc
import json
import weakref
from collections import OrderedDict

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import bayesecg
from bayesecg.inference import passes
from bayesecg.inference.compiling import xla
from bayesecg.statespace import program
from bayesecg.statespace.angles import wrap


def oracle(data, params):
    smoother = KalmanSmoother(k_endog=2, k_states=3, k_posdef=2, tolerance=0)
    smoother.bind(np.ascontiguousarray(data["y"]))
    smoother["design"], smoother["obs_cov"] = params["H"], params["L"] @ params["L"].T
    smoother["transition"], smoother["selection"] = params["A"], params["B"]
    smoother["state_cov"] = np.diag(params["q"] ** 2)
    smoother["state_intercept"] = np.roll(data["u"], -1, axis=0).T
    smoother.initialize_known(params["m0"], np.diag(params["s0"] ** 2))
    return smoother.smooth()


def test_a_linear_model_equals_statsmodels(linear):
    _, data, params = linear
    expected = oracle(data, params)
    filtered, smoothed = bayesecg.filter(*linear), bayesecg.smooth(*linear)
    assert filtered.attrs["method"] == "kf"
    for result, mean, cov in (
        (filtered, expected.filtered_state, expected.filtered_state_cov),
        (smoothed, expected.smoothed_state, expected.smoothed_state_cov),
    ):
        assert_allclose(result["x"], mean.T, atol=1e-10)
        assert_allclose(result["x_sd"], np.sqrt(np.einsum("iit->ti", cov)), atol=1e-10)
        assert_allclose(result["total_sd"], np.sqrt(cov.sum((0, 1))), atol=1e-10)
        assert_allclose(result["log_likelihood"], expected.llf_obs, atol=1e-10)
        assert_allclose(
            result["y_innovation"], data["y"] - expected.predicted_state[:, :-1].T @ params["H"].T
        )


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_nonlinear_engines_are_exact_on_a_linear_model(linear, method):
    model, data, params = linear

    class Disguised(type(model)):
        """Linear, but not so that tracing can tell: sigma points and Jacobians are really used."""

        def transition(self, params, state, inputs):
            return super().transition(params, {"x": jnp.maximum(state["x"], -1e9)}, inputs)

        def observe(self, params, state, inputs):
            super().observe(params, {"x": jnp.maximum(state["x"], -1e9)}, inputs)

    result = bayesecg.smooth(Disguised(), data, params, method=method, alpha=0.5, kappa=1.0)
    xr.testing.assert_allclose(result, bayesecg.smooth(*linear), atol=1e-9)


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_intervals_cover_the_truth_across_the_wrap(rotor, method):
    truth, result = rotor[1], bayesecg.smooth(*rotor, method=method)
    assert abs(result["phase"]).max() <= np.pi
    for name in ("phase", "wave"):
        covered = abs(wrap(result[name] - truth[name])) <= 1.96 * result[f"{name}_sd"]
        assert 0.93 < covered.mean() < 0.97


@settings(max_examples=15)
@given(st.integers(-9, 9))
def test_units_do_not_matter(linear, exponent):
    model, data, params = linear
    unit = 10.0**exponent
    scaled = params | {name: params[name] * unit for name in ("L", "q", "m0", "s0")}
    result = bayesecg.smooth(model, {name: column * unit for name, column in data.items()}, scaled)
    for name in ("x", "x_sd"):
        assert_allclose(result[name] / unit, bayesecg.smooth(*linear)[name], atol=1e-10)


def test_a_million_steps_with_singular_noise_stay_positive(linear):
    model, _, params = linear
    turn = np.array([[np.cos(0.3), np.sin(0.3), 0], [-np.sin(0.3), np.cos(0.3), 0], [0, 0, 1.0]])
    params = params | {"A": turn, "B": np.array([[1.0, 0], [0, 0], [0, 0]]), "s0": np.full(3, 1e3)}
    data = {"y": np.random.default_rng(0).normal(size=(10**6, 2)), "u": np.zeros((10**6, 3))}
    result = bayesecg.smooth(model, data, params)
    assert (result["x_sd"] > 0).all()
    assert (result["total_sd"] > 0).all()
    # The third state is a constant, so the whole record says the same of it at every step.
    assert_allclose(result["x_sd"][:, 2], result["x_sd"][-1, 2], rtol=1e-4)
    assert_allclose(result["x"][:, 2], result["x"][-1, 2], atol=1e-7)


def test_chunks_and_refiltering_leave_no_seams(level, monkeypatch):
    whole = bayesecg.smooth(*level)
    monkeypatch.setattr(passes, "_CHUNK_NUMBERS", 512)
    monkeypatch.setattr(passes, "_KEPT_NUMBERS", 1000)
    xr.testing.assert_allclose(bayesecg.smooth(*level), whole, atol=1e-12)


def test_the_plain_loop_agrees_with_the_single_kernel(rotor, monkeypatch):
    model, data, params = rotor
    fused, wrappers = xla.one_kernel, []
    monkeypatch.setattr(xla, "one_kernel", lambda *args: wrappers.append(1) or fused(*args))
    tuned = bayesecg.smooth(model.named("tuned"), data, params)
    assert len(wrappers) == 3  # the approximation check, and a pass each way
    monkeypatch.setenv("BAYESECG_PLAIN_LOOPS", "1")
    xr.testing.assert_allclose(bayesecg.smooth(model.named("plain"), data, params), tuned, atol=1e-10)
    assert len(wrappers) == 3


def test_new_lengths_and_values_compile_nothing(level, compilations):
    model, data, params = level
    bayesecg.smooth(model, data, params)
    compilations.clear()
    bayesecg.smooth(type(model)(), data.isel(time=slice(17)), {"drift": 0.3, "noise": 2.0})
    assert not compilations


def test_a_program_that_is_dropped_takes_its_compiled_code_with_it(level, monkeypatch):
    model, data, params = level
    monkeypatch.setattr(program, "_programs", OrderedDict())
    monkeypatch.setattr(program, "_KEPT", 1)
    bayesecg.filter(model, data, params)
    (first,) = map(weakref.ref, program._programs.values())
    bayesecg.filter(model.named("next"), data, params)
    gc.collect()
    assert first() is None


def test_many_observations_of_few_states():
    class Array(bayesecg.Model):
        def initial(self, params):
            return {"x": numpyro.sample("start", dist.Normal(0.0, 1.0))}

        def transition(self, params, state, inputs):
            return state

        def observe(self, params, state, inputs):
            with numpyro.plate("sensors", 40):
                numpyro.sample("y", dist.Normal(state["x"], 2.0))

    y = np.random.default_rng(0).normal(1.0, 2.0, (3, 40))
    y[1, :10] = np.nan
    result = bayesecg.filter(Array(), {"y": y}, {})
    precision = 1 + 110 / 4
    assert_allclose(result["x"][-1], np.nansum(y) / 4 / precision)
    assert_allclose(result["x_sd"][-1], precision**-0.5)
    seen, cov = y[~np.isnan(y)], 1 + 4 * np.eye(110)
    exact = -0.5 * (np.linalg.slogdet(2 * np.pi * cov)[1] + seen @ np.linalg.solve(cov, seen))
    assert_allclose(result["log_likelihood"].sum(), exact)


def test_results_are_labelled_and_survive_netcdf(linear, tmp_path):
    model, data, params = linear
    seconds = np.arange(300) / 250
    labelled = xr.Dataset(
        {"y": (("lead", "time"), data["y"].T), "u": (("time", "axis"), data["u"])}, {"time": seconds}
    )
    result = bayesecg.filter(model, labelled, params)
    assert result["x_sd"].dims == ("time", "axis")
    assert result["x_sd"].attrs["units"] == "mV"
    assert list(result["y_innovation"]["lead"].values) == ["I", "II"]
    assert_allclose(result["time"], seconds)
    assert json.loads(result.attrs["parameters"])["q"] == [0.3, 0.1]
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), result)


def test_parameter_draws_are_pooled_by_total_variance(level):
    model, data, _ = level
    draws = [{"drift": 0.02, "noise": 0.5}, {"drift": 0.3, "noise": 0.5}]
    each = xr.concat([bayesecg.smooth(model, data, draw) for draw in draws], "draw")
    pooled = bayesecg.smooth(model, data, draws)
    assert_allclose(pooled["level"], each["level"].mean("draw"), atol=1e-12)
    assert_allclose(pooled["level_sd"] ** 2, (each["level_sd"] ** 2).mean("draw") + each["level"].var("draw"))


def test_paths_have_the_smoothed_marginals_and_are_joint(level):
    paths, smoothed = bayesecg.sample_paths(*level, draws=600)["level"], bayesecg.smooth(*level)
    assert paths.dims == ("draw", "time")
    assert (abs(paths.mean("draw") - smoothed["level"]) < 0.2 * smoothed["level_sd"]).all()
    assert_allclose(paths.std("draw"), smoothed["level_sd"], rtol=0.15)
    assert paths.diff("time").std() == pytest.approx(0.1, rel=0.05)  # independent draws would give 0.22


def test_importing_and_computing_leave_jax_in_float32(level):
    assert bayesecg.filter(*level)["level"].dtype == np.float64
    assert jnp.zeros(1).dtype == np.float32
