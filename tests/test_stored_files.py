"""Files in format 1, from simulated data. Every later release must open them: never regenerate them."""

import json
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import bayesecg

STORED = Path(__file__).with_name("stored")
EXPECTED = json.loads((STORED / "expected.json").read_text())


class Level(bayesecg.Model):
    def initial(self, params):
        return {"level": numpyro.sample("start", dist.Normal(0.0, 1.0))}

    def transition(self, params, state, inputs):
        return {"level": numpyro.sample("step", dist.Normal(state["level"], 0.1))}

    def observe(self, params, state, inputs):
        numpyro.sample("y", dist.Normal(state["level"], 0.5))


def totals(dataset):
    return {name: float(np.nansum(abs(v.values.astype(float)))) for name, v in dataset.data_vars.items()}


@pytest.mark.parametrize(
    "name", ["denoised.nc", "marks.nc", "draws.nc", "shared_marks.nc", "fetal.nc", "forecast.nc"]
)
def test_a_stored_result_opens_whole(name):
    result = bayesecg.load(STORED / name)
    assert totals(result) == pytest.approx(EXPECTED[name])
    assert {"model", "method", "parameters", "seed", "bayesecg_version"} <= set(result.attrs)
    assert bayesecg.plot(result).axes


def test_a_stored_fit_opens_whole_and_still_denoises():
    fit = bayesecg.load(STORED / "fit.nc")
    assert set(fit.children) == set(EXPECTED["fit.nc"])
    for group, expected in EXPECTED["fit.nc"].items():
        assert totals(fit[group].dataset) == pytest.approx(expected)
    record = bayesecg.simulate_ecg(8, fs=128, snr=6, seed=5)
    result = bayesecg.denoise(record["signal"], params=STORED / "fit.nc")
    assert result.attrs["model"] == "sameni2007"
    assert (result["ecg"] - record["clean"]).std() < 0.7 * (record["signal"] - record["clean"]).std()


def test_a_stored_stream_resumes():
    y = np.sin(np.arange(40) / 5)
    rest = bayesecg.stream(Level(), {}, lag=3, resume=STORED / "stream.npz").push({"y": y[20:]})
    assert_allclose(rest["level"], bayesecg.smooth(Level(), {"y": y}, {}, lag=3)["level"][17:37], atol=1e-10)


def test_a_stored_live_mains_resumes():
    time = np.arange(1500) / 250
    hum = np.sin(2 * np.pi * 50 * time)
    rest = bayesecg.LiveMains.load(STORED / "live_mains.npz").push(hum[1000:])
    assert_allclose(rest["mains"], np.interp(rest["time"], time, hum), atol=0.02)
    assert rest["time"][0] < 4


def test_a_stored_live_denoiser_resumes():
    record = bayesecg.simulate_ecg(8, fs=128, snr=6, seed=1)
    rest = bayesecg.LiveDenoiser.load(STORED / "live_denoiser.npz").push(record["signal"].values[6 * 128 :])
    assert rest.attrs["model"] == "sameni2007"
    assert rest["time"][0] == 5
    clean, noisy = (record[name].values[5 * 128 : 7 * 128] for name in ("clean", "signal"))
    assert (rest["ecg"] - clean).std() < 0.8 * (noisy - clean).std()


def test_a_stored_default_live_denoiser_resumes():
    record = bayesecg.simulate_ecg(12, fs=100, snr=20, seed=3)
    rest = bayesecg.LiveDenoiser.load(STORED / "live_default.npz").push(record["signal"].values[850:])
    assert rest["time"][0] == 7 and rest.sizes["time"] == 400
    clean, noisy = (record[name].values[700:1100] for name in ("clean", "signal"))
    assert (rest["ecg"] - clean).std() < 0.8 * (noisy - clean).std()


def test_a_stored_live_denoiser_that_was_between_lessons_resumes():
    record = bayesecg.simulate_ecg(22, fs=100, snr=20, seed=3)
    rest = bayesecg.LiveDenoiser.load(STORED / "live_following.npz").push(record["signal"].values[1750:])
    assert rest["time"][0] == 16 and rest.sizes["time"] == 500
    clean, noisy = (record[name].values[1600:2100] for name in ("clean", "signal"))
    assert (rest["ecg"] - clean).std() < 0.6 * (noisy - clean).std()


def test_a_stored_live_delineator_resumes():
    record = bayesecg.simulate_ecg(12, fs=100, snr=20, seed=3)
    rest = bayesecg.LiveDelineator.load(STORED / "live_delineator.npz").push(record["signal"].values[650:])
    assert rest.sizes["beat"] > 3
    assert_allclose(rest["r_peak"], record["r_peak"].values[rest["beat"].values], atol=0.01)
