import re

import numpy as np
import pytest
import xarray as xr

import bayesecg
from bayesecg.papers.synthetic import simulate_ecg
from bayesecg.plots.excerpts import as_record
from bayesecg.plots.report import report
from bayesecg.plots.style import UNLIKE
from bayesecg.recording.intake import prepare

TRUTH = simulate_ecg(12, snr=20, leads=2)
SIGNAL = TRUTH["signal"].assign_coords(lead=["<script>alert(1)</script>", r"$\nonsense$"])


def estimate(signal=SIGNAL):
    recording = prepare(signal, 250)
    return recording.dataset({"ecg": recording.values / 2, "ecg_sd": np.full_like(recording.values, 0.1)}, {})


def lines(figure, label):
    return [line for axes in figure.axes for line in axes.lines if line.get_label() == label]


@pytest.mark.parametrize("signal", [SIGNAL, SIGNAL.values.T, SIGNAL.values[:, 0]])
def test_the_estimate_is_drawn_with_its_band_over_the_stretch_asked_for(signal):
    figure = bayesecg.plot(estimate(signal), signal, start=2, seconds=3)
    line = lines(figure, "estimate")[0]
    np.testing.assert_allclose(line.get_ydata(), SIGNAL[500:1250, 0] / 2)
    assert line.axes.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(
        line.get_ydata().max() + 0.196
    )
    np.testing.assert_allclose(lines(figure, "input")[0].get_ydata(), SIGNAL[500:1250, 0])


def test_a_vectorcardiogram_has_three_planes():
    loop = xr.DataArray(
        np.random.default_rng(0).normal(size=(3000, 3)), {"time": SIGNAL["time"], "axis": list("xyz")}
    )
    assert len(lines(bayesecg.plot(estimate().assign(vcg=loop, vcg_sd=abs(loop))), "one beat")) == 3


def test_mains_has_a_spectrum_before_and_after():
    figure = bayesecg.plot(bayesecg.remove_mains(SIGNAL))
    assert "Hz" in lines(figure, "before")[-1].axes.get_xlabel()


def test_marks_are_drawn_where_they_are():
    signal = TRUTH["signal"][:, 0]
    marks = bayesecg.delineate(signal)
    drawn = lines(bayesecg.plot(marks, signal), "T")[0].get_xdata()
    np.testing.assert_array_equal(drawn, marks["t_peak"][: len(drawn)])
    odd = lines(bayesecg.plot(with_unlike_waves(marks), signal), "wave unlike the usual")[0].get_xdata()
    np.testing.assert_array_equal(odd, marks["r_peak"][[2, 4]])
    assert "QTc (Bazett)" in report("marks", marks, as_record(signal, marks))


def test_the_reports_intervals_leave_out_ectopic_beats_and_say_so():
    is_ectopic = np.arange(12) % 4 == 2
    rr = np.select([is_ectopic, np.roll(is_ectopic, 1)], [0.5, 1.5], 1.0)
    columns = {"r_peak": np.cumsum(rr), "qrs_onset": np.cumsum(rr), "rr": rr, "beat_type": is_ectopic * 1}
    intervals = {"pr": 0.16 + 0 * rr, "qrs": np.where(is_ectopic, 0.16, 0.09), "qt": 0.4 + 0.1 * is_ectopic}
    intervals |= {"qtc_bazett": intervals["qt"] / rr**0.5, "qtc_fridericia": intervals["qt"] / rr ** (1 / 3)}
    parts = {"_sd": 0.001 * 2**0.5, "_own_sd": 0.001, "_shared_sd": 0.001}
    errors = {name + end: sd + 0 * rr for name in intervals for end, sd in parts.items()}
    marks = xr.Dataset({name: ("beat", column) for name, column in (columns | intervals | errors).items()})
    page = report("ectopy", marks)
    assert re.search(r"<td>QRS</td><td>9</td><td>90</td>(<td>[^<]*</td>){4}<td>90 ± 2<", page)
    assert re.search(r"Bazett\)</td><td>6</td><td>400</td>(<td>[^<]*</td>){4}<td>400 ± 2<", page)
    assert "Only the 9 beats of the dominant shape" in page and "3 beats (25.0%) are not of" in page
    assert len(bayesecg.plot(marks.assign(pr=marks["pr"] * np.nan)).axes) == 3  # no empty panel for PR


def test_a_signal_that_is_not_the_results_is_refused():
    with pytest.raises(ValueError, match="does not match"):
        bayesecg.plot(estimate(), SIGNAL[:1000])


def test_the_report_is_self_contained_and_keeps_names_as_text():
    signal = SIGNAL.where((SIGNAL["time"] < 4) | (SIGNAL["time"] >= 7))
    page = report("<b>title", estimate(signal), as_record(signal, estimate(signal)), ["<i>note"])
    assert not re.search("<script|<b>|<i>", page) and "&lt;script&gt;" in page
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="(.{5})', page))
    assert "<td>0:00:04.0</td><td>3 s</td><td>missing</td>" in page


def test_the_grey_trace_loses_slow_wander_and_hum_but_gains_no_wave_from_the_baseline():
    time = SIGNAL["time"]
    wander, hum = (
        0.5 * np.sin(2 * np.pi * 0.1 * time) + 0 * SIGNAL,
        np.sin(2 * np.pi * 50 * time) + 0 * SIGNAL,
    )
    false_p = -0.15 * np.exp(-0.5 * ((time - 5) / 0.02) ** 2)
    result = estimate().assign(baseline=wander + false_p, mains=0.2 * hum + false_p)
    figure = bayesecg.plot(result, SIGNAL + wander + 0.2 * hum, start=0, seconds=12)
    grey = lines(figure, "input less wander below 0.5 Hz and hum")[0].get_ydata()
    np.testing.assert_allclose(grey[500:2500], SIGNAL[500:2500, 0], atol=0.015)


def with_unlike_waves(result):
    probability = np.full((result.sizes["beat"], 3), 0.4)
    probability[0], probability[2, 0], probability[4, 1:], probability[-1, 2] = np.nan, 0.9, 0.6, 0.7
    return result.assign(unlike_probability=(("beat", "wave"), probability)).assign_coords(
        wave=["p", "qrs", "t"]
    )


def test_beats_with_an_unlike_wave_are_marked_and_reported():
    peaks = np.arange(1.0, 12)
    result = with_unlike_waves(estimate().assign(r_peak=("beat", peaks)))
    (axes,), page = bayesecg.plot(result, seconds=8).axes, report("odd", result, None)
    named = [(text.get_position()[0], text.get_text()) for text in axes.texts if text.get_color() == UNLIKE]
    assert named == [(3, "P"), (5, "QRS, T")]
    assert "<td>P</td><td>1 of 10</td><td>0:00:03.0</td>" in page
    assert "<td>T</td><td>2 of 10</td><td>0:00:05.0, 0:00:11.0</td>" in page
    assert not lines(bayesecg.plot(result, start=6, seconds=3), "wave unlike the usual")
