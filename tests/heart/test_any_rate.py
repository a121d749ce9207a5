"""A new sampling rate or length compiles nothing, and the rate as a parameter gives the same model."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import bayesecg
from bayesecg.models import ColouredNoise, Heart, Wander, WhiteNoise
from bayesecg.models.sampling_rate import at_any_rate, rates_of


@pytest.mark.parametrize("task", ["denoise", "delineate", "measure", "remove_mains"])
def test_a_drifting_clock_compiles_nothing(task, strip, compilations):
    for seconds, fs in ((10, 250), (13, 250.19), (21, 249.907)):
        record = strip(seconds)
        record.normal(record.rhythm())
        hum = (0.2 + 0.1 * np.sin(2 * record.time)) * np.sin(2 * np.pi * 50 * record.time * 250 / fs)
        compilations.clear()
        getattr(bayesecg, task)(record.clean + record.noise(0.02) + hum, fs=fs)
        assert fs == 250 or not compilations


@dataclasses.dataclass(frozen=True)
class OwnNoise(ColouredNoise):
    def observe(self, params, state, inputs):
        numpyro.sample("y", dist.Delta(state["position"] / round(self.fs)))


def test_each_part_keeps_its_own_rate():
    model = Heart(180.0) + Wander(360.0) + ColouredNoise(90.0).named("muscle") + OwnNoise(45.0) + WhiteNoise()
    inputs = {name: column[5] for name, column in Heart(180.0).inputs(np.hanning(9), 4, [6], 20).items()}

    def drawn(site):
        return 0.3 if site["type"] == "sample" else None

    def step(model, rates):
        with numpyro.handlers.substitute(substitute_fn=drawn), numpyro.handlers.trace() as trace:
            params = model.priors() | rates
            state = model.transition(params, model.initial(params, inputs), inputs)
            model.observe(params, state, inputs)
        return np.array([*state.values(), trace["y"]["fn"].loc])

    with jax.enable_x64(True):
        np.testing.assert_allclose(step(at_any_rate(model), rates_of(model)), step(model, {}), rtol=1e-12)
    assert [part.fs for part in model.parts.values() if hasattr(part, "fs")] == [180, 360, 90, 45]


class Alternans(bayesecg.Model):
    def priors(self):
        return {
            "size": numpyro.sample("size", dist.Normal(0.0, 0.1)),
            "delay": numpyro.sample("delay", dist.Normal(0.26, 0.05)),
        }

    def initial(self, params):
        return {}

    def transition(self, params, state, inputs):
        return {}

    def observe(self, params, state, inputs):
        wave = jnp.exp(-0.5 * ((inputs["since_r"] - params["delay"]) / 0.04) ** 2)
        wave *= params["size"] * (1 - 2 * (inputs["beat"] % 2))
        numpyro.sample("y", dist.Delta(numpyro.deterministic("ecg", wave)))


def test_a_block_that_reads_inputs_is_fitted_and_the_next_record_compiles_nothing(strip, compilations):
    for seconds, fs, size, delay in ((14, 250, 0.04, 0.22), (19, 250.19, 0.025, 0.3)):
        record = strip(seconds)
        beats = record.rhythm()
        record.normal(beats).wave(beats + delay, size * (-1) ** np.arange(len(beats)), 0.04)
        compilations.clear()
        result = bayesecg.denoise(record.clean + record.noise(0.02), fs=fs, add=Alternans())
        params = json.loads(result.parameters)
        assert abs(params["size"]) == pytest.approx(size, rel=0.15)
        assert params["delay"] == pytest.approx(delay, abs=0.01)
        assert all(name.isidentifier() for name in params)
    assert not compilations
