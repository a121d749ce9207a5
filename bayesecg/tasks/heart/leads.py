"""Turn leads into signals that can be modelled one at a time, and back.

Leads whose noise rises and falls together are scaled to equal noise and rotated to their principal
components, which gathers the heart into a few; components with no heart in them are dropped. A lead
with gaps or bursts of its own stays as it is, so that its trouble reaches no other lead.
"""

from dataclasses import dataclass

import numpy as np

from bayesecg.signals.filters import bridged
from bayesecg.tasks.heart.spectra import FLOOR, Fourier, Frames, around

ALIKE = 6.0  # the ratio of noise powers within which leads rise and fall together


@dataclass(frozen=True)
class Components:
    """Signals (component, time) of unit variance, clearest first: leads = offset + mixing @ signals."""

    signals: np.ndarray
    mixing: np.ndarray  # (lead, component)
    offset: np.ndarray
    has_heart: np.ndarray
    usual_size: np.ndarray  # what a component's beats would measure if the leads' were unrelated


def separate(leads: np.ndarray, peaks: np.ndarray, fourier: Fourier) -> Components:
    """`leads` is (lead, time), each with some samples that are not NaN."""
    offset = np.nanmean(leads, axis=1)
    scale = np.nanstd(leads, axis=1)
    scale[scale == 0] = np.abs(offset[scale == 0]) * FLOOR + FLOOR**2
    signals, mixing = (leads - offset[:, None]) / scale[:, None], np.diag(scale)
    count = len(leads)
    if count == 1 or len(peaks) < 4:
        return Components(signals, mixing, offset, np.ones(count, bool), np.zeros(count))

    beats, noise, levels = map(
        np.array, zip(*(_survey(signal, peaks, fourier) for signal in signals), strict=True)
    )
    group = _alike(np.isfinite(signals), levels) if 1 else []
    rotation = np.eye(count)
    if len(group) > 1:
        scaled = beats[group, 0] / noise[group, None]
        rotation[np.ix_(group, group)] = np.linalg.eigh(scaled @ scaled.T)[1].T
        signals[group] = rotation[np.ix_(group, group)] @ (signals[group] / noise[group, None])
    alone = np.setdiff1d(np.arange(count), group if len(group) > 1 else [])
    signals[alone] /= noise[alone, None]
    beats = beats / noise[:, None, None]
    power, chance = (np.einsum("cl,lko->kco", rotation, beats) ** 2).mean(axis=2)
    has_heart = power > 1.5 * chance + 1e-8 * power.max()
    has_heart[alone] = has_heart[power.argmax()] = True
    usual_size = np.sqrt(rotation**2 @ (beats[:, 0] ** 2).mean(axis=1))
    spread = np.nanstd(signals, axis=1) + FLOOR
    order = np.argsort(-power)
    mixing = (scale * noise)[:, None] * rotation.T * spread
    return Components(
        (signals / spread[:, None])[order],
        mixing[:, order],
        offset,
        has_heart[order],
        (usual_size / spread)[order],
    )


def _survey(signal: np.ndarray, peaks: np.ndarray, fourier: Fourier) -> tuple[np.ndarray, float, np.ndarray]:
    """A lead's average beat and that average's error, its noise, and its noise's course in two bands."""
    fs, known = fourier.fs, np.isfinite(signal)
    band = fourier.forward(bridged(signal)) * (1 - fourier.below(0.7)) * fourier.below(40.0)
    filtered = fourier.back(band)
    interval = min(np.median(np.diff(peaks)), fs)
    index = (peaks[:, None] + np.arange(-round(0.35 * interval), round(0.65 * interval))).clip(
        0, len(signal) - 1
    )
    rows = filtered[index]
    mean, halves = rows.mean(axis=0), (rows[:-1:2] - rows[1::2]).mean(axis=0) / 2
    residual = filtered - np.bincount(index.ravel(), np.tile(mean, len(peaks)), len(signal))
    quiet = known & ~around(peaks, 0.08 * fs, 0.08 * fs, len(signal))
    quiet = quiet if quiet.any() else known
    slow = fourier.back(fourier.forward(residual) * fourier.below(6.0))
    frames = Frames(len(signal), fs)
    share = frames.mean(1.0 * quiet)
    powers = frames.mean(np.stack([slow, residual - slow]) ** 2 * quiet) / (share + FLOOR)
    levels = [
        frames.running(power, share, seconds, power @ share / share.sum())
        for power, seconds in zip(powers, (3.0, 1.0), strict=True)
    ]
    return np.stack([mean, halves]), residual[quiet].std() + 1e-4, np.log(np.array(levels)[:, ::10] + FLOOR)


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
