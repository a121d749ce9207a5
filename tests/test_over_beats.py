"""The gallery's models over beats, on series that are made without them."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import bayesecg

GALLERY = Path(__file__).parents[1] / "models" / "over_beats"


def test_fibrillation_is_told_from_sinus_rhythm_and_from_bigeminy():
    file, rng = runpy.run_path(str(GALLERY / "fibrillation.py")), np.random.default_rng(0)
    steady = rng.lognormal(0, 0.02, (2, 200)) * [np.full(200, 0.8), np.tile([0.5, 1.1], 100)]
    data = file["series"](np.cumsum(np.r_[steady[0], rng.lognormal(-0.5, 0.22, 200), steady[1]]))
    model = file["Fibrillation"]()
    found = bayesecg.smooth(model, data, bayesecg.fit(model, data, method="map"))["fibrillating"].values
    assert found[:-410].max() < 0.1 and found[-390:-210].min() > 0.9 and found[-180:].max() < 0.1


def test_fibrillation_takes_data_with_no_verdict_and_parameters_by_name():
    file, rng = runpy.run_path(str(GALLERY / "fibrillation.py")), np.random.default_rng(0)
    data = {"log_rr": rng.normal(0, 0.1, 1), "earlier": rng.normal(0, 0.1, (1, file["MEMORY"]))}
    params = {"switch": 0.01, "steadiness": 0.03, "disorder": 0.2, "repeats": np.array([0.4, 0.3, 0.2, 0.1])}
    organised = params["repeats"] @ stats.t.pdf(data["log_rr"][0], 1.5, data["earlier"][0], 0.03)
    disordered = stats.t.pdf(data["log_rr"][0], 30, data["earlier"].mean(), 0.2)
    found = bayesecg.smooth(file["Fibrillation"](), data, params)["fibrillating"].item()
    assert found == pytest.approx(disordered / (organised + disordered))


def test_the_lag_of_qt_is_recovered():
    file, rng = runpy.run_path(str(GALLERY / "qt_lag.py")), np.random.default_rng(0)
    rr, felt = np.repeat([1.0, 0.7, 0.95, 0.65], 200) * rng.lognormal(0, 0.03, 800), [1.0]
    for interval in rr[1:]:
        felt.append(interval + (felt[-1] - interval) * np.exp(-interval / 25))
    qt = 0.4 * np.array(felt) ** 0.3 * rr**0.08 + rng.normal(0, 0.003, 800)
    data = file["series"](xr.Dataset({"r_peak": ("beat", np.cumsum(rr)), "qt": ("beat", qt)}))
    found = bayesecg.fit(file["QtLag"](), data, method="map")["posterior"]
    for name, truth in {"lag": 25, "power": 0.3, "at_once": 0.08}.items():
        assert found[name].item() == pytest.approx(truth, rel=0.2)
