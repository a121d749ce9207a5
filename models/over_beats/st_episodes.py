"""Episodes of ST depression and elevation, in noise with heavy tails. A step is a beat.

    data = series(signal)
    fit = bayesecg.fit(StEpisodes(), data, method="laplace")
    bayesecg.smooth(StEpisodes(), data, fit)["episode_probability"]

The ST level is its usual value, plus or minus `shift` during an episode. Its noise is Student's t, so a beat
that is spoiled by motion starts no episode. The only state is discrete, so the engine `hmm` is exact for any
density, and the fit needs no importance correction.
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import bayesecg

SIGNS = jnp.array([0, -1, 1])  # no episode, depression, elevation
FREEDOM = 3.0


class StEpisodes(bayesecg.Model):
    units = dict.fromkeys(["usual", "shift", "scatter", "deviation"], "mV")

    def priors(self):
        return {
            "usual": numpyro.sample("usual", dist.Normal(0.0, 0.02)),
            "shift": numpyro.sample("shift", dist.LogNormal(jnp.log(0.12), 0.3)),
            "scatter": numpyro.sample("scatter", dist.LogNormal(jnp.log(0.01), 0.7)),
            "start": numpyro.sample("start", dist.Beta(2.0, 1000.0)),  # the probabilities at each beat
            "stop": numpyro.sample("stop", dist.Beta(2.0, 200.0)),
        }

    def initial(self, params):
        return {"episode": numpyro.sample("first", dist.Categorical(jnp.array([0.8, 0.1, 0.1])))}

    def transition(self, params, state, inputs):
        start, stop = params["start"], params["stop"]
        moves = jnp.array([[1 - start, start / 2, start / 2], [stop, 1 - stop, 0], [stop, 0, 1 - stop]])
        return {"episode": numpyro.sample("next", dist.Categorical(moves[state["episode"]]))}

    def observe(self, params, state, inputs):
        deviation = numpyro.deterministic("deviation", SIGNS[state["episode"]] * params["shift"])
        scale = jnp.hypot(inputs["st_level_sd"], params["scatter"])
        numpyro.sample("st_level", dist.StudentT(FREEDOM, params["usual"] + deviation, scale))


def series(signal, fs=None):
    """The data, from one lead in millivolts. The record's median ST level is taken as about the usual one."""
    beats = bayesecg.beat_series(signal, fs=fs).squeeze()
    return beats.assign(st_level=beats["st_level"] - beats["st_level"].median())
