"""ECG paper, measured as with a ruler on the drawn figure."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesecg
from bayesecg.plots.layouts import MOST_ROWS, ROW_LENGTH, arrange

TWELVE = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6"]


def spikes(leads=TWELVE, seconds=10, height=1.0, units="mV"):
    """Triangles of this height in the last lead, and smaller in the others, each on its own offset."""
    time = np.arange(round(seconds * 100)) / 100
    wave = np.maximum(1 - np.abs(time % 1 - 0.5) / 0.1, 0) + 0.001 * np.sin(40 * time)
    values = height * (wave[:, None] * np.arange(1, len(leads) + 1) / len(leads) + np.arange(len(leads)))
    return xr.DataArray(values, {"time": time, "lead": leads}, ("time", "lead"), attrs={"units": units})


def millimetres(figure, label):
    """The points of each line with this label, in mm on the page."""
    figure.draw_without_rendering()
    lines = [line for line in figure.axes[0].lines if line.get_label() == label]
    return [line.get_transform().transform(line.get_xydata()) * 25.4 / figure.dpi for line in lines]


def caption(figure):
    return next(text.get_text() for text in figure.axes[0].texts if "mm/s" in text.get_text())


@pytest.mark.parametrize(
    ("height", "units", "rise", "pulse", "words"),
    [
        (1.0, "mV", 10, 10, "25 mm/s, 10 mm/mV."),
        (3500, "uV", 35, 10, "25 mm/s, 10 mm/mV."),
        (2e-4, "V", 2, 10, "25 mm/s, 10 mm/mV."),  # low voltage is a finding, and is not enlarged
        (5.0, "mV", 25, 5, "5 mm/mV (HALF GAIN in all leads)"),
        (1.5, "", 15, 10, "10 mm = 1 unit (NOT CALIBRATED"),
        (300, "adu", 15, 10, "10 mm = 200 adu (NOT CALIBRATED"),
        (1500, "mV", 15, 10, "10 mm = 1000 mV (NOT THE STANDARD GAIN"),
    ],
)
def test_speed_gain_and_pulse_are_what_the_caption_says(height, units, rise, pulse, words):
    figure = bayesecg.plot(
        spikes(height=height, units=units)
        .to_dataset(name="signal")
        .assign_attrs(fs=100, units=units, model="with a title")
    )
    *cells, strip = millimetres(figure, "_signal")
    assert words in caption(figure) and ("mV" in caption(figure)) == ("V" in units)
    np.testing.assert_allclose(np.diff(strip[::100, 0]), 25, rtol=1e-3)
    rises = sorted(np.ptp(cell[:, 1]) for cell in cells)
    np.testing.assert_allclose(rises, rise * np.arange(1, 13) / 12, rtol=0.01)
    np.testing.assert_allclose(
        [np.ptp(each[:, 1]) for each in millimetres(figure, "_calibration")], [pulse] * 4, rtol=1e-3
    )
    fine = figure.axes[0].collections[-4]
    places = fine.get_transform().transform(np.array(fine.get_segments())[:, 0]) * 25.4 / figure.dpi
    np.testing.assert_allclose(np.diff(places[:, 0]), 1, rtol=1e-3)


def test_twelve_leads_in_any_order_go_in_three_rows_above_lead_two():
    signal = spikes([lead.lower() for lead in TWELVE]).isel(lead=np.random.default_rng(0).permutation(12))
    figure = bayesecg.plot(signal)
    names = [text.get_text() for text in figure.axes[0].texts if text.get_fontweight() == "bold"]
    assert names == ["I", "aVR", "V1", "V4", "II", "aVL", "V2", "V5", "III", "aVF", "V3", "V6", "II"]
    v2 = [line for line in figure.axes[0].lines if line.get_label() == "_signal"][6]
    np.testing.assert_array_equal(v2.get_ydata(), signal.sel(lead="v2")[500:750])
    traces = millimetres(figure, "_signal")
    for upper, lower in zip(traces[:8], traces[4:12], strict=True):
        assert upper[:, 1].min() > lower[:, 1].max()
    np.testing.assert_allclose(traces[6][:, 0], traces[12][500:750, 0])  # in step with the rhythm strip


def test_a_dead_lead_is_flagged_and_gives_up_the_rhythm_strip():
    signal = spikes()
    signal[:, 1] = 0
    texts = bayesecg.plot(signal).axes[0].texts
    assert [text.get_text() for text in texts if text.get_fontweight() == "bold"][-1] == "V1"
    assert sum("shaded: flat" in text.get_text() for text in texts) == 1


def test_a_short_strip_is_enlarged_alike_in_both_directions():
    figure = bayesecg.plot(spikes(["II"]), seconds=2)
    (trace,) = millimetres(figure, "_signal")
    assert "enlarged 4×" in caption(figure)
    np.testing.assert_allclose([trace[100, 0] - trace[0, 0], np.ptp(trace[:, 1])], [100, 40], rtol=0.01)


def test_sample_numbers_are_not_taken_for_seconds():
    signal = xr.DataArray(spikes(["II"]).values[:, 0], {"time": np.arange(1000)}, attrs={"fs": 100})
    (trace,) = millimetres(bayesecg.plot(signal), "_signal")
    assert trace[100, 0] - trace[0, 0] == pytest.approx(25, rel=1e-3)
    assert bayesecg.plot(signal.drop_attrs()).axes[0].get_xlabel() == "time"  # no rate, and so no paper


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.integers(1, 16), st.floats(0, 1e5), st.one_of(st.floats(0.1, 40), st.floats(40, 9e4)))
def test_a_layout_shows_every_lead_and_every_second_once_within_the_page(count, start, seconds):
    leads = [*TWELVE, "X", "Y", "Z", "V7"][:count]
    rows, speed = arrange(leads, start, start + seconds, rhythm_lead=min(1, count - 1))
    slots = [slot for row in rows for slot in row]
    assert {slot.channel for slot in slots} == set(range(count)) and 0 < len(rows) <= MOST_ROWS
    assert speed == 25 or seconds > 10
    for row in rows:
        edges = [edge for slot in row for edge in (slot.indent, slot.indent + slot.stop - slot.start)]
        assert (np.diff(edges) > -1e-6).all() and edges[-1] * speed <= ROW_LENGTH + 5.5
    timed = sorted({(slot.start, slot.stop) for slot in slots if slot.top})
    assert sum(stop - begin for begin, stop in timed) == pytest.approx(seconds, abs=1e-6)
