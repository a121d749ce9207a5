"""Follow the level of each noise through time."""

import numpy as np

from bayesecg.heart.noise import PARTS, Residual
from bayesecg.recording.spectra import FLOOR, Frames

SPANS = {"residual": 0.3, "baseline": 0.8, "muscle": 0.25, "white": 0.25}  # s; the quickest change followed


def follow_levels(residual: Residual) -> dict[str, np.ndarray]:
    """The inputs PART_level: each part's standard deviation over time, relative to its average.

    Three parts change. Each is watched through the filter most sensitive to it. The filters overlap, so
    the levels are those that together account for what all three let through.
    """
    fourier, parts = residual.fourier, residual.parts
    frames, total = Frames(fourier.length, fourier.fs), parts.sum(axis=0)
    names = ("residual" if residual.steady else "baseline", "muscle", "white")
    changing = [PARTS.index(name) for name in names]
    gains = parts[changing] / total**2
    gains[0] /= 1 + (0.7 / fourier.centres) ** 4  # the slowest waves say nothing of the level just now
    gains /= gains.max(axis=1, keepdims=True)
    filtered = fourier.back(residual.transform * np.stack([fourier.spread(np.sqrt(gain)) for gain in gains]))
    powers, share = frames.mean(filtered**2 * residual.quiet), frames.mean(residual.quiet)
    observed = []
    for name, power, spectrum in zip(names, powers, gains * total, strict=True):
        bandwidth = fourier.variance(spectrum) ** 2 / fourier.variance(spectrum**2) * fourier.fs / 2
        observed.append(_running_power(power, share, frames, SPANS[name], bandwidth))
    response = fourier.variance(gains[:, None] * parts)  # (filter, part)
    variances = np.ones((len(PARTS), len(share)))
    for _ in range(4):
        variances[changing] = (variances[changing] * observed / (response @ variances)).clip(0.01, 1e4)

    levels = dict(zip(PARTS, np.sqrt(variances), strict=True))
    # Some of a burst is the heart's: a restless patient's beats are less alike.
    levels["detail"] = levels["muscle"] ** 0.4
    if not residual.steady:
        levels["residual"] = levels["baseline"] ** 0.3
    return {f"{part}_level": frames.at(level) for part, level in levels.items()}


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
