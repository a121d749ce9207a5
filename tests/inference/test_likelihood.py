from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats

import bayesecg


def slope(total, at, step=1e-6):
    return (total(at + step) - total(at - step)) / (2 * step)


def test_the_gradient_is_the_filters(rotor):
    model, data, params = rotor
    data = data[["y", "bearing"]].isel(time=slice(200)).copy(deep=True)
    data["y"][50:60] = np.nan

    def total(**changed):
        return float(bayesecg.filter(model, data, params | changed)["log_likelihood"].sum())

    with jax.enable_x64(True):
        value, gradient = jax.value_and_grad(lambda p: bayesecg.log_likelihood(model, data, p))(params)
    assert float(value) == pytest.approx(total())
    for name in params:
        assert float(gradient[name]) == pytest.approx(
            slope(lambda v, n=name: total(**{n: v}), params[name]), rel=1e-5
        )


def test_gradients_reach_the_initial_state_and_the_inputs(linear):
    model, data, params = linear

    def arguments(factor):
        return data | {"u": data["u"] * factor}, params | {"s0": params["s0"] * factor}

    with jax.enable_x64(True):
        gradient = jax.grad(lambda factor: bayesecg.log_likelihood(model, *arguments(factor)))(1.5)
    expected = slope(
        lambda factor: float(bayesecg.filter(model, *arguments(factor))["log_likelihood"].sum()), 1.5
    )
    assert float(gradient) == pytest.approx(expected, rel=1e-5)


def test_it_is_a_piece_of_a_users_float32_numpyro_model(level):
    model, data, _ = level

    def own():
        noise = numpyro.sample("noise", dist.HalfNormal(1.0))
        numpyro.factor("record", bayesecg.log_likelihood(model, data, {"noise": noise, "drift": 0.1}))

    mcmc = MCMC(NUTS(own), num_warmup=100, num_samples=200, progress_bar=False)
    mcmc.run(jax.random.key(0))
    assert list(mcmc.get_samples()) == ["noise"]
    assert float(mcmc.get_samples()["noise"].mean()) == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.filterwarnings("error")
def test_it_composes_with_jit_grad_and_vmap_in_any_order(level, x64):
    model, data, params = level
    records, noises = data["y"].values[:180].reshape(3, 60), np.array([0.3, 0.5, 0.8])

    def exact(y, noise):
        cov = (
            1 + params["drift"] ** 2 * np.minimum.outer(np.arange(60), np.arange(60)) + noise**2 * np.eye(60)
        )
        return stats.multivariate_normal.logpdf(y, cov=cov)

    def one(y, noise):
        return bayesecg.log_likelihood(model, {"y": y}, params | {"noise": noise})

    values = list(map(exact, records, noises))
    slopes = [slope(partial(exact, y), noise) for y, noise in zip(records, noises, strict=True)]
    with jax.enable_x64(x64):
        for found, expected in (
            (jax.vmap(one)(records, noises), values),
            (jax.vmap(jax.vmap(jax.jit(one), (None, 0)), (0, None))(records, noises).diagonal(), values),
            (jax.vmap(jax.grad(jax.jit(one), 1))(records, noises), slopes),
            (jax.jit(jax.grad(lambda noises: jax.vmap(one)(records, noises).sum()))(noises), slopes),
            (jax.grad(lambda noises: jax.jit(jax.vmap(one))(records, noises).sum())(noises), slopes),
            (jax.jacfwd(partial(one, records[0]))(0.3), slopes[0]),
        ):
            assert found.dtype == (np.float64 if x64 else np.float32)
            np.testing.assert_allclose(found, expected, rtol=1e-6 if x64 else 1e-4)
        with pytest.raises(ValueError, match="only once"):
            jax.hessian(partial(one, records[0]))(0.3)
