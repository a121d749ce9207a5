import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import handlers

import bayesecg
from bayesecg.models import Akhbari2012, Dipole, McSharry, Sameni2007
from bayesecg.models.kernels import typical_kernels

FS = 250.0


def jacobians(model, params, state, noise):
    """Of the next state, by the state and by the noise sites' values."""

    def step(state, noise):
        return handlers.substitute(model.transition, noise)(params, state, {})

    with jax.enable_x64(True):
        found = jax.jit(jax.jacfwd(step, argnums=(0, 1)))(*jax.tree.map(jnp.asarray, (state, noise)))
        return jax.tree.map(np.asarray, found)


@pytest.mark.parametrize("phase", [-1.0, 0.07, 3.1])
def test_autodiff_gives_equations_10_and_11(phase):
    model = Sameni2007(FS)
    params = model.typical()
    alpha, b, centre, omega, delta = (
        params["amplitude"],
        params["width"],
        params["centre"],
        params["omega"],
        1 / FS,
    )
    noise = {"alpha": alpha, "b": b, "theta": centre, "omega_now": omega, "eta": 0.0}
    assert sum(np.size(value) for value in noise.values()) == 17
    found = jacobians(model, params, {"phase": phase, "z": 0.3}, noise)

    d = np.angle(np.exp(1j * (phase - centre)))
    bump = np.exp(-(d**2) / (2 * b**2))
    by_centre = delta * alpha * omega / b**2 * (1 - d**2 / b**2) * bump
    expected = {
        "phase": ({"phase": 1, "z": 0}, {"alpha": 0, "b": 0, "theta": 0, "omega_now": delta, "eta": 0}),
        "z": (
            {"phase": -by_centre.sum(), "z": 1},
            {
                "alpha": -delta * omega * d / b**2 * bump,
                "b": 2 * delta * alpha * omega * d / b**3 * (1 - d**2 / (2 * b**2)) * bump,
                "theta": by_centre,
                "omega_now": -np.sum(delta * alpha * d / b**2 * bump),
                "eta": 1,
            },
        ),
    }
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-10, atol=1e-15), found, expected)


def test_akhbari_moves_at_the_velocity_in_its_state():
    model = Akhbari2012(FS)
    params = model.typical()
    noise = {
        "alpha": params["amplitude"],
        "b": params["width"],
        "theta": params["centre"],
        "u": 0.0,
        "eta": 0.0,
    }
    found = jacobians(model, params, {"phase": 0.1, "z": 0.0, "velocity": 9.0}, noise)
    assert found["phase"][0]["velocity"] == pytest.approx(1 / FS)
    assert found["velocity"][0]["velocity"] == found["velocity"][1]["u"] == 1
    assert found["z"][0]["velocity"] < 0  # on the R wave's way down, faster is steeper


def test_only_ekf3_observes_the_velocity():
    def sites(model):
        state = {"phase": 0.0, "z": 0.0, "velocity": 7.0}
        return set(handlers.trace(handlers.seed(model.observe, 0)).get_trace(model.typical(), state, {}))

    hidden = Akhbari2012(FS, observe_velocity=False)
    assert sites(Akhbari2012(FS)) - sites(hidden) == {"velocity_observed"}
    assert str(hidden) == "akhbari2012-2"


def test_bands_cover_data_simulated_from_the_model():
    model = Sameni2007(FS)
    truth = bayesecg.simulate(model, model.typical(), steps=15_000, seed=1)
    result = bayesecg.smooth(model, truth[["y", "phase_observed"]], model.typical())
    assert 0.93 < (np.abs(result.z - truth.z) < 1.96 * result.z_sd).mean() < 0.97


@pytest.mark.parametrize("model", [Sameni2007(FS), Dipole(FS, kernels=8, leads=4)], ids=str)
def test_priors_keep_the_kernels_in_order(model):
    with numpyro.validation_enabled(False):
        sites = handlers.trace(handlers.substitute(model.priors, model.typical())).get_trace()
    assert {"amplitude", "width", "centre", "drift", "noise"} <= set(sites)
    centre = sites["centre"]["fn"]
    assert (centre.high[..., :-1] <= centre.low[..., 1:]).all()
    assert ((centre.low < model.typical()["centre"]) & (model.typical()["centre"] < centre.high)).all()


def test_five_kernels_are_named_after_the_waves():
    assert Sameni2007().coords["kernel"] == ["P", "Q", "R", "S", "T"]
    assert len(set(Sameni2007(kernels=7).coords["kernel"])) == 7


def test_settings_are_checked():
    with pytest.raises(ValueError, match="kernels must be"):
        Sameni2007(FS, kernels=0)
    with pytest.raises(ValueError, match="needs its sampling rate"):
        Sameni2007().typical()


def test_simulate_ecg_is_the_declared_generator():
    record = bayesecg.simulate_ecg(12, fs=FS, heart_rate=80, variability=0.08, snr=None)
    between = record.sel(time=slice(record.r_peak[0], record.r_peak[-1]))
    phase = 2 * np.pi * np.interp(between.time, record.r_peak, np.arange(record.sizes["beat"]))
    params = typical_kernels(80) | {"first_phase": phase[0], "noise": 0.0}
    inputs = {"omega": np.diff(phase, prepend=phase[0]) * FS}
    declared = bayesecg.simulate(McSharry(FS), params, steps=len(phase), inputs=inputs)
    # The declaration starts at zero and settles about its mean. The record's zero is its isoelectric line.
    decay = np.exp(-np.arange(len(phase)) / FS)
    start = between.clean.values[0] * decay
    level = (between.clean.values - declared.z.values - start)[-1] / (1 - decay[-1])
    np.testing.assert_allclose(declared.z + start + level * (1 - decay), between.clean, atol=1e-9)
    assert abs(float(record.clean.median())) < 1e-9
    np.testing.assert_allclose(np.hypot(declared.x1, declared.x2), 1)
