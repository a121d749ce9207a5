import json

import numpy as np
import pytest
import xarray as xr

from bayesecg import denoise, simulate_ecg

LEADS = ["I", "II", "III", "V5", "vx", "vy", "vz"]
MATRIX = np.array([[0.7, -0.2, 0.1], [0.3, 1.0, -0.1], [-0.4, 1.2, -0.2], [1.0, 0.2, -0.2], *np.eye(3)])


@pytest.fixture(scope="module")
def vcg():
    return simulate_ecg(25, leads=3, snr=None).clean.values


def seen(vcg, names=LEADS):
    noisy = vcg @ MATRIX.T + 0.1 * np.random.default_rng(0).standard_normal((len(vcg), len(MATRIX)))
    return xr.DataArray(
        noisy, dims=("time", "lead"), coords={"lead": names}, attrs={"fs": 250.0, "units": "mV"}
    )


@pytest.fixture(scope="module")
def whole(vcg):
    return denoise(seen(vcg), model="dipole")


def test_frank_leads_give_the_lead_matrix_and_the_vectorcardiogram(vcg, whole):
    np.testing.assert_allclose(json.loads(whole.attrs["parameters"])["lead_matrix"], MATRIX, atol=0.2)
    assert list(whole.axis.values) == ["x", "y", "z"]
    error = (whole.vcg - vcg) - (whole.vcg - vcg).mean("time")
    assert error.std() < 0.025
    assert (np.abs(error) < 1.96 * whole.vcg_sd).mean() > 0.85


def test_leads_together_beat_each_alone_with_or_without_frank_leads(vcg, whole):
    alone = denoise(seen(vcg), model="sameni2007")
    unnamed = denoise(seen(vcg, list("abcdefg")), model="dipole")
    errors = [(result.ecg - vcg @ MATRIX.T).std("time").mean() for result in (whole, unnamed, alone)]
    assert max(errors[:2]) < 0.85 * errors[2]
    assert list(unnamed.axis.values) == ["pc1", "pc2", "pc3"]


@pytest.mark.parametrize(("lead", "start"), [("V5", 3000), ("III", 0), ("V5", 0), ("vx", 0)])
def test_a_dead_lead_is_rebuilt_with_a_wider_band(vcg, whole, lead, start):
    signal = seen(vcg)
    signal[start:, LEADS.index(lead)] = np.nan
    result = denoise(signal, model="dipole").sel(lead=lead).isel(time=slice(3000, None))
    truth = (vcg @ MATRIX[LEADS.index(lead)])[3000:]
    error = result.ecg - truth - (result.ecg - truth).mean()
    assert error.std() < 0.3 * truth.std()
    assert (np.abs(error) < 1.96 * result.ecg_sd).mean() > 0.9
    assert result.ecg_sd.mean() > 1.5 * whole.ecg_sd.sel(lead=lead).mean()


def test_of_a_nameless_lead_never_seen_only_the_size_is_guessed(vcg):
    signal = seen(vcg, list("abcdefg"))
    signal[:, 0] = np.nan
    result = denoise(signal, model="dipole").sel(lead="a")
    assert not result.ecg.any()
    assert (np.abs(vcg @ MATRIX[0]) < 1.96 * result.ecg_sd).mean() > 0.95
