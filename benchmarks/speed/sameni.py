"""Sameni's model through the public calls, beside a plain C loop and dynamax. All in float64.

dynamax has additive noise only, so it runs the same dynamics without the kernels' 15 noise terms,
which is less work. The C loop runs the whole model, and is checked against the derived filter.
"""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from dynamax import nonlinear_gaussian_ssm as dynamax

import bayesecg
from bayesecg.models.kernels import slope
from benchmarks.common import best_time, best_times

FS, STEPS, GRADIENT_STEPS = 360, 200_000, 3840
FITTED = ("amplitude", "width", "centre", "drift", "noise")


def c_filter(params: dict[str, Any], data: dict[str, np.ndarray]) -> Callable[[], np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("sameni_ekf.c"), f"{folder}/ekf.so"
        subprocess.run(
            ["cc", "-O3", "-march=native", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True
        )
        function = ctypes.CDLL(library).sameni_ekf
    names = "omega omega_jitter amplitude_jitter width_jitter centre_jitter drift phase_noise noise"
    first_sd = np.abs(params["amplitude"]).max() + params["noise"]
    scalars = np.array([1 / FS, *(params[name] for name in names.split()), first_sd])
    arrays = [*(params[name] for name in FITTED[:3]), scalars, data["phase_observed"], data["y"]]

    def run() -> np.ndarray:
        out = np.empty((STEPS, 9))
        function(
            ctypes.c_long(STEPS), len(arrays[0]), *(ctypes.c_void_p(a.ctypes.data) for a in (*arrays, out))
        )
        return out

    return run


def dynamax_model(params: dict[str, Any]) -> Any:
    turn = params["omega"] / FS

    def dynamics(x: jax.Array) -> jax.Array:
        return x + turn * jnp.stack([1.0, slope(x[0], *(params[name] for name in FITTED[:3]), jnp)])

    process = jnp.diag(jnp.array([params["omega_jitter"] / FS, params["drift"]]) ** 2)
    noise = jnp.diag(jnp.array([params["phase_noise"], params["noise"]]) ** 2)
    return dynamax.ParamsNLGSSM(jnp.zeros(2), jnp.eye(2), dynamics, process, lambda x: x, noise)


def nanoseconds(work: Callable[[], object], steps: int = STEPS, repeats: int = 5) -> float:
    return 1e9 * best_time(lambda: jax.block_until_ready(work()), repeats) / steps


def measure() -> dict[str, float]:
    model = bayesecg.models.Sameni2007(FS)
    params = model.typical()
    drawn = bayesecg.simulate(model, params, steps=STEPS)
    data = {name: drawn[name].values for name in ("phase_observed", "y")}
    in_c, derived = c_filter(params, data), bayesecg.filter(model, data, params)
    for column, name in ((1, "z"), (3, "z_sd"), (8, "log_likelihood")):
        np.testing.assert_allclose(in_c()[:, column], derived[name], atol=1e-7)
    ekf, c_time = (
        1e9
        / STEPS
        * np.array(best_times([lambda: bayesecg.filter(model, data, params, method="ekf"), in_c], 15))
    )
    ours = {
        "EKF": ekf,
        "EKF smoother": nanoseconds(lambda: bayesecg.smooth(model, data, params, method="ekf")),
        "UKF": nanoseconds(lambda: bayesecg.filter(model, data, params, method="ukf")),
    }
    with jax.enable_x64(True):
        y = jnp.stack([np.unwrap(data["phase_observed"]), data["y"]], axis=1)
        peers = {
            "EKF": dynamax.extended_kalman_filter,
            "EKF smoother": dynamax.extended_kalman_smoother,
            "UKF": lambda p, y: dynamax.unscented_kalman_filter(p, y, dynamax.UKFHyperParams(1.0, 2, 0)),
        }
        theirs = {}
        for name, peer in peers.items():
            run = jax.jit(lambda p, y, peer=peer: peer(dynamax_model(p), y))
            theirs[name] = nanoseconds(lambda run=run: run(params, y), repeats=2)
        short, fitted = (
            {name: column[:GRADIENT_STEPS] for name, column in data.items()},
            {n: params[n] for n in FITTED},
        )
        totals = (
            (ours, lambda p: bayesecg.log_likelihood(model, short, params | p)),
            (theirs, lambda p: peers["EKF"](dynamax_model(params | p), y[:GRADIENT_STEPS]).marginal_loglik),
        )
        for times, total in totals:
            gradient = jax.jit(jax.value_and_grad(total))
            times["EKF gradient"] = nanoseconds(
                lambda gradient=gradient: gradient(fitted), GRADIENT_STEPS, 20
            )
    figures = {
        "Sameni, C loop (ns a step)": c_time,
        "Sameni, EKF (times the C loop's time)": ours["EKF"] / c_time,
    }
    for name, time in ours.items():
        figures[f"Sameni, {name} (ns a step)"] = time
        figures[f"Sameni, {name} (times as fast as dynamax)"] = theirs[name] / time
    return figures
