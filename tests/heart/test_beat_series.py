"""`beat_series` returns known changes at their full size, with SDs that describe its errors."""

import numpy as np
import pytest
import wfdb
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import bayesecg
from bayesecg.beatwise.windows import Windows
from bayesecg.heart.beat_regression import BeatRegression
from bayesecg.recording.spectra import Fourier

SIZES = ("p_size", "qrs_size", "t_size", "st_level")
QRS = 1.48  # mV from peak to peak in `Strip.normal`


def varying(record, ectopic_every=None, growth=0.0):
    """Give `record` T-wave alternans and three modulations. Returns its beats and their true sizes."""
    beats = record.rhythm()
    n = np.arange(len(beats))
    ectopic = n % ectopic_every == 4 if ectopic_every else np.zeros(len(n), bool)
    beats, usual, trend = beats - 0.2 * ectopic, ~ectopic, 1 + growth * n / len(n)
    p, t = 0.15 + 0.03 * np.sin(0.9 * n), 0.3 * trend + 0.05 * (-1.0) ** n
    gain, shift = trend + 0.1 * np.sin(1.3 * n), 0.04 * np.sin(0.2 * n)
    record.normal(beats[usual], p=p[usual], t=t[usual], gain=gain[usual]).ventricular(beats[ectopic])
    record.wave(beats[ectopic] + 0.27, 0.15 * record.rng.standard_normal(ectopic.sum()), 0.06)
    for beat, size in zip(beats[usual], shift[usual], strict=True):
        record.clean += size * np.interp(record.time - beat, (0.03, 0.06, 0.26, 0.36), (0, 1, 1, 0))
    truth = {
        name: np.where(ectopic, np.nan, size)
        for name, size in zip(SIZES, (p, QRS * gain, t + shift, shift), strict=True)
    }
    return beats, truth | {"rr": np.diff(beats, prepend=np.nan)}


def measured(record, beats, values, **options):
    peaks = np.round(beats * record.fs).astype(int)
    return bayesecg.beat_series(values, fs=record.fs, r_peaks=peaks, **options)


def z_scores(series, truth, name):
    z = ((series[name] - truth[name]) / series[f"{name}_sd"]).values
    return z[np.isfinite(z)]


@pytest.mark.parametrize("noise", [0.015, 0.2])
def test_changes_keep_their_size_and_errors_are_standard_normal(strip, noise):
    record = strip(200, seed=1)  # two segments, whose templates differ by a fifth
    beats, truth = varying(record, growth=0.4)
    series = measured(record, beats, record.clean + record.noise(noise))
    for name in (*SIZES, "rr"):
        z, true = z_scores(series, truth, name), truth[name][1:]
        assert len(z) >= len(beats) - 1
        assert abs(z.mean()) < 0.5, name
        assert 0.8 < z.std() < 1.25, name
        slope_sd = series[f"{name}_sd"].mean() / true.std() / np.sqrt(len(true))
        assert abs(np.polyfit(true, series[name][1:], 1)[0] - 1) < 0.02 + 3 * slope_sd, name
    alternans = np.mean(series["t_size"].values * (-1.0) ** np.arange(len(beats)))
    assert alternans == pytest.approx(0.05, abs=0.002 + 0.04 * noise)


@pytest.mark.parametrize("kind", ["ma", "em", "bw"])
def test_intervals_cover_under_real_noise(strip, shared_data, kind):
    record = strip(230, seed=2)
    beats, truth = varying(record)
    noise = wfdb.rdrecord(str(shared_data / "nstdb" / kind), 900 * 360, 1130 * 360).p_signal[:, 1]
    noise = signal.resample_poly(noise - noise.mean(), record.fs, 360)
    series = measured(record, beats, record.clean + 0.15 * noise / noise.std())
    covered = [np.mean(np.abs(z_scores(series, truth, name)) < 1.96) for name in SIZES]
    assert 0.9 <= np.mean(covered) <= 0.98
    assert min(covered) > 0.88


def test_ectopic_beats_are_missing_and_do_not_distort_their_neighbours(strip):
    errors = {name: [] for name in SIZES}
    for seed in (1, 2):  # one record has only 28 neighbours
        record = strip(100, seed=seed)
        beats, truth = varying(record, ectopic_every=9)
        series = measured(record, beats, record.clean + record.noise(0.02) + record.wander())
        ectopic = np.isnan(truth["t_size"])
        beside = (np.roll(ectopic, 1) | np.roll(ectopic, -1))[~ectopic]
        for name in SIZES:
            np.testing.assert_array_equal(np.isnan(series[name]), ectopic)
            assert series[f"{name}_sd"].values[~ectopic].max() < 0.04
            errors[name].extend(z_scores(series, truth, name)[beside])
    for name, z in errors.items():
        assert np.sqrt(np.mean(np.square(z))) < 1.4, name


def test_gaps_and_dead_leads_are_nan_with_finite_sds_in_the_signals_units(strip, tmp_path):
    record = strip(30)
    beats, _ = varying(record)
    lead = record.clean + record.noise(0.02)
    lead[record.during(beats[10], 0.15, 0.4)] = np.nan
    series = measured(record, beats, np.column_stack([lead, 7 - 1000 * lead, np.nan * lead]))
    assert np.flatnonzero(np.isnan(series["t_size"][:, 0])).tolist() == [10]
    assert np.flatnonzero(np.isnan(series["rr"])).tolist() == [0, 11]
    assert np.isfinite(series["qrs_size"][:, 0]).all()
    for name in SIZES:
        sd, sign = series[f"{name}_sd"].values, 1 if name == "qrs_size" else -1
        np.testing.assert_allclose(series[name][:, 1], sign * 1000 * series[name][:, 0], atol=0.5)
        assert np.isnan(series[name][:, 2]).all()
        assert (np.isfinite(sd) & (sd > 0)).all()
    assert np.isfinite(series["time_step"]).all()
    bayesecg.save(series, tmp_path / "series.nc")
    assert bayesecg.load(tmp_path / "series.nc").equals(series)


def test_the_st_t_wave_is_measured_whatever_its_shape_and_type(strip):
    record = strip(60, seed=3)
    beats = record.rhythm()
    ectopic = np.arange(len(beats)) % 12 == 5
    record.normal(beats[~ectopic]).ventricular(beats[ectopic])
    for centre in (0.17, 0.34):
        record.wave(beats + centre, 0.05 * record.rng.standard_normal(len(beats)), 0.035)
    lead = record.clean + record.noise(0.02) + record.wander()
    lead[record.during(beats[10], 0.15, 0.25)] = np.nan
    series = measured(record, beats, lead, st_t=True)
    assert series.drop_dims("offset").equals(measured(record, beats, lead))
    assert np.isnan(series["st_t"][:, -1]).all()  # it would lie in the next beat
    series = series.sel(offset=slice(0.1, 0.45))
    assert np.flatnonzero(np.isnan(series["st_t"]).any("offset")).tolist() == [10]
    error = series["st_t"] - np.interp(beats[:, None] + series["offset"].values, record.time, record.clean)
    z = (error / series["st_t_sd"])[~ectopic]
    assert 0.8 < np.sqrt((z**2).mean()) < 1.25
    assert series["st_t_sd"][~ectopic].median() < 0.012
    assert error[ectopic].std("beat").max() < 0.02


def test_clipped_r_peaks_leave_one_type_and_cost_only_the_qrs_size(strip):
    record = strip()
    beats, truth = varying(record)
    series = bayesecg.beat_series(np.minimum(record.clean, 0.6), fs=record.fs)
    assert (
        series.sizes["beat"] == len(beats)
        and (series.beat_type == 0).all()
        and series.qrs_size.isnull().all()
    )
    assert np.nanstd(series.t_size - truth["t_size"]) < 0.01 and series.t_size.count() > 0.9 * len(beats)


def test_too_few_beats_are_refused(strip):
    record = strip(3.5)
    beats, _ = varying(record)
    with pytest.raises(ValueError, match="needs 5 whole beats"):
        measured(record, beats, record.clean + record.noise(0.02))


@settings(max_examples=10)
@given(st.integers(0, 2**16), st.floats(0.3, 1.2))
def test_the_regression_is_ordinary_least_squares_under_a_flat_weight(seed, interval):
    rng, fourier, time = np.random.default_rng(seed), Fourier(1200, 100.0), np.arange(-50, 51) / 100
    windows = Windows(np.round(200 + np.cumsum(100 * interval * rng.uniform(0.8, 1.2, 6))), 50, 50, 1200)
    functions, flat = (
        np.exp(-0.5 * ((time - [[-0.1], [0.2]]) / [[0.02], [0.06]]) ** 2),
        np.ones(len(fourier.frequency)),
    )
    design = np.array([windows.paste(unit.reshape(6, 2) @ functions) for unit in np.eye(12)]).T
    regression, y = (
        BeatRegression(windows, functions, np.zeros((6, 2)), flat, fourier),
        rng.standard_normal(1200),
    )
    np.testing.assert_allclose(regression.solve(y)[0].ravel(), np.linalg.lstsq(design, y)[0], atol=1e-5)
    exact = np.einsum("iaib->iab", np.linalg.inv(design.T @ design).reshape(6, 2, 6, 2))
    np.testing.assert_allclose(
        regression.covariance(4 * flat[None], np.arange(6), 2)[:, 0], 4 * exact, atol=1e-5
    )
