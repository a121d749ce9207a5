import numpy as np
import pytest
import xarray as xr

from bayesecg import interval_change, mean_interval


def delineation(kinds, qt):
    rr = np.where(np.array(kinds) == 1, 0.5, np.where(np.roll(kinds, 1) == 1, 1.5, 1.0))
    columns = {
        "beat_type": kinds,
        "rr": rr,
        "r_peak": np.cumsum(rr),
        "qt": qt,
        "qtc_bazett": qt / np.sqrt(rr),
    }
    for name in ("qt", "qtc_bazett"):
        columns |= {f"{name}_own_sd": 0 * rr + 0.003, f"{name}_sd": 0 * rr + 0.005}
    heights = (("beat", "lead"), np.outer(qt, [1, -2]), {"units": "mV"})
    result = xr.Dataset({name: ("beat", np.array(each), {"units": "s"}) for name, each in columns.items()})
    return result.assign(t_amplitude=heights).assign(t_amplitude_sd=lambda own: 0 * own.t_amplitude + 0.01)


@pytest.fixture
def ectopic():
    kinds = np.array([0, 0, 1, 0, 0, 0, 1, 0, 0, 0, 0])
    return delineation(kinds, np.where(kinds, 0.5, 0.4))


def test_ectopic_beats_and_the_intervals_after_them_are_left_out(ectopic):
    assert mean_interval(ectopic) == pytest.approx((0.4, np.hypot(0.004, 0.003 / 3)))
    assert mean_interval(ectopic, "rr") == pytest.approx((1.0, 0.0))
    assert mean_interval(ectopic, "qtc_bazett").value == pytest.approx(0.4)
    assert mean_interval(ectopic.isel(beat=[2, 6])).value == pytest.approx(0.5)


def test_amplitudes_are_over_leads_and_must_share_their_unit(ectopic):
    np.testing.assert_allclose(mean_interval(ectopic, "t_amplitude").value, [0.4, -0.8])
    with pytest.raises(ValueError, match="uV after"):
        interval_change(
            ectopic, ectopic.assign(t_amplitude=ectopic.t_amplitude.assign_attrs(units="uV")), "t_amplitude"
        )


def test_scatter_beyond_the_stated_sd_widens_the_mean():
    qt = 0.4 + 0.02 * np.array([1, -1] * 8)
    assert mean_interval(delineation(np.zeros(16, int), qt)).sd == pytest.approx(
        np.hypot(0.004, qt.std(ddof=1) / 4)
    )


def test_a_change_between_measurements_has_their_own_errors_and_an_axis_wraps():
    before, after = (
        xr.Dataset({"qrs_axis": axis, "qrs_axis_own_sd": 3.0, "qrs_axis_sd": 5.0}) for axis in (175.0, -175.0)
    )
    assert interval_change(before, after, "qrs_axis") == pytest.approx((10, 3 * 2**0.5))
    assert interval_change(before, after, "qrs_axis", same_shape=False) == pytest.approx((10, 5 * 2**0.5))
    assert abs(mean_interval(xr.concat([before, after], "window"), "qrs_axis").value) == pytest.approx(180)
