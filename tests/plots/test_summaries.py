"""The plots and reports of `measure` and `rhythm`."""

import dataclasses
import re

import numpy as np
import pytest
import xarray as xr

import bayesecg
from bayesecg.measuring.measure import measure
from bayesecg.papers.synthetic import simulate_ecg
from bayesecg.plots import markup
from bayesecg.plots.events import events
from bayesecg.plots.report import report
from bayesecg.recording.long_records import as_reader, window_coordinates
from bayesecg.rhythms import summaries
from bayesecg.rhythms.draws import RhythmDraws
from bayesecg.rhythms.variability import heart_rate_variability

SIGNAL = simulate_ecg(12, snr=20, leads=2)["signal"].assign_coords(lead=["<b>", r"$\nonsense$"])


@pytest.fixture(autouse=True)
def coarse_pictures(monkeypatch):
    monkeypatch.setattr(markup, "DPI", 30)


@pytest.fixture(scope="module")
def measured():
    return measure(SIGNAL)


def known_rhythm(edges=None):
    """A run of four, a pause, a gap, then fibrillation from 35 s. One draw of two has a fifth V beat."""
    intervals = np.r_[np.full(40, 0.8), np.random.default_rng(0).uniform(0.5, 1.1, 80)]
    intervals[10:14], intervals[14], intervals[30] = 0.3, 2.8, 4.0
    beat, time = np.arange(len(intervals)), np.cumsum(intervals)
    labels, is_broken = 2 * ((beat >= 10) & (beat < 14)), np.isin(beat, [0, 30])
    drawn = np.stack([labels, labels + 2 * (beat == 100)])
    draws = RhythmDraws(time, 0.001 + 0 * time, drawn, np.stack([beat >= 40] * 2), np.stack([is_broken] * 2))
    columns = {"r_peak": time, "beat_probability": 1 + 0 * time, "interrupted_probability": 1.0 * is_broken}
    columns["fibrillation_probability"] = 1.0 * (beat >= 40)
    result = xr.Dataset({name: ("beat", column) for name, column in columns.items()}, {"label": list("NSV")})
    result["label_probability"] = ("beat", "label"), np.eye(3)[labels]
    result.update(summaries.summaries(draws, edges, 2.0))
    result.update(summaries.episodes(draws, columns["fibrillation_probability"]))
    result.update(summaries.ectopic_runs(draws, labels))
    result.update(summaries.pauses(draws, 2.0))
    result.update(heart_rate_variability(draws, edges, 0))
    return result if edges is None else result.assign_coords(window_coordinates(edges))


@pytest.fixture(scope="module")
def holter():
    return known_rhythm()


def lines(figure, label):
    return [line for axes in figure.axes for line in axes.lines if line.get_label() == label]


def test_the_average_beats_are_drawn_with_their_marks_and_bands(measured):
    figure = bayesecg.plot(measured)
    superimposed, _ = figure.axes
    drawn = lines(figure, "<b>")[0].get_ydata()
    np.testing.assert_array_equal(drawn[np.isfinite(drawn)], measured["average_beat"][:, 0].dropna("offset"))
    assert [line.get_xdata()[0] for line in lines(figure, "_t_end")] == [float(measured["t_end"])] * 3
    top = (measured["average_beat"] + 1.96 * measured["average_beat_sd"])[:, 0].max()
    assert any(
        each.get_paths()[0].vertices[:, 1].max() == pytest.approx(top) for each in superimposed.collections
    )
    assert len(bayesecg.plot(measured.isel(lead=0), SIGNAL).axes) == 2  # the strip, and one lead's beat


def test_the_report_gives_both_intervals_each_lead_and_the_blanks(measured):
    page = report("strip", measured, signal=SIGNAL)
    qt, whole, own = (1000 * float(measured[f"qt{end}"]) for end in ("", "_sd", "_own_sd"))
    cells = "".join(f"<td>{qt - 1.96 * sd:.0f} to {qt + 1.96 * sd:.0f}</td>" for sd in (whole, own))
    assert f"<td>QT (ms)</td><td>{qt:.0f}</td>{cells}" in page
    assert f"<td>{1000 * float(measured['r_amplitude'][0]):,.0f} ± " in page and "R (µV)" in page
    assert re.search("P axis;.*: it needs two named limb leads", page) and "<td>P axis" not in page
    assert 'alt="As recorded, 0 to 12 s"' in page and "<b>" not in page and "makes no diagnosis" in page
    assert "µV" not in report("unknown", measured.drop_attrs())


def test_trends_have_a_panel_only_for_what_was_measured(measured):
    edges = {"window": [0.0, 60, 120], "window_stop": ("window", [60.0, 120, 150])}
    trend = xr.concat([measured] * 3, "window", data_vars="all").assign_coords(edges)
    trend["qt"] = trend["qt"].copy(data=[0.40, np.nan, 0.45])
    (line,) = lines(bayesecg.plot(trend), "QT")
    np.testing.assert_array_equal(line.get_xdata(), [0, 60, 60, 120, 120, 150])
    np.testing.assert_allclose(line.get_ydata(), [400, 400, np.nan, np.nan, 450, 450])
    assert re.search(
        r"<td>QT \(ms\)</td><td>2</td><td>425</td>.{30,50}<td>450 [^<]*</td><td>0:02:00<",
        report("trend", trend),
    )
    blank = trend.assign({name: trend[name] * np.nan for name in ("qt", "qtc_fridericia")})
    assert len(bayesecg.plot(blank).axes) == len(line.figure.figure.axes) - 1


def test_the_tachogram_is_by_label_and_the_sinus_rate_has_its_band(holter):
    rate = {
        "instantaneous_rate": 75 + 0 * holter["r_peak"],
        "instantaneous_rate_sd": 2 + 0 * holter["r_peak"],
    }
    figure = bayesecg.plot(holter.assign(rate).isel(beat=slice(None, None, -1)))
    np.testing.assert_allclose(lines(figure, "V, ventricular")[0].get_ydata(), [300] * 4)
    np.testing.assert_allclose(lines(figure, "pause")[0].get_ydata(), [2800])
    assert np.nanmax(lines(figure, "N, normal")[0].get_ydata()) == pytest.approx(2800)  # the gap is no RR
    np.testing.assert_array_equal(
        lines(figure, "_fibrillation")[0].get_ydata(), holter["fibrillation_probability"]
    )
    band = lines(figure, "_instantaneous_rate")[0].axes.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx((75 - 3.92, 75 + 3.92))
    assert len(figure.axes) == 3  # too few normal beats for LF and HF


def test_the_events_are_found_where_they_are(holter):
    onsets = {event.title: event.time - event.seconds / 2 for event in events(holter)}
    time = holter["r_peak"].values
    assert onsets["Longest pause, 2.80 s"] == pytest.approx(time[13])
    assert onsets["Longest gap, 4.00 s, not counted as a pause"] == pytest.approx(time[29])
    assert onsets["Longest ventricular run, 4 beats at 200/min"] == pytest.approx(time[10])
    assert onsets["Highest rate over 8 intervals, 109/min"] == pytest.approx(time[5])
    assert "Lowest rate over 8 intervals, 57/min" in onsets
    assert onsets["Onset of fibrillation, episode 1 of 1"] == time[39]


def test_a_long_records_report_shows_the_events_and_reads_only_their_stretches(holter):
    whole, _ = as_reader(np.random.default_rng(0).normal(size=100 * 3600), 100)
    counts = []

    def fetch(leads, first, last):
        counts.append(last - first)
        return whole.source.fetch(leads, first, last)

    record = dataclasses.replace(whole, source=dataclasses.replace(whole.source, fetch=fetch))
    page = report("holter", holter, signal=record)
    assert 0 < sum(counts) < len(whole) / 10
    for event in events(holter):
        assert f'alt="{event.title}, at ' in page
    assert "<td>Ventricular</td><td>4 (4 to 5)</td>" in page and "<h3>Episodes of fibrillation" in page
    assert (
        "<td>0:00:08.3</td><td>4</td><td>200</td><td>1.00</td>" in page and "<td>2.800 ± 0.003</td>" in page
    )
    assert "since most beats are in fibrillation" in page and "4.0 s at the longest" in page


def test_a_rhythms_windows_add_up_to_the_whole_record(holter):
    pages = report("whole", holter), report("windows", known_rhythm(np.array([0.0, 30, 60, 120])))
    whole, windows = (re.search("<h2>Rhythm.*?</table>", page, re.S)[0] for page in pages)
    assert whole == windows and "Counts by window" in pages[1]
