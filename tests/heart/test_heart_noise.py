"""The default denoiser in noise of each kind, on many leads, and through its options."""

import json

import numpy as np
import pytest
from scipy import signal

import bayesecg
from bayesecg.beats.analysis import find_beats
from bayesecg.heart.denoise import fitting_problem
from bayesecg.recording.intake import prepare


@pytest.fixture
def record(strip):
    """A heart that breathes, and is a little unlike itself from beat to beat."""
    record = strip()
    record.beats = beats = record.rhythm()
    record.normal(beats, t=record.rng.normal(0.3, 0.02, len(beats)), gain=1 + 0.06 * np.sin(1.6 * beats))
    rest = signal.sosfilt(signal.butter(1, (0.8, 5), "bandpass", fs=250, output="sos"), record.noise(1))
    record.clean += 0.015 * rest / rest.std() + record.noise(0.008)
    return record


def gain(record, noise, result):
    return 20 * np.log10(noise.std() / record.error(result).std())


@pytest.mark.parametrize("beta", [0, 1, 2])
def test_gain_and_coverage_in_noise_of_each_colour(record, beta):
    noise = record.noise(record.clean.std(), beta)
    result = bayesecg.denoise(record.clean + noise, fs=250)
    assert gain(record, noise, result) > 13
    assert 0.88 < record.covered(result).mean() < 0.995


def test_the_band_follows_a_burst_of_muscle_noise(record):
    burst = (record.time > 15) & (record.time < 22)
    muscle = signal.sosfilt(signal.butter(2, (12, 50), "bandpass", fs=250, output="sos"), record.noise(0.4))
    result = bayesecg.denoise(record.clean + burst * muscle + record.noise(0.005) + record.wander(), fs=250)
    sd, error = result.ecg_sd.values, record.error(result)
    assert sd[burst].mean() > 1.3 * sd[~burst].mean()
    assert error[burst].std() < 0.2 * muscle.std()
    assert (result.beat_type == 0).all()
    assert (result.baseline.values - record.wander()).std() < 0.1 * record.wander().std()


def test_beats_are_aligned_to_a_fraction_of_a_sample(record):
    found = bayesecg.denoise(record.clean + record.noise(0.03), fs=250).r_peak.values
    assert (found - record.beats).std() < 0.1 / record.fs


def test_the_band_is_widest_on_the_slopes_of_the_qrs(record):
    sd = bayesecg.denoise(record.clean + record.noise(0.2), fs=250).ecg_sd.values
    assert (
        sd[record.during(record.beats, -0.015, 0.015)].mean()
        > 2 * sd[record.during(record.beats, 0.4, 0.5)].mean()
    )


def test_the_qrs_is_not_stretched_with_the_interval(strip):
    record = strip(60)
    beats = record.rhythm(0.9, jitter=0.25)
    result = bayesecg.denoise(record.normal(beats).clean + record.noise(0.1), fs=250)
    assert record.error(result)[record.during(beats, -0.05, 0.05)].std() < 0.04


def test_leads_help_each_other(record):
    weights = np.array([1.0, -0.7, 0.5, 0.3, 0.8, -0.2])
    leads = np.outer(record.clean, weights) + np.stack([record.noise(0.15) for _ in weights], axis=1)
    together = bayesecg.denoise(leads, fs=250).ecg.values[:, 3]
    alone = bayesecg.denoise(leads[:, 3], fs=250).ecg.values
    assert (together - 0.3 * record.clean).std() < 0.6 * (alone - 0.3 * record.clean).std()


def test_trouble_in_one_lead_stays_there(record):
    burst, gap = (record.time > 10) & (record.time < 14), (record.time > 25) & (record.time < 30)
    good = record.clean + record.noise(0.01)
    bad = np.where(gap, np.nan, -0.6 * record.clean + record.noise(0.01) + burst * record.noise(0.5))
    result = bayesecg.denoise(np.stack([good, bad, np.full(len(good), np.nan)], axis=1), fs=250)
    first, second = result.isel(lead=0), result.isel(lead=1)
    assert record.error(first)[burst].std() < 0.012
    assert (second.ecg.values + 0.6 * record.clean)[gap].std() < 0.025
    assert second.ecg_sd[gap].mean() > 1.2 * second.ecg_sd[~gap & ~burst].mean()
    assert result.ecg.isel(lead=2).isnull().all()


@pytest.mark.parametrize("seconds", [1.5, 10])
def test_a_gap_has_a_wide_band_and_no_beats(record, seconds):
    gap = (record.time > 15) & (record.time < 15 + seconds)
    result = bayesecg.denoise(np.where(gap, np.nan, record.clean + record.noise(0.05)), fs=250)
    assert np.isfinite(result.ecg).all()
    assert not ((result.r_peak > 15) & (result.r_peak < 15 + seconds)).any()
    assert result.ecg_sd[gap].mean() > 4 * result.ecg_sd[~gap].median()
    assert record.covered(result)[gap].mean() > 0.85


def test_units_offset_and_polarity_change_nothing(record):
    noisy = record.clean + record.noise(0.1, beta=1)
    usual, other = bayesecg.denoise(noisy, fs=250), bayesecg.denoise(0.002 - 1e-3 * noisy, fs=250)
    np.testing.assert_allclose(-1e3 * other.ecg, usual.ecg, atol=1e-5)
    np.testing.assert_allclose(1e3 * other.ecg_sd, usual.ecg_sd, atol=1e-5)


def test_the_filter_is_less_sure_than_the_smoother(record):
    noisy = record.clean + record.noise(0.1)
    filtered, smoothed = (bayesecg.denoise(noisy, fs=250, method=method) for method in ("ukf", "eks"))
    assert (filtered.ecg_sd >= smoothed.ecg_sd - 1e-9).all()
    assert record.error(smoothed).std() < record.error(filtered).std() < 0.04


def test_given_peaks_and_parameters_are_used(record):
    noisy, peaks = record.clean + record.noise(0.1), np.round(record.beats * 250).astype(int)
    result = bayesecg.denoise(noisy, fs=250, r_peaks=peaks, params={"white_scale": 1e-3})
    np.testing.assert_allclose(result.r_peak, peaks / 250)
    assert json.loads(result.parameters)["white_scale"] == 1e-3
    assert record.error(result).std() > 0.05  # told that there is no noise, it keeps the noise


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"colour": 1.0}, "no parameter 'colour'"),
        ({"gain_memory": 2.0}, "from -1 to 1"),
        ({"white_scale": 0}, "positive"),
    ],
)
def test_bad_parameters_are_named(record, params, message):
    with pytest.raises(ValueError, match=message):
        bayesecg.denoise(record.clean, fs=250, params=params)


def test_the_selected_declaration_explains_its_data(record):
    recording = prepare(record.clean + record.noise(0.1) + record.wander(), 250)
    declaration, selection = fitting_problem(recording, find_beats(recording), 0)
    result = bayesecg.filter(declaration.model, selection.data, selection.noise.params)
    standard = (result.y_innovation / result.y_innovation_sd).values
    assert standard.std() == pytest.approx(1, abs=0.05)
    assert abs(np.corrcoef(standard[1:], standard[:-1])[0, 1]) < 0.05
