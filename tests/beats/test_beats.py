import numpy as np
import pytest
import wfdb
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesecg.beats.detect import find_r_peaks
from bayesecg.papers.noise import coloured_noise
from bayesecg.papers.synthetic import simulate_ecg

FS = 250


def errors(truth, found, fs, tolerance=0.03):
    """Missed and invented beats, leaving out the half second at each end."""
    distance = np.abs(truth[:, None] - np.append(found, -fs)) / fs
    inner = truth[0] + 0.5 * fs, truth[-1] - 0.5 * fs
    missed = (distance.min(axis=1) > tolerance) & (truth > inner[0]) & (truth < inner[1])
    invented = (distance.min(axis=0)[:-1] > tolerance) & (found > inner[0]) & (found < inner[1])
    return missed.sum(), invented.sum()


def beats_at(times, seconds, waves):
    """A record with Gaussian `waves`, each (amplitude, delay, width), at every time."""
    lag = np.arange(seconds * FS)[:, None] / FS - times
    return sum(size * np.exp(-0.5 * ((lag - delay) / width) ** 2).sum(axis=1) for size, delay, width in waves)


P_WAVE = [(0.15, -0.16, 0.022)]
NORMAL = [*P_WAVE, (1.0, 0.0, 0.01), (-0.2, 0.03, 0.01), (0.3, 0.27, 0.045)]
VENTRICULAR = [(-1.3, 0.0, 0.035), (0.5, 0.26, 0.06)]


def hiss(seconds, level=0.02, seed=0):
    return level * np.random.default_rng(seed).standard_normal(seconds * FS)


@settings(max_examples=30)
@given(st.floats(30, 240), st.floats(100, 2000), st.integers(0, 1000))
def test_finds_every_beat_at_any_rate(heart_rate, fs, seed):
    record = simulate_ecg(15, fs=fs, heart_rate=heart_rate, snr=15, wander=0.3, seed=seed)
    assert errors(record.r_sample.values, find_r_peaks(record.signal.values, fs), fs, 0.016) == (0, 0)


@pytest.mark.parametrize("snr", [20, -5])
def test_polarity_scale_and_offset_change_nothing(snr):
    x = simulate_ecg(20, snr=snr).signal.values
    peaks = find_r_peaks(x, FS)
    assert len(peaks) > 20
    for same in (-x, 1e-6 * x, 1000 * x + 2048):
        np.testing.assert_array_equal(find_r_peaks(same, FS), peaks)


@pytest.mark.parametrize("heart_rate", [45, 70, 120])
def test_usable_at_minus_eight_decibels(heart_rate):
    record = simulate_ecg(30, heart_rate=heart_rate, snr=-8, seed=1)
    assert sum(errors(record.r_sample.values, find_r_peaks(record.signal.values, FS), FS)) <= 2


@pytest.mark.parametrize("colour", ["white", "pink", "brown"])
@pytest.mark.parametrize("seconds", [2, 10, 120])
def test_noise_has_no_beats(colour, seconds):
    for seed in range(3):
        assert not len(find_r_peaks(coloured_noise((seconds * FS,), colour, np.random.default_rng(seed)), FS))


@pytest.mark.parametrize("frequency", [4.5, 6.0, 50.0])
def test_flutter_and_hum_have_no_beats(frequency):
    assert not len(find_r_peaks(np.sin(2 * np.pi * frequency * np.arange(20 * FS) / FS) + hiss(20), FS))


@pytest.mark.parametrize("values", [np.zeros(2500), np.full((2500, 2), np.nan), np.ones(3), np.zeros(0)])
def test_nothing_has_no_beats(values):
    assert not len(find_r_peaks(values, FS))


@pytest.mark.parametrize("level", [0.005, 0.08])
@pytest.mark.parametrize("silence", [1, 6, 60])
def test_no_beat_is_invented_where_only_p_waves_go_on(silence, level):
    times = np.arange(0.5, 89.5, 0.8)
    blocked = (times > 15) & (times < 15 + silence)
    x = beats_at(times[~blocked], 90, NORMAL) + beats_at(times[blocked], 90, P_WAVE) + hiss(90, level)
    assert errors(times[~blocked] * FS, find_r_peaks(x, FS), FS) == (0, 0)


@pytest.mark.parametrize("every", [2, 3, 9])
def test_premature_ventricular_beats_are_found(every):
    times = np.arange(0.5, 39.5, 0.8)
    early = np.arange(len(times)) % every == 1
    times[early] -= 0.3
    x = beats_at(times[~early], 40, NORMAL) + beats_at(times[early], 40, VENTRICULAR) + hiss(40, 0.08)
    assert errors(times * FS, find_r_peaks(x, FS), FS) == (0, 0)


def test_one_mark_for_all_beats_when_r_and_s_are_equal():
    times = np.arange(0.5, 29.5, 0.8)
    found = find_r_peaks(beats_at(times, 30, [(1, 0, 0.01), (-1, 0.035, 0.01)]) + hiss(30, 0.05), FS)
    assert np.ptp(found - times * FS) <= 2


def test_leads_cover_for_each_other_and_a_gap_in_all_has_no_beats():
    record = simulate_ecg(40, leads=4, snr=10)
    x, truth = record.signal.values.copy(), record.r_sample.values
    x[:, 2], x[:, 3] = np.nan, hiss(40, 5.0)
    x[1000:3000, 0] = x[5000:7500] = np.nan
    assert errors(truth[(truth < 5000) | (truth >= 7500)], find_r_peaks(x, FS), FS, 0.05) == (0, 0)


def test_two_seconds_are_enough():
    record = simulate_ecg(2, snr=15, seed=3)
    np.testing.assert_allclose(find_r_peaks(record.signal.values, FS), record.r_sample, atol=2)


def test_follows_a_fivefold_fall_in_amplitude():
    record = simulate_ecg(120, snr=20)
    x = record.signal.values * np.interp(record.time, [59, 61], [1, 0.2])
    assert sum(errors(record.r_sample.values, find_r_peaks(x, FS), FS)) <= 1


@pytest.mark.parametrize("name", ["119", "217", "221"])
def test_ventricular_paced_and_fibrillating_patients(shared_data, name):
    path, samples = str(shared_data / "mitdb" / name), 300 * 360
    notes = wfdb.rdann(path, "atr", sampto=samples)
    truth = notes.sample[np.isin(notes.symbol, list("NV/f"))]
    found = find_r_peaks(wfdb.rdrecord(path, sampto=samples).p_signal[:, 0], 360)
    assert sum(errors(truth, found, 360, 0.15)) <= 1


def test_beats_whose_clipped_tops_are_missing_are_still_beats():
    record = simulate_ecg(20, snr=25)
    x = record.signal.where(record.signal < 0.55).values
    assert errors(record.r_sample.values, find_r_peaks(x, FS), FS) == (0, 0)


def test_a_second_template_finds_ventricular_beats_that_noise_hides():
    times = np.arange(0.5, 59.5, 0.8)
    early = np.arange(len(times)) % 4 == 1
    times[early] -= 0.25
    x = beats_at(times[~early], 60, NORMAL) + beats_at(times[early], 60, [(-0.75, 0, 0.03)]) + hiss(60, 0.25)
    assert sum(errors(times * FS, find_r_peaks(x, FS), FS, 0.05)) <= 2
