"""Every task on the signals that people really bring. Each is judged by its answer on the plain signal."""

import functools

import numpy as np
import pytest

import bayesecg
from bayesecg.papers.synthetic import simulate_ecg
from bayesecg.recording.screening import Quality

FS = 250
TRUTH = simulate_ecg(40, fs=FS, snr=20, mains=50)
ECG, TIME, BEATS = TRUTH["signal"].values, TRUTH["time"].values, TRUTH["r_peak"].values
TASKS = ["denoise", "remove_mains", "delineate"]
every_task = pytest.mark.parametrize("task", TASKS)


@functools.cache
def plain(task):
    return getattr(bayesecg, task)(ECG, fs=FS)


def assert_sound(task, result, where=None, lead=None):
    """In `where`, the result is near the plain one. Anywhere, a NaN has a flag to explain it."""
    where = (TIME > 1) & (TIME < 39) & (True if where is None else where)
    if task == "delineate":
        wanted = plain(task).isel(beat=np.interp(plain(task)["r_peak"], TIME, where) == 1)
        nearest = result.isel(
            beat=np.abs(result["r_peak"].values - wanted["r_peak"].values[:, None]).argmin(axis=1)
        )
        np.testing.assert_allclose(nearest["r_peak"], wanted["r_peak"], atol=0.03)
        assert np.mean(np.abs(nearest["t_peak"].values - wanted["t_peak"].values) < 0.012) > 0.9
        return
    assert not (result["ecg"].isnull() & (result["quality"] == 0)).any()
    ecg = result["ecg"] if lead is None else result["ecg"].isel(lead=lead)
    assert np.std((ecg.values - plain(task)["ecg"].values)[where]) < 0.15 * TRUTH["clean"].std()


@every_task
def test_a_gap_widens_the_band_and_holds_no_beats(task):
    gap = (TIME >= 15) & (TIME < 25)
    result = getattr(bayesecg, task)(np.where(gap, np.nan, ECG), fs=FS)
    assert_sound(task, result, np.abs(TIME - 20) > 6)
    if task != "remove_mains":
        assert not (np.abs(result["r_peak"] - 20) < 5).any()
    if task != "delineate":
        sd = result["ecg_sd" if task == "denoise" else "mains_sd"].values
        assert np.isfinite(sd).all() and sd[gap].mean() > (2 if task == "denoise" else 1) * sd[~gap].mean()
        assert (result["quality"][gap] & Quality.MISSING.value).all()


@every_task
@pytest.mark.parametrize("dead", [np.nan, 0.0])
def test_a_dead_lead_beside_a_good_one(task, dead):
    assert_sound(task, getattr(bayesecg, task)(np.c_[np.full(len(ECG), dead), ECG], fs=FS), lead=1)


def damaged(kind):
    """The signal, and where it is still as it was."""
    signal = ECG.copy()
    if kind == "infinities":
        signal[[1000, 5000, 5001]] = np.inf, -np.inf, np.inf
    elif kind == "clipping":
        signal = np.minimum(signal, 0.75 * signal.max())
    elif kind == "spikes":
        signal[TRUTH["r_sample"].values[1:] - 15] += 6
    else:
        signal[: 8 * FS] = np.sign(np.sin(2 * np.pi * TIME[: 8 * FS] + 0.1)) / 2
    return signal, TIME > 9 if kind == "calibration" else (signal == ECG)


@every_task
@pytest.mark.parametrize("kind", ["infinities", "clipping", "spikes", "calibration"])
def test_damage_does_not_spread(task, kind):
    signal, intact = damaged(kind)
    result = getattr(bayesecg, task)(signal, fs=FS)
    assert_sound(task, result, None if task == "delineate" and kind != "calibration" else intact)
    if task != "remove_mains":
        assert result.sizes["beat"] <= (np.sum(BEATS > 8) if kind == "calibration" else len(BEATS))
    if task != "delineate":
        assert result["quality"][signal != ECG].all()


@every_task
@pytest.mark.parametrize(("scale", "offset"), [(1e-3, 0), (1e3, 0), (2000, 30_000)])
def test_volts_microvolts_and_counts(task, scale, offset):
    signal = ECG * scale if not offset else np.rint(ECG * scale + offset).astype(np.uint16)
    result = getattr(bayesecg, task)(signal, fs=FS)
    assert_sound(task, result if task == "delineate" else result.assign(ecg=result["ecg"] / scale))


@every_task
def test_a_transposed_array(task):
    result = getattr(bayesecg, task)(ECG[None, :], fs=FS)
    assert task == "delineate" or result["ecg"].shape == (1, len(ECG))
    assert_sound(task, result, lead=0)


@every_task
@pytest.mark.parametrize(("fs", "seconds"), [(513.625, 15), (FS, 2)])
def test_an_odd_rate_and_two_seconds(task, fs, seconds):
    truth = simulate_ecg(seconds, fs=fs, snr=20)
    result = getattr(bayesecg, task)(truth["signal"].values, fs=fs)
    if task == "delineate":
        assert result.sizes["beat"] >= truth.sizes["beat"] - 1
        assert np.abs(result["r_peak"].values[:, None] - truth["r_peak"].values).min(axis=1).max() < 0.01
    else:
        estimate = result["ecg"] + result.get("baseline", 0)
        assert np.std(estimate.values - truth["clean"].values) < 0.15 * truth["clean"].std()


@every_task
@pytest.mark.parametrize(("signal", "fs"), [(ECG, 10 * FS), (ECG, 1 / FS), (ECG[:0], FS), (ECG * np.nan, FS)])
def test_a_wrong_rate_or_no_signal_gets_one_line(task, signal, fs):
    if (task, fs) == ("remove_mains", 10 * FS):  # it seeks no beats, so any heart rate will do
        assert np.isfinite(bayesecg.remove_mains(signal, fs=fs)["ecg"]).all()
        return
    with pytest.raises(ValueError, match=r"\A.*(rate|empty|usable).*\Z"):
        getattr(bayesecg, task)(signal, fs=fs)
