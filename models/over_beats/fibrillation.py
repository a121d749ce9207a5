"""A hidden Markov model that detects atrial fibrillation from the RR intervals alone. A step is a beat.

    data = series(r_peak_seconds)
    result = bayesecg.smooth(Fibrillation(), data, bayesecg.fit(Fibrillation(), data))

In an organised rhythm each interval nearly repeats one of the last few: the last in sinus rhythm, an earlier
one in bigeminy or after an ectopic beat. In fibrillation it repeats none. Nor do frequent ectopic beats, so
the model also observes the `verdict` of `models.Rhythm`. `fibrillating` is each beat's exact probability.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr

import bayesecg

MEMORY = 4  # intervals
SUREST = 0.95  # the most confidence in one beat's verdict, since neighbouring verdicts are not independent


class Fibrillation(bayesecg.Model):
    def priors(self):
        return {
            "switch": numpyro.sample("switch", dist.Beta(1.5, 500.0)),
            "steadiness": numpyro.sample("steadiness", dist.LogNormal(jnp.log(0.03), 0.3)),
            "disorder": numpyro.sample("disorder", dist.LogNormal(jnp.log(0.2), 0.15)),
            "repeats": numpyro.sample("repeats", dist.Dirichlet(jnp.array([8.0, 2.0, 2.0, 2.0]))),
        }

    def initial(self, params):
        return {"fibrillating": numpyro.sample("first", dist.Bernoulli(0.5))}

    def transition(self, params, state, inputs):
        probability = jnp.where(state["fibrillating"], 1 - params["switch"], params["switch"])
        return {"fibrillating": numpyro.sample("next", dist.Bernoulli(probability))}

    def observe(self, params, state, inputs):
        repeated = inputs["earlier"][numpyro.sample("like", dist.Categorical(params["repeats"]))]
        organised = 1.5, repeated, params["steadiness"]  # heavy tails, for the ectopic beat itself
        disordered = 30.0, inputs["earlier"].mean(), params["disorder"]
        chosen = jnp.where(state["fibrillating"], jnp.array(disordered), jnp.array(organised))
        numpyro.sample("log_rr", dist.StudentT(*chosen))
        if "confidence" in inputs:
            chance = jnp.where(state["fibrillating"], inputs["confidence"], 1 - inputs["confidence"])
            numpyro.sample("verdict", dist.Bernoulli(chance))


def series(r_peaks):
    """The data for each beat from the sixth on."""
    windows = np.lib.stride_tricks.sliding_window_view(np.log(np.diff(r_peaks)), MEMORY + 1)
    times, usual = np.asarray(r_peaks, float), np.nanmedian(np.diff(r_peaks))
    seconds = times if 0.25 < usual < 3 else times * 0.8 / usual  # other units, or an animal's heart
    data = bayesecg.rhythm(r_peaks=xr.DataArray(seconds, dims="beat"), infer=False)
    rhythm = bayesecg.models.Rhythm()
    chance = bayesecg.smooth(rhythm, data, rhythm.priors())["fibrillating"].values[MEMORY + 1 :]
    opinion = {"verdict": 1.0 * (chance > 0.5), "confidence": np.maximum(chance, 1 - chance).clip(max=SUREST)}
    return {"log_rr": windows[:, -1], "earlier": windows[:, -2::-1]} | opinion
