"""Heart rate variability and the point process, on simulated intervals whose indices are known."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal, stats

from bayesecg.models import Barbieri2005
from bayesecg.models.barbieri import BANDS, BASELINE_BEATS
from bayesecg.rhythms import point_process
from bayesecg.rhythms.draws import NOT_A_BEAT, SUPRAVENTRICULAR, VENTRICULAR, RhythmDraws
from bayesecg.rhythms.point_process_check import time_rescaling
from bayesecg.rhythms.variability import INDICES, heart_rate_variability

MINUTES = 60.0


def sinus(count, seed=0, lf=0.03, hf=0.025, mean=0.8):
    """Beat times whose intervals swing at 0.1 and 0.25 Hz, with the powers lf² / 2 and hf² / 2."""
    rng, clock = np.random.default_rng(seed), mean * np.arange(count)
    waves = lf * np.sin(2 * np.pi * (0.1 * clock + rng.random())) + hf * np.sin(2 * np.pi * 0.25 * clock)
    return np.cumsum(mean + waves + 0.003 * rng.standard_normal(count))


def certain(times, time_sd=0.0, draws=8):
    """Draws in which every beat is normal. Their arrays may be changed."""
    shape = draws, len(times)
    interrupted = np.broadcast_to(np.arange(len(times)) == 0, shape).copy()
    time_sd = np.broadcast_to(time_sd, len(times))
    return RhythmDraws(times, time_sd, np.zeros(shape, np.int8), np.zeros(shape, bool), interrupted)


def textbook(nn):
    steps = np.diff(nn)[np.isfinite(np.diff(nn))]
    return {
        "mean_nn": np.nanmean(nn),
        "sdnn": np.nanstd(nn, ddof=1),
        "rmssd": np.sqrt(np.mean(steps**2)),
        "pnn50": 100 * np.mean(np.abs(steps) > 0.05),
    }


def indices(draws, edges=None, seed=0):
    return heart_rate_variability(draws, edges, seed)


@settings(max_examples=15)
@given(seed=st.integers(0, 1000), ectopic=st.sets(st.integers(0, 49), max_size=8))
def test_with_nothing_in_doubt_the_indices_are_the_textbooks(seed, ectopic):
    times = np.cumsum(np.random.default_rng(seed).uniform(0.7, 0.9, 50))
    draws = certain(times, draws=2)
    draws.labels[:, list(ectopic)] = VENTRICULAR
    nn = np.diff(np.where(draws.labels[0] == VENTRICULAR, np.nan, times))
    found = indices(draws)
    np.testing.assert_array_equal(found["nn_interval"][1:], nn)
    for name, value in textbook(nn).items():
        assert found[name] == pytest.approx(value)
        assert found[f"{name}_sd"] == pytest.approx(0, abs=1e-9)


def test_a_false_detection_does_not_split_an_interval():
    times = sinus(40)
    draws = certain(np.insert(times, 20, times[19] + 0.3))
    draws.labels[:, 20] = NOT_A_BEAT
    assert indices(draws)["rmssd"] == pytest.approx(textbook(np.diff(times))["rmssd"])


def test_a_doubtful_label_widens_the_interval_to_hold_both_answers():
    times = sinus(50)
    times[25] -= 0.05
    draws = certain(times, draws=10)
    draws.labels[:7, 25] = SUPRAVENTRICULAR
    found, without = indices(draws), np.diff(np.where(np.arange(50) == 25, np.nan, times))
    assert found["rmssd"] == pytest.approx(textbook(without)["rmssd"])
    assert textbook(np.diff(times))["rmssd"] < found["rmssd"] + 1.96 * found["rmssd_sd"]
    assert found["nn_probability"][25] == pytest.approx(0.3)


def test_a_doubtful_outlier_is_left_out_but_a_sure_pause_is_kept():
    intervals = np.diff(sinus(51, lf=0.01, hf=0.01))
    early, paused = intervals.copy(), intervals.copy()
    early[20:22] += -0.2, 0.2
    draws = certain(np.cumsum(early), draws=64)
    draws.labels[::3, 20] = SUPRAVENTRICULAR
    assert indices(draws)["rmssd"] == pytest.approx(textbook(intervals)["rmssd"], rel=0.05)
    for length in (1.4, 1.6, 3.2):
        paused[20] = length
        found = indices(certain(np.cumsum(paused), draws=64))
        assert found["rmssd"] == pytest.approx(textbook(paused[1:])["rmssd"])
        assert found["nn_interval"][20] == pytest.approx(length)


@pytest.fixture(scope="module")
def hours():
    """True beat times, the edges of 40 windows of five minutes, and each window's indices."""
    rng = np.random.default_rng(1)
    slow, fast = (
        signal.lfilter(
            [size], [1, -1.7 * np.cos(2 * np.pi * 0.8 * hertz), 0.85**2], rng.standard_normal(15_100)
        )
        for size, hertz in ((0.008, 0.09), (0.012, 0.27))
    )
    times, edges = np.cumsum(0.8 + slow + fast), 5 * MINUTES * np.arange(41)
    truth = indices(certain(times), edges)  # for the powers; the other indices are worked out here
    windows = np.split(np.diff(times), np.searchsorted(times[1:], edges))[1:-1]
    exact = [textbook(intervals) for intervals in windows]
    return times, edges, truth.assign({name: ("window", [each[name] for each in exact]) for name in exact[0]})


def assert_calibrated(found, truth, names, bias):
    for name in names:
        errors = (found[name] - truth[name]).values
        assert abs(errors.mean()) < bias * truth[name].mean(), name
        assert np.mean(np.abs(errors) < 1.96 * found[f"{name}_sd"]) >= 0.85, name


def test_timing_noise_is_subtracted_and_its_error_is_covered(hours):
    times, edges, truth = hours
    rng = np.random.default_rng(2)
    time_sd = np.where(rng.random(len(times)) < 0.1, 0.02, 0.005)
    noisy = times + time_sd * rng.standard_normal(len(times))
    assert textbook(np.diff(noisy))["rmssd"] > 1.15 * truth["rmssd"].mean()
    found = indices(certain(noisy, time_sd), edges)
    assert_calibrated(found, truth, ("sdnn", "rmssd", "lf", "hf"), 0.03)
    assert_calibrated(found, truth, ("pnn50",), 0.15)
    assert (found["rmssd_sd"] < 0.15 * found["rmssd"]).all()


def test_missed_beats_leave_no_bias_and_their_error_is_covered(hours):
    times, edges, truth = hours
    is_missed = np.random.default_rng(3).random(len(times)) < 0.05
    is_missed[1000:1040] = True
    draws = certain(times[~is_missed], draws=24)
    draws.interrupted[:] |= np.roll(is_missed, 1)[~is_missed]
    found = indices(draws, edges)
    assert_calibrated(found, truth, ("mean_nn", "sdnn", "rmssd", "pnn50", "lf", "hf"), 0.04)
    assert (found["sdnn_sd"] < 0.06 * found["sdnn"]).all()


@pytest.mark.parametrize("mean", [0.5, 1.1])
def test_ectopic_beats_take_no_power_from_either_band(mean):
    times = sinus(round(5 * MINUTES / mean), mean=mean)
    is_ectopic = np.random.default_rng(4).random(len(times)) < 0.08
    draws = certain(times - 0.3 * mean * is_ectopic)
    draws.labels[:, is_ectopic] = VENTRICULAR
    found = indices(draws)
    assert found["lf"] == pytest.approx(0.03**2 / 2, rel=0.07)
    assert found["hf"] == pytest.approx(0.025**2 / 2, rel=0.07)
    assert found["instantaneous_rate"].median() == pytest.approx(60 / mean, rel=0.01)
    assert found["instantaneous_lf_hf"].median() == pytest.approx(1.44, rel=0.5)
    assert found["nn_pit"][is_ectopic].isnull().all()


def test_fibrillation_and_short_windows_get_no_index():
    draws = certain(sinus(800))
    is_fibrillating = (draws.times > 290) & (draws.times < 560)
    draws.fibrillating[:] = is_fibrillating
    found = indices(draws, np.array([0, 300, 600, 630, 632, 2000, 3000.0]))
    assert found["sdnn"].notnull().values.tolist() == [True, False, True, False, True, False]
    assert found["lf"].notnull().values.tolist() == [True, False, False, False, False, False]
    for name in ("nn_interval", "instantaneous_rate", "instantaneous_hf"):
        assert found[name][is_fibrillating].isnull().all()
    throughout = indices(dataclasses.replace(draws, fibrillating=np.ones_like(draws.fibrillating)))
    assert all(throughout[name].isnull() for name in INDICES)


@pytest.mark.parametrize("count", [0, 1, 3])
def test_a_few_beats_give_the_same_variables_and_no_number(count):
    found = indices(certain(sinus(count)))
    assert set(found) == set(indices(certain(sinus(100))))
    assert all(found[name].isnull() for name in INDICES)


def test_a_pacemakers_fixed_rate_has_no_variability():
    found = indices(certain(np.arange(300) * 0.75, 0.001))
    assert [found[name].item() for name in ("sdnn", "rmssd", "lf", "hf")] == pytest.approx([0] * 4, abs=1e-9)
    assert found["lf_hf"].isnull()
    assert found["instantaneous_rate"].median() == pytest.approx(80, rel=1e-3)


def test_the_instantaneous_powers_follow_a_change(compilations):
    indices(certain(sinus(100), draws=1))
    compilations.clear()
    rng, hertz = np.random.default_rng(5), np.linspace(0, 0.625, 2000)
    intervals, spectrum = 0.8 + 0.004 * rng.standard_normal(2000), np.full((2, len(hertz)), 0.004**2)
    for band, sizes in (((0.07, 0.12), np.array([0.015, 0.035])), ((0.22, 0.3), np.array([0.03, 0.01]))):
        sections = signal.butter(2, band, "bandpass", fs=1.25)
        gain = np.abs(signal.freqz(*sections, hertz, fs=1.25)[1]) ** 2
        swing = signal.lfilter(*sections, rng.standard_normal(2000)) / np.sqrt(gain.mean())
        intervals += np.repeat(sizes, 1000) * swing
        spectrum += sizes[:, None] ** 2 * gain / gain.mean()
    lf, hf = (np.repeat((spectrum * (hertz > a) * (hertz < b)).mean(axis=1), 1000) for a, b in BANDS.values())
    found = indices(certain(np.cumsum(intervals), draws=1))
    assert not compilations
    for name, truth in {"lf": lf, "hf": hf, "lf_hf": lf / hf}.items():
        low, value, high = (found[f"instantaneous_{name}{part}"].values for part in ("_low", "", "_high"))
        assert np.mean((low < truth) & (truth < high)) > 0.85, name
        for half in (slice(100, 900), slice(1100, 1900)):
            assert abs(np.median(np.log(value / truth)[half])) < np.log(1.5), name


def drawn_from_the_model(model, params, count, rng):
    """Intervals and states, by NumPy's own Wald sampler."""

    def walk(scale, beats):
        memory, noise = np.exp(-1 / beats), rng.standard_normal((count, *np.shape(scale)))
        noise[1:] *= np.sqrt(1 - memory**2)
        return scale * signal.lfilter([1], [1, -memory], noise, axis=0)

    spreads = params["coefficient_scale"] * params["coefficient_spreads"]
    state = {name: walk(params[f"{name}_scale"], params[f"{name}_beats"]) for name in ("slow", "fast")}
    state["coefficients"] = params["coefficient_means"] + walk(spreads, params["coefficient_beats"])
    series, baseline = [0.8] * model.order, 0.8
    for coefficients, log_shape in zip(state["coefficients"], state["slow"] + state["fast"], strict=True):
        mean = baseline + coefficients @ (np.array(series[: -model.order - 1 : -1]) - baseline)
        series.append(rng.wald(mean, params["typical_shape"] * np.exp(log_shape)))
        baseline += (series[-1] - baseline) / BASELINE_BEATS
    return np.array(series[model.order :]), state


def test_on_its_own_model_the_bands_cover_and_time_rescaling_passes():
    model, rng = Barbieri2005(), np.random.default_rng(6)
    # A narrow prior keeps the drawn autoregressions stable, and a quick one gives many independent errors.
    params = model.medians() | {"coefficient_scale": 0.15, "coefficient_beats": 200.0, "slow_beats": 200.0}
    params |= {"typical_shape": 10_000.0, "coefficient_means": np.r_[0.4, np.zeros(7)]}
    intervals, state = drawn_from_the_model(model, params, 6000, rng)
    data = model.data(intervals)
    found, spacing = point_process.by_step(model, data, params), data["lags"].mean(axis=1)
    bursts = ndimage.uniform_filter1d(np.exp(-state["fast"]), point_process.POWER_BEATS)
    variance = spacing**3 * bursts * np.exp(-state["slow"]) / params["typical_shape"]
    truth = model.band_powers(state["coefficients"], variance, spacing)
    for name, power in truth.items():
        low, high = found[f"instantaneous_{name}_low"], found[f"instantaneous_{name}_high"]
        assert 0.9 < np.mean((low < power) & (power < high)) < 0.99
    check = time_rescaling(found["nn_pit"], np.zeros(6000, int), 1)
    assert check["ks_statistic"] < check["ks_bound"]
    assert check["pit_whiteness_p"] > 0.01
    errors = (60 / intervals - found["instantaneous_rate"]) / found["instantaneous_rate_sd"]
    assert 0.93 < np.mean(np.abs(errors) < 1.96) < 0.995


def test_time_rescaling_is_scipys_test_and_fails_on_intervals_that_take_two_values():
    pit = np.random.default_rng(7).random(200) ** 1.2
    check = time_rescaling(pit, np.zeros(200, int), 1)
    assert check["ks_statistic"] == pytest.approx(stats.kstest(pit, "uniform").statistic)
    found = indices(certain(np.cumsum(np.random.default_rng(8).choice([0.75, 0.85], 500)), draws=1))
    assert found["ks_statistic"] > found["ks_bound"]
