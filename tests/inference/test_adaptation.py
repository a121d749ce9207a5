import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesecg


def plain_loop(y, drift, noise, window, rate=None):
    """The level model's filter, with Sameni's (15) if there is a rate, else with γ on the process noise."""
    mean, variance, level = 0.0, 1.0, noise**2
    recent, means = [level if rate else 1.0] * window, []
    for step, datum in enumerate(y):
        variance += (step > 0) * drift**2 * (1 if rate else np.mean(recent[-window:]))
        residual, total = datum - mean, variance + level
        mean, variance = mean + variance / total * residual, variance * level / total
        recent.append(residual**2 if rate else residual**2 / total)
        if rate:
            level = rate * level + (1 - rate) * np.mean(recent[-window:])
        means.append(mean)
    return means


@pytest.fixture
def louder():
    return np.random.default_rng(0).normal(size=600) * np.repeat([0.5, 3.0], 300)


def test_observation_noise_follows_equation_15(level, louder):
    model, _, params = level
    result = bayesecg.filter(model, {"y": louder}, params, adapt=bayesecg.Adaptation("y"), monitor=50)
    assert_allclose(result["level"], plain_loop(louder, 0.1, 0.5, 13, 0.6), atol=1e-10)
    assert result["y_noise_sd"][400:].mean() == pytest.approx(3, rel=0.15)
    assert 0.8 < result["y_gamma"][400:].mean() < 1.5


def test_process_noise_follows_gamma(level, louder):
    model, _, params = level
    result = bayesecg.filter(model, {"y": louder}, params, adapt=bayesecg.Adaptation("y", 40, process="step"))
    assert_allclose(result["level"], plain_loop(louder, 0.1, 0.5, 40), atol=1e-10)


def test_gamma_shows_a_wrong_noise_level(level, louder):
    model, _, params = level
    result = bayesecg.filter(model, {"y": louder}, params, monitor=26)
    squares = (result["y_innovation"] / result["y_innovation_sd"]) ** 2
    assert_allclose(result["y_gamma"], squares.rolling(time=26, min_periods=1).mean())
    assert result["y_gamma"][:300].mean() < 1.5 < 20 < result["y_gamma"][350:].mean()


@pytest.mark.parametrize("rule", [bayesecg.Adaptation("z"), bayesecg.Adaptation("y", process="z")])
def test_an_unknown_site_is_named(level, rule):
    with pytest.raises(ValueError, match=r"cannot adapt.*'z'"):
        bayesecg.filter(*level, adapt=rule)
