"""Evidence for a beat at each sample, as a log likelihood ratio against noise.

`burst_evidence` knows only that a QRS complex is a burst of energy, so it finds beats of any shape.
`template_evidence` is the matched filter for the record's usual beat in the record's own noise,
which is the best detector there is for that shape.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, signal

from bayesecg.signals.filters import zero_phase

TINY = 1e-9  # leads arrive scaled to unit variance


@dataclass(frozen=True)
class Evidence:
    """For each sample: the detector's output, that of a usual beat nearby, the noise, and the score."""

    output: np.ndarray
    level: np.ndarray
    noise: np.ndarray
    score: np.ndarray


def burst_evidence(leads: np.ndarray, seen: np.ndarray, fs: float) -> Evidence:
    """Energy in the QRS band, against a threshold between the local noise and the local beats."""
    band = zero_phase(leads, fs, low=5.0, high=28.0)
    power = ndimage.gaussian_filter1d(band**2, 0.025 * fs, axis=0, truncate=3.0, mode="constant")
    if leads.shape[1] > 1:
        power = power * [_lead_weight(power[seen[:, k], k], fs) for k in range(leads.shape[1])]
    output = np.sqrt(power.sum(axis=1))
    valid = seen.any(axis=1)
    level = _running(output, valid, fs, 2.0, 1.0, 7)
    level = np.maximum(level, 0.3 * _running(output, valid, fs, 2.0, 1.0, 61, percentile=75)) + TINY
    noise = _running(output, valid, fs, 0.5, 0.25, 5)
    noise = np.minimum(noise, 0.7 * level)
    threshold = np.maximum(0.27 * level + 0.9 * noise, 2.2 * noise).clip(max=0.8 * level + noise)
    sharpness = 1 / (0.06 + 0.25 * noise / level)
    score = 5.0 + sharpness * np.log(np.clip(output / threshold, TINY, 2.5))
    return Evidence(output, level, noise, score)


def template_evidence(leads: np.ndarray, seen: np.ndarray, fs: float, beats: np.ndarray) -> Evidence:
    """The whitened matched filter, learned from the `beats` (sample indices) of an earlier pass."""
    interval = np.median(np.diff(beats)) / fs
    before, after = round(min(0.2, 0.3 * interval) * fs), round(min(0.42, 0.6 * interval) * fs)
    window = beats[:, None] + np.arange(before + after + 1)
    padded = np.pad(leads, ((before, after), (0, 0)))
    output, energy = np.zeros(len(leads)), np.zeros(len(leads))
    for lead, known in zip(padded.T, seen.T, strict=True):
        if known[beats].sum() < 2:
            continue
        rows = window[known[beats]]
        template = _usual_beat(lead[rows], fs)
        residual = lead - np.bincount(rows.ravel(), np.tile(template, len(rows)), len(lead))
        matched, gain = _match(lead, residual[before:-after][known], template, fs)
        output += known * matched[: len(leads)]
        energy += known * gain
    valid = seen.any(axis=1)
    output /= np.maximum(energy, TINY)  # now the amplitude of a beat here, 1 being usual

    heights = output[beats]
    level = np.interp(np.arange(len(output)), beats, ndimage.median_filter(heights, 21, mode="mirror"))
    level = np.maximum(level, 0.5 * np.median(heights)).clip(min=TINY)
    between = valid.copy()
    between[
        np.clip(beats[:, None] + np.arange(-round(0.04 * fs), round(0.04 * fs) + 1), 0, len(output) - 1)
    ] = 0
    local = 1.48 * _running(np.abs(output), between, fs, 0.5, 0.5, 5)
    noise = np.maximum(local, 1.48 * _running(np.abs(output), between, fs, 2.0, 0.5, 15))
    variance = noise**2 + (0.14 * level) ** 2
    score = (np.minimum(output, 1.3 * level) - 0.5 * level) * level / variance
    return Evidence(output, level, noise, score)


def _usual_beat(beats: np.ndarray, fs: float) -> np.ndarray:
    """A trimmed mean of the rows, shrunk to zero wherever it is no larger than its own error."""
    beats = np.sort(beats[:: 1 + len(beats) // 400], axis=0)
    trim = len(beats) // 5
    mean = beats[trim : len(beats) - trim].mean(axis=0)
    slow = ndimage.gaussian_filter1d(mean, 0.02 * fs, mode="nearest")
    error = np.median(beats.var(axis=0)) / len(beats)
    power = ndimage.gaussian_filter1d((mean - slow) ** 2, 0.015 * fs)
    shrunk = slow + (mean - slow) * np.clip(1 - 2 * error / (power + TINY**2), 0, 1)
    return shrunk * signal.windows.tukey(len(mean), 0.25)


def _match(lead: np.ndarray, noise: np.ndarray, template: np.ndarray, fs: float) -> tuple[np.ndarray, float]:
    """Correlate with template / noise spectrum. Also returns the response to the template itself."""
    size = fft.next_fast_len(round(2 * fs), real=True)
    width = min(round(0.5 * fs), len(noise))
    pieces = np.lib.stride_tricks.sliding_window_view(noise, width)[:: max(width // 2, len(noise) // 600, 1)]
    spectrum = np.mean(np.abs(fft.rfft(pieces * np.hanning(width), size)) ** 2, axis=0) / (0.375 * width)
    shape = fft.rfft(template, size)
    frequency = fft.rfftfreq(size, 1 / fs)
    # Beats vary, and fall between samples: no frequency is to be trusted without limit.
    spectrum += 0.002 * np.max(np.abs(shape[frequency > 5]) ** 2) / fs * 10 + TINY**2
    weights = shape / spectrum / (1 + (frequency / 40) ** 8) * (frequency**4 / (frequency**4 + 2.0**4))
    margin = (size - len(template)) // 2
    kernel = np.roll(fft.irfft(weights, size), margin)
    gain = float(kernel[margin : margin + len(template)] @ template)
    return signal.oaconvolve(lead, kernel[::-1])[size - 1 - margin :], gain


def _lead_weight(power: np.ndarray, fs: float) -> float:
    """Weigh a lead's energy by how far its beats stand above its noise."""
    if len(power) < 0.2 * fs:
        return 0.0
    noise, beat = np.quantile(power[:: 1 + len(power) // 20_000], [0.4, 0.96])
    noise += 0.01 * beat + TINY**2
    return float(max(beat / noise - 3, 0.1) / (beat + noise))


def _running(
    values: np.ndarray,
    valid: np.ndarray,
    fs: float,
    seconds: float,
    quantile: float,
    blocks: int,
    percentile: int = 50,
) -> np.ndarray:
    """A quantile of each block of valid samples, then a running percentile of those, at every sample."""
    where = np.flatnonzero(valid) if valid.any() else np.arange(len(values))
    width = min(round(seconds * fs), len(where))
    count = len(where) // width
    rows = values[where[: count * width]].reshape(count, width)
    rank = round(quantile * (width - 1))
    summary = rows.max(axis=1) if quantile == 1 else np.partition(rows, rank, axis=1)[:, rank]
    smooth = ndimage.percentile_filter(summary, percentile, min(blocks, 2 * count - 1), mode="mirror")
    return np.interp(np.arange(len(values)), where[width // 2 :: width][:count], smooth)
