"""Follow the level of each noise through time."""

import numpy as np

from bayesecg.heart.declaration import Declaration
from bayesecg.heart.noise import HEART, Residual
from bayesecg.models.hypotheses import STILL
from bayesecg.recording.spectra import FLOOR, Frames

SLOW_SPAN, HEART_SPAN, FAST_SPAN = (
    0.8,
    0.3,
    0.25,
)  # s; the quickest change followed in wander, heart, the rest
SLOWEST = 0.7  # Hz; slower waves say nothing of the level just now
RANGE = (0.01, 1e4)  # of a variance, beside its average
# Some of a burst is the heart's, since a restless patient's beats are less alike: the power of the wander's
# level that the residual takes, and of the muscle's that the detail does.
SHARED = {"residual": 0.3, "detail": 0.4}


def follow_levels(residual: Residual, declaration: Declaration) -> dict[str, np.ndarray]:
    """Each source's standard deviation over time, relative to its average, if it has a level input.

    Each is watched through the filter most sensitive to it. The filters overlap, so the levels are those
    that together account for what all of them let through.
    """
    fourier, sources, total = residual.fourier, residual.noise.sources, residual.noise.total
    frames = Frames(fourier.length, fourier.fs)
    slow = [name for name in declaration.wander if name in declaration.levels]
    fast = [name for name in declaration.levels if name not in (*HEART, *slow)]
    spans = {"residual": HEART_SPAN} if residual.noise.hypothesis in STILL else dict.fromkeys(slow, SLOW_SPAN)
    spans |= dict.fromkeys(fast, FAST_SPAN)
    share = frames.mean(residual.quiet)
    variances = {name: np.ones(len(share)) for name in sources}
    if spans:
        gains = np.stack([sources[name] / total**2 for name in spans])
        gains[[name not in fast for name in spans]] /= 1 + (SLOWEST / fourier.centres) ** 4
        gains /= gains.max(axis=1, keepdims=True)
        filtered = fourier.back(
            residual.transform * np.stack([fourier.spread(np.sqrt(gain)) for gain in gains])
        )
        observed = []
        for span, power, spectrum in zip(
            spans.values(), frames.mean(filtered**2 * residual.quiet), gains * total, strict=True
        ):
            bandwidth = fourier.variance(spectrum) ** 2 / fourier.variance(spectrum**2) * fourier.fs / 2
            observed.append(_running_power(power, share, frames, span, bandwidth))
        response = fourier.variance(gains[:, None] * np.stack(list(sources.values())))  # (filter, source)
        for _ in range(4):
            ratios = observed / (response @ np.stack(list(variances.values())))
            variances |= {
                name: (variances[name] * r).clip(*RANGE) for name, r in zip(spans, ratios, strict=True)
            }
    for name, leaders in {"residual": slow, "detail": fast}.items():
        if leaders and name not in spans:
            variances[name] = variances[leaders[0]] ** SHARED[name]
    return {name: frames.at(np.sqrt(variances[name])) for name in declaration.levels}


def _running_power(
    power: np.ndarray, share: np.ndarray, frames: Frames, seconds: float, bandwidth: float
) -> np.ndarray:
    """From the average through a long window to a short one, each believed as far as it beats chance."""
    estimate = np.full(len(share), power.sum() / share.sum() + FLOOR**2)
    for span in (4 * seconds, seconds):
        deviation = np.log((frames.running(power, share, span) + FLOOR**2) / estimate)
        chance = 1 / (1.3 * bandwidth * span * np.mean(share[share > 0]))  # the variance of that logarithm
        overall, here = 1.3 * chance / (np.mean(deviation**2) + FLOOR), 9 * chance / (deviation**2 + FLOOR)
        estimate = estimate * np.exp((1 - np.minimum(overall, here)).clip(min=0) * deviation)
    return estimate
