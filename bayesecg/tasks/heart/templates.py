"""Learn each beat type's waveform by generalised least squares, under a prior that it also learns.

A template is a sum of Gaussian bumps of several widths, fixed in time around the R peak:

    y(t) = Σ_beats Σ_bumps c[type, bump] φ_bump(t - r_beat) + noise,      c ~ N(0, γ)

Neighbouring beats overlap and add, so nothing is stretched. Each γ is set by marginal likelihood,
which keeps narrow bumps only where the beat has detail, and none where it has no wave.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg

from bayesecg.signals.filters import bridged
from bayesecg.tasks.heart.beat_types import Beats
from bayesecg.tasks.heart.metric import Metric
from bayesecg.tasks.heart.spectra import FLOOR, Fourier
from bayesecg.tasks.heart.windows import Windows

# A bump's width and the span of its centres in seconds, and its prior size within and outside the QRS.
SCALES = (
    (0.003, -0.06, 0.06, 0.03, 0.01),
    (0.006, -0.10, 0.11, 0.15, 0.01),
    (0.012, -0.28, 0.44, 0.25, 0.01),
    (0.024, -1.0, 1.0, 0.15, 0.04),
    (0.048, -1.0, 1.0, 0.06, 0.08),
    (0.096, -1.0, 1.0, 0.03, 0.04),
)
COUPLING = 0.5  # Hz; slower changes are baseline
TAIL = 0.16  # s; of window beyond the outermost bumps


class Bumps:
    """The dictionary, as (offset, bump), for a heart with the given usual interval in seconds."""

    def __init__(self, fs: float, interval: float) -> None:
        self.fs = fs
        self.start = float(np.clip(0.38 * interval, 0.1, 0.45))
        self.end = float(np.clip(interval - self.start + 0.03, 0.15, 0.8))
        last = max(self.end, 0.5)
        self.before, self.after = round((self.start + TAIL) * fs), round((last + TAIL) * fs)
        self.time = np.arange(-self.before, self.after + 1) / fs
        rows = []
        for width, first, final, inside, outside in SCALES:
            if width * fs < 0.35:
                continue
            spacing = max(1.5 * width, 1 / fs)
            centre = spacing * np.arange(
                -(min(-first, self.start) // spacing), min(final, last) // spacing + 1
            )
            size = outside + (inside - outside) * np.exp(-0.5 * (centre / 0.04) ** 2)
            rows.append([centre, np.full(len(centre), width), size])
        self.centre, self.width, self.size = np.concatenate(rows, axis=1)
        taper = np.minimum(1, np.minimum(self.time - self.time[0], self.time[-1] - self.time) / (0.6 * TAIL))
        exponent = np.minimum(0.5 * ((self.time[:, None] - self.centre) / self.width) ** 2, 40)
        self.values = np.exp(-exponent) * np.sin(0.5 * np.pi * taper[:, None]) ** 2
        self.period = fft.next_fast_len(2 * len(self.time), real=True)
        self.transform = fft.rfft(self.values, self.period, axis=0)[: round(200 / fs * self.period)]
        near = np.exp(-0.5 * ((self.centre[:, None] - self.centre) / (1.5 * self.width)) ** 2)
        near *= self.width[:, None] == self.width
        self.neighbours = near / near.sum(axis=1, keepdims=True)

    def windows(self, positions: np.ndarray, length: int) -> Windows:
        return Windows(positions, self.before, self.after, length)

    def gram(self, kernel: np.ndarray, transform: np.ndarray) -> np.ndarray:
        """Φᵀ T Φ, for the transforms of the columns of Φ and the symmetric Toeplitz T whose first row is `kernel`."""
        lags = np.zeros(self.period)
        lags[: len(self.time)] = kernel[: len(self.time)]
        lags[0] /= 2
        gain = 4 * fft.rfft(lags).real[: len(transform)] / self.period
        gain[0] /= 2
        if len(gain) == self.period // 2 + 1 and self.period % 2 == 0:
            gain[-1] /= 2
        parts = np.concatenate([transform.real, transform.imag])
        return parts.T @ (np.tile(gain, 2)[:, None] * parts)


@dataclass
class Template:
    """One type's bump heights, their prior variances, and the posterior variance of its waveform."""

    members: np.ndarray
    windows: Windows
    heights: np.ndarray
    prior: np.ndarray
    variance: np.ndarray

    def shape(self, bumps: Bumps) -> np.ndarray:
        return bumps.values @ self.heights


class Templates:
    """Every type's template in one signal, refined by turns with the noise."""

    def __init__(
        self, signal: np.ndarray, known: np.ndarray, beats: Beats, bumps: Bumps, fourier: Fourier
    ) -> None:
        self.signal, self.known, self.beats, self.bumps, self.fourier = signal, known, beats, bumps, fourier
        self.passed = 1 - fourier.below(COUPLING)
        self.sum = np.zeros(len(signal))
        self.types = []
        for kind, members in enumerate(beats.members()):
            windows = bumps.windows(beats.position[members], len(signal))
            rows = windows.cut(signal - np.median(signal))[:, np.abs(bumps.time) < 0.1]
            height = np.ptp(rows.mean(axis=0)) + FLOOR
            size = bumps.size * height
            if kind == 0:
                size = size * (bumps.centre <= bumps.end)
            else:
                size = size * np.where(bumps.centre < -0.1, 0.3, np.where(bumps.width > 0.02, 2.0, 1.0))
            self.types.append(Template(members, windows, 0 * size, size**2, 0 * bumps.time))
        self.waveform = self.sum.copy()

    @property
    def residual(self) -> np.ndarray:
        residual = self.signal - self.waveform
        residual = residual if self.known.all() else bridged(np.where(self.known, residual, np.nan))
        return residual - residual.mean()

    def refine(self, metric: Metric, rounds: int) -> None:
        """One Newton step for each type, commonest first."""
        passed = self.passed
        for group in self._groups():
            pulls = metric.apply(self.residual, passed)
            for template in group:
                weights = metric.at(template.windows.positions, cautious=len(template.members) < 6)
                pull = template.windows.cut(pulls).sum(axis=0)
                curvature = self._curvature(template, weights, metric.bands * passed**2)
                old = template.heights
                self._shrink(template, curvature, pull @ self.bumps.values + curvature @ old, rounds)
                change = self.bumps.values @ (template.heights - old)
                self.sum += template.windows.paste(
                    np.broadcast_to(change, (len(template.members), len(change)))
                )
            self.waveform = self.coupled(self.sum)

    def _groups(self) -> list[list[Template]]:
        """Types whose beats are never neighbours do not overlap, and so can take their steps together."""
        groups: list[list[Template]] = []
        for template in self.types:
            neighbours = np.r_[template.members - 1, template.members + 1]
            apart = (
                group
                for group in groups
                if not any(np.isin(other.members, neighbours).any() for other in group)
            )
            if group := next(apart, None):
                group.append(template)
            else:
                groups.append([template])
        return groups

    def coupled(self, beats: np.ndarray) -> np.ndarray:
        """A sum of beats as the recorder passes it on, about its own mean."""
        return beats.mean() + self.fourier.back(self.fourier.forward(beats - beats.mean()) * self.passed)

    def check_coupling(self) -> None:
        """Most recorders drop the slow swell that uneven beats add up to. Keep it if the signal has it."""
        swell = self.known * (self.sum - self.waveform)
        without, kept = (
            np.sum(
                np.abs(self.fourier.forward(residual - residual.mean()) * self.fourier.below(0.35, 8)) ** 2
            )
            for residual in (self.residual, self.residual - swell)
        )
        if kept < 0.6 * without:
            self.passed, self.waveform = np.ones(len(self.passed)), self.sum.copy()

    def _curvature(self, template: Template, weights: np.ndarray, bands: np.ndarray) -> np.ndarray:
        size = self.fourier.size
        at = np.round(template.windows.positions).astype(int).clip(0, size - 1)
        trains = fft.rfft([np.bincount(at, np.sqrt(weight), size) for weight in weights])
        kernel = fft.irfft(((trains.real**2 + trains.imag**2) * bands).sum(axis=0), size)
        return self.bumps.gram(kernel, self.bumps.transform)

    def _shrink(self, template: Template, curvature: np.ndarray, pull: np.ndarray, rounds: int) -> None:
        """Alternate between the heights' posterior and the prior variances that make the data likeliest."""
        prior = template.prior
        for round_ in range(rounds + 1):
            used = np.flatnonzero(prior * np.diag(curvature) > 1e-3)
            sd = np.sqrt(prior[used])
            if not len(used):
                template.heights = 0 * prior
                return
            system = curvature[np.ix_(used, used)] * np.outer(sd, sd) + np.eye(len(used))
            root = linalg.lapack.dtrtri(linalg.cholesky(system, lower=True, check_finite=False), lower=1)[0]
            standard = root.T @ (root @ (sd * pull[used]))
            if round_ == rounds:
                break
            evidence, learned = np.zeros((2, len(prior)))
            evidence[used], learned[used] = standard**2, 1 - (root**2).sum(axis=0)
            mix = 0.5
            evidence, learned = (
                mix * self.bumps.neighbours @ x + (1 - mix) * x + 0.05 for x in (evidence, learned)
            )
            prior = prior * (evidence / learned) ** 1.0
        template.prior, template.heights = prior, np.zeros(len(prior))
        template.heights[used] = sd * standard
        template.variance = ((self.bumps.values[:, used] * sd @ root.T) ** 2).sum(axis=1)
