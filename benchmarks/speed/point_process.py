"""The gradient of Barbieri's point process under `adf`, and heart rate variability on a long record."""

import time
from collections.abc import Callable

import jax
import numpy as np
from scipy.signal import lfilter

import bayesecg
from bayesecg.models import Barbieri2005
from bayesecg.rhythms.draws import NORMAL, VENTRICULAR, RhythmDraws
from bayesecg.rhythms.variability import heart_rate_variability

FITTED_BEATS, LONG_BEATS, DRAWS, ECTOPIC = 600, 20_000, 64, 0.02


def cpu_seconds(work: Callable[[], object], repeats: int) -> float:
    """The mean CPU time, after one call that compiles."""
    work()
    start = time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - start) / repeats


def measure() -> dict[str, float]:
    rng = np.random.default_rng(0)
    intervals = 0.8 + lfilter([0.02], [1, -0.8, 0.3], rng.standard_normal(LONG_BEATS))
    model = Barbieri2005(order=4)
    data = model.data(intervals[:FITTED_BEATS])
    with jax.enable_x64(True):
        gradient = jax.jit(
            jax.grad(lambda params: bayesecg.log_likelihood(model, data, params, method="adf"))
        )
        fitting = cpu_seconds(lambda: jax.block_until_ready(gradient(model.medians())), 100)

    labels = np.where(rng.random((DRAWS, LONG_BEATS)) < ECTOPIC, VENTRICULAR, NORMAL)
    never = np.zeros(labels.shape, bool)
    draws = RhythmDraws(np.cumsum(intervals), np.full(LONG_BEATS, 0.002), labels, never, never)
    edges = np.arange(0, draws.times[-1] + 300, 300)
    long = cpu_seconds(lambda: heart_rate_variability(draws, edges, 0), 1)
    return {
        f"one gradient of `Barbieri2005(order=4)` on {FITTED_BEATS} beats (ms)": 1e3 * fitting,
        "heart rate variability and the point process (ms a beat)": 1e3 * long / LONG_BEATS,
    }
