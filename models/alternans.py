"""T-wave alternans: every other T wave is taller, by microvolts.

    bayesecg fit RECORD --model models/alternans.py -o fit.nc

`alternans` is half the difference between even and odd beats at the T wave's peak. Its sign says only
which of them is taller. Slow changes of shape are a state, so the Kalman filter integrates them out exactly.
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import bayesecg

T_WIDTH = 0.06  # s
MEMORY = 0.1  # s, of a beat's departure from the average


class Alternans(bayesecg.Model):
    units = dict.fromkeys(["alternans", "variation", "noise", "departure"], "mV") | {"t_peak": "s"}

    def priors(self):
        return {
            "alternans": numpyro.sample("alternans", dist.Normal(0.0, 0.05)),
            "t_peak": numpyro.sample("t_peak", dist.Normal(0.26, 0.04)),
            "variation": numpyro.sample("variation", dist.LogNormal(jnp.log(0.02), 1.0)),
            "noise": numpyro.sample("noise", dist.LogNormal(jnp.log(0.03), 1.0)),
        }

    def initial(self, params):
        return {"departure": numpyro.sample("start", dist.Normal(0.0, params["variation"]))}

    def transition(self, params, state, inputs):
        kept = jnp.exp(-inputs["step"] / MEMORY)
        fresh = numpyro.sample("fresh", dist.Normal(0.0, params["variation"] * jnp.sqrt(1 - kept**2)))
        return {"departure": kept * state["departure"] + fresh}

    def observe(self, params, state, inputs):
        sign = 1 - 2 * (inputs["beat"] % 2)
        t_wave = jnp.exp(-0.5 * ((inputs["since_r"] - params["t_peak"]) / T_WIDTH) ** 2)
        ecg = inputs["template"] + sign * params["alternans"] * t_wave + state["departure"]
        numpyro.sample("y", dist.Normal(numpyro.deterministic("ecg", ecg), params["noise"]))
