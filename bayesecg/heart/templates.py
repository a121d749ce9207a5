"""Learn each beat type's waveform by generalised least squares, under a prior that it also learns.

A template is a sum of Gaussian bumps of several widths, fixed in time around the R peak:

    y(t) = Σ_beats Σ_bumps c[type, bump] φ_bump(t - r_beat) + noise,      c ~ N(0, γ)

Neighbouring beats overlap and add, so nothing is stretched. Each γ is set by marginal likelihood,
which keeps narrow bumps only where the beat has detail, and none where it has no wave.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg

from bayesecg.beats.sorting import Beats
from bayesecg.beats.windows import Windows
from bayesecg.heart.bumps import Bumps
from bayesecg.heart.metric import Metric
from bayesecg.recording.filters import bridged
from bayesecg.recording.spectra import FLOOR, Fourier, around

COUPLING = 0.5  # Hz; slower changes are baseline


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
            windows, near = bumps.windows(beats.position[members], len(signal)), np.abs(bumps.time) < 0.1
            seen = slice(None) if known.all() else windows.cut(1.0 * known)[:, near].mean(axis=1) > 0.5
            rows = windows.cut(signal - np.median(signal[::8]))[seen][:, near]
            height = np.ptp(rows.mean(axis=0)) + FLOOR if len(rows) else 6 * signal[known].std()
            # A rare beat may well have no P wave, and be broad. A usual one leaves room for the next.
            rare = np.select([bumps.centre < -0.1, bumps.width > 0.02, bumps.width < 0.01], [0.3, 2, 0.5], 1)
            size = height * bumps.size * (rare if kind else bumps.centre <= bumps.end)
            self.types.append(Template(members, windows, np.zeros(len(size)), size**2, np.zeros(len(near))))
        self.waveform = self.sum.copy()

    @property
    def residual(self) -> np.ndarray:
        """What the templates leave, about its mean and bridged across gaps."""
        residual = self.signal - self.waveform
        residual = residual if self.known.all() else bridged(np.where(self.known, residual, np.nan))
        return residual - residual.mean()

    def refine(self, metric: Metric, rounds: int) -> None:
        """One Newton step for each type, commonest first."""
        passed = self.passed
        for group in self._groups():
            pulls = metric.apply(self.residual, passed)
            for template in group:
                weights = metric.at(template.windows.positions)
                pull = template.windows.cut(pulls).sum(axis=0)
                curvature = self._curvature(template, weights, metric.bands * passed**2)
                old = template.heights
                self._shrink(template, curvature, pull @ self.bumps.values + curvature @ old, rounds)
                change = self.bumps.values @ (template.heights - old)
                self.sum += template.windows.repeat(change)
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

    def complexes(self) -> np.ndarray:
        """(2, beat): the seconds before and after each R peak in which its type is steep."""
        time, reach = self.bumps.time, np.tile(np.where(self.beats.kind == 0, 0.07, 0.11), (2, 1))
        for template in self.types:
            slope = np.abs(np.gradient(template.shape(self.bumps))) * (np.abs(time) < 0.15)
            steep = time[slope >= 0.35 * slope.max()] if slope.any() else np.zeros(1)
            who = template.members
            reach[:, who] = np.maximum(reach[:, who], [[0.025 - steep[0]], [0.025 + steep[-1]]])
        return reach

    def quiet(self) -> np.ndarray:
        """1 for the samples that show the noise best, away from where beats vary most; else 0."""
        fs, length = self.fourier.fs, self.fourier.length
        before, after = np.minimum(self.complexes() * fs, 0.25 * self.beats.interval)
        quiet = self.known & ~around(self.beats.position, before, after, length)
        rare = [template.members for template in self.types[1:] if len(template.members) < 4]
        unlike = around(
            self.beats.position[np.concatenate([[], *rare]).astype(int)], 0.15 * fs, 0.5 * fs, length
        )
        orderly = quiet & ~unlike & ~self.beats.runs(length, fs)
        return 1.0 * (orderly if orderly.sum() > 3 * fs else quiet if quiet.any() else self.known)

    def variance(self) -> np.ndarray:
        """The posterior variance of the waveform, over time."""
        return np.sum([each.windows.repeat(each.variance) for each in self.types], axis=0).clip(min=0)

    def coupled(self, beats: np.ndarray) -> np.ndarray:
        """A sum of beats as the recorder passes it on, about its own mean."""
        return beats.mean() + self.fourier.back(self.fourier.forward(beats - beats.mean()) * self.passed)

    def check_coupling(self) -> None:
        """Most recorders drop the slow swell that uneven beats add up to. Keep it if the signal has it."""
        swell = self.known * (self.sum - self.waveform)
        slow = self.fourier.below(0.35, 8)
        both = self.residual, self.residual - (swell - swell.mean())
        dropped, kept = (np.sum(np.abs(self.fourier.forward(each) * slow) ** 2) for each in both)
        if kept < 0.6 * dropped:
            self.passed, self.waveform = np.ones(len(self.passed)), self.sum.copy()

    def _curvature(self, template: Template, weights: np.ndarray, bands: np.ndarray) -> np.ndarray:
        """The normal equations' matrix, overlaps included: the beats are a spike train, filtered."""
        size = self.fourier.size
        at = np.round(template.windows.positions).astype(int).clip(0, size - 1)
        trains = (fft.rfft(np.bincount(at, np.sqrt(weight), size)) for weight in weights)
        low, high = (
            (train.real**2 + train.imag**2) * band for train, band in zip(trains, bands, strict=True)
        )
        return self.bumps.gram(self.fourier.kernel(low + high), self.bumps.transform)

    def _shrink(self, template: Template, curvature: np.ndarray, pull: np.ndarray, rounds: int) -> None:
        """Alternate between the heights' posterior and the prior variances that make the data likeliest."""
        prior, values = template.prior, self.bumps.values
        for round_ in range(rounds + 1):
            used = prior * np.diag(curvature) > 1e-3  # the data say nothing of the others
            used[prior.argmax()] = True
            sd = np.sqrt(prior[used])
            system = curvature[np.ix_(used, used)] * np.outer(sd, sd) + np.eye(len(sd))
            root = linalg.lapack.dtrtri(linalg.cholesky(system, lower=True, check_finite=False), lower=1)[0]
            standard = root.T @ (root @ (sd * pull[used]))
            if round_ < rounds:
                # MacKay's update: a height's square over how well it is determined, pooled with neighbours.
                pair = np.zeros((2, len(prior)))
                pair[:, used] = standard**2, 1 - (root**2).sum(axis=0)
                square, determined = (pair + pair @ self.bumps.neighbours.T) / 2 + 0.05
                prior = prior * square / determined
        template.prior, template.heights = prior, np.zeros(len(prior))
        template.heights[used] = sd * standard
        unseen = values[:, ~used] ** 2 @ prior[~used]
        template.variance = ((values[:, used] * sd @ root.T) ** 2).sum(axis=1) + unseen
