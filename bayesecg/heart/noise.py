"""Explain a residual's spectrum by the declaration's blocks.

The spectrum is fitted by Whittle's likelihood. Where noise and the heart's own irregularity could both
explain it, priors decide: the heart keeps the share that is usual for beats of its size and rhythm.
Signals here are in units of the beats' RMS.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from bayesecg.models.heart import Heart
from bayesecg.models.oscillator import Oscillator
from bayesecg.recording.spectra import FLOOR, Fourier, Frames

PARTS = ("residual", "detail", "baseline", "muscle", "white")


class Prior(NamedTuple):
    """A log-normal prior, cut off at both ends."""

    centre: float
    width: float
    least: float = 1e-5
    most: float = 1e5


def _densities(params: Mapping[str, Any], fourier: Fourier) -> np.ndarray:
    """The spectrum of each of the PARTS, in the bins."""
    fs = fourier.fs
    chord = 4 * np.sin(np.pi * fourier.centres / fs) ** 2
    memory = Heart(fs).detail_memory

    def oscillating(part: str, tilt: Any) -> np.ndarray:
        return Oscillator(params[f"{part}_frequency"] / fs, params[f"{part}_damping"], tilt).density(chord)

    shapes = (
        oscillating("residual", params["residual_tilt"]),
        (1 - memory**2) / ((1 - memory) ** 2 + memory * chord),
        oscillating("baseline", 0.0),
        oscillating("muscle", params["muscle_tilt"]),
        np.ones(len(chord)),
    )
    return np.stack([params[f"{part}_scale"] ** 2 * shape for part, shape in zip(PARTS, shapes, strict=True)])


def slowest_density(signal: np.ndarray, fourier: Fourier) -> float:
    """The spectrum below about 0.2 Hz, where there is only wander."""
    frames = Frames(fourier.length, fourier.fs)
    coarse = frames.mean(signal)[:-1]
    taper = np.hanning(len(coarse) + 2)[1:-1]
    transform = fft.rfft((coarse - np.average(coarse, weights=taper)) * taper)
    slowest = transform[1 : 3 + int(0.18 * fourier.length / fourier.fs)]
    return float(np.mean(np.abs(slowest) ** 2) * frames.step / (taper @ taper))


def _is_steady(density: np.ndarray, wander: float, fourier: Fourier) -> bool:
    """Whether there is no wander. Motion always brings some, so slow waves are then the heart's."""
    frequency = fourier.centres
    slow, floor = density[(frequency > 0.35) & (frequency < 2.5)].mean(), np.median(density[frequency > 10])
    return bool(wander < max(slow / 4, 3 * floor))


def _is_atrial(density: np.ndarray, fourier: Fourier, disorder: float) -> bool:
    """Whether the residual has a hump from 3 to 9 Hz: P waves out of step, or those of fibrillation.

    The spectrum of motion falls all the way through that band, and that of muscle has not yet risen.
    """

    def within(low: float, high: float) -> np.ndarray:
        return np.interp(np.geomspace(low, high, 8), fourier.centres, density)

    slow, hump = within(0.8, 2.5).mean(), within(3.0, 8.0).mean()
    fibrillating = disorder > 0.3 and within(4.5, 9.0).max() > within(2.0, 3.5).mean()
    return bool(hump > 3 * within(15.0, 25.0).mean() and (2 * hump > slow or fibrillating))


def _fit_spectrum(
    density: np.ndarray, fourier: Fourier, wander: float, disorder: float | None
) -> dict[str, float]:
    """The parameters of the PARTS, under priors that suit the stretch."""

    def rms(low: float, high: float) -> float:
        band = (fourier.centres >= low) & (fourier.centres < high)
        return float(np.sqrt(fourier.variance(density * band) + FLOOR))

    steady = _is_steady(density, wander, fourier)
    atrial = disorder is not None and _is_atrial(density, fourier, disorder)
    total, unrest = rms(0, np.inf), 1 + (disorder or 0)
    # Records differ widely, so a larger slow residual is itself some evidence of a larger share.
    usual = np.hypot(0.07 * unrest, 0.4 * min(rms(0.45, 4), 0.3))
    prior = {
        "residual_scale": Prior(usual, 0.4, most=1.1 * usual),
        "residual_frequency": Prior(0.8 * unrest, 0.25),
        "residual_damping": Prior(0.9, 0.1),
        "residual_tilt": Prior(30.0, 0.1),  # as odds
        "detail_scale": Prior(0.065, 0.33, most=0.15),
        "baseline_scale": Prior(0.3 * total, 3.0),
        "baseline_frequency": Prior(0.3, 0.4),
        "baseline_damping": Prior(1.1, 1.0, least=0.5),
        "muscle_scale": Prior(0.1 * total, 3.0),
        "muscle_frequency": Prior(20.0, 0.8),
        "muscle_damping": Prior(0.7, 0.8, least=0.25),
        "muscle_tilt": Prior(1.0, 2.0),  # as odds
        "white_scale": Prior(0.1 * total, 3.0),
    }
    if steady or atrial:
        prior |= {
            "residual_scale": Prior(usual, 0.8, most=0.5),
            "residual_frequency": Prior(4.0 if atrial else 1.3, 0.5, most=9.0),
            "residual_damping": Prior(0.9, 0.3, least=0.15),
            "baseline_damping": Prior(0.9, 0.5, least=0.5, most=3.0),
            "muscle_frequency": Prior(25.0, 0.4, least=18.0),
            "muscle_damping": Prior(0.5, 0.3, least=0.25, most=1.0),
            "muscle_tilt": Prior(1.0, 2.0, least=0.5),
        }
    if steady:
        prior["baseline_scale"] = Prior(0.5 * rms(0, 0.3), 0.7)
        prior["baseline_frequency"] = Prior(0.2, 0.3, most=0.3)
    if disorder is None:
        prior |= {
            "residual_scale": Prior(0.5 * rms(1.5, 12), 1.0),
            "residual_frequency": Prior(4.0, 0.4, least=2.0, most=12.0),
            "residual_damping": Prior(0.6, 0.5, least=0.15, most=1.0),
            "residual_tilt": Prior(1.0, 2.0),
            "baseline_scale": Prior(0.3 * total, 3.0),
            "baseline_damping": Prior(0.8, 0.3, least=0.5, most=1.5),
        }
    start = {name: each.centre for name, each in prior.items()} | {
        "residual_scale": min(prior["residual_scale"].centre, rms(0.5, 8)),
        "detail_scale": min(prior["detail_scale"].centre, rms(10, 100)),
        "baseline_scale": rms(0, 0.3 if steady else 1.0),
        "muscle_scale": 0.7 * rms(5, 60),
        "white_scale": 0.7 * np.sqrt(density[-3:].mean()),
    }
    return _most_probable(density, fourier, prior, start)


def _most_probable(
    density: np.ndarray, fourier: Fourier, prior: dict[str, Prior], start: dict[str, float]
) -> dict[str, float]:
    """Fisher scoring on the logarithms, with several dampings tried at once."""
    table = np.array(list(prior.values())).T
    widths, (centres, least, most) = table[1], np.log(table[[0, 2, 3]])
    # No real spectrum has exactly this form, so a bin counts for only so much, however wide it is.
    counts = 0.7 * fourier.counts.clip(max=20)

    def named(logs: np.ndarray) -> dict[str, Any]:
        values = zip(prior, np.exp(logs), strict=True)
        return {name: value / (1 + value) if name.endswith("tilt") else value for name, value in values}

    def judged(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        model = _densities(named(points.T[..., None]), fourier).sum(axis=0) + FLOOR
        penalty = 0.5 * (((points - centres) / widths) ** 2).sum(axis=1)
        return model, (np.log(model) + density / model) @ counts + penalty

    point, unit, nudge = np.log(list(start.values())).clip(least, most), np.eye(len(prior)), 1e-4
    for _ in range(12):
        models, costs = judged(np.vstack([point, point + nudge * unit]))
        slopes, gradient = np.log(models[1:] / models[0]) / nudge, (costs[1:] - costs[0]) / nudge
        stuck = np.where(gradient < 0, point >= most, point <= least)
        information = (slopes * counts * np.maximum(1, density / models[0])) @ slopes.T
        curvature = information + np.diag(widths**-2.0 + 1e9 * stuck)
        steps = np.linalg.solve(curvature + np.multiply.outer([0, 1, 10, 100], unit), -gradient)
        trials = (point + steps.clip(-1.5, 1.5)).clip(least, most)
        tried = judged(trials)[1]
        if tried.min() < costs[0]:
            point = trials[tried.argmin()]
        if tried.min() > costs[0] - 0.05:
            break
    return {name: float(value) for name, value in named(point).items()}


class Residual:
    """What the beats leave of a signal, with the parameters and the spectra of the PARTS that explain it.

    `quiet` is 1 where it shows the noise, and `wander` is its slowest density. `disorder` is that
    of the beats, or None if there are none.
    """

    def __init__(
        self,
        transform: np.ndarray,
        quiet: np.ndarray,
        density: np.ndarray,
        fourier: Fourier,
        wander: float,
        disorder: float | None,
    ) -> None:
        self.transform, self.quiet, self.fourier = transform, quiet, fourier
        self.steady = _is_steady(density, wander, fourier)
        self.params = _fit_spectrum(density, fourier, wander, disorder)
        self.parts = _densities(self.params, fourier)

    def uncorrected(self) -> float:
        """The share of a template's error that stays in the estimate. The heart's states absorb the rest."""
        total, frequency = self.parts.sum(axis=0), self.fourier.centres
        error = total * self.fourier.counts * ((frequency > 0.7) & (frequency < 20))
        return float(error @ (self.parts[PARTS.index("baseline") :].sum(axis=0) / total) ** 2 / error.sum())
