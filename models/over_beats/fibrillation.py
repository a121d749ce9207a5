"""Atrial fibrillation from the RR intervals alone, by a subclass of `models.Rhythm`. A step is a beat.

    data = series(r_peak_seconds)
    result = bayesecg.smooth(Fibrillation(), data, bayesecg.fit(Fibrillation(), data))

The built-in model labels ectopic beats too, so it does not take them for fibrillation. Its constants are a
population's. This subclass keeps them, but learns how readily one patient's fibrillation starts and stops.
The forward-backward algorithm is exact, and `fibrillating` is the probability of fibrillation at each beat.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr

import bayesecg

MEMORY = 4  # intervals before the first step
IS_FIBRILLATION = np.array([False, False, False, True, True])  # for each of the model's regimes


class Fibrillation(bayesecg.models.Rhythm):
    def priors(self):
        # The odds of a change to or from fibrillation, over the population's.
        return {"switch": numpyro.sample("switch", dist.LogNormal(0.0, 0.5))}

    def initial(self, params):
        return super().initial(self.constants(params))

    def transition(self, params, state, inputs):
        return super().transition(self.constants(params), state, inputs)

    def observe(self, params, state, inputs):
        super().observe(self.constants(params), state, inputs)

    def constants(self, params):
        population = {name: jnp.asarray(value) for name, value in super().priors().items()}
        crosses = IS_FIBRILLATION[:, None] != IS_FIBRILLATION
        return population | {"switching": population["switching"] + crosses * jnp.log(params["switch"])}


def series(r_peaks):
    """The data for each beat from the sixth on."""
    data = bayesecg.rhythm(r_peaks=xr.DataArray(np.asarray(r_peaks, float), dims="beat"), infer=False)
    return {name: column.values[MEMORY + 1 :] for name, column in data.items()}
