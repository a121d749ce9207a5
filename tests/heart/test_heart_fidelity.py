"""The default denoiser invents nothing and erases nothing."""

import numpy as np
import pytest

import bayesecg
from bayesecg.recording.intake import Quality


def denoised(record, noise, **options):
    return bayesecg.denoise(record.clean + noise, fs=record.fs, **options)


def no_beats(result):
    return (result.quality.values & Quality.NO_BEATS) > 0


def test_a_clean_record_comes_back_all_but_unchanged(strip):
    record = strip()
    beats = record.rhythm(jitter=0.06)
    record.normal(beats, t=0.3 + 0.03 * np.sin(beats), gain=1 + 0.08 * np.sin(1.6 * beats))
    error = record.error(denoised(record, 0.0))
    assert error.std() < 0.02 * record.clean.std()
    assert np.abs(error).max() < 0.02


def test_fibrillation_gets_no_p_waves_and_keeps_its_f_waves(strip):
    record = strip(60)
    beats = record.rhythm(0.75, jitter=0.22)
    f_waves = 0.05 * np.sin(
        2 * np.pi * 6 * record.time + np.cumsum(record.rng.normal(0, 0.08, len(record.time)))
    )
    record.normal(beats, p=0.0).clean += f_waves
    ecg = denoised(record, record.noise(0.04) + record.wander()).ecg.values
    assert abs(record.level(ecg - record.clean, beats, -0.19, -0.15).mean()) < 0.01
    assert ecg @ f_waves / (f_waves @ f_waves) > 0.6


def test_p_waves_that_no_beat_follows_are_kept(strip):
    record = strip(60)
    atrial = record.rhythm(0.7)
    record.normal(record.rhythm(1.5), p=0.0).wave(atrial, 0.15, 0.022)
    error = record.error(denoised(record, record.noise(0.02) + record.wander()))
    assert abs(record.level(error, atrial[1:], -0.01, 0.01).mean()) < 0.03


def test_p_waves_stop_when_fibrillation_starts(strip):
    record = strip(60)
    steady, irregular = record.rhythm(), record.rhythm(0.85, jitter=0.2)
    steady, irregular = steady[steady < 30], irregular[irregular > 30.6]
    record.normal(steady).normal(irregular, p=0.0)
    ecg = denoised(record, record.noise(0.08)).ecg.values
    assert abs(record.level(ecg - record.clean, irregular[2:], -0.19, -0.15).mean()) < 0.015
    assert record.level(ecg, steady[:-2], -0.19, -0.15).mean() > 0.11


@pytest.mark.parametrize("seconds", [1.0, 6.0])
def test_a_pause_gets_no_beat(strip, seconds):
    record = strip()
    beats = record.rhythm()
    beats = beats[(beats < 20) | (beats > 20 + seconds)]
    result = denoised(record.normal(beats), record.noise(0.1))
    pause = (record.time > beats[beats < 20][-1] + 0.5) & (record.time < beats[beats > 20][0] - 0.3)
    assert np.abs(record.error(result)[pause]).max() < 0.12  # less than a P wave, at the very edges too
    assert record.error(result)[pause].std() < 0.025
    np.testing.assert_allclose(result.r_peak, beats, atol=0.01)
    assert no_beats(result)[pause].any() == (seconds > 3)
    assert not no_beats(result)[~pause].any()


@pytest.mark.parametrize("wander", [0.0, 0.2])
def test_an_st_shift_of_50_microvolts_survives(strip, wander):
    record = strip(90)
    beats = record.rhythm()
    during = (beats > 35) & (beats < 60)
    for delay in (0.07, 0.11, 0.15, 0.19):
        record.wave(beats[during] + delay, 0.05 / 1.567, 0.025)
    noise = record.noise(0.05) + record.wander(wander)
    ecg = denoised(record.normal(beats), noise).ecg.values
    levels = [record.level(signal, beats, 0.1, 0.15) for signal in (ecg, record.clean + noise)]
    kept, recorded = (level[during].mean() - level[~during].mean() for level in levels)
    assert kept == pytest.approx(recorded, rel=0.15)  # no estimate can undo the noise's own shift
    assert kept == pytest.approx(0.05, abs=0.015)


@pytest.mark.parametrize(("size", "beta"), [(0.05, 0), (0.05, 1), (0.0, 0)])
def test_t_wave_alternans_survives_and_is_not_invented(strip, size, beta):
    record = strip(90)
    beats = record.rhythm()
    record.normal(beats, t=0.3 + size * (np.arange(len(beats)) % 2))
    height = record.level(denoised(record, record.noise(0.06, beta)).ecg.values, beats, 0.25, 0.27)
    assert height[1::2].mean() - height[::2].mean() == pytest.approx(size, abs=0.01)


def test_ventricular_beats_are_not_pulled_toward_the_normal_shape(strip):
    record = strip(60)
    beats = record.rhythm()
    ectopic = np.arange(len(beats)) % 7 == 3
    record.normal(beats[~ectopic]).ventricular(beats[ectopic] - 0.2)
    noise = record.noise(0.2)
    result = denoised(record, noise)
    np.testing.assert_array_equal(result.beat_type > 0, ectopic)
    inside = record.during(beats[ectopic] - 0.2, -0.1, 0.4)
    assert record.error(result)[inside].std() < 0.2 * noise.std()


def test_a_beat_like_no_other_keeps_its_shape_under_a_wider_band(strip):
    record = strip()
    beats = record.rhythm()
    odd = beats[20:21] - 0.2
    result = denoised(record.normal(np.delete(beats, 20)).ventricular(odd), record.noise(0.1))
    own, usual = record.during(odd, -0.1, 0.4), record.during(beats[5:15], -0.1, 0.4)
    assert result.ecg.values[own].min() == pytest.approx(record.clean[own].min(), abs=0.12)
    assert result.ecg_sd.values[own].mean() > 1.5 * result.ecg_sd.values[usual].mean()
    assert record.covered(result)[own].mean() > 0.85


def test_more_shapes_than_there_are_types(strip):
    record = strip(60)
    beats = record.rhythm()
    record.normal(beats[::2])
    for delay in (-0.05, -0.02, 0.01, 0.04, 0.25):
        record.wave(beats[1::2] + delay, record.rng.normal(0, 0.8, len(beats[1::2])), 0.013)
    result = denoised(record, record.noise(0.02), r_peaks=np.round(beats * record.fs))
    assert (result.beat_type == -1).any()
    assert record.error(result).std() < 0.15 * record.clean.std()


@pytest.mark.parametrize("frequency", [3.5, 5.5])
def test_flutter_is_kept_and_flagged(strip, frequency):
    record = strip(50)
    beats = record.rhythm()
    flutter = (record.time > 20) & (record.time < 32)
    record.normal(beats[(beats < 19.6) | (beats > 32.4)])
    record.clean += (
        flutter * 0.5 * np.sin(2 * np.pi * frequency * record.time + 2 * np.sin(1.1 * record.time))
    )
    result = denoised(record, record.noise(0.1))
    inside = (record.time > 21) & (record.time < 31)
    assert no_beats(result)[inside].mean() > 0.9
    assert record.error(result)[inside].std() < 0.06


def test_pure_noise_has_no_beats(strip):
    record = strip(20)
    result = denoised(record, record.noise(0.1))
    assert result.sizes["beat"] == 0
    assert no_beats(result).all()
    assert result.ecg.std() < 0.015
    assert record.covered(result).mean() > 0.9


def test_a_shape_that_drifts_is_followed_without_seams(strip):
    record = strip(370)
    beats = record.rhythm()
    record.normal(beats, t=np.linspace(0.3, -0.3, len(beats)), gain=np.linspace(1.3, 0.5, len(beats)))
    result = denoised(record, record.noise(0.1))
    np.testing.assert_allclose(result.r_peak, beats, atol=0.01)
    assert record.error(result).reshape(-1, 5 * record.fs).std(axis=1).max() < 0.025


@pytest.mark.parametrize("couplets", [True, False], ids=["couplets", "bigeminy"])
def test_a_beat_that_usually_has_an_ectopic_one_after_it_does_not_bring_that_along_when_alone(
    strip, couplets
):
    record = strip()
    starts = np.arange(0.6, 38, 2.3 if couplets else 1.5)
    record.normal(starts)
    if couplets:
        record.normal(starts[:-1] + 1.75)
        starts = starts + 0.5
        record.wave(starts, 1.0, 0.012).wave(starts + 0.05, -1.0, 0.025).wave(starts + 0.28, 0.7, 0.05)
    seconds = np.delete(starts, 8) + 0.47
    record.wave(seconds, 1.4, 0.03).wave(seconds + 0.18, -0.5, 0.06)
    error = record.error(denoised(record, record.noise(0.01) + record.wander()))
    assert abs(error[record.during(starts[8], 0.3, 0.7)]).max() < 0.15
