import dataclasses

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import bayesecg
from bayesecg.heart.inputs import rhythm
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
