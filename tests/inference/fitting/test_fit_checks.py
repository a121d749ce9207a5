"""Convergence diagnostics and residual checks, against ArviZ and statsmodels."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.signal import lfilter
from statsmodels.stats.diagnostic import acorr_ljungbox

import bayesecg
from bayesecg.inference.fitting import convergence
from bayesecg.plots.diagnostics import draw_checks


@settings(max_examples=12)
@given(
    memory=st.floats(-0.6, 0.8), apart=st.floats(0, 0.1), draws=st.integers(200, 401), seed=st.integers(0, 99)
)
def test_r_hat_and_ess_are_arvizs(memory, apart, draws, seed):
    rng = np.random.default_rng(seed)
    chains = lfilter([1], [1, -memory], rng.standard_t(4, (4, draws))) + apart * np.arange(4)[:, None]
    posterior = xr.Dataset({"x": (("chain", "draw"), chains)})
    assert convergence.r_hat(chains[..., None]).item() == pytest.approx(az.rhat(posterior)["x"].item())
    assert convergence.ess_bulk(chains[..., None]).item() == pytest.approx(
        az.ess(posterior)["x"].item(), rel=0.03
    )


def innovations(scores, sd=2.0):
    columns = {"y_innovation": ("time", sd * scores), "y_innovation_sd": ("time", np.full(len(scores), sd))}
    return xr.Dataset(columns, {"time": np.arange(len(scores))})


def test_whiteness_is_ljung_and_boxs():
    scores = np.random.default_rng(0).normal(size=500)
    checks = bayesecg.check_residuals(innovations(scores), lags=12)
    assert checks["whiteness_p"].item() == pytest.approx(acorr_ljungbox(scores, [12])["lb_pvalue"].item())


def test_the_true_model_passes_with_gaps_and_a_wrong_one_fails(walk, walked):
    data = walked(4000)
    data["y"][1000:1500] = np.nan
    right, wrong = (
        bayesecg.filter(walk, data, {"drift": drift, "noise": 0.5, "spread": 1.0}, monitor=50)
        for drift in (0.2, 0.02)
    )
    good, bad = (bayesecg.check_residuals(result, window=50).sel(series="y") for result in (right, wrong))
    assert good["whiteness_p"] > 0.01 > 1e-6 > bad["whiteness_p"]
    assert good["mean_gamma"].item() == pytest.approx(1, abs=0.06)
    np.testing.assert_allclose(good["coverage"], good["level"], atol=0.025)
    np.testing.assert_allclose(good["gamma"], right["y_gamma"], rtol=1e-6)
    assert bad["mean_gamma"] > 1.5
    assert bad["coverage"].sel(level=0.95) < 0.88


def test_the_checks_are_drawn():
    figure = Figure()
    draw_checks(figure, bayesecg.check_residuals(innovations(np.random.default_rng(1).normal(size=300))))
    assert [len(axes.lines) for axes in figure.axes] == [1, 1, 2]


def test_a_result_with_no_innovations_is_refused():
    with pytest.raises(ValueError, match="no innovations"):
        bayesecg.check_residuals(xr.Dataset({"ecg": ("time", np.zeros(5))}))
