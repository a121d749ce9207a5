import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bayesecg.papers.synthetic import simulate_ecg
from bayesecg.recording.intake import prepare

SIGNAL = simulate_ecg(20, fs=250, snr=30, leads=2)["signal"]
VALUES = SIGNAL.values


@pytest.mark.parametrize(
    "signal", [VALUES, VALUES.T, VALUES[:, 0], VALUES[:, :1], SIGNAL.T, pd.DataFrame(VALUES)]
)
def test_results_take_the_callers_shape(signal):
    recording = prepare(signal, 250)
    assert recording.values.shape[0] == len(VALUES)
    np.testing.assert_array_equal(recording.dataset({"ecg": recording.values}, {})["ecg"], signal)


def test_results_keep_labels_and_times():
    signal = SIGNAL.sel(time=slice(5, None), lead="ECG2")
    recording = prepare(signal)
    result = recording.dataset({"ecg": recording.values}, {})
    xr.testing.assert_equal(result["ecg"], signal)
    assert result["ecg"].attrs["units"] == "mV" and result.attrs["fs"] == 250


@pytest.mark.parametrize(
    ("signal", "fs", "message"),
    [
        (VALUES, None, "never guessed"),
        (VALUES, 0.004, "outside 50-20000 Hz"),
        (VALUES, float("nan"), "outside"),
        (SIGNAL, 360, "states a rate of 250"),
        (SIGNAL[::2], None, "implies 125"),
        (SIGNAL.drop_isel(time=range(100, 200)), None, "equal steps"),
        (VALUES[:100], 250, "at least 1 s"),
        ([], 250, "empty"),
        (np.zeros(1000), 250, "no usable samples .flat"),
        (np.zeros((400, 300)), 250, "limit of 256"),
        (np.broadcast_to(0.0, 10**9), 250, "held in memory"),
        (np.zeros((500, 2, 2)), 250, "shape"),
        (VALUES * 1j, 250, "real numbers"),
    ],
)
def test_refusals(signal, fs, message):
    with pytest.raises(ValueError, match=message):
        prepare(signal, fs)


SECONDS = 2 + np.arange(len(VALUES)) / 250
TABLE = pd.DataFrame({"I (mV)": VALUES[:, 0], "II (uV)": 1000 * VALUES[:, 1]})


@pytest.mark.filterwarnings("ignore:left out")
@pytest.mark.parametrize(
    ("table", "origin"),
    [
        (TABLE.assign(time=SECONDS), 2),
        (TABLE.assign(time_ms=np.rint(1000 * SECONDS).astype(int), Resp=0.5, who="Zoe"), 2),
        (TABLE.set_index(SECONDS), 2),
        (TABLE.set_index(pd.to_timedelta(SECONDS, "s")), 2),
        (TABLE.set_index(pd.to_datetime(SECONDS, unit="s", utc=True)), 0),
        (TABLE.assign(timestamp=pd.to_datetime(SECONDS, unit="s").astype(str)).convert_dtypes(), 0),
        (TABLE.assign(fs=250), 0),
    ],
)
def test_a_data_frames_time_is_its_clock_and_no_lead(table, origin):
    recording = prepare(table)
    assert (recording.fs, recording.leads, recording.units) == (250, ("I", "II"), "mV")
    np.testing.assert_allclose(recording.measured, VALUES)
    np.testing.assert_allclose(recording.time, SECONDS - 2 + origin)


def test_a_series_is_one_lead_and_rows_dropped_from_it_are_missing():
    series = pd.Series(VALUES[:, 0], SECONDS, name="II")
    with pytest.warns(UserWarning, match="100 rows are absent"):
        recording = prepare(series.drop(series.index[300:400]))
    assert recording.dims == ("time",) and np.isnan(recording.values[300:400]).all()
    np.testing.assert_array_equal(recording.measured[400:, 0], VALUES[400:, 0])
    with pytest.raises(ValueError, match="250 Hz, not 360"):
        prepare(series, 360)
