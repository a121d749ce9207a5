import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesecg


def piece(data, start, stop):
    return {name: column[start:stop] for name, column in data.items()}


@pytest.mark.parametrize("lag", [1, 7, 64])
def test_a_fixed_lag_is_the_smoother_of_the_record_cut_short(linear, lag):
    model, data, params = linear
    lagged = bayesecg.smooth(*linear, lag=lag)
    for step in (0, 6, 7, 63, 64, 110, 298 - lag, 299 - lag, 299):
        cut = bayesecg.smooth(model, piece(data, 0, step + lag + 1), params)
        xr.testing.assert_allclose(lagged.isel(time=step), cut.isel(time=step), atol=1e-10)


@settings(max_examples=20)
@given(st.lists(st.integers(0, 300), max_size=6), st.sampled_from([0, 1, 9, 128]))
def test_any_chunks_give_the_batch_result(linear, cuts, lag):
    model, data, params = linear
    live, edges = bayesecg.stream(model, params, lag=lag, monitor=5), [0, *sorted(cuts), 300]
    pieces = [live.push(piece(data, edges[i], edges[i + 1])) for i in range(len(edges) - 1)]
    joined = xr.concat([*pieces, live.flush()], "time")
    xr.testing.assert_allclose(joined, bayesecg.smooth(*linear, lag=lag, monitor=5), atol=1e-10)


def test_a_saved_stream_resumes(rotor, tmp_path):
    model, data, params = rotor
    data = data.assign_coords(time=data["time"] / 100)
    first = bayesecg.stream(model, params, lag=20)
    before = first.push(data.isel(time=slice(1000)))
    first.save(tmp_path / "position")
    second = bayesecg.stream(model, params, lag=20, resume=tmp_path / "position")
    joined = xr.concat([before, second.push(data.isel(time=slice(1000, None))), second.flush()], "time")
    xr.testing.assert_allclose(joined, bayesecg.smooth(model, data, params, lag=20), atol=1e-10)
    with pytest.raises(ValueError, match="differs from this one in its lag"):
        bayesecg.stream(model, params, lag=5, resume=tmp_path / "position")
    (tmp_path / "other").write_text("something else")
    with pytest.raises(ValueError, match="not a saved stream"):
        bayesecg.stream(model, params, resume=tmp_path / "other")


def test_memory_does_not_grow(linear):
    model, data, params = linear
    live, sizes = bayesecg.stream(model, params, lag=9, monitor=5), set()
    for _ in range(5):
        live.push(data)
        sizes.add(len(pickle.dumps(live._snapshot())))
    assert len(sizes) == 1


def test_a_refused_chunk_loses_nothing(linear):
    model, data, params = linear
    live = bayesecg.stream(model, params, lag=9)
    pieces = [live.push(piece(data, 0, 50))]
    with pytest.raises(ValueError, match="the input 'u' is NaN"):
        live.push({"y": np.zeros((3, 2)), "u": np.full((3, 3), np.nan)})
    pieces += [live.push(piece(data, 50, 300)), live.flush()]
    assert_allclose(xr.concat(pieces, "time")["x"], bayesecg.smooth(*linear, lag=9)["x"], atol=1e-10)
    with pytest.raises(ValueError, match="flushed"):
        live.push(data)


@pytest.mark.parametrize(("lag", "pushed"), [(0, 0), (0, 130), (9, 130)])
def test_a_peek_is_the_smoother_of_all_so_far_and_takes_nothing(linear, lag, pushed):
    model, data, params = linear
    live = bayesecg.stream(model, params, lag=lag)
    first = live.push(piece(data, 0, pushed))
    whole = bayesecg.smooth(model, piece(data, 0, 250), params)
    xr.testing.assert_allclose(
        live.peek(piece(data, pushed, 250)), whole.isel(time=slice(pushed, None)), atol=1e-9
    )
    joined = xr.concat([first, live.push(piece(data, pushed, 300)), live.flush()], "time")
    xr.testing.assert_allclose(joined, bayesecg.smooth(*linear, lag=lag), atol=1e-10)
    with pytest.raises(ValueError, match="flushed"):
        live.peek(data)


def test_a_peek_under_a_nonlinear_model_keeps_the_times(rotor):
    model, data, params = rotor
    data = data.assign_coords(time=data["time"] / 100)
    live, rest = bayesecg.stream(model, params, lag=20), data.isel(time=slice(1000, None))
    live.push(data.isel(time=slice(1000)))
    whole = bayesecg.smooth(model, data, params)
    xr.testing.assert_allclose(live.peek(rest), whole.isel(time=slice(1000, None)), atol=1e-9)
    with pytest.raises(ValueError, match="no steps"):
        live.peek(rest.isel(time=slice(0)))
