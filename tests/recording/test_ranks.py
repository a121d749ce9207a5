import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bayesecg.recording import ranks


@given(st.lists(st.integers(0, 99), min_size=2, max_size=20), st.sampled_from([3, 9, 21]))
def test_a_series_shorter_than_the_window_is_mirrored_as_often_as_needed(values, size):
    period = values + values[-2:0:-1]
    windows = [[period[(at + k - size // 2) % len(period)] for k in range(size)] for at in range(len(values))]
    assert list(ranks.median_filter(values, size, mode="mirror")) == list(np.median(windows, axis=1))
    assert list(ranks.percentile_filter(values, 0, size, mode="mirror")) == list(np.min(windows, axis=1))


@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=30), st.floats(0, 1))
def test_the_quick_quantile_is_numpys(values, share):
    assert abs(ranks.quantile(np.array(values), share) - np.quantile(values, share)) < 1e-8
