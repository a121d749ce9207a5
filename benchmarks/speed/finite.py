"""The finite-state filter and smoother, beside dynamax's. Both start from the data, in float64."""

from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from dynamax.hidden_markov_model import hmm_filter, hmm_smoother

import bayesecg
from benchmarks.speed.sameni import nanoseconds

STEPS = 100_000


class Markov(bayesecg.Model):
    def initial(self, params: Any) -> Any:
        return {"z": numpyro.sample("first", dist.Categorical(params["moves"][0]))}

    def transition(self, params: Any, state: Any, inputs: Any) -> Any:
        return {"z": numpyro.sample("next", dist.Categorical(params["moves"][state["z"]]))}

    def observe(self, params: Any, state: Any, inputs: Any) -> None:
        numpyro.sample("y", dist.Normal(params["means"][state["z"]], 1.0))


def measure() -> dict[str, float]:
    figures = {}
    for states in (3, 12):
        params = {"moves": 0.9 * np.eye(states) + 0.1 / states, "means": np.arange(states) * 1.0}
        y = bayesecg.simulate(Markov(), params, steps=STEPS)["y"].values
        for label, ours, theirs in (
            ("filter", bayesecg.filter, hmm_filter),
            ("smoother", bayesecg.smooth, hmm_smoother),
        ):

            @jax.jit
            def peer(params: Any, y: jax.Array, run: Any = theirs) -> Any:
                fits = jax.scipy.stats.norm.logpdf(y[:, None], params["means"])
                return run(params["moves"][0], params["moves"], fits)

            own = nanoseconds(
                lambda ours=ours, y=y, params=params: ours(Markov(), {"y": y}, params), STEPS, 3
            )
            with jax.enable_x64(True):
                other = nanoseconds(lambda peer=peer, y=y, params=params: peer(params, y), STEPS, 3)
            figures[f"{states} regimes, {label} (ns a step)"] = own
            figures[f"{states} regimes, {label} (times as fast as dynamax)"] = other / own
    return figures
