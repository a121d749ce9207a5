import numpy as np
import pytest
from scipy import signal

from bayesecg import simulate_ecg


def test_rate_variability_and_snr_are_as_asked():
    record = simulate_ecg(300, heart_rate=90, variability=0.06, snr=3)
    intervals = np.diff(record.r_peak)
    assert 60 / intervals.mean() == pytest.approx(90, rel=0.02)
    assert intervals.std() / intervals.mean() == pytest.approx(0.06, rel=0.2)
    assert 10 * np.log10(record.clean.var() / (record.signal - record.clean).var()) == pytest.approx(3)


def test_the_true_peaks_are_the_tops_of_the_r_waves():
    record = simulate_ecg(20, fs=513.625)
    tops = signal.find_peaks(record.clean, height=0.6)[0]
    np.testing.assert_allclose(tops, record.r_sample, atol=1)


@pytest.mark.parametrize(("noise", "beta"), [("white", 0), ("pink", 1), ("brown", 2), (0.5, 0.5)])
def test_noise_has_the_slope_of_its_colour(noise, beta):
    record = simulate_ecg(200, noise=noise)
    frequency, power = signal.welch((record.signal - record.clean).values, 250, nperseg=1024)
    assert np.polyfit(np.log(frequency[5:-5]), np.log(power[5:-5]), 1)[0] == pytest.approx(-beta, abs=0.05)


def test_a_seed_fixes_the_heart_whatever_is_added():
    plain, busy = simulate_ecg(seed=4), simulate_ecg(seed=4, leads=5, mains=60, wander=1, noise="pink")
    np.testing.assert_allclose(busy.clean[:, 0], plain.clean)
    assert plain.identical(simulate_ecg(seed=4))
    assert not plain.signal.equals(simulate_ecg(seed=5).signal)
    assert np.linalg.matrix_rank(busy.clean) == 3


@pytest.mark.parametrize(
    "bad", [{"seconds": 0}, {"fs": -1}, {"heart_rate": 1000}, {"noise": "mauve"}, {"snr": np.nan}]
)
def test_bad_settings_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        simulate_ecg(**bad)
