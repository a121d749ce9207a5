"""One clock, from reading to writing."""

import numpy as np
import pandas as pd
import pytest
import wfdb
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesecg
from bayesecg.cli.arguments import load_beats
from bayesecg.io.appending import Appender
from bayesecg.io.reading import open_record
from bayesecg.recording.intake import describe

WRITTEN = [".nc", ".csv", ".tsv", ".hea"]


def make(fs=250.0, origin=0.0, leads=("II",), units="mV", seed=0, count=600):
    values = np.random.default_rng(seed).normal(size=(count, len(leads)))
    coords = {"time": origin + np.arange(count) / fs, "lead": list(leads)}
    return xr.DataArray(values, coords, ("time", "lead"), attrs={"fs": fs, "units": units})


@pytest.mark.parametrize("extension", WRITTEN)
@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    fs=st.sampled_from([50, 128, 360, 1000, 20_000]) | st.floats(50, 8000).map(lambda fs: round(fs, 3)),
    origin=st.sampled_from([0, 2, -0.5, 86_399.123]),
    leads=st.lists(
        st.sampled_from(["I", "aVR", "V1", "Ⅱ", "Ableitung Ä", "a,b", "x;=1", "12", 'q"', "t", "z (mV)"]),
        min_size=1,
        max_size=4,
        unique=True,
    ),
    units=st.sampled_from(["mV", "µV", "uV", "V", "", "adu"]),
    scale=st.sampled_from([1e-6, 1, 1e4]),
    missing=st.lists(st.integers(0, 599), max_size=5),
    seed=st.integers(0, 99),
)
def test_what_is_written_is_read_back(
    tmp_path_factory, extension, fs, origin, leads, units, scale, missing, seed
):
    signal, path = make(fs, origin, leads, units, seed), tmp_path_factory.mktemp("trip") / f"a{extension}"
    signal.values *= scale
    signal[missing, 0] = np.nan
    bayesecg.save(signal, path)
    back = bayesecg.read(path)
    np.testing.assert_allclose(
        back, signal, rtol=0, atol={".nc": 0, ".hea": 1e-4}.get(extension, 3e-6) * scale
    )
    np.testing.assert_allclose(back["time"], signal["time"], rtol=0, atol=1e-6)
    assert back.attrs == {"fs": fs, "units": units.replace("µ", "u")} and list(back["lead"]) == leads


@pytest.mark.parametrize("extension", WRITTEN)
class TestWhatWasDoneToTime:
    def back(self, signal, tmp_path, extension):
        bayesecg.save(signal, tmp_path / f"a{extension}")
        return bayesecg.read(tmp_path / f"a{extension}")

    def test_thinning(self, tmp_path, extension):
        signal = make()[::2]
        with pytest.warns(UserWarning, match="125 Hz"):
            assert self.back(signal, tmp_path, extension).fs == 125
        assert signal.fs == 250

    @pytest.mark.filterwarnings("ignore:.*rows are absent")
    def test_a_gap(self, tmp_path, extension):
        signal = make()
        back = self.back(signal[np.r_[:200, 350:600]], tmp_path, extension)
        signal[200:350] = np.nan
        np.testing.assert_allclose(back, signal, atol=1e-4)

    @pytest.mark.parametrize("kind", ["ms", "whole ms", "timedelta", "date"])
    def test_other_units(self, tmp_path, extension, kind):
        whole = 2000 + 4 * np.arange(600)
        time = {
            "ms": ("time", whole.astype(float), {"units": "ms"}),
            "whole ms": ("time", whole, {"units": "ms"}),
            "timedelta": pd.to_timedelta(whole, "ms"),
            "date": pd.to_datetime(whole, unit="ms"),
        }[kind]
        signal = make().assign_coords(time=time)
        del signal.attrs["fs"]
        expected = (whole - 2000 * (kind == "date")) / 1000
        np.testing.assert_allclose(self.back(signal, tmp_path, extension)["time"], expected, atol=1e-9)
        np.testing.assert_allclose(describe(signal).time, expected, atol=1e-9)

    def test_counting_instead(self, tmp_path, extension):
        np.testing.assert_allclose(
            self.back(make().drop_vars("time"), tmp_path, extension)["time"], make()["time"]
        )

    def test_namesakes(self, tmp_path, extension):
        signal = make(leads=("ECG", "ECG"))
        np.testing.assert_allclose(self.back(signal, tmp_path, extension), signal, atol=1e-4)


def test_a_replaced_table_does_not_inherit_the_old_ones_units(tmp_path):
    bayesecg.save(make(), tmp_path / "a.csv")
    bayesecg.save(make(seed=1).to_dataset(name="ecg"), tmp_path / "a.csv", force=True)
    assert bayesecg.read(tmp_path / "a.csv").units == ""


def test_load_takes_odd_attributes_and_keeps_dates(tmp_path):
    dates = pd.date_range("2020-01-01", periods=3, freq="4ms")
    result = xr.Dataset(
        {"x": ("time", np.arange(3.0), {"units": "s since R", "note": None})}, {"time": dates}
    )
    bayesecg.save(result, tmp_path / "a.nc")
    xr.testing.assert_equal(bayesecg.load(tmp_path / "a.nc"), result)


@pytest.mark.parametrize("start", [None, 2.2])
def test_annotations_count_from_the_files_first_sample(tmp_path, start):
    bayesecg.save(make(origin=2), tmp_path / "r.csv")
    clock = describe(bayesecg.read(tmp_path / "r.csv", start=start)).clock
    bayesecg.save(xr.Dataset({"r_peak": ("beat", [2.4, 3.2])}, attrs=clock), tmp_path / "r.wave")
    assert list(wfdb.rdann(str(tmp_path / "r"), "wave").sample) == [100, 300]
    np.testing.assert_allclose(load_beats(tmp_path / "r.wave", open_record(tmp_path / "r.csv")), [2.4, 3.2])


def rich_result():
    signal = make(leads=("I", "II"))
    extra = {
        "ecg_draws": xr.concat([signal + 1, signal + 2], "draw"),
        "quality": xr.full_like(signal, 256, np.uint16),
        "beat_probability": ("beat", [0.9, 1.0]),
        "fetal_r_peak": ("fetal_beat", [0.3, 0.7, 1.1]),
    }
    return xr.Dataset({"ecg": signal, **extra}, attrs=signal.attrs)


def test_nothing_of_a_result_is_lost_in_silence(tmp_path):
    result = rich_result()
    bayesecg.save(result, tmp_path / "a.nc")
    xr.testing.assert_equal(bayesecg.load(tmp_path / "a.nc"), result)
    with pytest.warns(UserWarning, match="no room for beat_probability, fetal_r_peak"):
        bayesecg.save(result, tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv")
    np.testing.assert_allclose(table["ecg_draws_1_I"], result["ecg"][:, 0] + 2, atol=1e-6)
    assert set(table["quality_II"]) == {256}
    with pytest.warns(UserWarning, match="not ECG: ecg_draws"):
        assert list(bayesecg.read(tmp_path / "a.csv")["lead"]) == ["ecg_I", "ecg_II"]
    with pytest.warns(UserWarning, match="no room for ecg_draws, quality, beat_probability, fetal_r_peak"):
        bayesecg.save(result, tmp_path / "a.hea")


def test_blocks_are_laid_end_to_end_along_every_dimension_of_events(tmp_path):
    result = rich_result()
    bayesecg.save(result, tmp_path / "in.nc")
    appender = Appender(tmp_path / "out.nc", open_record(tmp_path / "in.nc"), 3)
    appender.append(result.isel(time=slice(200), beat=[0], fetal_beat=[0, 1]))
    appender.append(result[["quality"]].isel(time=slice(200, 400)))
    appender.append(result.isel(time=slice(400, None), beat=[1], fetal_beat=[2]))
    appender.close()
    result["ecg"][200:400] = result["ecg_draws"][:, 200:400] = np.nan
    xr.testing.assert_equal(bayesecg.load(tmp_path / "out.nc")[list(result)], result)
