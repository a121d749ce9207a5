"""Two kinds of beat: the usual one, and an odd one of any shape, such as a ventricular beat.

    bayesecg denoise RECORD --model models/beat_types.py -o out.nc

`odd` comes back as the probability that the beat is not the usual one. Given the kinds the model is linear,
so it is smoothed by the marginalized particle filter, and fitted by NUTS under Kim's filter.
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import bayesecg

MEMORY = 0.3  # s, of a beat's departure from what its kind expects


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
        chance = jnp.where(inputs["new_beat"], params["share"], state["odd"])  # within a beat, the kind stays
        odd = numpyro.sample("kind", dist.Bernoulli(chance))
        size = jnp.where(odd, params["odd_change"], params["usual_change"])
        kept = jnp.exp(-inputs["step"] / MEMORY)
        fresh = numpyro.sample("fresh", dist.Normal(0.0, size * jnp.sqrt(1 - kept**2)))
        return {"odd": odd, "departure": kept * state["departure"] + fresh}

    def observe(self, params, state, inputs):
        ecg = (1 - state["odd"]) * inputs["usual_template"] + state["departure"]
        numpyro.sample("y", dist.Normal(numpyro.deterministic("ecg", ecg), params["noise"]))
