"""Simulation-based calibration of `fit` (Talts et al. 2018), for a model of each family.

    python -m benchmarks.simulation_based_calibration [--simulations N] [--model NAME]

Parameters are drawn from the priors, a record is simulated, and it is fitted. If the posterior is right,
the true value's rank among the draws is uniform. That tests an approximate filter's correction too.
"""

import argparse
import time

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import bayesecg
from bayesecg.heart.inputs import rhythm
from bayesecg.models.given_phase import SameniGivenPhase
from benchmarks.common import table
from benchmarks.families import Series

CHAINS, WARMUP, DRAWS = 2, 80, 150


class Autoregression(bayesecg.Model):
    def priors(self):
        return {
            "memory": numpyro.sample("memory", dist.Beta(8.0, 2.0)),
            "kick": numpyro.sample("kick", dist.LogNormal(-1.0, 0.5)),
            "noise": numpyro.sample("noise", dist.HalfNormal(0.5)),
        }

    def initial(self, params):
        return {"level": numpyro.sample("start", dist.Normal(0.0, 1.0))}

    def transition(self, params, state, inputs):
        return {
            "level": numpyro.sample("next", dist.Normal(params["memory"] * state["level"], params["kick"]))
        }

    def observe(self, params, state, inputs):
        numpyro.sample("y", dist.Normal(state["level"], params["noise"]))


class Bump(bayesecg.Model):
    """One wave on a phase that wanders, and is seen only roughly."""

    angles = ("phase", "phase_observed")

    def priors(self):
        return {
            "amplitude": numpyro.sample("amplitude", dist.Normal(1.0, 0.3)),
            "width": numpyro.sample("width", dist.LogNormal(np.log(0.5), 0.25)),
            "centre": numpyro.sample("centre", dist.Normal(0.0, 0.3)),
            "wander": numpyro.sample("wander", dist.LogNormal(np.log(0.015), 0.4)),
            "noise": numpyro.sample("noise", dist.LogNormal(np.log(0.1), 0.5)),
        }

    def initial(self, params):
        return {"phase": numpyro.sample("start", dist.Normal(-2.0, 0.1))}

    def transition(self, params, state, inputs):
        return {"phase": numpyro.sample("next", dist.Normal(state["phase"] + 0.12, params["wander"]))}

    def observe(self, params, state, inputs):
        numpyro.sample("phase_observed", dist.Normal(state["phase"], 0.1))
        wave = jnp.exp((jnp.cos(state["phase"] - params["centre"]) - 1) / params["width"] ** 2)
        numpyro.sample("y", dist.Normal(params["amplitude"] * wave, params["noise"]))


class Markov(bayesecg.Model):
    """Two regimes with their own levels; with `memory`, a state that is drawn to them."""

    def __init__(self, memory: float) -> None:
        self.memory = memory

    def priors(self):
        return {
            "stay": numpyro.sample("stay", dist.Beta(18.0, 2.0)),
            "rise": numpyro.sample("rise", dist.LogNormal(0.5, 0.3)),
            "noise": numpyro.sample("noise", dist.LogNormal(-0.5, 0.3)),
        }

    def initial(self, params):
        state = {"on": numpyro.sample("first", dist.Bernoulli(0.5))}
        return state | ({"x": numpyro.sample("start", dist.Normal(0.0, 1.0))} if self.memory else {})

    def transition(self, params, state, inputs):
        on = numpyro.sample("on", dist.Bernoulli(jnp.where(state["on"], params["stay"], 1 - params["stay"])))
        if not self.memory:
            return {"on": on}
        mean = self.memory * state["x"] + (1 - self.memory) * params["rise"] * on
        return {"on": on, "x": numpyro.sample("next", dist.Normal(mean, 0.2))}

    def observe(self, params, state, inputs):
        numpyro.sample(
            "y", dist.Normal(state["x"] if self.memory else params["rise"] * state["on"], params["noise"])
        )


MODELS = {
    "finite": (Markov(0.0), 100),
    "switching": (Markov(0.6), 100),
    "counts": (Series("poisson"), 100),
    "linear": (Autoregression(), 200),
    "phase": (Bump(), 200),
    "sameni2007": (bayesecg.models.Sameni2007(fs=128.0, kernels=1), 256),
    "default": (SameniGivenPhase(fs=128.0), 640),
}
INPUTS = {"default": rhythm(np.array([40.3, 148.1, 261.7, 368.2, 480.9, 587.5]), 640, 128.0)}


def report(name: str, simulations: int) -> None:
    started, (model, steps) = time.process_time(), MODELS[name]
    found = bayesecg.simulation_based_calibration(
        model,
        steps=steps,
        simulations=simulations,
        inputs=INPUTS.get(name),
        chains=CHAINS,
        warmup=WARMUP,
        draws=DRAWS,
    )
    columns = (found[key].values for key in ("parameter", "count", "uniformity_p", "coverage"))
    rows = [
        [parameter, " ".join(map(str, counts)), p, f"{coverage:.0%}"]
        for parameter, counts, p, coverage in zip(*columns, strict=True)
    ]
    print(f"{name}: {simulations} simulations, {time.process_time() - started:.0f} CPU s, ", end="")
    print(f"{np.count_nonzero(found['divergences'])} with a divergence\n")
    print(
        table(("parameter", "rank histogram", "p of uniformity", "90% intervals cover"), rows, 3),
        end="\n\n",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulations", type=int, help="for each model; by default 200, and 400 for phase")
    parser.add_argument("--model", choices=MODELS)
    arguments = parser.parse_args()
    for name in [arguments.model] if arguments.model else MODELS:
        report(name, arguments.simulations or (400 if name == "phase" else 200))


if __name__ == "__main__":
    main()
