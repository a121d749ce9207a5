import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesecg
from bayesecg.papers.synthetic import simulate_ecg

FS, MODELS = 500, [None, "warmerdam2017"]
TIME = np.arange(9 * FS) / FS
PHASE = 2 * np.pi * 50.05 * TIME
ECG = simulate_ecg(9, fs=FS, snr=30, leads=2)["signal"].values
HUM = np.stack([np.cos(PHASE) + 0.3 * np.cos(3 * PHASE), np.sin(PHASE)], axis=1) * (TIME[:, None] > 1.3)
NOISY = np.where((TIME[:, None] > 6) & (TIME[:, None] < 6.3), [np.nan, 0], 0) + ECG + HUM


def assert_is_the_batch_result(pieces, model):
    batch = bayesecg.remove_mains(NOISY, fs=FS, model=model, lag=0.2)
    live = xr.concat(pieces, "time")
    for name in ("time", "ecg", "mains", "mains_sd"):
        np.testing.assert_allclose(live[name], batch[name], atol=1e-9)


@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=4)
@given(cuts=st.lists(st.integers(0, len(TIME)), min_size=5, max_size=30))
def test_any_chunks_give_the_batch_result(model, cuts):
    live = bayesecg.LiveMains(FS, model=model)
    chunks = np.split(NOISY, sorted([*cuts, *range(1995, 2005)]))
    assert_is_the_batch_result([*map(live.push, chunks), live.flush()], model)


@pytest.mark.parametrize(("fs", "lag"), [(128, 0), (360, 0.03), (513.625, 0.5), (250, 10)])
def test_other_rates_and_lags(fs, lag):
    simulated = simulate_ecg(14, fs=fs, snr=40, mains=60)
    live = bayesecg.LiveMains(fs, lag=lag)
    pieces = [*map(live.push, np.array_split(simulated["signal"].values, 97)), live.flush()]
    joined = np.concatenate([piece["ecg"] for piece in pieces])
    np.testing.assert_allclose(joined, bayesecg.remove_mains(simulated["signal"], lag=lag)["ecg"], atol=1e-9)
    assert np.std((joined - simulated["clean"].values)[round(2 * fs) :]) < 0.005


@pytest.mark.parametrize("model", MODELS)
def test_a_saved_stream_goes_on_where_it_stopped(model, tmp_path):
    live, pieces = bayesecg.LiveMains(FS, model=model), []
    for chunk in np.split(NOISY, [100, 800, 2000, 3333]):
        live.save(tmp_path / "state")
        live = bayesecg.LiveMains.load(tmp_path / "state")
        pieces.append(live.push(chunk))
    assert_is_the_batch_result([*pieces, live.flush()], model)


@pytest.mark.parametrize("model", MODELS)
def test_hum_that_starts_late_is_picked_up_within_half_a_second(model):
    result = bayesecg.remove_mains(NOISY, fs=FS, model=model, lag=0.2)
    assert np.nanmax(np.abs(result["ecg"] - ECG)[TIME > 1.8]) < 0.07
    assert result.attrs["mains_lines"].max() == pytest.approx(150.15, abs=0.5)


@pytest.mark.parametrize("model", MODELS)
def test_output_trails_by_the_delay_and_the_state_does_not_grow(model, tmp_path):
    live, sizes = bayesecg.LiveMains(FS, frequency=50, model=model), []
    chunk = ECG[:, 0] + np.cos(2 * np.pi * 50 * TIME)
    for turn in range(1, 5):
        newest = float(live.push(chunk)["time"][-1])
        assert newest == pytest.approx(9 * turn - 1 / FS - live.delay)
        live.save(tmp_path / "state")
        sizes.append((tmp_path / "state").stat().st_size)
    assert live.delay == 0.44
    assert max(sizes[2:]) <= max(sizes[:2])


def test_a_chunk_is_an_ordinary_dataset():
    piece = bayesecg.LiveMains(FS).push(ECG[:400])
    xr.testing.assert_identical(piece, xr.Dataset(dict(piece.data_vars), attrs=piece.attrs))
    assert piece["ecg"].sel(time=0.1).values == pytest.approx(ECG[50])


def test_misuse_is_named(tmp_path):
    with pytest.raises(ValueError, match="lag"):
        bayesecg.LiveMains(FS, lag=None)
    live = bayesecg.LiveMains(FS)
    live.push(ECG[:10])
    with pytest.raises(ValueError, match=r"\(time, 2\)"):
        live.push(ECG[:10, 0])
    with pytest.raises(ValueError, match="real"):
        live.push(["a"])
    assert live.flush().sizes["time"] == 10
    with pytest.raises(ValueError, match="flush"):
        live.push(ECG[:10])
    (tmp_path / "other").write_text("not a state")
    for name, message in (("other", "not a state"), ("absent", "cannot read")):
        with pytest.raises(ValueError, match=message):
            bayesecg.LiveMains.load(tmp_path / name)


def test_a_lead_that_goes_flat_is_flagged_and_left_as_it_is():
    x = bayesecg.simulate_ecg(16, fs=250, mains=50)["signal"].values.copy()
    x[1500:3000], x[3500] = 0.7, np.nan
    results = []
    for size in (37, len(x)):
        live = bayesecg.LiveMains(250)
        pieces = [live.push(x[start : start + size]) for start in range(0, len(x), size)]
        results.append(xr.concat([*pieces, live.flush()], "time"))
    quality, ecg = results[0]["quality"].values, results[0]["ecg"].values
    assert (quality == results[1]["quality"]).all() and not quality[:1500].any() and quality[3500] == 1
    assert (quality[2100:2950] == 2).all() and (ecg[2100:2950] == 0.7).all() and not quality[3200:3500].any()
