"""One line of hum, demodulated: about fifty noisy readings a second of its complex envelope.

Near a carrier of ω radians a sample, hum is Re(c(n) exp(iωn)) with c slow. A *frame* is a reading of c from
three cycles of signal,

    z = c + image · conj(c) + noise,

where `image` is all but zero unless the line lies close to Nyquist. A model of c then needs a step only once
a frame, whatever the sampling rate.
"""

import dataclasses

import numpy as np
from scipy import ndimage

from bayesecg.signals.hum_lines import folded

NOISE_REACH = 3  # frames to either side that a frame's noise variance depends on


def padded_slice(samples: np.ndarray, start: int, stop: int) -> np.ndarray:
    """`samples[start:stop]`, with NaN wherever the range runs past either end."""
    if start >= 0 and stop <= len(samples):
        return samples[start:stop]
    padded = np.full(stop - start, np.nan)
    inside = samples[max(start, 0) : max(stop, 0)]
    padded[max(-start, 0) :][: len(inside)] = inside
    return padded


@dataclasses.dataclass(frozen=True)
class Frames:
    envelope: np.ndarray  # z; complex, NaN where the signal is missing
    image: np.ndarray  # complex
    noise: np.ndarray  # the variance of each of z's two parts
    offset: np.ndarray  # seconds from the frame's time to the moment that z is a reading of
    step: float  # seconds between frames

    def __getitem__(self, index: slice) -> "Frames":
        return Frames(
            self.envelope[index], self.image[index], self.noise[index], self.offset[index], self.step
        )

    @property
    def precision(self) -> np.ndarray:
        return np.where(np.isnan(self.envelope), 0.0, 1 / self.noise)

    def quiet_noise(self) -> float:
        """The noise variance between QRS complexes; never zero, even for a noiseless sinusoid."""
        known = np.isfinite(self.envelope)
        least = 1e-12 * np.mean(np.abs(self.envelope[known]) ** 2)
        return float(np.quantile(self.noise[known], 0.3) + least + 1e-100)

    def size(self) -> float:
        """The line's root mean square amplitude, noise included."""
        return float(np.sqrt(np.nanmean(np.abs(self.envelope) ** 2 + self.noise)))

    def floored(self, noise: float) -> "Frames":
        """With `noise` added, so that no frame is trusted because its neighbours happen to agree."""
        return dataclasses.replace(self, noise=(self.noise + noise) / 2)

    def turned(self, phase: np.ndarray) -> "Frames":
        """As seen from a carrier that is `phase` radians ahead."""
        turn = np.exp(-1j * phase)
        return dataclasses.replace(self, envelope=self.envelope * turn, image=self.image * turn**2)

    def pooled(self, size: int) -> "Frames":
        """Every `size` frames as one: their mean, weighted by precision."""
        count = len(self.envelope) // size
        weight = self.precision[: count * size].reshape(count, size)
        total = weight.sum(axis=1)
        known = total > 0
        total = np.where(known, total, 1 / self.noise.max())

        def mean(values: np.ndarray) -> np.ndarray:
            return (np.nan_to_num(values[: count * size]).reshape(count, size) * weight).sum(axis=1) / total

        envelope = np.where(known, mean(self.envelope), complex(np.nan, np.nan))
        offset = weight @ (np.arange(size) - (size - 1) / 2) * self.step / total
        return Frames(envelope, mean(self.image), 1 / total, offset, size * self.step)


class Demodulator:
    """Turns samples into frames. Frame j is centred on sample j · hop, and sees `half` samples to either side.

    Its window is a quadratic B-spline with knots one cycle apart, which has triple zeros at the other
    harmonics. It is made blind to parabolas, so to the baseline and to most of the P and T waves.
    """

    def __init__(self, frequency: float, fs: float, mains: float) -> None:
        self.omega = 2 * np.pi * frequency / fs
        cycle = fs / min(folded(frequency, fs), mains)
        self.hop, self.half = round(cycle), max(int(1.5 * cycle), 3)
        self.step = self.hop / fs
        lags = np.arange(-self.half, self.half + 1)
        knots = np.abs(lags) / max(cycle, 2.4)
        window = np.where(knots < 0.5, 0.75 - knots**2, 0.5 * (1.5 - knots) ** 2)
        carrier = np.exp(1j * self.omega * lags)
        parabolas = np.vander(lags / self.half, 3)
        weighted = parabolas.T * window
        kernel = (
            window * (carrier - parabolas @ np.linalg.solve(weighted @ parabolas, weighted @ carrier)).conj()
        )
        kernel *= 2 / (kernel @ carrier)
        self._kernel = np.stack([kernel.real, kernel.imag], axis=1)
        self._image = kernel @ carrier.conj() / 2

        # What a filter that is blind to a slow envelope lets through is noise. `_gain` scales its power to
        # the variance of independent frames that would be worth as much.
        self._blind = np.array([1, -2, 1], complex)
        if abs(self._image) > 0.003:
            self._blind = np.convolve(self._blind, [1, -np.exp(-2j * self.omega * self.hop)])
        spread = np.zeros((len(self._blind) - 1) * self.hop + 1, complex)
        spread[:: self.hop] = self._blind[::-1] * np.exp(
            -1j * self.omega * np.arange(len(spread))[:: self.hop]
        )
        self._gain = 2 / self.hop / np.sum(np.abs(np.convolve(spread, kernel)) ** 2)

    def samples_for(self, first: int, stop: int) -> tuple[int, int]:
        """The range of samples that frames `first` to `stop - 1` depend on."""
        return (first - NOISE_REACH) * self.hop - self.half, (
            stop - 1 + NOISE_REACH
        ) * self.hop + self.half + 1

    def frames(self, samples: np.ndarray, first: int) -> Frames:
        """The frames from `first` on, given the samples that `samples_for` names; NaN is missing."""
        windows = np.lib.stride_tricks.sliding_window_view(samples, len(self._kernel))[:: self.hop]
        turn = np.exp(-1j * self.omega * self.hop * (first - NOISE_REACH + np.arange(len(windows))))
        envelope = (windows @ self._kernel).view(complex)[:, 0] * turn
        power = np.abs(np.convolve(envelope, self._blind, "valid")) ** 2
        known = np.isfinite(power)
        taper = np.bartlett(2 * NOISE_REACH + 4 - len(self._blind))[1:-1]
        weight = np.convolve(known, taper, "valid")
        noise = self._gain * np.convolve(np.where(known, power, 0), taper, "valid") / np.maximum(weight, 1e-9)
        inner = slice(NOISE_REACH, -NOISE_REACH)
        envelope = np.where(weight > 0, envelope[inner], complex(np.nan, np.nan))
        return Frames(envelope, self._image * turn[inner] ** 2, noise, np.zeros(len(noise)), self.step)

    def modulated(self, envelope: np.ndarray, first: int) -> np.ndarray:
        """The hum at each sample from frame `first` up to the last frame of `envelope`."""
        return self._between(envelope, first, self.omega)

    def variance(self, envelope_sd: np.ndarray, first: int) -> np.ndarray:
        """Its variance, from the standard deviations of the envelope's two parts, (frame, 2)."""
        real, imaginary = envelope_sd.T**2 / 2
        return self._between(real + imaginary, first, 0) + self._between(
            real - imaginary, first, 2 * self.omega
        )

    def _between(self, values: np.ndarray, first: int, omega: float) -> np.ndarray:
        """Re(v(n) exp(i · omega · n)), with v drawn straight from frame to frame."""
        within = np.arange(self.hop)
        ramps = np.stack([self.hop - within, within]) * (np.exp(1j * omega * within) / self.hop)
        turn = np.exp(1j * omega * self.hop * np.arange(first, first + len(values) - 1))
        return (np.stack([values[:-1] * turn, values[1:] * turn], axis=1) @ ramps).real.ravel()


def jump_sizes(frames: Frames, span: int, size: float) -> np.ndarray:
    """How far the envelope may jump on entering each frame: zero, but where it is seen to step.

    It steps where its means over the `span` frames before and the `span` frames from there on differ by far
    more than the scatter within the two, by far more than their slope accounts for, and by a twentieth of the
    line's usual `size`.
    """
    weight, envelope = frames.precision, np.nan_to_num(frames.envelope)
    box, lags = np.ones(span), np.arange(span)
    total = np.convolve(weight, box)  # element j covers the frames up to j
    seen = total > 0
    total[~seen] = 1.0
    mean = np.convolve(weight * envelope, box) / total
    age = np.convolve(weight, lags) / total
    scatter = np.maximum(
        np.convolve(weight * np.abs(envelope) ** 2, box) / total - np.abs(mean) ** 2, span / total
    )
    trend = total * mean * age - np.convolve(weight * envelope, lags)
    extent = np.convolve(weight, lags**2) - total * age**2 + 1e-9 * total

    before, after = slice(None, -span), slice(span, None)
    change = np.abs(mean[after] - mean[before])
    ramp = (
        np.abs(trend[after] + trend[before])
        / (extent[after] + extent[before])
        * (span + age[before] - age[after])
    )
    least = np.maximum(np.sqrt(20 * (scatter[after] + scatter[before])), np.maximum(4 * ramp, size / 20))
    steps = seen[before] & seen[after] & (change > least)
    return np.r_[0, np.where(steps, np.minimum(np.abs(np.diff(envelope)), change), 0.0)]


def sharpened(jumps: np.ndarray) -> np.ndarray:
    """Each cluster of possible jumps as a single jump, at its largest."""
    labels, count = ndimage.label(ndimage.maximum_filter1d(jumps, 5) > 0)
    single = np.zeros_like(jumps)
    for (cluster,) in ndimage.find_objects(labels, count):
        single[cluster.start + jumps[cluster].argmax()] = 2 * jumps[cluster].max()
    return single
