"""Regress a signal on a few functions placed at every beat, by generalised least squares.

All the beats are solved together, because their waves overlap and coloured noise links them. A beat that was
solved alone would take up part of its neighbours' change, which biases an alternation. With Φ the placed
functions, W a stationary weight and S the noise covariance::

    a = A⁻¹ Φᵀ W r        Cov(a) = A⁻¹ Φᵀ W S W Φ A⁻¹        A = Φᵀ W Φ + the prior precision

The coefficients with a flat prior are unbiased whatever W is, so W need not be the inverse of S. The beats
of each `REACH` seconds form a block, which makes A block tridiagonal.
"""

import numpy as np
from scipy import fft

from bayesecg.beatwise.windows import Windows
from bayesecg.heart.block_tridiagonal import BlockElimination, BlockTridiagonal
from bayesecg.recording.spectra import FLOOR, Fourier, smoothed

REACH = 4.0  # s; beats farther apart than this are independent
SIMULATED, ROUNDS = 100.0, 3  # the seconds of simulated noise, and the corrections of the noise spectrum


class BeatRegression:
    """The regression for one set of beats.

    Args:
        functions: (function, offset) on the offsets of `windows`.
        precision: (beat, function) of each coefficient's prior: 0 is flat, and infinity leaves it out.
        weight: (frequency,) the spectrum of W.
    """

    def __init__(
        self,
        windows: Windows,
        functions: np.ndarray,
        precision: np.ndarray,
        weight: np.ndarray,
        fourier: Fourier,
    ) -> None:
        used = np.isfinite(precision).any(axis=0)
        self._windows, self._weight, self._fourier = windows, weight, fourier
        self._functions, self._free = functions[used], np.isfinite(precision[:, used])
        self._used, count = used, int(self._free.sum())
        self._column = np.full(self._free.shape, count)  # one spare column takes what is left out
        self._column[self._free] = np.arange(count)
        self._block = np.unique(windows.positions // (REACH * fourier.fs), return_inverse=True)[1]
        self._edges = np.r_[0, np.bincount(self._block, self._free.sum(axis=1)).cumsum()].astype(int)
        information = self._gram(weight)
        priors = np.split(precision[np.isfinite(precision)], self._edges[1:-1])
        for block, prior in zip(information.diagonal, priors, strict=True):
            block += np.diag(prior + FLOOR * (np.diag(block) + FLOOR))
        self._elimination = BlockElimination(information)

    def solve(self, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients (beat, function), and the signal less the fit."""
        weighted = self._fourier.inverse(self._fourier.forward(signal) * self._weight)
        score = (self._windows.cut(weighted) @ self._functions.T)[self._free]
        own = np.append(self._elimination.solve(score), 0.0)[self._column]
        coefficients = np.zeros((len(own), len(self._used)))
        coefficients[:, self._used] = own
        return coefficients, signal - self._windows.paste(own @ self._functions)

    def covariance(self, spectra: np.ndarray, beats: np.ndarray, count: int) -> np.ndarray:
        """(beat, spectrum, count, count): the first coefficients' covariance under each noise spectrum."""
        sandwiches = self._elimination.sandwiches([self._gram(self._weight**2 * each) for each in spectra])
        blocks = self._block[beats]
        columns = self._column[beats, :count] - self._edges[blocks, None]
        return np.array(
            [
                [sandwich[block][own[:, None], own] for sandwich in sandwiches]
                for block, own in zip(blocks, columns, strict=True)
            ]
        )

    def noise_spectrum(self, residual: np.ndarray, quiet: np.ndarray) -> np.ndarray:
        """(frequency,) the spectrum of the noise that left this `residual` of `solve`.

        The fit absorbs about half of the noise at the frequencies of the T wave. So the spectrum is adjusted
        until simulated noise leaves a residual with the same spectrum as the signal did (indirect inference).
        """
        fourier = self._fourier

        def density(signals: list[np.ndarray]) -> np.ndarray:
            return np.mean([smoothed(fourier.density(fourier.forward(x), quiet)) for x in signals], axis=0)

        draws = int(np.ceil(SIMULATED * fourier.fs / fourier.length))
        white = fft.rfft(np.random.default_rng(0).standard_normal((draws, fourier.size)))
        spectrum = observed = density([residual])
        for _ in range(ROUNDS):
            simulated = fourier.inverse(white * np.sqrt(fourier.interpolate(spectrum)))
            spectrum = spectrum * observed / density([self.solve(noise)[1] for noise in simulated])
        return fourier.interpolate(spectrum)

    def _gram(self, spectrum: np.ndarray) -> BlockTridiagonal:
        """Φᵀ T Φ for the stationary T with this spectrum, from the functions' cross-correlations."""
        fs, positions = self._fourier.fs, self._windows.positions
        period = 2 * fft.next_fast_len(round(REACH * fs) + 2, real=True)
        transform = fft.rfft(self._functions, period)
        filtered = transform * np.interp(fft.rfftfreq(period, 1 / fs), self._fourier.frequency, spectrum)
        correlation = fft.irfft(transform.conj()[:, None] * filtered, period)
        near = (np.abs(positions[:, None] - positions) < REACH * fs) & (self._block[:, None] <= self._block)
        first, second = np.nonzero(near)
        whole, fraction = np.divmod(positions[first] - positions[second], 1)
        lag = whole.astype(int)
        pairs = (1 - fraction) * correlation[..., lag] + fraction * correlation[..., lag + 1]
        # Each row is stored from the start of its block on. A spare row and column take what is left out.
        sizes = np.diff(self._edges)
        band = np.zeros((self._edges[-1] + 1, 2 * sizes.max() + 1))
        columns = self._column[second].T - self._edges[self._block[first]]
        band[self._column[first].T[:, None], np.where(self._free[second].T, columns, -1)] = pairs
        rows = np.split(band[:-1], self._edges[1:-1])
        return BlockTridiagonal(
            [row[:, : len(row)] for row in rows],
            [row[:, len(row) : len(row) + size] for row, size in zip(rows, sizes[1:], strict=False)],
        )
