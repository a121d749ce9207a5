"""The cardiac phase: zero at each R peak, and linear in time between two of them."""

from typing import Any

import numpy as np


def wrap(angle: Any) -> Any:
    """The same angle in [-π, π). Takes NumPy and JAX arrays."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def beat_phase(r_peaks: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The phase of each sample, and its rate in radians a sample (Sameni 2007, Fig. 1).

    `r_peaks` are at least two increasing sample positions, which may be fractional. The first and
    last intervals are repeated beyond the outer peaks.
    """
    samples = np.arange(steps)
    beat = (np.searchsorted(r_peaks, samples, side="right") - 1).clip(0, len(r_peaks) - 2)
    rate = 2 * np.pi / np.diff(r_peaks)[beat]
    return wrap((samples - r_peaks[beat]) * rate), rate


def varying_beats(
    start: float, stop: float, heart_rate: float, variability: float, rng: np.random.Generator
) -> np.ndarray:
    """Beat times in seconds that cover `start` to `stop`, with McSharry's heart-rate variability.

    The RR interval has two spectral peaks: Mayer waves at 0.1 Hz, and breathing, with twice the
    power, at 0.25 Hz. `variability` is its standard deviation over its mean.
    """
    mean, grid = 60 / heart_rate, 8.0
    time = np.arange(start - 3 * mean, stop + 6 * mean, 1 / grid)
    size = max(len(time), 2048)
    frequency = np.fft.rfftfreq(size, 1 / grid)
    power = np.exp(-0.5 * ((frequency[:, None] - [0.1, 0.25]) / 0.01) ** 2) @ [1.0, 2.0]
    swing = np.fft.irfft(np.sqrt(power) * np.exp(2j * np.pi * rng.random(len(power))), size)
    rate = np.exp(variability * swing[: len(time)] / swing.std() - variability**2 / 2) / mean
    turns = np.cumsum(rate) / grid
    return np.interp(np.arange(turns[0] + rng.random(), turns[-1]), turns, time)
