"""ECG-derived respiration: breathing modulates the RR interval, the waves' sizes and the baseline.

    estimate(signal)["rate"].quantile([0.025, 0.5, 0.975], "draw")
    bayesecg denoise RECORD --add models/breathing.py -o out.nc

`BreathingRate` is a hidden Markov model with Whittle's likelihood. A step is a window of beats, the log rate
is a random walk with heavy tails, and the beats' periodogram over that of their noise has the mean::

    1 + strength · (peak(f - rate) + harmonic · peak(f - 2 rate))

The beats sample the breath, so a rate above half the heart rate can be taken for its alias.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import scipy
import xarray as xr

import bayesecg

# From `python -m training.breathing_priors`. `spread` and `change` scale the log rate and its step.
LEARNED = {"usual": 18.1, "spread": 0.127, "change": 0.0412, "width": 0.887, "harmonic": 0.0819}
RATES, FREQUENCIES = np.geomspace(4, 50, 100), np.arange(2.5, 60, 0.5)  # a minute
STRENGTHS = np.geomspace(0.01, 30, 9)  # equally probable; the least is as good as no breathing
HOP, FREEDOM = 15.0, 2.0  # s between windows, which are twice as long; the Student-t degrees of freedom
ECTOPIC, MAYER = 0.15, 9.0  # a larger relative change of RR, or a slower cycle of it, need not be breathing
TREND, CLIP = 61, 3.0  # beats in a running median; outliers are clipped at so many median deviations
FEWEST_BEATS, SMOOTHING = 8, 41  # in a window; frequencies in the running median that is the noise's spectrum
MEMORY = 10.0  # s; the correlation time of the block's cycle


class BreathingRate(bayesecg.Model):
    """The state is an `index` into `RATES`. The data come from `periodograms`."""

    units = {"rate": "1/min"}

    def population(self, params):
        return dist.StudentT(FREEDOM, jnp.log(params["usual"]), params["spread"]).log_prob(np.log(RATES))

    def initial(self, params):
        return {"index": numpyro.sample("first", dist.Categorical(logits=self.population(params)))}

    def transition(self, params, state, inputs):
        walk = dist.StudentT(FREEDOM, jnp.log(RATES)[state["index"]], params["change"])
        logits = walk.log_prob(np.log(RATES)) + self.population(params) / 2  # which is then about stationary
        return {"index": numpyro.sample("next", dist.Categorical(logits=logits))}

    def observe(self, params, state, inputs):
        rate = numpyro.deterministic("rate", jnp.asarray(RATES)[state["index"]])
        numpyro.sample("power", dist.Gamma(inputs["count"], inputs["count"] / spectrum(params, rate)))


def spectrum(params, rate):
    first, second = (jnp.exp(-(((FREQUENCIES / k - rate) / params["width"]) ** 2) / 2) for k in (1, 2))
    return 1 + params["strength"] * (first + params["harmonic"] * second)


def estimate(signal, fs=None, params=LEARNED, seed=0):
    """Posterior draws of `rate`, in breaths a minute, over (draw, time)."""
    return rates(periodograms(channels(signal, fs)), params, seed)


def rates(data, params=LEARNED, seed=0):
    """Draw the strength from its exact posterior on a grid, and then paths of the rate."""
    model, rng = BreathingRate(), np.random.default_rng(seed)
    grid = [params | {"strength": strength} for strength in STRENGTHS]
    evidence = [bayesecg.filter(model, data, each)["log_likelihood"].sum().item() for each in grid]
    posterior = list(rng.choice(grid, 16, p=scipy.special.softmax(evidence)))
    paths = bayesecg.sample_paths(model, data, posterior, draws=256, seed=seed)[["rate"]]
    paths["rate"] *= (RATES[1] / RATES[0]) ** rng.uniform(-0.5, 0.5, (256, 1))  # anywhere in the grid's cell
    return paths


def channels(signal, fs=None):
    """A table over the beats' times: RR, and each lead's wave sizes and baseline. It is NaN around ectopy."""
    series, ecg = bayesecg.beat_series(signal, fs=fs), bayesecg.remove_mains(signal, fs=fs)["ecg"]
    around = series["r_peak"].variable + xr.Variable("offset", np.arange(-0.2, 0.36, 0.008))  # s; a beat
    columns = [series[name] for name in ("rr", "p_size", "qrs_size", "t_size", "st_level")]
    baseline = ecg.sel(time=around, method="nearest").mean("offset").transpose("beat", ...)
    table = pd.DataFrame(np.column_stack([*columns, baseline]), series["time"].values)
    table.loc[abs(table[0] / table[0].rolling(12, 1, center=True).mean() - 1) > ECTOPIC] = np.nan
    return table - table.groupby(series["beat_type"].values).transform("median")


def periodograms(table):
    """The model's data: the channels' mean `power` over that of their noise, and its Gamma shape `count`."""
    table = table - table.rolling(TREND, 1, center=True).median()
    y = (table / table.abs().rolling(TREND, 1, center=True).median()).clip(-CLIP, CLIP).fillna(0).values
    correlation, beats = pd.DataFrame(y).corr(), table.index.values
    independent = correlation.count().max() / (correlation**2).sum().sum().clip(1)  # the effective share
    times, power = HOP * np.arange(beats[0] // HOP + 0.5, beats[-1] // HOP + 1), []
    for time in times:
        near = abs(beats - time) < HOP
        x = np.cos(np.pi / 2 * (beats[near, None] - time) / HOP) * y[near]
        energy = np.where(np.count_nonzero(x, axis=0) >= FEWEST_BEATS, (x**2).sum(0), np.nan)
        power.append(abs(np.exp(2j * np.pi / 60 * np.outer(FREQUENCIES, beats[near])) @ x) ** 2 / energy)
    power = xr.DataArray(power, {"time": times}, ("time", "frequency", "channel"))
    power /= scipy.ndimage.median_filter(power.mean("time"), (SMOOTHING, 1), mode="nearest").clip(0.2)
    power[:, FREQUENCIES < MAYER, 0] = np.nan
    count = (independent * power.count("channel")).clip(1) * HOP / 60 * (FREQUENCIES[1] - FREQUENCIES[0])
    power = power.mean("channel")
    return xr.Dataset({"power": power / power.mean("time").median().clip(1), "count": count})


class Breathing(bayesecg.Model):
    """The block: `breath` scales the beats. It is a damped cycle with a steady `rate` and the SD `depth`."""

    is_block = True
    units = {"rate": "1/min"}

    def priors(self):
        return {
            "rate": numpyro.sample("rate", dist.LogNormal(jnp.log(15.0), 0.3)),
            "depth": numpyro.sample("depth", dist.LogNormal(jnp.log(0.05), 0.8)),
        }

    def initial(self, params):
        start = numpyro.sample("start", dist.Normal(jnp.zeros(2), params["depth"]))
        return {"breath": start[0], "flow": start[1]}

    def transition(self, params, state, inputs):
        turn = 2 * jnp.pi * params["rate"] / 60 * inputs["step"]
        decay = jnp.exp(-inputs["step"] / MEMORY)
        cos, sin = decay * jnp.cos(turn), decay * jnp.sin(turn)
        kick = numpyro.sample("kick", dist.Normal(jnp.zeros(2), params["depth"] * jnp.sqrt(1 - decay**2)))
        return {
            "breath": cos * state["breath"] + sin * state["flow"] + kick[0],
            "flow": cos * state["flow"] - sin * state["breath"] + kick[1],
        }

    def observe(self, params, state, inputs):
        numpyro.sample("y", dist.Delta(numpyro.deterministic("ecg", state["breath"] * inputs["template"])))
