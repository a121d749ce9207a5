"""The posterior of a segment's dominant beat in every lead, as an estimate and joint draws.

The denoiser's spatial filter turns the leads into uncorrelated signals, and each signal's template is fitted
by Bayesian generalised least squares (`heart.templates`). The beat-level model first finds the beats that
have an absent or unlike wave, and those are left out.

A template's posterior covariance C = L Lᵀ holds only the noise that its likelihood assumes. So most of the
data's part of C is replaced by a wild cluster bootstrap over beats (Cameron et al. 2008), which also holds
bursts of noise and the change from beat to beat. With each beat's score s[n] and the information I, a draw of
the coefficients' error is::

    √w C Σ ε[n] s[n] + L (1 - (1 - √(1 - w)) Lᵀ I L) z,        ε, z ~ N(0, 1)

The weight w of the bootstrap rises to 1 with the number of beats. All signals share ε.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from bayesecg.beats.classification import Beats
from bayesecg.heart import population
from bayesecg.heart.basis import TemplateBasis
from bayesecg.heart.beat_level import BeatLevel, Samples
from bayesecg.heart.beat_series import LONGEST_INTERVAL
from bayesecg.heart.empirical_bayes import SMALLEST
from bayesecg.heart.layout import DIPOLE, BeatLayout
from bayesecg.heart.leads import separate
from bayesecg.heart.noise_precision import NoisePrecision
from bayesecg.heart.templates import COUPLING, Templates, learn_templates
from bayesecg.measuring.selection import TypicalCycle, set_apart
from bayesecg.models.beat_wave import BeatWave
from bayesecg.recording.intake import Recording
from bayesecg.recording.spectra import Fourier

MODEL_BEATS = 3.0  # the posterior covariance counts as much as the scatter of this many beats
FINE_RATE = 1000.0  # Hz, at least; a cycle is interpolated linearly between samples at this rate


@dataclass(frozen=True)
class DominantBeat:
    """One cycle of the dominant beat, repeated at the usual interval. Times are an adult human's seconds.

    Attributes:
        harmonics: (1 + draw, harmonic, lead) the Fourier series of the estimate, then of each draw, with
            time 0 at the R peak. A lead with no data is NaN.
        period: the length of the cycle.
        around: the intervals before and after the beat. They equal the period, except in bigeminy.
        beats: the segment's beats. Those of type 0 were averaged.
        cleaned: (time, lead) the signal without baseline wander, or noise that the other leads predict.
    """

    harmonics: np.ndarray
    period: float
    around: np.ndarray
    beats: Beats
    cleaned: np.ndarray

    def cycles(self, bandwidth: float = np.inf) -> "PeriodicWaveforms":
        """The estimate and the draws, after a zero-phase Butterworth low-pass filter at `bandwidth` Hz."""
        count = self.harmonics.shape[1]
        gain = 1 / (1 + (np.arange(count) / self.period / bandwidth) ** 8)
        length = fft.next_fast_len(max(2 * count, round(FINE_RATE * self.period)), real=True)
        samples = fft.irfft(self.harmonics * gain[:, None], length, axis=1, norm="forward")
        return PeriodicWaveforms(samples, self.period)


@dataclass(frozen=True)
class PeriodicWaveforms:
    """`samples` (row, sample, lead) of one `period` of each waveform."""

    samples: np.ndarray
    period: float

    def at(self, times: np.ndarray) -> np.ndarray:
        """The waveforms as (row, time, lead), at `times` that broadcast to that shape."""
        rows, length, leads = self.samples.shape
        whole, part = np.divmod(times * length / self.period, 1)
        row, lead, below = np.arange(rows)[:, None, None], np.arange(leads), whole.astype(int)
        first, second = (self.samples[row, (below + step) % length, lead] for step in (0, 1))
        return first + part * (second - first)


def dominant_beat(
    recording: Recording, beats: Beats, rate: float, draws: int, rng: np.random.Generator
) -> DominantBeat:
    """The average of the `beats` of type 0, in a recording that has `rate` samples in an adult's second."""
    length = len(recording.time)
    cycle = TypicalCycle.of(beats, rate)
    basis = TemplateBasis(rate, min(cycle.interval / rate, LONGEST_INTERVAL), population.shipped())
    fourier, layout = Fourier(length, rate), BeatLayout(beats, length, rate, None, basis=basis)
    components = separate(recording.values, recording.leads, layout, fourier)
    clearest = learn_templates(components.signals[0], beats, basis, fourier)
    beats = set_apart(beats, _is_unlike(*clearest, layout))
    frequencies = fft.rfftfreq(cycle.period, 1 / rate)
    signs = _bootstrap_weights(draws, int(np.sum(beats.kind == 0)), rng)
    harmonics, cleaned = [], []
    for index, signal in enumerate(components.signals):
        if index == DIPOLE:  # the fainter signals are not shaped like leads, so they get no population prior
            basis = TemplateBasis(rate, basis.interval)
        is_fitted = index == 0 and beats is layout.beats
        templates, precision = clearest if is_fitted else learn_templates(signal, beats, basis, fourier)
        coefficients = templates.types[0].coefficients + np.vstack(
            [np.zeros(basis.values.shape[1]), _errors(templates, precision, signs, rng)]
        )
        series = _fourier_series(coefficients @ basis.values.T, basis, cycle.period)
        if cycle.other is not None:
            other = _fourier_series(templates.types[cycle.other].shape(basis)[None], basis, cycle.period)
            series = series + other * np.exp(-2j * np.pi * frequencies * cycle.after / rate)
        harmonics.append(series * np.interp(frequencies, fourier.frequency, templates.passed))
        wander = fourier.inverse(fourier.forward(templates.residual) * fourier.lowpass(COUPLING))
        cleaned.append(signal - wander)
    is_known = np.where(np.isnan(components.offset), np.nan, 1.0)
    mixed = np.nan_to_num(np.stack(cleaned, axis=-1)) @ components.mixing.T
    return DominantBeat(
        np.stack(harmonics, axis=-1) @ components.mixing.T * is_known,
        cycle.period / rate,
        np.array([cycle.before, cycle.after]) / rate,
        beats,
        np.where(np.isnan(recording.values), np.nan, mixed),
    )


def _is_unlike(templates: Templates, precision: NoisePrecision, layout: BeatLayout) -> np.ndarray:
    """(beat,) whether the beat-level model finds a wave of this signal absent, or unlike the usual one."""
    model = BeatLevel(
        BeatWave(), templates, precision, max(templates.waveform[templates.known].std(), SMALLEST)
    )
    samples = Samples(templates.residual, templates.known, templates.quiet(), precision.fourier)
    unlike = model.departures(samples, layout.beats, templates.sum, layout.indicators).unlike
    return np.asarray((unlike > 0.5).any(axis=1))


def _bootstrap_weights(draws: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """ε as (draw, beat), with unit variance. Orthogonal columns or rows lessen the Monte Carlo error."""
    left, _, right = np.linalg.svd(rng.standard_normal((draws, count)), full_matrices=False)
    return left @ right * np.sqrt(max(draws, count))


def _errors(
    templates: Templates, precision: NoisePrecision, signs: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draws (draw, function) of the error in the dominant template's coefficients."""
    template = templates.types[0]
    weighted = precision.apply(templates.residual, templates.passed)
    scores = template.windows.cut(weighted) @ templates.basis.values @ template.root
    seen = templates.known[template.windows.positions.astype(int)]
    count = max(int(seen.sum()), 2)
    scores = seen[:, None] * (scores - scores.sum(axis=0) / count) * np.sqrt(count / (count - 1))
    weight = (count - 1) / (count - 1 + MODEL_BEATS)
    normal = rng.standard_normal((len(signs), template.root.shape[1]))
    informed = normal @ template.root.T @ template.information @ template.root
    whitened = np.sqrt(weight) * signs @ scores + normal - (1 - np.sqrt(1 - weight)) * informed
    return whitened @ template.root.T


def _fourier_series(shapes: np.ndarray, basis: TemplateBasis, period: int) -> np.ndarray:
    """(row, harmonic): the series of `shapes` (row, offset) when each is repeated every `period` samples."""
    first = round(basis.time[0] * basis.fs) % period
    padded = np.pad(shapes, ((0, 0), (first, -(first + shapes.shape[1]) % period)))
    return fft.rfft(padded.reshape(len(shapes), -1, period).sum(axis=1), norm="forward")
