import re

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import bayesecg
from bayesecg.papers.synthetic import simulate_ecg
from bayesecg.plots.excerpts import as_record
from bayesecg.plots.report import report
from bayesecg.recording.intake import prepare

TRUTH = simulate_ecg(12, snr=20, leads=2)
SIGNAL = TRUTH["signal"].assign_coords(lead=["<script>alert(1)</script>", r"$\nonsense$"])


@pytest.fixture(autouse=True)
def no_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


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
    assert "QTc (Bazett)" in report("marks", marks, as_record(signal, marks))


def test_a_signal_that_is_not_the_results_is_refused():
    with pytest.raises(ValueError, match="does not match"):
        bayesecg.plot(estimate(), SIGNAL[:1000])


def test_the_report_is_self_contained_and_keeps_names_as_text():
    signal = SIGNAL.where((SIGNAL["time"] < 4) | (SIGNAL["time"] >= 7))
    page = report("<b>title", estimate(signal), as_record(signal, estimate(signal)), ["<i>note"])
    assert not re.search("<script|<b>|<i>", page) and "&lt;script&gt;" in page
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="(.{5})', page))
    assert "<td>0:00:04.0</td><td>3 s</td><td>missing</td>" in page
