"""The inverse Gaussian beside SciPy's, and the data and spectrum of Barbieri's model."""

import jax
import numpy as np
import numpyro
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from bayesecg.models import Barbieri2005, InverseGaussian
from bayesecg.models.barbieri import BANDS, BASELINE_BEATS


@jax.jit
def described(mean, shape, values):
    fn = InverseGaussian(mean, shape)
    return fn.log_prob(values), fn.cdf(values), fn.mean, fn.variance


@given(mean=st.floats(0.01, 100), ratio=st.floats(-2, 5))
def test_the_inverse_gaussian_is_scipys(mean, ratio):
    shape = mean * 10**ratio
    exact = stats.invgauss(mean / shape, scale=shape)
    values = mean * np.exp(np.linspace(-4, 4, 9) * min(1, (mean / shape) ** 0.5))
    with jax.enable_x64(True):
        found = described(mean, shape, values)
    for ours, theirs in zip(
        found, (exact.logpdf(values), exact.cdf(values), exact.mean(), exact.var()), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-12)


def test_its_draws_and_its_distribution_function_hold_in_single_precision():
    means, shapes = np.array([0.8, 1.0, 5.0]), np.array([5000.0, 1.0, 0.01])

    @jax.jit
    def run(key):
        fn = InverseGaussian(means, shapes)
        draws = fn.sample(key, (5000,))
        return draws, fn.cdf(draws), fn.cdf(np.array([-1.0, 0.0, np.inf]))

    draws, pit, ends = map(np.asarray, run(jax.random.key(0)))
    exact = stats.invgauss.cdf(draws, means / shapes, scale=shapes)
    assert (stats.kstest(exact, "uniform").pvalue > 0.01).all()
    np.testing.assert_allclose(pit, exact, atol=1e-4)
    assert ends.tolist() == [0, 0, 1]


def test_a_missing_interval_is_no_lag_unless_it_is_completed():
    intervals = np.array([0.8, 0.9, 0.7, np.nan, 1.0, 0.6, 0.85, 0.75])
    model = Barbieri2005(order=2)
    data = model.data(intervals)
    assert np.flatnonzero(np.isfinite(data["interval"])).tolist() == [2, 6, 7]
    assert data["lags"][6].tolist() == [0.6, 1.0]
    assert np.isfinite(data["lags"]).all()
    data = model.data(intervals, np.nan_to_num(intervals, nan=0.77))
    assert np.flatnonzero(np.isfinite(data["interval"])).tolist() == [2, 4, 5, 6, 7]
    assert data["lags"][4].tolist() == [0.77, 0.7]
    assert np.diff(data["baseline"])[1] == pytest.approx((0.9 - data["baseline"][1]) / BASELINE_BEATS)


@pytest.mark.parametrize("intervals", [[], [np.nan], [[0.8, 0.9]], [0.8, -0.1], [0.8, np.inf]])
def test_bad_intervals_are_refused(intervals):
    with pytest.raises(ValueError, match="interval"):
        Barbieri2005().data(intervals)


def test_band_powers_are_those_of_a_long_series_from_the_models_own_recursion():
    model, coefficients, rng = Barbieri2005(order=3), np.array([0.7, -0.5, 0.3]), np.random.default_rng(0)
    series, baseline = [0.8] * 3, 0.8
    for noise in 0.01 * rng.standard_normal(40_000):
        series.append(baseline + coefficients @ (np.array(series[:-4:-1]) - baseline) + noise)
        baseline += (series[-1] - baseline) / BASELINE_BEATS
    hertz, density = signal.welch(np.array(series), 1 / 0.8, nperseg=2048)
    for band, power in model.band_powers(coefficients, 0.01**2, 0.8).items():
        inside = (hertz >= BANDS[band][0]) & (hertz < BANDS[band][1])
        assert power == pytest.approx(density[inside].sum() * hertz[1], rel=0.04)


def test_the_medians_are_those_of_the_priors():
    model = Barbieri2005(order=10)
    sites = numpyro.handlers.trace(numpyro.handlers.seed(model.priors, 0)).get_trace()
    assert len(sites) == 7
    for name, site in sites.items():
        assert np.exp(site["fn"].loc) == pytest.approx(model.medians()[name])
    assert model.medians()["coefficient_spreads"].shape == (10,)
