"""Hearts whose every wave is known, all at one rate so that the tests share one compilation."""

import numpy as np
import pytest


class Strip:
    """A record in mV, built wave by wave."""

    fs = 250

    def __init__(self, seconds=40.0, seed=0):
        self.rng = np.random.default_rng(seed)
        self.time = np.arange(round(seconds * self.fs)) / self.fs
        self.clean = np.zeros(len(self.time))

    def rhythm(self, interval=0.8, jitter=0.03):
        beats = 0.5 + np.cumsum(interval * (1 + jitter * self.rng.uniform(-1.7, 1.7, len(self.time) // 50)))
        return np.r_[0.5, beats[beats < self.time[-1] - 0.5]]

    def wave(self, centres, height, width):
        for centre, size in np.broadcast(centres, height):
            near = slice(*np.searchsorted(self.time, [centre - 6 * width, centre + 6 * width]))
            self.clean[near] += size * np.exp(-0.5 * ((self.time[near] - centre) / width) ** 2)
        return self

    def normal(self, beats, p=0.15, t=0.3, gain=1.0):
        self.wave(beats - 0.17, p, 0.022).wave(beats + 0.26, t, 0.045)
        for delay, height, width in ((-0.025, -0.12, 0.007), (0.0, 1.2, 0.009), (0.026, -0.3, 0.008)):
            self.wave(beats + delay, gain * height, width)
        return self

    def ventricular(self, beats):
        return self.wave(beats, -1.3, 0.028).wave(beats - 0.05, 0.25, 0.015).wave(beats + 0.27, 0.55, 0.06)

    def noise(self, sd, beta=0.0):
        spectrum = np.fft.rfft(self.rng.standard_normal(len(self.time)))
        noise = np.fft.irfft(spectrum / np.arange(1, len(spectrum) + 1) ** (beta / 2), len(self.time))
        return sd * noise / noise.std()

    def wander(self, size=0.2):
        return size * (np.sin(2 * np.pi * 0.11 * self.time) + 0.5 * np.sin(2 * np.pi * 0.23 * self.time + 1))

    def during(self, beats, start, stop):
        lag = self.time[:, None] - np.atleast_1d(beats)
        return ((lag > start) & (lag < stop)).any(axis=1)

    def level(self, signal, beats, start, stop):
        """For each beat, the mean over part of it, above the PQ segment."""
        return np.array(
            [
                signal[self.during(r, start, stop)].mean() - signal[self.during(r, -0.1, -0.06)].mean()
                for r in beats
            ]
        )

    def error(self, result):
        """A constant offset is no error."""
        error = result.ecg.values - self.clean
        return error - np.median(error)

    def covered(self, result):
        return np.abs(self.error(result)) < 1.96 * result.ecg_sd.values


@pytest.fixture
def strip():
    return Strip
