"""Fits whose exact answers are those of linear regression."""

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesecg


class Mean(bayesecg.Model):
    def __init__(self, study=None):
        self.study = study

    def priors(self):
        with numpyro.handlers.scope(prefix="lead"):
            noise = numpyro.sample("noise", dist.LogNormal(0.0, 1.0))
        height = numpyro.sample("height", dist.Normal(0.0, 10.0))
        if self.study is not None:
            numpyro.sample("study", dist.Normal(height, 0.1), obs=self.study)
        return {"height": height, "noise": noise}

    def initial(self, params):
        return {}

    def transition(self, params, state, inputs):
        return {}

    def observe(self, params, state, inputs):
        numpyro.sample("y", dist.Normal(params["height"], params["noise"]))


def test_an_observed_site_in_the_priors_counts_and_arviz_takes_the_fit(tmp_path):
    y = np.random.default_rng(0).normal(1.0, 1.0, 100)
    y[7] = np.nan
    fit = bayesecg.fit(Mean(study=2.0), {"y": y}, groups=["one_step"], method="laplace")
    height, noise = (fit["posterior"][name] for name in ("height", "lead.noise"))
    weight = 99 / float(noise.mean()) ** 2
    assert float(height.mean()) == pytest.approx((200 + weight * np.nanmean(y)) / (100 + weight), abs=0.02)
    assert_allclose(fit["log_prior"]["study"], stats.norm.logpdf(2.0, height, 0.1))
    assert_allclose(fit["log_prior"]["lead.noise"], stats.lognorm.logpdf(noise, 1.0))

    bayesecg.save(fit, tmp_path / "fit.nc")
    converted = bayesecg.to_arviz(bayesecg.load(tmp_path / "fit.nc"))
    assert bayesecg.filter(Mean(2.0), {"y": y}, converted).equals(bayesecg.filter(Mean(2.0), {"y": y}, fit))
    old = az.__version__.startswith("0.")
    pit = np.asarray(az.loo_pit(converted, y="y") if old else az.loo_pit(converted)["y"])
    assert_allclose(pit, stats.norm.cdf(np.delete(y, 7), height.mean(), noise.mean()), atol=0.1)
    if not old:
        assert az.psense(converted)["height"] > 0.05


def test_records_share_a_parameter_and_a_covariate_moves_a_pooled_one():
    rng, drug = np.random.default_rng(0), np.repeat([0, 1], 6)
    y = (1 + 0.8 * drug + rng.normal(0, 0.2, 12))[:, None] + rng.normal(0, 0.5, (12, 40))
    records, means = [{"y": own} for own in y], y.mean(axis=1)
    options = {"shared": ["lead/noise"], "pooled": ["height"], "covariates": {"drug": drug}}
    posterior = bayesecg.fit(Mean(), records, groups=["prior"], **options)["posterior"]
    within, line = np.sqrt(((y - means[:, None]) ** 2).sum() / (12 * 39)), stats.linregress(drug, means)
    assert posterior["lead.noise"].dims == ("chain", "draw")
    assert float(posterior["lead.noise"].mean()) == pytest.approx(within, rel=0.01)
    effect = posterior["height_effect"].sel(covariate="drug")
    assert float(effect.mean()) == pytest.approx(line.slope, abs=0.2 * line.stderr)
    assert float(effect.std()) == pytest.approx(line.stderr * (10 / 7) ** 0.5, rel=0.15)
    assert float(posterior["height_population"].mean()) == pytest.approx(line.intercept, abs=0.02)

    best = bayesecg.fit(Mean(), records, method="mle", shared=["lead/noise"])
    assert best["posterior"]["lead.noise"].item() == pytest.approx(within * (39 / 40) ** 0.5, rel=1e-5)
    assert_allclose(best["posterior"]["height"].squeeze(), means, atol=1e-5)
    assert bayesecg.filter(Mean(), records[1], best.sel(record=1))["y_innovation"].mean() == pytest.approx(
        0, abs=1e-5
    )
    with pytest.raises(ValueError, match="'drug' must be 12 finite numbers"):
        bayesecg.fit(Mean(), records, covariates={"drug": [0, 1]})
