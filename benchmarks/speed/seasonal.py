"""The log likelihood of a level with a season of 12 steps, beside statsmodels' compiled filter."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from statsmodels.tsa.statespace.structural import UnobservedComponents

import bayesecg
from benchmarks.speed.sameni import nanoseconds

STEPS, PERIOD = 50_000, 12
PARAMS = {"noise": 0.5, "drift": 0.1, "change": 0.05}


class Seasonal(bayesecg.Model):
    def initial(self, params: Any) -> Any:
        return {
            "level": numpyro.sample("first_level", dist.Normal(0.0, 1.0)),
            "season": numpyro.sample("first_season", dist.Normal(jnp.zeros(PERIOD - 1), 1.0)),
        }

    def transition(self, params: Any, state: Any, inputs: Any) -> Any:
        effect = numpyro.sample("effect", dist.Normal(-state["season"].sum(), params["change"]))
        return {
            "level": numpyro.sample("next", dist.Normal(state["level"], params["drift"])),
            "season": jnp.append(effect, state["season"][:-1]),
        }

    def observe(self, params: Any, state: Any, inputs: Any) -> None:
        numpyro.sample("y", dist.Normal(state["level"] + state["season"][0], params["noise"]))


def measure() -> dict[str, float]:
    whole = bayesecg.simulate(Seasonal(), PARAMS, steps=STEPS)["y"].values
    holed = np.where(np.random.default_rng(0).random(STEPS) < 0.01, np.nan, whole)
    figures, variances = {}, np.array(list(PARAMS.values())) ** 2
    for label, y in (("seasonal likelihood", whole), ("seasonal likelihood with gaps", holed)):
        peer = UnobservedComponents(y, "local level", seasonal=PERIOD, loglikelihood_burn=0)
        peer.ssm.initialize_known(np.zeros(PERIOD), np.eye(PERIOD))
        peer.loglikelihood_burn = 0
        work = partial(bayesecg.log_likelihood, Seasonal(), {"y": y}, PARAMS)
        with jax.enable_x64(True):
            np.testing.assert_allclose(work(), peer.loglike(variances), rtol=1e-8)
            ours = figures[f"{label} (ns a step)"] = nanoseconds(work, STEPS)
        theirs = nanoseconds(partial(peer.loglike, variances), STEPS)
        figures[f"{label} (times as fast as statsmodels)"] = theirs / ours
    return figures
