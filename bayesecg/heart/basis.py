"""The basis in which templates are expanded: Gaussian radial basis functions, and the population's modes.

The Gaussians ("bumps") have six widths, from 3 to 96 ms, and are spaced 1.5 widths apart, or one sample if
that is more. Narrow ones are placed only near the R peak. The basis is overcomplete, so the prior in
`coefficients` decides which functions are used.
"""

import numpy as np
from scipy import fft

from bayesecg.beatwise.windows import Windows
from bayesecg.heart.population import PopulationPrior

# A bump's width and the span of its centres in seconds, and its prior size within and outside the QRS.
SCALES = (
    (0.003, -0.06, 0.06, 0.03, 0.01),
    (0.006, -0.135, 0.12, 0.15, 0.01),
    (0.012, -0.28, 0.44, 0.25, 0.01),
    (0.024, -1.0, 1.0, 0.15, 0.04),
    (0.048, -1.0, 1.0, 0.06, 0.08),
    (0.096, -1.0, 1.0, 0.03, 0.04),
)
TAIL = 0.16  # s; of window beyond the outermost bumps
HIGHEST = 200.0  # Hz; no bump has power above this


class TemplateBasis:
    """The basis functions for a heart whose typical RR interval is `interval` seconds.

    Attributes:
        start, end: how far a typical beat extends before and after its R peak, in seconds.
        time: (offset,) the window's times relative to the R peak, in seconds.
        centre, width: (bump,) those of each Gaussian, in seconds.
        size: (bump,) each Gaussian's prior SD, as a fraction of the QRS height.
        values: (offset, function) the design matrix Φ: the Gaussians, then the population's modes.
        transform: (frequency, function) its Fourier transform.
        neighbours: (bump, bump) weights that average over nearby Gaussians of the same width.
    """

    def __init__(self, fs: float, interval: float, population: PopulationPrior | None = None) -> None:
        self.fs, self.interval, self.population = fs, interval, population
        self.start = float(np.clip(0.38 * interval, 0.1, 0.45))
        self.end = float(np.clip(interval - self.start + 0.03, 0.15, 0.8))
        last = max(self.end, 0.5)  # an ectopic beat is long, whatever the rate
        self._before, self._after = round((self.start + TAIL) * fs), round((last + TAIL) * fs)
        self.time = np.arange(-self._before, self._after + 1) / fs
        rows = []
        for width, first, final, inside, outside in SCALES:
            if width * fs > 0.35:
                spacing = max(1.5 * width, 1 / fs)
                ahead, behind = min(-first, self.start) // spacing, min(final, last) // spacing
                centre = spacing * np.arange(-ahead, behind + 1)
                size = outside + (inside - outside) * np.exp(-0.5 * (centre / 0.04) ** 2)
                rows.append([centre, np.full(len(centre), width), size])
        self.centre, self.width, self.size = np.concatenate(rows, axis=1)
        edge = np.minimum(self.time - self.time[0], self.time[-1] - self.time) / (0.6 * TAIL)
        taper = np.sin(0.5 * np.pi * edge.clip(max=1)) ** 2
        columns = [gaussian((self.time[:, None] - self.centre) / self.width)]
        columns += [population.columns(self.time, interval)] if population else []
        self.values = np.hstack(columns) * taper[:, None]
        self.period = 2 * fft.next_fast_len(len(self.time), real=True)
        self.transform = self.transformed(self.values)
        near = gaussian((self.centre[:, None] - self.centre) / (1.5 * self.width)) * (
            self.width[:, None] == self.width
        )
        self.neighbours = near / near.sum(axis=1, keepdims=True)

    def windows(self, positions: np.ndarray, length: int) -> Windows:
        return Windows(positions, self._before, self._after, length)

    def transformed(self, columns: np.ndarray) -> np.ndarray:
        return fft.rfft(columns, self.period, axis=0)[: round(HIGHEST / self.fs * self.period)]

    def gram(self, kernel: np.ndarray, transform: np.ndarray) -> np.ndarray:
        """Φᵀ T Φ, from Φ's transform and the first row of the symmetric Toeplitz matrix T."""
        gain = 2 * (2 * fft.rfft(kernel[: len(self.time)], self.period).real - kernel[0]) / self.period
        gain[[0, -1]] /= 2
        gain = np.tile(gain[: len(transform)], 2)
        parts = np.concatenate([transform.real, transform.imag])
        parts *= np.sqrt(np.abs(gain))[:, None]
        negative = parts[gain < 0]
        return parts.T @ parts - 2 * (negative.T @ negative)  # a symmetric product is half the work


def gaussian(distance: np.ndarray) -> np.ndarray:
    return np.exp(-np.minimum(0.5 * distance**2, 40))  # no subnormal numbers, which are slow
