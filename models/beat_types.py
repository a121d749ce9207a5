"""A switching model with two kinds of beat: the usual one, and one of any shape, such as a ventricular beat.

    bayesecg denoise RECORD --model models/beat_types.py -o out.nc

In the result, `odd` is the probability that a beat is not the usual kind. Given the kinds, the model is
linear and Gaussian. So it is smoothed by the Rao-Blackwellised particle filter (`mpf`), and fitted by NUTS
with Kim's filter for the likelihood.

On a real ECG, NUTS takes minutes and its importance correction can fail. To start a model of your own, copy
over_beats/st_episodes.py, which has regimes and heavy tails, and an exact likelihood.
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import bayesecg

MEMORY = 0.3  # s; correlation time of a beat's departure from its kind's mean


class BeatTypes(bayesecg.Model):
    units = dict.fromkeys(["usual_change", "odd_change", "noise", "departure"], "mV")

    def priors(self):
        return {
            "share": numpyro.sample("share", dist.Beta(2.0, 8.0)),
            "usual_change": numpyro.sample("usual_change", dist.LogNormal(jnp.log(0.03), 0.7)),
            "odd_change": numpyro.sample("odd_change", dist.LogNormal(jnp.log(0.4), 0.5)),
            "noise": numpyro.sample("noise", dist.LogNormal(jnp.log(0.03), 1.0)),
        }

    def initial(self, params):
        return {
            "odd": numpyro.sample("first_kind", dist.Bernoulli(params["share"])),
            "departure": numpyro.sample("start", dist.Normal(0.0, params["odd_change"])),
        }

    def transition(self, params, state, inputs):
        probability = jnp.where(inputs["new_beat"], params["share"], state["odd"])  # constant within a beat
        odd = numpyro.sample("kind", dist.Bernoulli(probability))
        size = jnp.where(odd, params["odd_change"], params["usual_change"])
        decay = jnp.exp(-inputs["step"] / MEMORY)
        fresh = numpyro.sample("fresh", dist.Normal(0.0, size * jnp.sqrt(1 - decay**2)))
        return {"odd": odd, "departure": decay * state["departure"] + fresh}

    def observe(self, params, state, inputs):
        ecg = (1 - state["odd"]) * inputs["usual_template"] + state["departure"]
        numpyro.sample("y", dist.Normal(numpyro.deterministic("ecg", ecg), params["noise"]))
