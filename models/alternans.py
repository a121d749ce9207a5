"""T-wave alternans: the ST-T waves of even and odd beats differ, by microvolts. A step is a beat.

    estimate(signal)["size"].quantile([0.025, 0.5, 0.975])

    st_t[beat] = trend ± wave / 2 + Student-t noise

The sign alternates unless the phase reverses. The wave is a Gaussian bell of unknown centre and width, plus
a little of its derivatives. Its scale has a horseshoe prior over the leads' principal components, and may
be negligible. A Gibbs sampler draws the wave and the signs in turn. See docs/gallery-alternans.md.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy
import xarray as xr

import bayesecg

# From `python -m training.alternans_priors`. A pair is a Gaussian's mean and SD, and times are in seconds.
PRIORS = {"centre": (0.261, 0.069), "log_width": (-3.083, 0.224), "stretch": 0.129}
PRIORS |= {"freedom": 2, "inflation": 1.18}  # of the noise, and of its estimated covariance
CENTRES, WIDTHS = np.reshape(np.meshgrid(np.arange(0.08, 0.5, 0.02), [0.025, 0.035, 0.05, 0.07]), (2, -1))
SHIFT = 0.5  # the SD of a bell's first derivative beside the bell's own; "stretch" is that of the second
SCALES = np.geomspace(1e-4, 0.4, 13)  # mV; the first stands for none, and the others are log-normal
SCALE_PRIOR = np.r_[0.1, 0.9 * scipy.special.softmax(-0.5 * (np.log(SCALES[1:] / 0.008) / 1.3) ** 2)]
HORSESHOE = scipy.special.softmax(-np.log(np.cosh(np.log(SCALES / SCALES[:, None]))), axis=1)  # (global, own)
REVERSAL, IRREGULAR = 0.004, 0.15  # a reversal's probability, unless log RR is this far from its trend
TREND, SLOW_TREND, FEWEST_BEATS = 2, 12, 30  # in beats
WARMUP = (2, 2, 3, 5, 8, SLOW_TREND)  # in each sweep, the beats over which the alternation is averaged
RIDGE, CHAINS, SWEEPS, KEPT = 0.1, 64, 26, 10  # the last sweeps are kept


class Phase(bayesecg.Model):
    """Which beats are the taller, given the wave. `match` is a beat's least squares multiple of it."""

    def initial(self, params):
        return {"taller": numpyro.sample("first", dist.Bernoulli(0.5))}

    def transition(self, params, state, inputs):
        probability = jnp.where(state["taller"], inputs["reversal"], 1 - inputs["reversal"])
        return {"taller": numpyro.sample("next", dist.Bernoulli(probability))}

    def observe(self, params, state, inputs):
        numpyro.sample("match", dist.Normal(state["taller"] - 0.5, inputs["match_sd"]))


def estimate(signal, fs=None, seed=0):
    """Posterior draws in mV of `wave`, even less odd beats up to its sign, and of its largest `size`."""
    return posterior(bayesecg.beat_series(signal, fs=fs, st_t=True), PRIORS, np.random.default_rng(seed))


def posterior(series, priors, rng):
    """The Gibbs sampler. Axes: chain c, beat n, component l, offset k, bell h, scale s, coefficient i, j."""
    levels, regular, used = regular_beats(series)
    offsets = np.linspace(*levels["offset"].values[[0, -1]], 4 * levels.sizes["offset"] - 3)  # finer
    shapes, shape_prior = bells(offsets, priors)

    def choose(log_weights):
        return np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=-1)

    reversal = np.r_[0.5, np.where(regular[1:], REVERSAL, 0.5)]
    signs = np.cumprod(np.where(rng.random((CHAINS, len(used))) < reversal, 1, -1), axis=1) / 2
    chain, component, waves = np.arange(CHAINS)[:, None], np.arange(levels.sizes["lead"]), []
    for width in (*WARMUP, *[None] * SWEEPS):
        if width:  # The noise given the signs, so that alternans with reversals is not taken for noise.
            y, rotation, weights, precision = noise_model(levels.values, used, 2 * signs[0], width, priors)
            filters = precision[:, None] @ shapes[:, ::4]
            scores = np.einsum("nl,nlk,lhki->nlhi", weights, y, filters, optimize=True)
            information = np.einsum("l,hki,lhkj->lhij", weights.sum(0) / 4, shapes[:, ::4], filters)
            covariance = np.linalg.inv(information[:, :, None] + np.eye(3) / SCALES[:, None, None] ** 2)
            occam = np.linalg.slogdet(covariance / SCALES[:, None, None] ** 2)[1] / 2  # the log Occam factor
        # The wave given the signs: its bell and scales with the coefficients integrated out, and then those.
        score = np.tensordot(signs, scores, 1)
        evidence = occam + np.einsum("clhi,clhj,lhsij->clhs", score, score, covariance, optimize=True) / 2
        best = evidence.max(-1, keepdims=True)
        joint = (np.log(np.exp(evidence - best) @ HORSESHOE.T) + best).sum(1) + shape_prior[:, None]
        bell, scale = np.divmod(choose((joint + np.log(SCALE_PRIOR)).reshape(CHAINS, 1, -1)), len(SCALES))
        own = covariance[component, bell, choose(evidence[chain, component, bell] + np.log(HORSESHOE[scale]))]
        scatter = np.linalg.cholesky(own) @ rng.standard_normal((*own.shape[:3], 1))
        wave = (shapes[bell] @ (own @ score[chain, component, bell, :, None] + scatter))[..., 0]
        waves.append(wave.mT @ rotation.T)
        # The signs given the wave, by the forward-backward algorithm on the chains laid end to end.
        matched = np.einsum("lkj,clj->clk", precision, wave[..., ::4])
        sd = ((matched * wave[..., ::4]).sum(-1) @ weights.T + 1e-12) ** -0.5
        match = sd**2 * np.einsum("clk,nl,nlk->cn", matched, weights, y, optimize=True)
        chains = {"match": match.ravel(), "match_sd": sd.ravel(), "reversal": np.tile(reversal, CHAINS)}
        path = bayesecg.sample_paths(Phase(), chains, {}, draws=1, seed=rng.integers(2**31))
        signs = path["taller"].values.reshape(CHAINS, -1) - 0.5
    coords = {"offset": offsets, "lead": levels["lead"].values}
    wave = xr.DataArray(np.concatenate(waves[-KEPT:]), coords, ("draw", "offset", "lead"))
    return xr.Dataset({"size": abs(wave).max(["offset", "lead"]), "wave": wave}, attrs={"units": "mV"})


def regular_beats(series):
    """The levels (beat, lead, offset) in mV, which beats come on time, and which of those to use."""
    log_rr = np.log(series["rr"].values)
    regular = abs(log_rr - trend(log_rr, np.isfinite(log_rr), SLOW_TREND)) < IRREGULAR
    levels = series["st_t"] if "lead" in series.dims else series["st_t"].expand_dims("lead")
    if series.attrs.get("units") != "mV":  # then V, mV or µV, whichever brings the QRS nearest to 1 mV
        levels = levels / 1000 ** np.round(np.log10(series["qrs_size"].median().item()) / 3)
    for dim, other in (("offset", "lead"), ("lead", "offset")):  # leave out those that are often missing
        count = levels.count(["beat", other])
        levels = levels.isel({dim: count > 0.8 * count.max()}).transpose("beat", "lead", "offset")
    used = regular & np.isfinite(levels.values).all((1, 2))
    used = scipy.ndimage.binary_opening(used, [1, 1])  # a lone beat shows no alternation
    if used.sum() < FEWEST_BEATS:
        raise ValueError(f"alternans needs {FEWEST_BEATS} beats in regular rhythm, and found {used.sum()}")
    return levels, regular, used


def noise_model(levels, used, signs, width, priors):
    """The centred levels in principal components, that rotation, and Student-t weights and precisions."""
    y = np.where(used[:, None, None], levels - trend(levels, used, TREND), 0)
    noise = (y - (signs * trend((signs * y.T).T, used, width).T).T)[used]  # less the alternation
    rotation = np.linalg.eigh(np.einsum("nlk,nmk->lm", noise, noise))[1]
    noise, weights, (count, _, size) = rotation.T @ noise, np.outer(used, np.ones(len(rotation))), noise.shape
    for _ in range(4):  # the EM algorithm, with a ridge
        covariance = np.einsum("nl,nlk,nlj->lkj", weights[used], noise, noise) / count
        ridge = RIDGE * np.einsum("lkk->l", covariance) / count + 1e-8
        precision = np.linalg.inv(covariance + ridge[:, None, None] * np.eye(size))
        distance = np.einsum("nlk,lkj,nlj->nl", noise, precision, noise)
        weights[used] = (priors["freedom"] + size) / (priors["freedom"] + distance)
    runs = scipy.ndimage.label(used)[1]  # each has a sign of its own, which costs degrees of freedom too
    precision *= ((1 - size / count) * (1 - runs / count)) ** 2 / priors["inflation"]
    return rotation.T @ y, rotation, weights, precision


def bells(offsets, priors):
    """The bells with two derivatives each, as (bell, offset, 3), and their log prior."""
    z, log_density = (offsets - CENTRES[:, None]) / WIDTHS[:, None], scipy.stats.norm.logpdf
    shapes = np.exp(-(z**2) / 2) * [z**0, SHIFT * z, priors["stretch"] * (z**2 - 1)]
    prior = log_density(CENTRES, *priors["centre"]) + log_density(np.log(WIDTHS), *priors["log_width"])
    return shapes.transpose(1, 2, 0), np.where(offsets[-1] >= CENTRES, prior, -np.inf)


def trend(values, used, width):
    """The Gaussian running mean of the beats that are `used`."""
    total, count = (scipy.ndimage.gaussian_filter1d(np.where(used, x, 0.0), width) for x in (values.T, 1))
    return (total / (count + 1e-12)).T


class Alternans(bayesecg.Model):
    """A block for `--add`: half the difference at the T peak, in one lead.

    It assumes a constant phase, so one reversal can hide any alternans. Measure with `estimate` instead.
    """

    is_block = True
    units = {"alternans": "mV", "t_peak": "s", "t_width": "s"}

    def priors(self):
        return {
            "alternans": numpyro.sample("alternans", dist.Normal(0.0, 0.1)),
            "t_peak": numpyro.sample("t_peak", dist.Normal(0.26, 0.05)),
            "t_width": numpyro.sample("t_width", dist.LogNormal(jnp.log(0.05), 0.3)),
        }

    def initial(self, params):
        return {}

    def transition(self, params, state, inputs):
        return {}

    def observe(self, params, state, inputs):
        sign = (1 - 2 * (inputs["beat"] % 2)) * (inputs["beat_type"] == 0)
        t_wave = jnp.exp(-0.5 * ((inputs["since_r"] - params["t_peak"]) / params["t_width"]) ** 2)
        numpyro.sample("y", dist.Delta(numpyro.deterministic("ecg", sign * params["alternans"] * t_wave)))
