"""P waves that come late, lead to no beat or are not there, on hearts whose every wave is placed."""

import numpy as np
import pytest
import xarray as xr

import bayesecg
from bayesecg.plots.report import report

FS = 250
TIME = np.arange(20 * FS) / FS
COUNT = np.arange(24)
SINUS = 0.4 + np.cumsum(0.78 + 0.02 * np.sin(COUNT))


def bumps(centres, width):
    return (np.cos(np.pi * np.clip((TIME[:, None] - centres) / width, -0.5, 0.5)) ** 2).sum(axis=1)


def heart(p, r, noise=0.01):
    qrs = bumps(r, 0.05) - 0.15 * bumps(r - 0.025, 0.03) - 0.25 * bumps(r + 0.025, 0.03)
    waves = 0.13 * bumps(p, 0.1) + qrs + 0.3 * bumps(r + 0.27, 0.2)
    return waves + noise * np.random.default_rng(0).standard_normal(len(TIME))


def unconducted(result):
    peaks = result.unconducted_p_peak.values
    np.testing.assert_array_equal(np.isfinite(peaks).sum(axis=1), result.unconducted_p_count)
    return peaks[np.isfinite(peaks)]


@pytest.mark.parametrize(
    "lags",
    [[0.17, 0.17, 0.17, np.nan, 0.17], [0.17, np.nan], [0.16, 0.25, 0.3, np.nan]],
    ids=["Mobitz II", "two to one", "Wenckebach"],
)
def test_blocked_waves_are_told_from_conducted_ones(lags):
    lags, p = np.resize(lags, 23), SINUS[:23]
    passed = np.isfinite(lags)
    result = bayesecg.delineate(heart(p, (p + lags)[passed]), fs=FS)
    np.testing.assert_allclose(result.p_peak, p[passed], atol=0.012)
    np.testing.assert_allclose(result.p_onset, p[passed] - 0.05, atol=0.025)
    np.testing.assert_allclose(unconducted(result), p[~passed], atol=0.012)
    np.testing.assert_array_equal(result.unconducted_p_count[1:], np.diff(np.flatnonzero(passed)) - 1)


@pytest.fixture(scope="module")
def complete_block():
    r = np.arange(0.7, 19.4, 1.47)
    x = heart(SINUS, r, noise=0.02)
    return x, r, bayesecg.delineate(x, fs=FS)


def test_in_complete_block_no_beat_has_a_p_wave_and_the_atria_are_reported(complete_block):
    _, r, result = complete_block
    in_view = SINUS[np.abs(SINUS[:, None] - r).min(axis=1) > 0.11]
    distances = np.abs(unconducted(result)[:, None] - SINUS)
    assert result.pr.isnull().all() and distances.min(axis=1).max() < 0.015
    assert np.isin(in_view, SINUS[distances.argmin(axis=1)]).all()
    sds = result.unconducted_p_peak_sd.values
    assert (distances.min(axis=1) < 1.96 * sds[np.isfinite(sds)]).all()


def test_unconducted_waves_are_saved_drawn_and_reported(complete_block, tmp_path):
    x, _, result = complete_block
    for name in ("marks.nc", "marks.csv"):
        bayesecg.save(result, tmp_path / name)
    xr.testing.assert_allclose(bayesecg.load(tmp_path / "marks.nc"), result)
    table = np.genfromtxt(tmp_path / "marks.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(table["unconducted_p_count"], result.unconducted_p_count)
    lines = bayesecg.plot(result, x, start=0, seconds=20).axes[0].lines
    rings = [line.get_xdata() for line in lines if line.get_label() == "P, not conducted"]  # by row
    np.testing.assert_array_equal(np.concatenate(rings), unconducted(result))
    page = report("block", result, None)
    assert f"led to no beat: {len(unconducted(result))}." in page
    assert f"<td>±{1960 * result.qt_shared_sd.median():.0f}</td>" in page


@pytest.mark.parametrize("lag", [0.3, 0.42], ids=["a long PR", "on the last T"])
def test_a_late_beat_keeps_its_p_wave(lag):
    result = bayesecg.delineate(heart(SINUS, SINUS + lag), fs=FS)
    assert np.mean(np.abs(result.p_peak - SINUS) < 0.025) > 0.9
    assert not len(unconducted(result))


@pytest.mark.parametrize("cycles", [[2], [4], [2, 4, 3, 4, 4]], ids=str)
def test_flutter_waves_are_not_p_waves(cycles):
    r = 0.33 + 0.21 * np.cumsum(np.resize(cycles, 50))
    phase = 2 * np.pi * TIME / 0.21
    result = bayesecg.delineate(
        heart([], r[r < 19.5]) + 0.1 * np.sin(phase) + 0.03 * np.sin(2 * phase), fs=FS
    )
    assert result.p_peak.isnull().all() and not len(unconducted(result))


def test_a_junctional_rhythm_with_restless_t_waves_has_no_p_waves():
    moved = SINUS + 0.27 + np.random.default_rng(1).normal(0, 0.02, len(SINUS))
    result = bayesecg.delineate(heart([], SINUS, noise=0.004) + 0.08 * bumps(moved, 0.14), fs=FS)
    assert result.p_peak.isnull().all() and not len(unconducted(result))


def test_u_waves_are_not_blocked_p_waves():
    r = np.arange(0.6, 19, 1.3)
    result = bayesecg.delineate(heart(r - 0.17, r) + 0.08 * bumps(r + 0.5, 0.24), fs=FS)
    assert result.p_peak.notnull().all() and not len(unconducted(result))
