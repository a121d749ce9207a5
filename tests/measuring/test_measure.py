from functools import partial

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import bayesecg
from bayesecg.measuring import walk
from bayesecg.measuring.average import PeriodicWaveforms
from bayesecg.measuring.axes import axes, lead_transforms

FEW = ["I", "II"]


@pytest.fixture(scope="module")
def plain(dipole):
    return bayesecg.measure(dipole.strip(st=0.1), draws=24)


def test_intervals_and_axes_are_those_of_the_dipole(plain):
    assert plain.heart_rate.item() == pytest.approx(60 / 0.9, abs=0.05)
    for name, truth in {"pr": 0.155, "qrs": 0.09, "qt": 0.4, "p_duration": 0.1, "tpeak_tend": 0.1}.items():
        assert abs(plain[name] - truth) < 1.96 * plain[f"{name}_sd"] < 0.05, name
    assert plain.t_peak.item() == pytest.approx(0.255, abs=0.008)
    assert (plain.j_tpeak + plain.tpeak_tend + plain.qrs).item() == pytest.approx(plain.qt.item())
    assert plain.qtc_fridericia.item() == pytest.approx(plain.qt.item() / 0.9 ** (1 / 3), rel=1e-3)
    assert plain.p_axis.item() == pytest.approx(60, abs=3) and plain.qrs_axis.item() == pytest.approx(
        50, abs=4
    )
    assert plain.blanks.item() == "" and plain.beat_count == plain.averaged_beats == 11


def test_amplitudes_and_the_average_beat_are_those_of_the_dipole(dipole, plain):
    time = np.arange(-0.3, 0.5, 0.0005)
    truth = dipole.beat(time, st=0.1)
    qrs, lateral = truth[np.abs(time) < 0.045], dipole.leads.index("V6")
    np.testing.assert_allclose(plain.st_level, truth[np.searchsorted(time, 0.105)], atol=0.008)
    np.testing.assert_allclose(plain.r_amplitude[[0, 1, 11]], qrs.max(axis=0)[[0, 1, 11]], rtol=0.02)
    v6 = plain.sel(lead="V6")
    found = [v6[f"{wave}_amplitude"].item() for wave in "pqst"]
    np.testing.assert_allclose(
        found, 1.3 * np.cos(np.radians([60, 50, 50, 30])) * [0.15, -0.12, -0.3, 0.35], atol=0.012
    )
    shift = time[truth[:, lateral].argmax()] - plain.offset[v6.average_beat.fillna(0).values.argmax()].item()
    error = plain.average_beat - dipole.beat(plain.offset.values + shift, st=0.1)
    assert np.abs(error.sel(offset=slice(0.06, 0.5))).max() < 0.012


def test_draws_are_joint_and_have_the_own_sd(plain):
    np.testing.assert_allclose(plain.qt_draws, plain.t_end_draws - plain.qrs_onset_draws, atol=1e-12)
    for name in ("qt", "qrs_axis", "st_level", "heart_rate"):
        spread = np.sqrt(((plain[f"{name}_draws"] - plain[name]) ** 2).mean("draw"))
        np.testing.assert_allclose(spread, plain[f"{name}_own_sd"], rtol=1e-6)
        assert (plain[f"{name}_sd"] >= plain[f"{name}_own_sd"]).all()
    beats = plain.average_beat_draws
    np.testing.assert_allclose(beats.sel(lead="II"), beats.sel(lead="I") + beats.sel(lead="III"), atol=1e-9)


def test_own_sds_match_the_scatter_between_strips_and_a_change_of_qt_is_known_to_a_few_ms(dipole):
    def measured(seed, **settings):
        return bayesecg.measure(dipole.strip(noise=0.05, seed=seed, leads=FEW, **settings))

    runs = xr.concat([measured(seed) for seed in range(10)], "run")
    for name in ("qt", "pr", "qrs", "st_level", "t_amplitude", "r_amplitude", "qrs_axis", "t_axis"):
        ratio = np.sqrt((runs[f"{name}_own_sd"] ** 2).mean() / runs[name].var("run", ddof=1).mean())
        assert 0.6 < ratio < 2.5, name
    change = bayesecg.interval_change(runs.isel(run=0), measured(10, qt=0.42), "qt")
    assert abs(change.value - 0.02) < 1.96 * change.sd < 0.01


@pytest.mark.parametrize("first", [0, 1])
def test_bigeminy_is_measured_on_the_sinus_beats(dipole, first):
    peaks = np.sort(np.r_[np.arange(0.4, 10, 1.6), np.arange(0.95, 10, 1.6)])[first:]
    shapes = ([dipole.beat, dipole.ventricular] * 6)[first:]
    result = bayesecg.measure(dipole.strip(shapes, peaks=peaks, leads=FEW))
    assert result.qrs.item() == pytest.approx(0.09, abs=0.015) and result.qrs_axis.item() == pytest.approx(
        50, abs=4
    )
    assert result.pr.item() == pytest.approx(0.155, abs=0.015)
    assert result.t_amplitude[1].item() == pytest.approx(0.35 * np.cos(np.radians(30)), abs=0.02)
    assert result.averaged_beats == 6 - first and result.heart_rate.item() == pytest.approx(75, abs=3)


def test_beats_with_an_inverted_t_wave_are_left_out(dipole):
    shapes = [partial(dipole.beat, t=-0.35 if n in (3, 7) else 0.35) for n in range(11)]
    result = bayesecg.measure(dipole.strip(shapes, leads=["II"]))
    assert result.averaged_beats == 9
    assert result.t_amplitude.item() == pytest.approx(0.35 * np.cos(np.radians(30)), abs=0.01)


@pytest.mark.parametrize("rhythm", ["flutter", "fibrillation"])
def test_an_atrial_arrhythmia_has_no_pr_and_says_why(dipole, rhythm):
    rng, time = np.random.default_rng(1), np.arange(5000) / 500
    if rhythm == "flutter":
        peaks, cycle = np.arange(0.5, 10, 0.84), time / 0.21
    else:
        peaks, cycle = np.cumsum(rng.uniform(0.5, 1.1, 12)), 6.3 * time + np.cumsum(rng.normal(0, 0.03, 5000))
    waves = np.sin(2 * np.pi * cycle) + 0.3 * np.sin(4 * np.pi * cycle)
    size = 0.12 if rhythm == "flutter" else 0.04
    strip = dipole.strip(peaks=peaks, p=0, leads=["I", "II", "V1"])
    result = bayesecg.measure(strip.copy(data=strip.values + size * np.outer(waves, [0.2, 1, 0.7])))
    assert result.pr.isnull() and result.p_axis.isnull() and result.p_amplitude.isnull().all()
    assert result.qrs.notnull() and "pr, p_axis, p_amplitude: no P wave" in result.blanks.item()


@pytest.mark.parametrize("atrial", [0.62, 0.71, 0.79, 0.87, 0.94])
def test_complete_block_has_no_pr(dipole, atrial):
    strip, time = dipole.strip(peaks=np.arange(0.5, 10, 1.33), p=0, leads=FEW), np.arange(5000) / 500
    waves = sum(0.15 * dipole.bump(time, onset, onset + 0.1) for onset in np.arange(0.3, 10, atrial))
    result = bayesecg.measure(strip.copy(data=strip.values + np.outer(waves, [0.5, 1])))
    assert result.pr.isnull() and result.qrs.notnull() and "complete block" in result.blanks.item()


def test_leads_give_what_they_can_tell_and_the_reason_for_the_rest(dipole):
    one = bayesecg.measure(1e-3 * dipole.strip(leads="II").values, fs=500)
    assert "lead" not in one.dims and one.r_amplitude.item() == pytest.approx(
        1.2e-3 * np.cos(np.radians(10)), rel=0.02
    )
    assert one.qt.notnull() and one.qrs_axis.isnull() and "two named limb leads" in one.blanks.item()
    strip = dipole.strip(leads=["I", "II", "V2", "V5"]).copy()
    strip[:, 2], strip[:, 3] = 0, strip[:, 3].clip(max=0.4)
    result = bayesecg.measure(strip)
    np.testing.assert_array_equal(result.r_amplitude.isnull(), [False, False, True, True])
    assert result.lead_qt.isnull()[2] and result.qrs_axis.item() == pytest.approx(50, abs=4)
    assert "lead V2: flat" in result.blanks.item() and "lead V5: clipped" in result.blanks.item()


def test_strong_hum_changes_nothing_and_is_removed_without_compiling_more(dipole, compilations):
    strip = dipole.strip(leads=FEW)
    clean, before = bayesecg.measure(strip), len(compilations)
    phase = 2 * np.pi * 50.1 * np.arange(5000)[:, None] / 500
    hummed = bayesecg.measure(strip.copy(data=strip.values + 0.5 * np.sin(phase) + 0.1 * np.sin(3 * phase)))
    assert len(compilations) == before
    for name, within in {"qrs": 0.002, "qt": 0.003, "r_amplitude": 0.01, "st_level": 0.005}.items():
        np.testing.assert_allclose(hummed[name], clean[name], atol=within)


def test_leads_that_were_recorded_in_turn_give_the_axis(dipole):
    strip = dipole.strip(leads=["I", "II", "III", "aVF"]).copy()
    strip[2500:, [0, 2]], strip[:2500, 3] = np.nan, np.nan
    assert bayesecg.measure(strip).qrs_axis.item() == pytest.approx(50, abs=4)


def test_limb_leads_that_were_scaled_separately_give_no_axis(dipole):
    strip = dipole.strip(leads=["I", "II", "III"])
    result = bayesecg.measure(strip.copy(data=strip.values / np.ptp(strip.values, axis=0)))
    assert result.qrs_axis.isnull() and "Einthoven" in result.blanks.item() and result.qt.notnull()


def test_windows_follow_an_st_episode_across_blocks_and_skip_a_gap(dipole, monkeypatch, tmp_path):
    peaks = np.arange(0.5, 80, 0.8)
    shapes = [partial(dipole.beat, st=-0.15, qt=0.38) if 20 < peak < 40 else dipole.beat for peak in peaks]
    strip = dipole.strip(shapes, peaks=peaks, seconds=80, leads=["aVF"]).copy()
    strip[40 * 500 : 60 * 500] = np.nan
    monkeypatch.setattr(walk, "boundaries", lambda record: [0, 15000, len(record)])
    trend = bayesecg.measure(strip, window=20)
    np.testing.assert_array_equal(trend.window, [0, 20, 40, 60])
    np.testing.assert_allclose(trend.st_level[:, 0], [0, -0.13, np.nan, 0], atol=0.008)
    np.testing.assert_allclose(trend.heart_rate, [75, 75, np.nan, 75], atol=0.1)
    assert "missing" in trend.blanks.values[2]
    bayesecg.save(trend, tmp_path / "trend.nc")
    xr.testing.assert_equal(bayesecg.load(tmp_path / "trend.nc"), trend)
    mean = bayesecg.mean_interval(trend, "qt")
    assert mean.value == pytest.approx(trend.qt.mean().item()) and mean.sd < trend.qt_sd.mean()


def test_segments_are_pooled_but_not_one_with_another_shape(dipole, monkeypatch):
    peaks = np.arange(0.5, 30, 0.8)
    shapes = [partial(dipole.beat, qrs_axis=-110 if peak > 20 else 50) for peak in peaks]
    monkeypatch.setattr(walk, "SEGMENT", 10.0)
    result = bayesecg.measure(dipole.strip(shapes, peaks=peaks, seconds=30, leads=FEW), draws=4)
    assert (result.beat_count, result.averaged_beats) == (37, 25)
    assert result.qrs_axis.item() == pytest.approx(50, abs=4) and result.qrs.item() == pytest.approx(
        0.09, abs=0.015
    )
    np.testing.assert_allclose(result.qrs_draws, result.qrs_end_draws - result.qrs_onset_draws, atol=1e-12)


def test_no_beats_give_blanks_and_a_warning(dipole):
    with pytest.warns(UserWarning, match="no beat could be measured"):
        result = bayesecg.measure(dipole.strip(leads=FEW), r_peaks=[])
    assert (
        result.qt.isnull() and result.average_beat.isnull().all() and "usable beats" in result.blanks.item()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 0}, "positive"),
        ({"window": 1}, "at least 2 s"),
        ({"draws": -1}, "draws"),
        ({"draws": 10**6}, "GB"),
    ],
)
def test_bad_arguments_are_named(dipole, options, message):
    with pytest.raises(ValueError, match=message):
        bayesecg.measure(dipole.strip(leads=FEW), **options)


@given(st.floats(-179, 179), st.sets(st.integers(0, 5), min_size=2, max_size=2))
def test_any_two_limb_leads_give_the_axis(dipole, axis, chosen):
    areas = dipole.beat(np.zeros(1), qrs_axis=axis)[:, sorted(chosen)]
    names = [dipole.leads[lead] for lead in sorted(chosen)]
    transforms = lead_transforms(names, np.vstack([areas, -areas]))
    found = axes({"p": areas, "qrs": areas, "t": areas, "t_peak": -areas}, transforms)
    assert found["qrs_axis"] == pytest.approx(axis, abs=1e-6) and found["qrs_t_angle"] == pytest.approx(
        180, abs=1e-4
    )


@given(st.floats(-3, 3))
def test_a_cycle_repeats(time):
    cycle = PeriodicWaveforms(np.sin(2 * np.pi * np.arange(800) / 800)[None, :, None], 0.8)
    assert cycle.at(np.array([[time]])).item() == pytest.approx(np.sin(2 * np.pi * time / 0.8), abs=1e-4)


def test_the_spatial_angle_from_twelve_leads_is_near_that_from_the_frank_leads(shared_data):
    record = bayesecg.read(shared_data / "ptbdb" / "s0010_re", stop=10)
    twelve, frank = (bayesecg.measure(record[:, part]) for part in (slice(12), slice(12, 15)))
    assert twelve.spatial_qrs_t_angle.item() == pytest.approx(frank.spatial_qrs_t_angle.item(), abs=25)
