"""Turn leads into signals that can be modelled one at a time, and back.

Leads whose noise rises and falls together are scaled to equal noise and rotated to their principal
components, which gathers the heart into a few; those that hold only white noise are dropped. A lead
with gaps or bursts of its own stays as it is, so that its trouble reaches no other lead.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesecg.beats.windows import Windows
from bayesecg.recording.filters import bridged
from bayesecg.recording.spectra import FLOOR, Fourier, Frames, around

ALIKE = 6.0  # the ratio of noise powers within which leads rise and fall together


@dataclass(frozen=True)
class Components:
    """Signals (component, time) of unit variance, clearest first: leads = offset + mixing @ signals."""

    signals: np.ndarray
    mixing: np.ndarray  # (lead, component)
    offset: np.ndarray
    has_heart: np.ndarray
    usual_size: np.ndarray  # what a component's beats would measure if the leads' were unrelated


class Survey(NamedTuple):
    """A first look at one lead, from 0.7 to 40 Hz, in units of its noise."""

    filtered: np.ndarray
    beats: float  # the mean square of its average beat
    noise: float
    levels: np.ndarray  # (band, frame): the logarithm of the noise's power, below and above 6 Hz


def separate(leads: np.ndarray, peaks: np.ndarray, fourier: Fourier) -> Components:
    """`leads` is (lead, time), each with some samples that are not NaN."""
    count, offset = len(leads), np.nanmean(leads, axis=1)
    scale = np.fmax(np.nanstd(leads, axis=1), FLOOR * np.abs(offset) + FLOOR**4)
    signals = (leads - offset[:, None]) / scale[:, None]
    if count == 1 or len(peaks) < 4:
        return Components(signals, np.diag(scale), offset, np.ones(count, bool), np.zeros(count))

    surveys = [_survey(signal, peaks, fourier) for signal in signals]
    filtered, beats, noise, levels = map(np.array, zip(*surveys, strict=True))
    signals /= noise[:, None]
    rotation, power, has_heart = np.eye(count), beats.copy(), np.ones(count, bool)
    if len(group := _alike(np.isfinite(signals), levels)) > 1:
        variances, vectors = np.linalg.eigh(filtered[group] @ filtered[group].T / fourier.length)
        rotation[np.ix_(group, group)], signals[group] = vectors.T, vectors.T @ signals[group]
        power[group] = variances - 1
        for index, variance in zip(group[:-1], variances, strict=False):
            has_heart[index] = variance > 1e-8 * variances[-1] and not _is_white(signals[index], fourier)
    spread, order = np.nanstd(signals, axis=1) + FLOOR, np.argsort(-power)
    mixing, usual = (scale * noise)[:, None] * rotation.T * spread, np.sqrt(rotation**2 @ beats) / spread
    return Components(
        (signals / spread[:, None])[order], mixing[:, order], offset, has_heart[order], usual[order]
    )


def _is_white(signal: np.ndarray, fourier: Fourier) -> bool:
    """Whether the band of the P and T waves is no stronger than the band above the QRS."""
    density, frequency = fourier.periodogram(fourier.forward(bridged(signal))), fourier.centres
    bands = (frequency > 1) & (frequency < 12), (frequency > 0.25 * min(fourier.fs, 120)) & (frequency < 80)
    heart, above = (np.average(density[band], weights=fourier.counts[band]) for band in bands)
    return bool(0.7 * above < heart < 1.15 * above)


def _survey(signal: np.ndarray, peaks: np.ndarray, fourier: Fourier) -> Survey:
    fs, known = fourier.fs, np.isfinite(signal)
    filtered = fourier.back(fourier.forward(bridged(signal)) * (1 - fourier.below(0.7)) * fourier.below(40.0))
    interval = np.clip(np.median(np.diff(peaks)), 0.2 * fs, fs)
    windows = Windows(peaks.astype(float), round(0.35 * interval), round(0.65 * interval), len(signal))
    beat = windows.cut(filtered).mean(axis=0)
    residual = filtered - windows.repeat(beat)
    quiet = known & ~around(peaks, 0.08 * fs, 0.08 * fs, len(signal))
    quiet = quiet if quiet.any() else known
    slow, frames = fourier.back(fourier.forward(residual) * fourier.below(6.0)), Frames(len(signal), fs)
    levels = [
        frames.running(frames.mean(band**2 * quiet), frames.mean(1.0 * quiet), seconds)[::10]
        for band, seconds in ((slow, 3.0), (residual - slow, 1.0))
    ]
    noise = residual[quiet].std() + 1e-4
    return Survey(filtered / noise, np.mean(beat**2) / noise**2, noise, np.log(np.array(levels) + FLOOR))


def _alike(known: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The leads that have the commonest gaps, and whose noise keeps in step with the others'."""
    fullest = known[known.sum(axis=1).argmax()]
    group = np.flatnonzero((known == fullest).all(axis=1))
    levels = levels - np.median(levels, axis=(1, 2), keepdims=True)
    while len(group) > 1:
        apart = levels[group] - np.median(levels[group], axis=0)
        worst = np.abs(apart).max(axis=(1, 2)) * (2 if len(group) == 2 else 1)
        if worst.max() < np.log(ALIKE):
            break
        group = np.delete(group, worst.argmax())
    return group
