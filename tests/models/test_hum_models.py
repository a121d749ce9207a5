import dataclasses

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import bayesecg
from bayesecg.models.hum import Hum
from bayesecg.models.warmerdam import Warmerdam2017


@dataclasses.dataclass(frozen=True)
class Level(bayesecg.Model):
    def initial(self, params):
        return {"level": numpyro.sample("start", dist.Normal(0.0, 1.0))}

    def transition(self, params, state, inputs):
        return {"level": state["level"] + numpyro.sample("step", dist.Normal(0.0, 0.01))}

    def observe(self, params, state, inputs):
        numpyro.sample("y", dist.Normal(state["level"], 0.1))


def test_warmerdam_follows_equations_7_to_9_17_and_18():
    rng, steps, window, gamma = np.random.default_rng(0), 1500, 500, 1e-3
    omega, noise = 2 * np.pi / 10, rng.uniform(0.5, 2, steps)
    mean_noise = np.full(steps, 1.25)
    y = 5 * np.cos(omega * np.arange(steps)) * (np.arange(steps) > 700) + rng.normal(0, np.sqrt(noise))
    data = {"y": y, "noise": noise, "mean_noise": mean_noise, "omega": np.full(steps, omega)}
    adapt = bayesecg.Adaptation("y", window=window, process="w")
    result = bayesecg.filter(Warmerdam2017(), data, {"gamma": gamma, "noise_scale": 1.0}, adapt=adapt)

    a = np.array([[2 * np.cos(omega), -1], [1, 0]])
    x, p, ratios, expected = np.zeros(2), 1e6 * noise[0] * np.eye(2), [1.0] * window, []
    for n in range(steps):
        if n:
            x, p = a @ x, a @ p @ a.T + np.diag([mean_noise[n] * gamma * np.mean(ratios[-window:]), 0])
        innovation, variance = y[n] - x[0], p[0, 0] + noise[n]
        x, p = x + p[0] * innovation / variance, p - np.outer(p[0], p[0]) / variance
        ratios.append(innovation**2 / variance)
        expected.append(x[0])
    np.testing.assert_allclose(result["mains"], expected, atol=1e-6)


def test_the_hum_block_adds_to_a_model_and_remove_mains_runs_the_sum():
    model, params = Level() + Hum(50, fs=250, harmonics=2).named("mains"), {"hum_drift": 0.05}
    truth = bayesecg.simulate(model, params, steps=2500, seed=1)
    spectrum = np.abs(np.fft.rfft(truth["mains"]))
    assert sorted(np.argsort(spectrum)[-2:] / 10) == [50, 100]

    result = bayesecg.remove_mains(truth["y"].values, fs=250, model=model, params=params)
    errors = (result["mains"].values - truth["mains"].values) / result["mains_sd"].values
    assert result["mains_sd"].mean() < 0.03
    assert 0.8 < errors.std() < 1.2


def test_the_hum_block_refuses_nonsense():
    with pytest.raises(ValueError, match="harmonic"):
        Hum(50, fs=500, harmonics=0)
