import arviz as az
import matplotlib
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr

import bayesecg
from bayesecg.plots.diagnostics import summary

STEPS = 60
GROUPS = ("prior", "prior_predictive", "posterior_predictive")


@pytest.fixture(scope="module")
def record(walked):
    data = walked(STEPS)
    return xr.Dataset({"y": ("time", data["y"])}, {"time": np.arange(STEPS) / 10})


@pytest.fixture(scope="module")
def fitted(walk, record):
    return bayesecg.fit(walk, record, blocks=6, groups=GROUPS)


@pytest.fixture(scope="module")
def exact(record):
    """The posterior of (log drift, log noise) on a grid, from the record's joint Gaussian: no filter."""
    logs = np.stack(np.meshgrid(np.linspace(-5, 0.5, 70), np.linspace(-2, 0.3, 70)), axis=-1).reshape(-1, 2)
    drift, noise = np.exp(logs.T)[..., None, None]
    cov = 1 + drift**2 * np.minimum.outer(*2 * [np.arange(STEPS)]) + noise**2 * np.eye(STEPS)
    y = record["y"].values
    density = -(np.linalg.slogdet(cov)[1] + np.linalg.solve(cov, y) @ y) / 2
    density += logs.sum(1) - ((np.exp(logs) / [0.3, 1.0]) ** 2).sum(1) / 2
    weights = np.exp(density - density.max())
    mean = np.average(logs, 0, weights)
    return {
        "mode": logs[density.argmax()],
        "mean": mean,
        "sd": np.average((logs - mean) ** 2, 0, weights) ** 0.5,
    }


def logs_of(fit):
    return np.log([fit["posterior"][name].values.ravel() for name in ("drift", "noise")]).T


def assert_matches(fit, exact, slack):
    assert np.abs((logs_of(fit).mean(0) - exact["mean"]) / exact["sd"]).max() < slack
    np.testing.assert_allclose(logs_of(fit).std(0), exact["sd"], rtol=slack)


def test_nuts_samples_the_exact_posterior_until_it_has_converged(fitted, exact):
    assert_matches(fitted, exact, 0.12)
    table = summary(fitted)
    assert table["r_hat"].max() <= 1.01
    assert table["ess_bulk"].min() >= 400
    assert "warnings" not in fitted.attrs
    assert (fitted.attrs["method"], fitted.attrs["engine"]) == ("nuts", "kf")


def test_map_is_the_mode_and_laplace_lies_about_it(walk, record, exact):
    np.testing.assert_allclose(logs_of(bayesecg.fit(walk, record, method="map"))[0], exact["mode"], atol=0.05)
    assert_matches(bayesecg.fit(walk, record, method="laplace"), exact, 0.3)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_particle_mcmc_samples_the_same_posterior(walk, record, exact):
    fit = bayesecg.fit(walk, record, engine="pf", particles=128, draws=250, warmup=60)
    assert (fit.attrs["method"], fit.attrs["particles"]) == ("pmmh", 128)
    assert_matches(fit, exact, 0.3)
    # Each draw's terms are those of the run that it was accepted with, so with the prior they give its lp.
    drift, noise = np.exp(logs_of(fit).T)
    prior = np.log(drift * noise * 2 / (np.pi * 0.3)) - (drift / 0.3) ** 2 / 2 - noise**2 / 2
    total = fit["log_likelihood"]["y"].sum("block").values.ravel()
    np.testing.assert_allclose(total + prior, fit["sample_stats"]["lp"].values.ravel(), atol=1e-6)


def test_groups_are_labelled(fitted, record):
    always = {"posterior", "sample_stats", "observed_data", "log_likelihood", "fixed_parameters", "residuals"}
    assert set(fitted.children) == always | {"log_prior", *GROUPS}
    assert list(fitted["posterior"].data_vars) == ["drift", "noise"]
    assert fitted["fixed_parameters"]["spread"] == 1
    assert fitted["posterior"]["noise"].attrs["units"] == fitted["observed_data"]["y"].attrs["units"] == "mV"
    assert fitted["posterior_predictive"]["y"].dims == ("chain", "draw", "time")
    np.testing.assert_array_equal(fitted["posterior_predictive"]["time"], record["time"])
    assert float(fitted["prior"]["noise"].mean()) == pytest.approx(0.8, abs=0.12)
    jumps = [
        float(fitted[name]["y"].diff("time").std()) for name in ("posterior_predictive", "observed_data")
    ]
    assert jumps[0] == pytest.approx(jumps[1], rel=0.2)


def test_the_log_likelihood_is_the_filters_summed_by_block(walk, record, fitted):
    params = {name: value[2, 7] for name, value in fitted["posterior"].data_vars.items()} | {"spread": 1.0}
    terms = bayesecg.filter(walk, record, params)["log_likelihood"].values
    np.testing.assert_allclose(fitted["log_likelihood"]["y"][2, 7], terms.reshape(-1, 6).sum(1))


def test_beats_group_the_log_likelihood_and_empty_ones_are_left_out(walk, record):
    beat = np.repeat([0, 1, 2, 3], [10, 20, 5, 25])
    fit = bayesecg.fit(walk, {"y": np.where(beat == 2, np.nan, record["y"]), "beat": beat}, method="map")
    assert fit["log_likelihood"]["y"].dims == ("chain", "draw", "beat")
    assert fit["log_likelihood"]["start"].values.tolist() == [0, 10, 35]


def test_a_stored_fit_serves_as_params_and_widens_the_band(walk, record, fitted, tmp_path):
    bayesecg.save(fitted, tmp_path / "fit.nc")
    stored = bayesecg.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(stored, fitted)
    pooled = bayesecg.smooth(walk, record, stored)
    assert pooled.attrs["parameter_draws"] > 1
    assert np.isfinite(pooled["level_sd"]).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_seed_repeats_and_a_new_record_compiles_nothing(walk, walked, fitted, compilations):
    one, again, other = (
        bayesecg.fit(walk, walked(99, seed=3), draws=10, warmup=10, seed=s) for s in (1, 1, 2)
    )
    assert not compilations
    xr.testing.assert_identical(one, again)
    assert not np.array_equal(logs_of(one), logs_of(other))


@pytest.mark.filterwarnings("ignore")
def test_arviz_summarises_plots_and_compares(walk, record, fitted):
    matplotlib.use("Agg")
    from matplotlib import pyplot

    data, old = bayesecg.to_arviz(fitted), az.__version__.startswith("0.")
    theirs, ours = az.summary(data, round_to="none"), summary(fitted)
    for column, slack in (("mean", 1e-9), ("r_hat", 1e-6), ("ess_bulk", 0.02)):
        np.testing.assert_allclose(theirs[column].astype(float), ours[column], rtol=slack)
    az.plot_trace(data)
    (az.plot_ppc if old else az.plot_ppc_dist)(data, **{"num_pp_samples" if old else "num_samples": 5})
    bayesecg.plot(fitted).canvas.draw()
    assert len(pyplot.get_fignums()) >= 3
    pyplot.close("all")
    rigid = bayesecg.fit(walk, record, method="laplace", fixed={"drift": 0.001}, blocks=6)
    assert list(az.compare({"rigid": bayesecg.to_arviz(rigid), "free": data}).index) == ["free", "rigid"]
    assert list(rigid["posterior"].data_vars) == ["noise"]
    assert rigid["fixed_parameters"]["drift"] == 0.001


def test_trouble_gives_plain_warnings(walk, record):
    with pytest.warns(UserWarning) as caught:
        fit = bayesecg.fit(walk, record, draws=20, warmup=60, target_accept=0.05)
    text = "\n".join(str(warning.message) for warning in caught)
    for words in ("diverged", "raise target_accept", "R-hat of", "bulk ESS of", "give more draws"):
        assert words in text
    assert fit.attrs["warnings"] == text


class Mirrored(bayesecg.Model):
    """Two leads whose levels are known only up to a sign, with a vector site and a derived parameter."""

    dims, coords = {"root": ("lead",), "level": ("lead",), "y": ("lead",)}, {"lead": ["I", "II"]}

    def priors(self):
        return {"level": numpyro.sample("root", dist.Normal(np.zeros(2), 2.0)) ** 2}

    def initial(self, params):
        return {"shift": numpyro.sample("start", dist.Normal(0.0, 0.01))}

    def transition(self, params, state, inputs):
        return state

    def observe(self, params, state, inputs):
        numpyro.sample("y", dist.Normal(params["level"] + state["shift"], 0.1))


def test_a_second_mode_is_reported_and_init_chooses_one():
    data = {"y": np.tile([1.0, 4.0], (20, 1))}
    with pytest.warns(UserWarning, match="another mode"):
        bayesecg.fit(Mirrored(), data, method="map")
    posterior = bayesecg.fit(Mirrored(), data, method="map", init={"root": [-1.5, 1.5]})["posterior"]
    np.testing.assert_allclose(posterior["root"][0, 0], [-1, 2], atol=0.01)
    assert posterior["level"].sel(lead="II").item() == pytest.approx(4, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ekf"}, "engine= chooses the filter"),
        ({"chains": 0}, "chains must be a whole number"),
        ({"groups": ["priors"]}, "groups can add"),
        ({"target_accept": 1}, "between 0 and 1"),
        ({"init": {"nose": 1.0}}, "init names 'nose'"),
        ({"init": {"noise": -1.0}}, "outside its prior"),
        ({"priors": {"nose": dist.HalfNormal(1.0)}}, "priors names 'nose'"),
        ({"priors": {"noise": 1.0}}, "NumPyro distributions"),
        ({"fixed": {"noise": 1.0, "drift": 1.0}}, "nothing to fit"),
        ({"fixed": {"spread": -1.0}}, "scale of the site 'start'"),
        ({"blocks": "beat"}, "blocks must be"),
        ({"pooled": ["noise"]}, "two records or more"),
    ],
)
def test_mistakes_are_named(walk, record, options, message):
    with pytest.raises(ValueError, match=message):
        bayesecg.fit(walk, record, **options)


def test_data_with_no_observation_are_refused(walk):
    with pytest.raises(ValueError, match="no observation"):
        bayesecg.fit(walk, {"y": np.full(9, np.nan)})
