"""Robust denoising with Student's t noise, so that an outlying sample does not distort its beat.

    bayesecg denoise RECORD --model models/heavy_tails.py -o out.nc

Each beat is the template times its own `gain`. Few degrees of `freedom` mean heavy tails. The noise is not
Gaussian, so the model is run by the assumed-density filter, and a particle filter corrects its fit.

On a real ECG, NUTS takes minutes and its importance correction can fail. To start a model of your own, copy
over_beats/st_episodes.py, which has regimes and heavy tails, and an exact likelihood.
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import bayesecg


class HeavyTails(bayesecg.Model):
    units = {"noise": "mV"}

    def priors(self):
        return {
            "variation": numpyro.sample("variation", dist.LogNormal(jnp.log(0.05), 0.7)),
            "noise": numpyro.sample("noise", dist.LogNormal(jnp.log(0.03), 1.0)),
            "freedom": 2 + numpyro.sample("freedom_above_two", dist.LogNormal(jnp.log(3.0), 1.0)),
        }

    def initial(self, params):
        return {"gain": numpyro.sample("first_gain", dist.Normal(1.0, params["variation"]))}

    def transition(self, params, state, inputs):
        fresh = numpyro.sample("fresh", dist.Normal(1.0, params["variation"]))
        return {"gain": jnp.where(inputs["new_beat"], fresh, state["gain"])}

    def observe(self, params, state, inputs):
        ecg = numpyro.deterministic("ecg", state["gain"] * inputs["template"])
        numpyro.sample("y", dist.StudentT(params["freedom"], ecg, params["noise"]))
