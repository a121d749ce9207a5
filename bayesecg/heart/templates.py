"""Estimate each beat type's waveform (its template) by Bayesian generalised least squares.

A template is a linear combination of the functions φ in `basis`, fixed in time around the R peak::

    y(t) = Σ_beats Σ_j coefficient[type, j] φ_j(t - r_beat) + noise

Neighbouring beats overlap and add, so no beat is stretched to its RR interval. The types are fitted in turn
by Newton steps, alternating with the estimate of `noise_precision`. `coefficients` has the prior, whose
hyperparameters are estimated in the same steps.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import fft

from bayesecg.beats.classification import Beats
from bayesecg.beats.matching import residual_spectrum
from bayesecg.beatwise.windows import Windows
from bayesecg.heart.basis import TemplateBasis
from bayesecg.heart.coefficients import CoefficientPrior, solve
from bayesecg.heart.noise_precision import NoisePrecision
from bayesecg.recording.filters import interpolate_gaps
from bayesecg.recording.spectra import FLOOR, Fourier, mask_around

COUPLING = 0.5  # Hz; slower changes are baseline


QRS = 0.1  # s on either side of the R peak, in which a beat's height is measured
OWN = (-0.1, 0.35)  # s around an R peak in which a beat dominates the one before it
FOLLOWED = 0.5  # a type is initialised if it follows more than this fraction of a rare type's beats
# The bumps' prior size beside the population's modes, as a share of what it is without them.
LEFT_TO_BUMPS = (0.09, 0.4)  # usual beats, rare ones
# A rare beat may well have no P wave, and be broad: the factors on its bumps before the QRS, wide and narrow.
RARE_EARLY, RARE_WIDE, RARE_NARROW = 0.3, 2.0, 0.5


@dataclass
class Template:
    """One type's beats, and the prior and posterior of its coefficients."""

    members: np.ndarray
    windows: Windows
    prior: CoefficientPrior
    coefficients: np.ndarray
    root: np.ndarray  # (function, direction): a square root of their posterior covariance
    information: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # Φᵀ W Φ in the last step

    def shape(self, basis: TemplateBasis) -> np.ndarray:
        return basis.values @ self.coefficients


class Templates:
    """The templates of all beat types in one signal.

    Attributes:
        types: a `Template` for each type, commonest first.
        sum: (time,) the templates placed at their beats.
        passed: the gain of the recorder's high-pass filter (its AC coupling) at each frequency.
        waveform: (time,) `sum` after that filter.
    """

    def __init__(
        self, signal: np.ndarray, known: np.ndarray, beats: Beats, basis: TemplateBasis, fourier: Fourier
    ) -> None:
        self.signal, self.known, self.beats, self.basis, self.fourier = signal, known, beats, basis, fourier
        self.passed = 1 - fourier.lowpass(COUPLING)
        self.sum = np.zeros(len(signal))
        self.types = []
        for kind, members in enumerate(beats.members()):
            windows, near = basis.windows(beats.position[members], len(signal)), np.abs(basis.time) < QRS
            seen = slice(None) if known.all() else windows.cut(1.0 * known)[:, near].mean(axis=1) > 0.5
            rows = windows.cut(signal - np.median(signal[::8]))[seen][:, near]
            height = np.ptp(rows.mean(axis=0)) + FLOOR if len(rows) else 6 * signal[known].std()
            nothing = np.zeros((basis.values.shape[1], 1))
            self.types.append(
                Template(members, windows, _prior(basis, height, kind > 0), nothing[:, 0], nothing)
            )
        for kind, template in enumerate(self.types):
            before = beats.kind[template.members[template.members > 0] - 1]
            followed = np.bincount(before[before >= 0], minlength=len(self.types))
            if any(followed[other] > FOLLOWED * len(self.types[other].members) for other in range(kind)):
                self._initialise(template)
        self.waveform = self.coupled(self.sum) if self.sum.any() else self.sum.copy()

    def _initialise(self, template: Template) -> None:
        """Initialise a type that often follows another type, as in couplets, from its average beat.

        Types are fitted in turn, so the earlier type's template would otherwise absorb this beat, and
        reproduce it even where the earlier type occurs alone.
        """
        time, values = self.basis.time, self.basis.values
        own, used = (
            (time > OWN[0]) & (time < OWN[1]),
            np.flatnonzero((self.basis.centre > OWN[0]) & (self.basis.centre < OWN[1])),
        )
        mean, row = template.windows.cut(self.signal).mean(axis=0)[own], np.zeros(len(time))
        row[own] = mean - np.linspace(mean[0], mean[-1], len(mean))
        template.coefficients = np.zeros(values.shape[1])
        template.coefficients[used] = np.linalg.lstsq(values[:, used], row, rcond=1e-3)[0]
        self.sum = self.sum + template.windows.repeat(template.shape(self.basis))

    @property
    def residual(self) -> np.ndarray:
        """The signal minus the templates, with its mean removed and its gaps interpolated."""
        residual = self.signal - self.waveform
        residual = residual if self.known.all() else interpolate_gaps(np.where(self.known, residual, np.nan))
        return residual - residual.mean()

    def refine(self, noise_precision: NoisePrecision, rounds: int) -> None:
        """One Newton step for each type, commonest first."""
        passed, values = self.passed, self.basis.values
        weighted_residual = noise_precision.apply(self.residual, passed)
        for group in self._groups():
            steps, change, expected = [], np.zeros(len(self.sum)), FLOOR
            for template in group:
                weights = noise_precision.at(template.windows.positions)
                information = self._information(template, weights, noise_precision.bands * passed**2)
                score = (
                    template.windows.cut(weighted_residual).sum(axis=0) @ values
                    + information @ template.coefficients
                )
                coefficients, template.root = solve(
                    template.prior, information, score, self.basis.neighbours, rounds
                )
                template.information = information
                steps.append(step := coefficients - template.coefficients)
                change += template.windows.repeat(values @ step)
                expected += step @ information @ step
            # The information assumes a constant noise level within each beat. Otherwise a step may
            # overshoot, so it is shortened by the ratio of the assumed curvature to the true one.
            coupled = self.coupled(change)
            answer = noise_precision.apply(coupled - coupled.mean(), passed)
            length = min(1.0, expected / max(change @ answer, FLOOR))
            for template, step in zip(group, steps, strict=True):
                template.coefficients = template.coefficients + length * step
            self.sum, self.waveform = self.sum + length * change, self.waveform + length * coupled
            weighted_residual = weighted_residual - length * answer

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
        """Each QRS complex's extent as (2, beat): seconds before and after the R peak, from its slope."""
        time, reach = self.basis.time, np.tile(np.where(self.beats.kind == 0, 0.07, 0.11), (2, 1))
        for template in self.types:
            slope = np.abs(np.gradient(template.shape(self.basis))) * (np.abs(time) < 0.15)
            steep = time[slope >= 0.35 * slope.max()] if slope.any() else np.zeros(1)
            who = template.members
            reach[:, who] = np.maximum(reach[:, who], [[0.025 - steep[0]], [0.025 + steep[-1]]])
        return reach

    def quiet(self) -> np.ndarray:
        """A mask (time,) that is 1 where the noise is best measured, away from where beats vary most."""
        fs, length = self.fourier.fs, self.fourier.length
        before, after = np.minimum(self.complexes() * fs, 0.25 * self.beats.interval)
        quiet = self.known & ~mask_around(self.beats.position, before, after, length)
        rare = [template.members for template in self.types[1:] if len(template.members) < 4]
        unlike = mask_around(
            self.beats.position[np.concatenate([[], *rare]).astype(int)], 0.15 * fs, 0.5 * fs, length
        )
        orderly = quiet & ~unlike & ~self.beats.runs(length, fs)
        return 1.0 * (orderly if orderly.sum() > 3 * fs else quiet if quiet.any() else self.known)

    def coupled(self, beats: np.ndarray) -> np.ndarray:
        """Apply the recorder's high-pass filter to a sum of beats, keeping its mean."""
        return beats.mean() + self.fourier.inverse(self.fourier.forward(beats - beats.mean()) * self.passed)

    def check_coupling(self) -> None:
        """Drop the high-pass filter if the signal has the slow component that irregular beats add up to.

        Most recorders remove that component.
        """
        swell = self.known * (self.sum - self.waveform)
        slow = self.fourier.lowpass(0.35, 8)
        both = self.residual, self.residual - (swell - swell.mean())
        dropped, kept = (np.sum(np.abs(self.fourier.forward(each) * slow) ** 2) for each in both)
        if kept < 0.6 * dropped:
            self.passed, self.waveform = np.ones(len(self.passed)), self.sum.copy()

    def _information(self, template: Template, weights: np.ndarray, bands: np.ndarray) -> np.ndarray:
        """The information Φᵀ W Φ, including overlaps, computed by treating the beats as an impulse train."""
        size = self.fourier.size
        at = np.round(template.windows.positions).astype(int).clip(0, size - 1)
        trains = (fft.rfft(np.bincount(at, np.sqrt(weight), size)) for weight in weights)
        low, high = (
            (train.real**2 + train.imag**2) * band for train, band in zip(trains, bands, strict=True)
        )
        return self.basis.gram(self.fourier.kernel(low + high), self.basis.transform)


def learn_templates(
    signal: np.ndarray, beats: Beats, basis: TemplateBasis, fourier: Fourier
) -> tuple[Templates, NoisePrecision]:
    """The templates of a signal with NaN where it is missing, and the noise precision used to fit them."""
    known, filled = np.isfinite(signal), interpolate_gaps(signal)
    templates = Templates(filled, known, beats, basis, fourier)
    templates.refine(
        NoisePrecision(fourier, residual_spectrum(filled, known, beats.position, fourier), known), rounds=1
    )
    templates.check_coupling()
    noise_precision = NoisePrecision.of(templates.residual, known, templates.quiet(), fourier)
    templates.refine(noise_precision, rounds=2)
    return templates, noise_precision


def _prior(basis: TemplateBasis, height: float, is_rare: bool) -> CoefficientPrior:
    """The initial prior for a QRS of this height. The dominant type's bumps stop before the next beat."""
    classes = [basis.centre < -QRS, basis.width > 0.02, basis.width < 0.01]
    rare = np.select(classes, [RARE_EARLY, RARE_WIDE, RARE_NARROW], 1)
    size = height * basis.size * (rare if is_rare else basis.centre <= basis.end)
    if basis.population is None:
        return CoefficientPrior(size**2, np.zeros((0, 0, 0)), np.zeros(0))
    return CoefficientPrior(
        (LEFT_TO_BUMPS[is_rare] * size) ** 2,
        height * basis.population.roots,
        basis.population.shares[int(is_rare)],
    )
