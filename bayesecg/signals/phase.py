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
