import json
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from scipy import signal

import bayesecg
from bayesecg.hum.remove import without_hum
from bayesecg.hum.warmerdam import fitting_problem
from bayesecg.papers.synthetic import simulate_ecg
from bayesecg.recording.intake import prepare

FS, PAPER = 500, "warmerdam2017"
TIME = np.arange(20 * FS) / FS
ECG = simulate_ecg(20, fs=FS, heart_rate=110, snr=30)["signal"].values
ECG = ECG / ECG.std()
PHASE = 2 * np.pi * 50 * TIME + 0.7
HUMS = {
    "constant": 14 * np.cos(PHASE),
    "modulated": 7 * (1 - np.cos(2 * np.pi * 0.2 * TIME)) * np.cos(PHASE),
    "detuned": 14 * np.cos(PHASE + 2 * np.pi * 0.1 * TIME),
    "harmonics": 5 * np.cos(PHASE) + np.cos(2 * PHASE) + 2 * np.cos(3 * PHASE),
}


def snr(result, hum, fs=FS):
    return -10 * np.log10(np.mean((result["mains"].values - hum)[round(fs) : -round(fs)] ** 2))


@pytest.mark.parametrize("case", HUMS)
def test_the_default_beats_the_paper_which_beats_its_own_filter(case):
    def run(**options):
        return snr(bayesecg.remove_mains(ECG + HUMS[case], fs=FS, frequency=50, **options), HUMS[case])

    whole, lagged, filtered = (run(model=PAPER, lag=lag) for lag in (None, 0.2, 0))
    assert run() > max(40, whole + 3)
    assert run(lag=0.2) > lagged > 26
    assert whole + 0.3 > lagged > filtered


def test_the_result_adds_up_is_labelled_and_survives_netcdf(tmp_path):
    given = xr.DataArray(ECG + np.cos(2 * np.pi * 60.2 * TIME), dims="time", attrs={"fs": FS, "units": "mV"})
    result = bayesecg.remove_mains(given)
    np.testing.assert_allclose(result["ecg"] + result["mains"], given, atol=1e-12)
    assert result["mains_sd"].attrs["units"] == "mV"
    assert result.attrs["mains_frequency"] == pytest.approx(60.2, abs=0.01)
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "result.nc"), result)


@pytest.mark.parametrize("options", [{}, {"frequency": 50}, {"lag": 0.2}, {"model": PAPER}])
def test_a_record_with_no_hum_is_left_alone(options, tmp_path):
    result = bayesecg.remove_mains(ECG, fs=FS, **options)
    np.testing.assert_array_equal(result["ecg"], ECG)
    assert np.isnan(result.attrs["mains_frequency"])
    result.to_netcdf(tmp_path / "result.nc")


def test_a_wandering_frequency_is_tracked_with_its_harmonics():
    phase = PHASE + 4 * np.sin(2 * np.pi * TIME / 25)
    hum = 5 * np.cos(phase) + np.cos(3 * phase)
    assert snr(bayesecg.remove_mains(ECG + hum, fs=FS), hum) > 40


@pytest.mark.parametrize(
    "hum", [5 * np.cos(PHASE) * ((TIME > 7.123) & (TIME < 10.5)), 5 * np.cos(PHASE + 2 * (TIME > 11.11))]
)
def test_a_jump_is_followed_to_the_sample(hum):
    result = bayesecg.remove_mains(ECG + hum, fs=FS)
    assert np.sum(np.abs(result["mains"] - hum) > 0.1) <= 2


def test_the_paper_settles_after_a_step():
    hum = HUMS["constant"] * (TIME >= 10)
    result = bayesecg.remove_mains(ECG + hum, fs=FS, frequency=50, model=PAPER, lag=0.2)
    assert np.ptp(TIME[np.abs(result["mains"].values - hum) > 0.05 * 14]) < 0.2


@pytest.mark.parametrize(("fs", "frequency"), [(128, 50), (128, 60), (250, 60), (360, 60), (513.625, 50)])
def test_aliased_harmonics_at_other_rates(fs, frequency):
    ecg = simulate_ecg(20, fs=fs, snr=30)["signal"].values
    phase = 2 * np.pi * (frequency + 0.02) * np.arange(len(ecg)) / fs
    hum = sum(np.cos(order * phase + order) / order**2 for order in (1, 2, 3, 4))
    assert snr(bayesecg.remove_mains(ecg + hum, fs=fs), hum, fs) > 33


def test_the_band_covers_the_error():
    rng = np.random.default_rng(2)
    envelope = 3 + np.cumsum(np.cumsum(rng.standard_normal((2, len(TIME))), axis=1), axis=1) * 1e-5
    hum = envelope[0] * np.cos(PHASE) + envelope[1] * np.sin(PHASE)
    result = bayesecg.remove_mains(ECG + hum, fs=FS)
    assert 0.5 < ((result["mains"] - hum) / result["mains_sd"]).std() < 1.3


@pytest.mark.parametrize("lag", [None, 0.2])
@pytest.mark.parametrize("model", [None, PAPER])
class TestEveryPath:
    def run(self, samples, model, lag):
        return bayesecg.remove_mains(samples, fs=FS, frequency=50, model=model, lag=lag)

    def test_units_and_offset_do_not_matter(self, model, lag):
        noisy = (ECG + HUMS["modulated"])[: 6 * FS]
        plain = self.run(noisy, model, lag)["mains"]
        for scale in (1e-6, 1e3):
            moved = self.run(scale * (noisy + 500), model, lag)["mains"]
            np.testing.assert_allclose(moved / scale, plain, atol=1e-4)

    def test_gaps_and_dead_leads(self, model, lag):
        hum = HUMS["modulated"]
        gapped = np.where((TIME < 1) | ((TIME > 6) & (TIME < 14)), np.nan, ECG + hum)
        result = self.run(np.stack([gapped, np.nan * TIME, 0 * TIME + 2], axis=1), model, lag)
        assert np.isfinite(result["mains"]).all() and np.isfinite(result["mains_sd"]).all()
        np.testing.assert_array_equal(np.isnan(result["ecg"][:, 0]), np.isnan(gapped))
        np.testing.assert_allclose(result["ecg"][:, 2], 2)
        assert np.nanstd((result["ecg"][:, 0] - ECG)[15 * FS : -FS]) < 0.05
        assert result["mains_sd"][10 * FS, 0] > result["mains_sd"][18 * FS, 0]

    def test_two_seconds_edges_included(self, model, lag):
        result = self.run((ECG + HUMS["constant"])[: 2 * FS], model, lag)
        assert np.abs(result["ecg"] - ECG[: 2 * FS]).max() < 0.15


@pytest.mark.parametrize("frequency", [50, None])
@pytest.mark.parametrize(("model", "lag", "ahead"), [(PAPER, 0.2, 220), (PAPER, 0, 60), (None, 0.2, 220)])
def test_no_output_depends_on_a_future_beyond_the_delay(model, lag, ahead, frequency):
    """220 samples are 0.4 s and the FIR's delay."""
    noisy, change = (ECG + HUMS["harmonics"])[: 8 * FS], 2777
    changed = np.r_[noisy[:change], 40 * np.random.default_rng(0).standard_normal(len(noisy) - change)]
    before, after = (
        bayesecg.remove_mains(samples, fs=FS, frequency=frequency, model=model, lag=lag)
        for samples in (noisy, changed)
    )
    for name in ("mains", "mains_sd"):
        np.testing.assert_allclose(after[name][: change - ahead], before[name][: change - ahead], atol=1e-11)
    assert np.abs(after["mains"] - before["mains"])[change - ahead // 2 : change].max() > 1e-6


def test_qrs_widths_by_name_or_in_seconds():
    def run(width):
        return bayesecg.remove_mains(ECG, fs=FS, frequency=50, model=PAPER, qrs_width=width)

    xr.testing.assert_identical(run("fetus"), run(0.04))
    assert np.abs(run("infant")["mains"] - run("adult")["mains"]).max() > 1e-4


def test_the_papers_noise_scales_can_be_fitted():
    def fitted(case):
        model, data, _, adapt = fitting_problem(prepare((ECG + HUMS[case])[: 10 * FS], FS), 50)
        return bayesecg.fit(model, data, method="map", adapt=adapt)

    steady = fitted("constant")
    gammas = [float(fit["posterior"]["gamma"].median()) for fit in (steady, fitted("modulated"))]
    assert gammas[1] > 1000 * gammas[0]
    paper, tuned = (
        bayesecg.remove_mains(ECG + HUMS["constant"], fs=FS, model=PAPER, params=params)
        for params in (None, steady)
    )
    assert snr(tuned, HUMS["constant"]) > snr(paper, HUMS["constant"]) + 6
    assert json.loads(tuned.attrs["parameters"])["gamma"] < 1e-4


def test_a_low_rate_is_warned_of_and_a_lower_one_refused():
    ecg = simulate_ecg(10, fs=100, snr=30, mains=60)["signal"]
    with pytest.warns(UserWarning, match="too low.*60 Hz hum appears at 40 Hz"):
        assert bayesecg.remove_mains(ecg, frequency=60)["mains"].std() == pytest.approx(0.141, rel=0.05)
    with pytest.raises(ValueError, match="too low to tell hum from ECG"):
        bayesecg.remove_mains(simulate_ecg(10, fs=64)["signal"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "notch"}, "unknown mains model"),
        ({"lag": -1}, "lag must be"),
        ({"lag": np.nan}, "lag must be"),
        ({"frequency": 0}, "frequency must be"),
        ({"frequency": "50"}, "frequency must be"),
        ({"qrs_width": "adult"}, "belong to"),
        ({"model": PAPER, "qrs_width": 80}, "qrs_width must be"),
        ({"model": PAPER, "frequency": 16.7}, "use the default"),
        ({"model": PAPER, "params": {"q": 1}}, "no parameter 'q'"),
        ({"model": PAPER, "params": {"gamma": -1}}, "positive"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        bayesecg.remove_mains(ECG, fs=FS, **options)


def test_without_hum_hands_back_a_clean_recording_and_the_hum():
    recording, hum = without_hum(prepare(np.stack([ECG + HUMS["harmonics"], ECG], axis=1), FS))
    assert np.std(recording.values[:, 0] - ECG) < 0.01
    assert np.std(hum[:, 0] - HUMS["harmonics"]) < 0.01
    assert not hum[:, 1].any()


def test_without_hum_loads_no_engine_when_there_is_none():
    script = """
import sys, numpy
from bayesecg.hum.remove import prepare
from bayesecg.hum.remove import without_hum
recording = prepare(numpy.random.default_rng(0).standard_normal(5000), 500)
assert without_hum(recording)[0] is recording and "jax" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize("person", ["Person_03", "Person_10", "Person_89"])
def test_real_hum_falls_to_the_spectrum_around_it(shared_data, person):
    lead = bayesecg.read(shared_data / "ecgiddb" / person / "rec_1").isel(lead=0)
    result = bayesecg.remove_mains(lead)
    frequency, power = signal.welch(result["ecg"].values, 500, nperseg=1000)
    away = np.abs(frequency - result.attrs["mains_frequency"])
    assert np.abs(10 * np.log10(power[away < 1] / np.median(power[(away > 1.5) & (away < 6)]))).max() < 3
