"""T-wave alternans: the ST-T waves of even and odd beats differ, by microvolts. A step is a beat.

    st_t[beat] = trend ± wave / 2 + Student-t noise

The sign alternates unless the phase reverses. The wave is a Gaussian bell of unknown centre and width, plus
a little of its derivatives. Its scale has a horseshoe prior over the leads' principal components, and may
be negligible. A Gibbs sampler draws the wave and the signs in turn. See docs/gallery.md.
"""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy
import xarray as xr

import bayesecg

# From `python -m training.alternans_priors`. A pair is a Gaussian's mean and SD, and times are in seconds.
PRIORS = {"centre": (0.261, 0.069), "log_width": (-3.083, 0.224), "stretch": 0.129}
PRIORS |= {"freedom": 2, "inflation": 1.185}  # of the noise, and of its estimated covariance
CENTRES, WIDTHS = np.reshape(np.meshgrid(np.arange(0.08, 0.5, 0.02), [0.025, 0.035, 0.05, 0.07]), (2, -1))
SHIFT = 0.5  # the SD of a bell's first derivative beside the bell's own; "stretch" is that of the second
SCALES = np.geomspace(1e-4, 0.4, 13)  # mV; the first stands for none, and the others are log-normal
SCALE_PRIOR = np.r_[0.1, 0.9 * scipy.special.softmax(-0.5 * (np.log(SCALES[1:] / 0.008) / 1.3) ** 2)]
HORSESHOE = scipy.special.softmax(-np.log(np.cosh(np.log(SCALES / SCALES[:, None]))), axis=1)  # (global, own)
REVERSAL, IRREGULAR = 0.003, 0.2  # a reversal's probability, unless log RR has just changed by this much
TREND, SHORTEST_RUN, FEW_BEATS = 2, 6, 30  # in beats; in a shorter run, alternans cannot be told from noise
LEAST_SHARE, TEMPERING, RIDGE = 0.01, 0.5, 0.1  # of `components`, `best_noise_model` and `noise_model`
CHAINS, TRIED, KEPT = 64, 8, 12  # the noise is fitted to the best of TRIED chains; the last sweeps are KEPT
# Sweeps for each window of `noise_model`. The short one finds frequent reversals; the long one is precise.
SWEEPS = {2: 8, 12: 22}
FINER = 4  # offsets of the wave for each of the data's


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
    """The Gibbs sampler. Axes: chain c, beat n, component l, bell h, scale s, offset k, coefficient i."""
    levels, regular, used = regular_beats(series)
    if used.sum() < FEW_BEATS:
        warnings.warn(f"only {used.sum()} beats are in regular rhythm, so the prior dominates", stacklevel=3)
    y, mixing = components(levels.values, used)
    offsets = np.linspace(*levels["offset"].values[[0, -1]], FINER * (y.shape[2] - 1) + 1)
    shapes, shape_prior = bells(offsets, priors)
    reversal = np.where(regular, REVERSAL, 0.5)
    signs, waves = np.cumprod(np.where(rng.random((CHAINS, len(y))) < reversal, 1, -1), axis=1) / 2, []
    for window, sweeps in SWEEPS.items():
        weights, precision = best_noise_model(y, used, 2 * signs[:TRIED], reversal, window, priors)
        filters = precision[:, None] @ shapes[:, ::FINER]
        information, axes = np.linalg.eigh(shapes[:, ::FINER].mT @ filters)  # independent coefficients
        scores = np.einsum("nlk,lhki->nlhi", weights[..., None] * y, filters @ axes, optimize=True)
        total = information * weights.sum(0)[:, None, None] / 4
        for _ in range(sweeps):
            bell, coefficients = draw_wave(np.tensordot(signs, scores, 1), total, shape_prior, rng)
            score = np.einsum("nlci,cli->cn", scores[:, :, bell], coefficients)
            energy = np.einsum("lci,cli->cl", information[:, bell], coefficients**2)
            signs = draw_signs(score, energy @ weights.T, reversal, rng)
            waves.append(shapes[bell] @ np.einsum("lcji,cli->cjl", axes[:, bell], coefficients) @ mixing.T)
    wave = xr.DataArray(np.concatenate(waves[-KEPT:]), dims=("draw", "offset", "lead"))
    wave = wave.assign_coords(offset=offsets, lead=levels["lead"].values)
    return xr.Dataset({"size": abs(wave).max(["offset", "lead"]), "wave": wave}, attrs={"units": "mV"})


def draw_wave(score, information, shape_prior, rng):
    """Given the signs, draw the bell and the scales with the coefficients integrated out, and then those."""

    def choose(log_weights):
        return np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=-1)

    variance = 1 / (information[:, :, None] + SCALES[:, None] ** -2)  # (l, h, s, i)
    evidence = np.einsum("clhi,lhsi->clhs", score**2, variance, optimize=True) / 2
    evidence += np.log(variance / SCALES[:, None] ** 2).sum(-1) / 2
    best = evidence.max(-1, keepdims=True)
    joint = (np.log(np.exp(evidence - best) @ HORSESHOE.T) + best).sum(1) + shape_prior[:, None]
    bell, scale = np.divmod(choose((joint + np.log(SCALE_PRIOR)).reshape(CHAINS, 1, -1)), len(SCALES))
    chain, component = np.indices(score.shape[:2])
    own = variance[component, bell, choose(evidence[chain, component, bell] + np.log(HORSESHOE[scale]))]
    return bell[:, 0], rng.normal(own * score[chain, component, bell], np.sqrt(own))


def draw_signs(score, information, reversal, rng):
    """Given the wave, draw ±1/2 for each (chain, beat) by backward sampling, with the chains end to end."""
    sd = (information.ravel() + 1e-12) ** -0.5
    data = {"match": score.ravel() * sd**2, "match_sd": sd, "reversal": np.tile(reversal, CHAINS)}
    path = bayesecg.sample_paths(Phase(), data, {}, draws=1, seed=rng.integers(2**31))
    return path["taller"].values.reshape(score.shape) - 0.5


def regular_beats(series):
    """The levels (beat, lead, offset) in mV, which beats come on time (never the first), and which to use."""
    log_rr = np.log(series["rr"].values)
    regular = np.isfinite(log_rr) & ~(abs(np.diff(log_rr, prepend=np.nan)) > IRREGULAR)
    levels = series["st_t"] if "lead" in series.dims else series["st_t"].expand_dims("lead")
    if series.attrs.get("units") != "mV":  # then V, mV or µV, whichever brings the QRS nearest to 1 mV
        levels = levels / 1000 ** np.round(np.log10(series["qrs_size"].median().item()) / 3)
    for dim, other in (("offset", "lead"), ("lead", "offset")):  # leave out those that are often missing
        count = levels.count(["beat", other])
        levels = levels.isel({dim: count >= 0.8 * count.max()}).transpose("beat", "lead", "offset")
    used = regular & np.isfinite(levels.values).all((1, 2))
    return levels, regular, scipy.ndimage.binary_opening(used, np.ones(SHORTEST_RUN))


def components(levels, used):
    """The detrended levels' principal components (beat, component, offset), and their `mixing` into leads."""
    # Each is scaled by its share of the ST-T wave, so that an empty one is no evidence against alternans.
    y = np.where(used[:, None, None], levels - trend(levels, used, TREND), 0)
    rotation = np.linalg.eigh(np.einsum("nlk,nmk->lm", y, y))[1]
    size = np.linalg.norm(rotation.T @ levels[used], axis=(0, 2)) + 1e-12
    share = (size / size.max()).clip(LEAST_SHARE)
    return (rotation / share).T @ y, rotation * share


def best_noise_model(y, used, paths, reversal, window, priors):
    """The `noise_model` of a steady phase, unless one of the `paths` of signs explains much more."""
    # The profile likelihood is tempered, or a breath every two or three beats would pass for reversals.
    paths = np.vstack([(-1) ** np.arange(len(y)), paths])
    fits = [noise_model(y, used, signs, window, priors) for signs in paths]
    log_likelihood = used.sum() / 2 * np.linalg.slogdet([precision for _, precision in fits])[1].sum(1)
    log_prior = (np.diff(paths) == 0) @ scipy.special.logit(reversal[1:])
    return fits[np.argmax(TEMPERING * log_likelihood + log_prior)]


def noise_model(y, used, signs, window, priors):
    """Student-t weights (beat, component) and precisions, of `y` less its alternation in `window` beats."""
    noise = (y - (signs * trend((signs * y.T).T, used, window).T).T)[used]
    weights, count, size = np.outer(used, np.ones(y.shape[1])), max(len(noise), 1), y.shape[2]
    for _ in range(4):  # the EM algorithm, with a ridge
        covariance = np.einsum("nl,nlk,nlj->lkj", weights[used], noise, noise) / count
        ridge = RIDGE * np.einsum("lkk->l", covariance) / count + 1e-8
        precision = np.linalg.inv(covariance + ridge[:, None, None] * np.eye(size))
        distance = np.einsum("nlk,lkj,nlj->nl", noise, precision, noise)
        weights[used] = (priors["freedom"] + size) / (priors["freedom"] + distance)
    # Degrees of freedom go to the covariance, and to each run's own sign.
    left = max(1 - size / count, 1e-6) * (1 - scipy.ndimage.label(used)[1] / count)
    return weights, precision * left**2 / priors["inflation"]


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
