import dataclasses

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from scipy import stats

import bayesecg
from bayesecg.denoising.fit_problem import ModelArguments, build_problem
from bayesecg.heart.inputs import rhythm
from bayesecg.inference.fitting.pointwise_likelihood import SCORED
from bayesecg.recording.intake import prepare
from bayesecg.recording.stretch import first_good_stretch

FS = 128


def gain(result, truth):
    before, after = (
        (each - truth["clean"].values).var() for each in (truth["signal"].values, result["ecg"].values)
    )
    return 10 * np.log10(before / after)


@pytest.fixture(scope="module")
def truth():
    return bayesecg.simulate_ecg(24, fs=FS, snr=8, seed=2)


@pytest.fixture(scope="module")
def sameni(truth):
    with pytest.warns(UserWarning, match="fitting only 0 to 8 s"):
        return bayesecg.fit_record(truth["signal"], method="map", seconds=8)


def test_the_kernels_are_named_ordered_and_in_the_records_units(sameni, truth):
    posterior = sameni["posterior"].to_dataset().squeeze()
    assert posterior["kernel"].values.tolist() == list("PQRST")
    assert (posterior["centre"].diff("kernel") > 0).all()
    assert posterior["amplitude"].sel(kernel="R").item() == pytest.approx(
        truth["clean"].max().item(), rel=0.3
    )
    assert posterior["noise"].item() == pytest.approx(
        (truth["signal"] - truth["clean"]).std().item(), rel=0.15
    )
    assert (posterior["amplitude"].attrs["units"], posterior["width"].attrs["units"]) == ("mV", "rad")
    assert sameni.attrs["model"] == "sameni2007"
    assert 8 <= sameni["log_likelihood"].sizes["beat"] <= 12


def test_the_default_fit_is_exact_and_serves_as_the_papers_data_and_parameters(sameni):
    assert sameni.attrs["engine"] == "kf"
    assert "warnings" not in sameni.attrs
    assert set(sameni["observed_data"].data_vars) == {"y", "phase_observed"}
    assert set(sameni["posterior"].data_vars) | set(sameni["fixed_parameters"].data_vars) == set(
        bayesecg.models.Sameni2007(FS).typical()
    )


@pytest.mark.parametrize(("engine", "given"), [("auto", True), ("kf", True), ("ekf", False), ("ukf", False)])
def test_a_nonlinear_engine_keeps_the_phase_as_a_state(engine, given):
    assert ModelArguments.checked(None, None, None, engine).is_given_phase == given
    assert not ModelArguments.checked("akhbari2012", None, None, engine).is_given_phase


def test_the_phase_follows_the_true_r_peaks_to_a_fraction_of_a_sample(sameni, truth):
    phase, peaks = sameni["constant_data"]["phase"], truth["r_peak"].values
    late = np.interp(peaks[(peaks > 0.1) & (peaks < 7.9)], phase["time"], phase)
    in_samples = late * FS / float(sameni["fixed_parameters"]["omega"])
    assert in_samples.std() < 0.15  # rounding to whole samples would give 0.29
    assert abs(in_samples).max() < 1


@pytest.mark.parametrize(("factor", "units"), [(1e3, "uV"), (1e-3, None), (200, None)])
def test_a_fit_denoises_another_stretch_in_other_units(sameni, truth, factor, units):
    later = truth.isel(time=slice(8 * FS, None))
    other = (factor * later["signal"]).drop_attrs().assign_attrs({"units": units} if units else {})
    result = bayesecg.denoise(other, fs=FS, params=sameni)
    assert result.attrs["model"] == "sameni2007"
    assert gain(result[["ecg"]] / factor, later) > 4


@dataclasses.dataclass(frozen=True)
class Departure(bayesecg.Model):
    """It names no `ecg`, and its site is not `y`."""

    def priors(self):
        return {name: numpyro.sample(name, dist.LogNormal(-4.0, 1.5)) for name in ("change", "noise")}

    def initial(self, params):
        return {"departure": numpyro.sample("start", dist.Normal(0.0, 0.1))}

    def transition(self, params, state, inputs):
        return {"departure": numpyro.sample("next", dist.Normal(0.95 * state["departure"], params["change"]))}

    def observe(self, params, state, inputs):
        numpyro.sample("lead", dist.Normal(inputs["template"] + state["departure"], params["noise"]))


def test_an_own_model_is_fitted_on_the_way_whatever_the_units(truth):
    result = bayesecg.denoise(truth["signal"], model=Departure())
    assert gain(result, truth) > 4
    assert {"departure", "departure_sd", "baseline", "r_peak"} <= set(result)
    with pytest.warns(UserWarning, match="multiplied by 0.001"):
        scaled = bayesecg.denoise(1e3 * truth["signal"].values + 500, fs=FS, model=Departure())
    np.testing.assert_allclose(scaled["ecg"] / 1e3, result["ecg"], atol=1e-4)


def test_an_own_model_takes_a_fit_and_copes_with_a_dead_lead(truth):
    fit = bayesecg.fit_record(truth["signal"], model=Departure(), method="laplace", draws=10)
    leads = np.stack([np.full(truth.sizes["time"], np.nan), 200 * truth["signal"].values], axis=1)
    leads[500:600, 1] = np.nan
    result = bayesecg.denoise(leads, fs=FS, model=Departure(), params=fit)
    assert np.isfinite(result["ecg"]).all()
    assert (result["ecg_sd"] > 0).all()
    assert gain(result[["ecg"]].isel(lead=1) / 200, truth) > 3


def ecg_log_density(fit, site="y"):
    residuals = fit["residuals"].to_dataset()
    innovation = residuals[f"{site}_innovation"]
    return innovation.copy(data=stats.norm.logpdf(innovation, 0, residuals[f"{site}_innovation_sd"]))


def test_the_phase_is_not_scored(sameni):
    terms = sameni["log_likelihood"]["observations"]
    assert terms.attrs["sites"] == "y"
    assert float(terms.sum()) == pytest.approx(float(ecg_log_density(sameni).sum()))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("blocks", [None, 100])
def test_two_models_are_scored_on_the_same_samples_across_a_pause_and_in_any_units(truth, blocks):
    signal = truth["signal"].isel(time=slice(20 * FS)).copy()
    signal[10 * FS : 10 * FS + 20] = np.nan
    peaks = np.round(FS * truth["r_peak"].values).astype(int)
    peaks = peaks[(peaks < 3 * FS) | ((peaks > 7 * FS) & (peaks < 14.5 * FS))]
    microvolts = (1e3 * signal).assign_attrs(units="uV")
    phase, own = (
        bayesecg.fit_record(microvolts, model=model, r_peaks=peaks, method="map", blocks=blocks)
        for model in ("sameni2007", Departure())
    )
    scored = phase["observed_data"]["y"]
    assert 6 < scored["time"][0] < scored["time"][-1] < 15.5
    np.testing.assert_allclose(scored / 1e3, own["observed_data"]["lead"].sel(time=scored["time"]), atol=1e-6)
    first, second = phase["log_likelihood"]["observations"], own["log_likelihood"]["lead"]
    xr.testing.assert_equal(first["start"], second["start"])
    per_millivolt = ecg_log_density(phase) + np.log(1e3)
    assert float(first.sum()) == pytest.approx(float(per_millivolt.sum()))
    assert float(second.sum()) == pytest.approx(
        float(ecg_log_density(own, "lead").sel(time=scored["time"]).sum())
    )


@pytest.mark.filterwarnings("ignore")
def test_arviz_compares_records_fits_and_forecasts_are_scored_on_the_same_beats(truth):
    options = {"model": Departure(), "method": "laplace", "draws": 25}
    free = bayesecg.fit_record(truth["signal"], groups=["leave_future_out"], **options)
    rigid = bayesecg.fit_record(truth["signal"], priors={"noise": dist.LogNormal(0.0, 0.001)}, **options)
    table = az.compare({"rigid": bayesecg.to_arviz(rigid), "free": bayesecg.to_arviz(free)})
    assert table.index.tolist() == ["free", "rigid"]
    forecasts = free["leave_future_out"]["elpd_i"]
    in_sample = free["log_likelihood"]["lead"].mean(("chain", "draw")).sel(beat=forecasts["beat"])
    np.testing.assert_array_equal(forecasts["start"], in_sample["start"])
    np.testing.assert_allclose(forecasts, in_sample, atol=2)


def test_the_heart_and_the_dipole_observe_those_samples_too(truth):
    wander = 0.3 * np.sin(truth["time"].values[: 8 * FS])
    noise = np.random.default_rng(0).normal(0, 0.02, (8 * FS, 3))
    leads = truth["clean"].values[: 8 * FS, None] * [1.0, 0.6, -0.4] + wander[:, None] + noise
    heart, dipole, phase = (
        build_problem(prepare(leads, FS), ModelArguments.checked(model, None, None), 0, None, {}, 1.0).data
        for model in ("heart", "dipole", "sameni2007")
    )
    np.testing.assert_array_equal(heart["y"], phase["y"])
    np.testing.assert_array_equal(dipole["y"][:, 0], phase["y"])
    assert np.isfinite(dipole[SCORED + "y"]).sum("time").values.tolist() == [8 * FS, 0, 0]
    # The heart's own wander component still has to explain the wander.
    assert np.ptp((heart["y"] + heart["already_removed"]).values - leads[:, 0]) < 1e-9


def test_a_variant_of_a_phase_model_gets_the_originals_data(truth):
    class Variant(bayesecg.models.Sameni2007):
        pass

    recording = prepare(truth["signal"][: 8 * FS], None)
    original, variant = (
        build_problem(recording, ModelArguments.checked(model, None, None), 0, None, {}, 1.0).data
        for model in ("sameni2007", Variant())
    )
    xr.testing.assert_equal(variant[list(original)], original)


def test_a_model_that_reads_the_rhythm_needs_beats(truth):
    with pytest.raises(ValueError, match="reads 'template', which needs two beats"):
        bayesecg.denoise(truth["signal"], model=Departure(), r_peaks=[100])


def test_the_rhythm_inputs_follow_the_r_peaks():
    inputs = rhythm(np.array([50, 150, 270]), 400, 100.0)
    assert inputs["phase"][[50, 150, 270]] == pytest.approx(0, abs=1e-12)
    assert inputs["since_r"][[40, 150, 290]] == pytest.approx([-0.1, 0, 0.2])
    assert np.flatnonzero(inputs["new_beat"]).tolist() == [0, 15, 115, 228, 348]
    assert inputs["rr"][[150, 270]] == pytest.approx([1.0, 1.2])


def test_the_stretch_to_fit_avoids_gaps():
    usable = np.arange(1000) >= 250
    span = first_good_stretch(usable, 10.0, 30)
    assert span.stop - span.start == 300
    assert usable[span].mean() >= 0.99


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "lin2012"}, "cannot fit the model"),
        ({"seconds": 0}, "seconds must be"),
        ({"model": "warmerdam2017"}, "no mains hum"),
    ],
)
def test_mistakes_are_named(truth, options, message):
    with pytest.raises(ValueError, match=message):
        bayesecg.fit_record(truth["signal"], **options)
