"""`delineate` on hearts built from raised cosines, whose limits are known exactly."""

import numpy as np
import pytest
import xarray as xr

import bayesecg
from bayesecg.waves.fiducials import FIDUCIALS
from bayesecg.waves.means import interval_change, mean_interval

FS = 250
ORDER = (*FIDUCIALS[:4], "r_peak", *FIDUCIALS[4:])


def bump(time, centre, width):
    return np.cos(np.pi * np.clip((time - centre) / width, -0.5, 0.5)) ** 2


def heart(
    seconds=20,
    rate=70,
    fs=FS,
    noise=0.01,
    t_height=0.3,
    biphasic=False,
    fibrillation=False,
    odd=(),
    t_moves=0,
):
    """The signal and its true marks. Beats in `odd` are wide, early, and have no P wave."""
    rng, rr = np.random.default_rng(0), 60 / rate
    time = np.arange(int(seconds * fs)) / fs
    r = 0.5 + np.cumsum(np.append(0, rr * (1 + rng.uniform(-1, 1, 300) * (0.3 if fibrillation else 0.03))))
    r = r[r < seconds - 0.7]
    r[list(odd)] -= 0.15 * rr
    pace = min(np.sqrt(rr), 1.2)
    p, t = r - 0.15 * min(pace, 1), r + 0.27 * pace + t_moves * np.sin(np.arange(len(r)))
    p_width, t_width = 0.11 * min(pace, 1), 0.22 * pace
    x = noise * rng.standard_normal(len(time))
    for beat in range(len(r)):
        if beat in odd:
            x += -1.5 * bump(time, r[beat], 0.15) + 0.6 * bump(time, t[beat], t_width)
            continue
        x += bump(time, r[beat], 0.05) - 0.15 * bump(time, r[beat] - 0.025, 0.03)
        x += -0.25 * bump(time, r[beat] + 0.025, 0.03) + 0.15 * (not fibrillation) * bump(
            time, p[beat], p_width
        )
        lobes = np.sin(2 * np.pi * (time - t[beat]) / t_width) if biphasic else 1
        x += t_height * bump(time, t[beat], t_width) * lobes
    if fibrillation:
        x += 0.04 * np.sin(
            2 * np.pi * np.cumsum(6 + 20 * rng.standard_normal(len(time)) * np.sqrt(fs / 250)) / fs
        )
    times = p - p_width / 2, p, p + p_width / 2, r - 0.04, r + 0.04, t - t_width / 2, t, t + t_width / 2
    return x, dict(zip(FIDUCIALS, times, strict=True)) | {"r_peak": r}


def assert_near(result, truth, marks=FIDUCIALS, peak=0.012, limit=0.035):
    assert result.sizes["beat"] == len(truth["r_peak"])
    for mark in marks:
        error = np.abs(result[mark].values - truth[mark])
        assert np.quantile(np.nan_to_num(error, nan=1), 0.9) < (peak if "peak" in mark else limit), mark


def assert_in_order(result):
    times = np.column_stack([result[name] for name in ORDER]).ravel()
    assert (np.diff(times[np.isfinite(times)]) > 0).all()
    for mark in FIDUCIALS:
        np.testing.assert_array_equal(np.isfinite(result[mark]), result[f"{mark}_sd"] > 0)


@pytest.fixture(scope="module")
def plain():
    x, truth = heart()
    return x, truth, bayesecg.delineate(x, fs=FS)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"rate": 40},
        {"rate": 180},
        {"seconds": 10, "fs": 500},
        {"fs": 128},
        {"t_height": -0.3},
        {"noise": 0.05},
    ],
    ids=str,
)
def test_marks_are_found(settings):
    x, truth = heart(**settings)
    result = bayesecg.delineate(x, fs=settings.get("fs", FS))
    assert_near(result, truth)
    assert_in_order(result)


def test_polarity_scale_and_offset_do_not_matter(plain):
    x, _, result = plain
    other = bayesecg.delineate(0.3 - 1e-3 * x, fs=FS)
    for mark in FIDUCIALS:
        np.testing.assert_allclose(other[mark], result[mark], atol=1e-6)
    np.testing.assert_allclose(other.t_amplitude, -1e-3 * result.t_amplitude, rtol=1e-5)


def test_intervals_amplitudes_and_waveforms(plain):
    _, truth, result = plain
    np.testing.assert_allclose(result.pr, result.qrs_onset - result.p_onset)
    np.testing.assert_allclose(result.qt, truth["t_end"] - truth["qrs_onset"], atol=0.03)
    np.testing.assert_allclose(result.qtc_bazett[1:], result.qt[1:] / np.sqrt(np.diff(result.r_peak)))
    np.testing.assert_allclose(
        result.qtc_fridericia_sd[1:], result.qt_sd[1:] / np.cbrt(np.diff(result.r_peak))
    )
    assert np.isnan(result.qtc_bazett[0])
    for wave, height in {"p": 0.15, "qrs": 1, "t": 0.3}.items():
        np.testing.assert_allclose(result[f"{wave}_amplitude"], height, rtol=0.12)
    missed = (
        np.abs(result.t_wave - 0.3 * bump(result.t_offset, 0, 0.22 * np.sqrt(60 / 70))) / result.t_wave_sd
    )
    assert (missed < 2).sum() > 0.85 * missed.count() > 100


def test_marks_follow_each_beat():
    x, truth = heart(t_moves=0.02)
    error = bayesecg.delineate(x, fs=FS).t_peak - truth["t_peak"]
    assert error.std() < 0.003


RIGID = pytest.mark.xfail(
    reason="a clean T wave that never stretches: its end's own SD is 2.6 times too wide"
)


@pytest.mark.parametrize("noise", [pytest.param(0.01, marks=RIGID), 0.04])
def test_the_own_sd_is_the_size_of_a_beats_own_error(noise):
    x, truth = heart(noise=noise, t_moves=0.004)
    result = bayesecg.delineate(x, fs=FS)
    for mark in ("p_peak", "t_peak", "t_end"):
        assert 0.4 < (result[mark] - truth[mark]).std() / result[f"{mark}_own_sd"].mean() < 1.6, mark


@pytest.mark.parametrize(("change", "beats"), [(0.01, slice(11, None)), (0.04, slice(3, None, 8))])
def test_a_change_of_qt_comes_back_at_its_size(change, beats):
    x, truth = heart(noise=0.03)
    time, later = np.arange(len(x)) / FS, truth["t_peak"][beats, None]
    width = truth["t_end"][0] - truth["t_onset"][0]
    moved = x + 0.3 * (bump(time, later + change, width) - bump(time, later, width)).sum(axis=0)
    longer = bayesecg.delineate(moved, fs=FS).qt.values - bayesecg.delineate(x, fs=FS).qt.values
    assert longer[beats].mean() - np.delete(longer, beats).mean() == pytest.approx(change, rel=0.15)


def test_a_sudden_change_of_rate_is_followed():
    (slow, first), (fast, second) = heart(rate=60), heart(seconds=10, rate=120)
    truth = {name: np.append(first[name], second[name] + len(slow) / FS) for name in first}
    assert_near(bayesecg.delineate(np.append(slow, fast), fs=FS), truth)


def test_a_t_wave_that_turns_over_is_followed():
    (upright, first), (inverted, second) = heart(seconds=14), heart(seconds=10, t_height=-0.3)
    result = bayesecg.delineate(np.append(upright, inverted), fs=FS)
    assert_near(result, {name: np.append(first[name], second[name] + 14) for name in first})
    np.testing.assert_allclose(result.t_amplitude, np.where(result.r_peak < 14, 0.3, -0.3), atol=0.06)


def test_a_biphasic_t_wave_spans_both_lobes(plain):
    x, truth = heart(biphasic=True)
    result = bayesecg.delineate(x, fs=FS)
    assert_near(result, truth, ["t_peak"], peak=0.04)  # the lobes lie 34 ms to either side
    assert_near(result, truth, ["t_onset", "t_end"], limit=0.02)
    assert result.t_peak_sd.mean() > plain[2].t_peak_sd.mean()


def test_noise_widens_the_error_bars(plain):
    noisy = bayesecg.delineate(heart(noise=0.08)[0], fs=FS)
    assert noisy.p_peak_sd.mean() > 1.2 * plain[2].p_peak_sd.mean()


def test_fibrillation_has_no_p_waves():
    x, truth = heart(fibrillation=True, rate=85)
    result = bayesecg.delineate(x, fs=FS)
    assert (result.p_present < 0.5).all() and result.p_peak.isnull().all() and result.pr.isnull().all()
    assert_near(result, truth, ["qrs_onset", "t_peak"], peak=0.025)


@pytest.mark.parametrize("odd", [(7,), (3, 7, 11, 15, 19)])
def test_ventricular_beats_have_their_own_type_and_no_p_wave(odd):
    result = bayesecg.delineate(heart(odd=odd)[0], fs=FS)
    np.testing.assert_array_equal(np.flatnonzero(result.beat_type), odd)
    np.testing.assert_array_equal(np.flatnonzero(result.p_peak.isnull()), odd)
    assert result.qrs[list(odd)].min() > 1.25 * result.qrs.median()


def test_a_flat_t_wave_is_absent():
    result = bayesecg.delineate(heart(t_height=0)[0], fs=FS)
    assert (result.t_present < 0.5).all() and result.qt.isnull().all() and result.p_peak.notnull().all()


def test_a_gap_is_not_taken_for_an_irregular_rhythm():
    x = heart(seconds=8)[0]
    x[2 * FS : int(5.2 * FS)] = np.nan
    result = bayesecg.delineate(x, fs=FS)
    assert result.p_peak.notnull().all() and result.rr.isnull().sum() == 2


def test_a_scrap_too_short_for_the_heart_model_is_still_marked():
    x, truth = heart(seconds=4)
    x[: int(0.1 * FS)] = x[int(1.0 * FS) :] = np.nan
    assert_near(bayesecg.delineate(x, fs=FS), {name: times[:1] for name, times in truth.items()})


def test_one_missing_p_wave_is_reported(plain):
    x, truth, _ = plain
    lacking = x - 0.15 * bump(np.arange(len(x)) / FS, truth["p_peak"][9], 0.11 * np.sqrt(60 / 70))
    np.testing.assert_array_equal(np.flatnonzero(bayesecg.delineate(lacking, fs=FS).p_present < 0.5), [9])


def test_waves_cut_off_by_an_edge_or_a_gap_are_nan(plain):
    x, truth, _ = plain
    holed, index = x.copy(), {name: np.rint(times * FS).astype(int) for name, times in truth.items()}
    holed[index["t_peak"][5] : index["t_peak"][5] + 20] = np.nan
    holed[index["t_peak"][8]] = np.inf
    result = bayesecg.delineate(holed[index["p_peak"][0] : index["t_peak"][-1]], fs=FS)
    np.testing.assert_array_equal(np.flatnonzero(result.p_peak.isnull()), [0])
    np.testing.assert_array_equal(np.flatnonzero(result.t_end.isnull()), [5, len(truth["r_peak"]) - 1])
    assert_in_order(result)


def test_several_leads_give_one_set_of_marks(plain, tmp_path):
    x, truth, _ = plain
    noise = np.random.default_rng(1).standard_normal((2, len(x)))
    leads = np.column_stack([x + 0.1 * noise[0], np.full(len(x), np.nan), -0.5 * x + 0.005 * noise[1]])
    coords = {"time": 100 + np.arange(len(x)) / FS, "lead": ["I", "off", "aVR"]}
    result = bayesecg.delineate(xr.DataArray(leads, coords, attrs={"fs": FS, "units": "mV"}))
    assert_near(result, {name: times + 100 for name, times in truth.items()})
    np.testing.assert_allclose(result.t_amplitude.mean("beat"), [0.3, np.nan, -0.15], atol=0.04)
    bayesecg.save(result, tmp_path / "marks.nc")
    xr.testing.assert_allclose(bayesecg.load(tmp_path / "marks.nc"), result)


@pytest.mark.parametrize("count", [1, 2, 12])
def test_any_peaks_give_ordered_rows(count):
    rng = np.random.default_rng(count)
    peaks = np.cumsum(rng.integers(30, 400, count)) - 30
    result = bayesecg.delineate(rng.standard_normal(max(peaks[-1] + 1, 500)), fs=FS, r_peaks=peaks)
    np.testing.assert_allclose(result.r_peak, peaks / FS)
    assert_in_order(result)


def test_beats_types_and_probabilities_are_those_of_denoise():
    x = heart(odd=(3, 7, 11), noise=0.04)[0]
    marks, cleaned = bayesecg.delineate(x, fs=FS), bayesecg.denoise(x, fs=FS)
    for name in ("r_peak", "beat_type", "beat_probability"):
        np.testing.assert_array_equal(marks[name], cleaned[name])


@pytest.mark.parametrize("model", [None, "lin2012"])
def test_a_mouse_is_an_adult_played_faster(model):
    x, truth = heart(seconds=16)
    result = bayesecg.delineate(x, fs=8 * FS, heart_rate=(450, 800), model=model, particles=20)
    assert_near(result, {name: times / 8 for name, times in truth.items()}, peak=0.0015, limit=0.0045)
    np.testing.assert_allclose(result.qtc_bazett[1:], result.qt[1:] / np.sqrt(result.rr[1:]))
    assert 0.0005 < result.qt_sd.median() < 0.006 and result.t_offset.max() == pytest.approx(0.03)


def test_a_mouse_is_followed_live():
    x, truth = heart(seconds=20)
    live = bayesecg.LiveDelineator(8 * FS, heart_rate=(450, 800))
    rows = xr.concat([live.push(x), live.flush()], "beat")
    assert_near(rows, {name: times / 8 for name, times in truth.items()}, peak=0.0015, limit=0.0045)


def test_a_pulse_wave_gets_a_warning_and_no_intervals():
    phase = np.cumsum(1.1 + 0.05 * np.sin(np.arange(30 * FS) / 200)) / FS % 1
    pulse = bump(phase, 0.25, 0.45) + 0.4 * bump(phase, 0.6, 0.5)
    with pytest.warns(UserWarning, match="ECG"):
        result = bayesecg.delineate(
            pulse + 0.002 * np.random.default_rng(0).standard_normal(len(pulse)), fs=FS
        )
    assert result.qt.isnull().all() and result.qrs.isnull().all()


def test_a_peak_between_two_equal_lobes_is_on_one_and_its_interval_holds_the_other():
    x, truth = heart(t_height=0, noise=0.003)
    time = np.arange(len(x)) / FS
    x += sum(0.25 * bump(time, peak + side, 0.15) for peak in truth["t_peak"] for side in (-0.01, 0.09))
    result = bayesecg.delineate(x, fs=FS)
    distances = np.sort(np.abs((result.t_peak.values - truth["t_peak"])[:, None] - [-0.01, 0.09]), axis=1)
    assert distances[:, 0].max() < 0.012
    assert (distances[:, 1] < 1.96 * result.t_peak_sd).all()


def test_a_mean_keeps_the_shared_error_and_a_change_loses_most_of_it(plain):
    result = plain[2]
    np.testing.assert_allclose(result.qt_sd, np.hypot(result.qt_shared_sd, result.qt_own_sd))
    mean, many = mean_interval(result), mean_interval(xr.concat([result] * 50, "beat"))
    assert mean.value == pytest.approx(result.qt.mean())
    assert result.qt_sd.mean() > mean.sd > many.sd > result.qt_shared_sd.mean()
    longer = result.assign(qt=result.qt + 0.02)
    same, other = interval_change(result, longer), interval_change(result, longer, same_shape=False)
    assert same.value == pytest.approx(0.02) and same.sd < mean.sd < other.sd
    assert np.isnan(mean_interval(result.isel(beat=[])).value)
    with pytest.raises(ValueError, match="qtc_bazett"):
        mean_interval(result, "qtc")


def test_no_beats_give_no_rows(plain):
    with pytest.warns(UserWarning, match="no heartbeats"):
        result = bayesecg.delineate(plain[0], fs=FS, r_peaks=[])
    assert result.sizes["beat"] == 0 and set(result) == set(plain[2])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"model": "sameni2007"}, "lin2012"),
        ({"method": "ekf"}, "mpf"),
        ({"particles": 0}, "particles"),
        ({"params": {"speed": 1}}, "shape_memory"),
        ({"model": "lin2012", "params": {"noise_variance": -1}}, "positive"),
        ({"r_peaks": [0.5, 1.3]}, "not seconds"),
        ({"heart_rate": 600}, "low, high"),
        ({"r_peaks": [10**6]}, "sample indices"),
    ],
)
def test_bad_options_name_their_cause(plain, options, cause):
    with pytest.raises(ValueError, match=cause):
        bayesecg.delineate(plain[0], fs=FS, **options)


@pytest.fixture(scope="module")
def paper():
    x, truth = heart(seconds=12)
    return x, truth, bayesecg.delineate(x, fs=FS, model="lin2012", particles=20)


def test_lin_finds_the_waves_and_their_shapes(paper):
    x, truth, result = paper
    assert_near(result, truth)
    assert_in_order(result)
    np.testing.assert_allclose(result.t_wave.sel(t_offset=0), 0.3, atol=0.06)
    assert (result.t_wave_sd.sel(t_offset=0) > 0).all() and result.attrs["model"] == "lin2012"
    inverted = bayesecg.delineate(-x, fs=FS, model="lin2012", particles=20)
    np.testing.assert_allclose(inverted.t_end, result.t_end, atol=1e-6)


def test_lin_follows_a_t_wave_into_the_p_interval():
    x, truth = heart(seconds=8, rate=130)
    result = bayesecg.delineate(x, fs=FS, model="lin2012", particles=20)
    border = (result.qrs_end.values[:-1] + result.qrs_onset.values[1:]) / 2
    assert np.mean(result.t_end.values[:-1] > border) > 0.8
    assert_near(result, truth, ["t_peak", "t_end", "p_peak"])


def streamed(x, size, **options):
    live = bayesecg.LiveDelineator(FS, **options)
    rows = [live.push(x[start : start + size]) for start in range(0, len(x), size)]
    return xr.concat([row for row in [*rows, live.flush()] if row.sizes["beat"]], "beat"), live


def test_lin_in_a_stream_is_lin_on_the_record(paper):
    x, _, result = paper
    rows, _ = streamed(x, 333, model="lin2012", particles=20)
    for mark in FIDUCIALS:
        np.testing.assert_allclose(rows[mark], result[mark], atol=0.004)


def test_a_stream_does_not_depend_on_its_chunks():
    x, truth = heart(seconds=8)
    (small, live), (whole, _) = streamed(x, 37), streamed(x, len(x))
    xr.testing.assert_identical(small, whole)
    assert_near(small, truth)
    assert_in_order(small)
    with pytest.raises(ValueError, match="flush"):
        live.push(x)


@pytest.mark.parametrize("options", [{}, {"model": "lin2012", "particles": 20}])
def test_a_saved_stream_goes_on_as_it_would_have(options, tmp_path):
    x, live = heart(seconds=9)[0], bayesecg.LiveDelineator(FS, **options)
    assert live.push(x[:1530]).sizes["beat"]
    live.save(tmp_path / "state")
    resumed = bayesecg.LiveDelineator.load(tmp_path / "state").push(x[1530:])
    assert resumed.sizes["beat"] and resumed.identical(live.push(x[1530:]))
    with pytest.raises(ValueError, match=r"not a state that LiveMains\.save wrote"):
        bayesecg.LiveMains.load(tmp_path / "state")


def test_a_stream_gives_each_beat_soon_after_the_next():
    x, truth = heart(seconds=8)
    rows = bayesecg.LiveDelineator(FS).push(x[: 6 * FS])
    assert rows.sizes["beat"] >= np.sum(truth["r_peak"] < 5) - 1
