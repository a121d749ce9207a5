"""Empirical Bayes for one signal: from its samples and beats to the declaration's inputs and parameters."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bayesecg.signals.filters import bridged
from bayesecg.signals.screening import runs
from bayesecg.tasks.heart.beat_types import Beats, rough_density
from bayesecg.tasks.heart.metric import Metric, between_complexes
from bayesecg.tasks.heart.noise import PARTS, densities, fit_spectrum, follow_levels, is_steady, uncorrected
from bayesecg.tasks.heart.spectra import FLOOR, Fourier, Frames, around
from bayesecg.tasks.heart.templates import Bumps, Templates
from bayesecg.tasks.heart.variation import MODES, covariates, learn_variation

UNTIMED = 0.02  # s; the error of a beat's time before any lead has been aligned


@dataclass(frozen=True)
class Selection:
    """What the engine needs, in units of `size`: signal = offset + size · data["y"]."""

    data: dict[str, np.ndarray]
    params: dict[str, float]
    template_variance: np.ndarray
    size: float
    offset: float


@dataclass
class Shared:
    """What the signals selected so far say about the beats, for the signals still to come."""

    beats: Beats
    bumps: Bumps
    covariates: np.ndarray  # (covariate, beat)
    timing_sd: np.ndarray
    signals: int = 0

    @classmethod
    def of(cls, beats: Beats, fs: float) -> "Shared":
        bumps = Bumps(fs, min(beats.interval / fs, 1.5) if len(beats) > 1 else 0.9)
        return cls(beats, bumps, covariates(beats, fs), np.full(len(beats), UNTIMED))


def select(signal: np.ndarray, shared: Shared, fourier: Fourier, least_size: float = 0.0) -> Selection:
    """`signal` has about unit variance, and NaN where it is unknown."""
    beats, bumps, known = shared.beats, shared.bumps, np.isfinite(signal)
    filled = bridged(signal)
    templates = Templates(filled, known, beats, bumps, fourier)
    templates.refine(Metric(fourier, rough_density(filled, known, beats.position, fourier), known), 1)
    templates.check_coupling()
    metric = Metric.of(templates.residual, known, beats, fourier)
    templates.refine(metric, 2)
    size = max(templates.waveform[known].std(), least_size, 1e-3)
    residual = templates.residual

    layout = _Layout(beats, bumps, len(signal))
    changes = _Changes(templates, metric, shared, layout)
    expected = templates.coupled(layout.windows.paste(changes.expected))
    explained = templates.coupled(layout.windows.paste(changes.expected + changes.fitted))
    transform = fourier.forward((residual - known * (explained - explained.mean())) / size)
    quiet = between_complexes(beats, known, fourier.fs)
    density = fourier.density(transform, quiet)
    steady = is_steady(density, np.stack([filled, residual]) / size, fourier)
    params, levels = _noise(transform, density, quiet, fourier, steady, _disorder(beats))

    parts = densities(params, fourier)
    extra = layout.variances(templates, size, transform, quiet, parts)
    for part, unknown in zip(("detail", "residual"), _unknown_beats(beats, known, fourier.fs), strict=True):
        variance = (extra[part] + unknown) / params[f"{part}_scale"] ** 2
        levels[f"{part}_level"] = np.sqrt(levels[f"{part}_level"] ** 2 + variance)

    template = templates.waveform + expected
    template -= np.median(template[known])
    offset = np.mean((signal - template)[known])
    waves = {name: layout.read(rows) / size for name, rows in changes.waves.items()}
    data = {"y": (signal - offset) / size, "template": template / size} | waves | layout.flags() | levels
    variance = layout.windows.paste(changes.variance).clip(min=0) / size**2 * uncorrected(parts, fourier)
    return Selection(data, params | changes.params, variance, size, offset)


def select_without_beats(signal: np.ndarray, fourier: Fourier) -> Selection:
    """The same declaration with no template: the heart is its residual alone, under a wide prior."""
    known = np.isfinite(signal)
    offset = np.mean(signal[known])
    transform = fourier.forward(bridged(signal) - offset)
    size = fourier.back(transform * (1 - fourier.below(1.0)) * fourier.below(20.0))[known].std() + 1e-3
    params, levels = _noise(
        transform / size, fourier.density(transform / size, 1.0 * known), 1.0 * known, fourier, True, None
    )
    params |= {
        "gain_scale": 0.05,
        "timing_scale": 0.001,
        "shape_scale": 1.0,
        "gain_memory": 0.0,
        "shape_memory": 0.0,
    }
    nothing = np.zeros(len(signal))
    unused = ("template", "gain_wave", "timing_wave", "shape_wave", "new_beat", "same_type")
    data = {"y": (signal - offset) / size} | dict.fromkeys(unused, nothing) | levels
    return Selection(data, params, nothing, size, offset)


def _noise(
    transform: np.ndarray,
    density: np.ndarray,
    quiet: np.ndarray,
    fourier: Fourier,
    steady: bool,
    disorder: float | None,
) -> tuple[dict[str, float], dict[str, np.ndarray]]:
    params = fit_spectrum(density, fourier, steady, disorder)
    levels = follow_levels(transform, quiet, densities(params, fourier), fourier, steady)
    frames = Frames(fourier.length, fourier.fs)
    return params, {
        f"{part}_level": frames.at(np.sqrt(level)) for part, level in zip(PARTS, levels, strict=True)
    }


def _unknown_beats(beats: Beats, known: np.ndarray, fs: float) -> tuple[np.ndarray, np.ndarray]:
    """The variance of the detail and of the residual wherever a beat with no template may lie.

    That is at a beat of no type, and wherever one could hide: in a gap, or beyond an end of the signal.
    """
    length, untyped = len(known), beats.position[beats.kind < 0]
    edges = np.r_[-1.0, beats.position, length]
    room = np.diff(edges) > min(beats.interval, fs) * np.r_[0.5, np.full(len(beats) - 1, 1.4), 0.7]
    hidden = np.r_[True, ~known, True] & around(
        edges[:-1][room] + 1,
        np.where(edges[:-1][room] < 0, 0, -0.3 * fs),
        np.diff(edges)[room] + 1,
        length + 2,
    )
    hidden &= ~around(beats.position + 1, 0.2 * fs, 0, length + 2)
    starts, stops = runs(hidden).T - 1.0
    detail = 9.0 * around(untyped, 0.1 * fs, 0.12 * fs, length) + around(
        starts, 0.06 * fs, stops - starts + 0.06 * fs, length
    )
    residual = 9.0 * around(untyped, 0.1 * fs, 0.4 * fs, length) + 0.5 * around(
        starts, 0.25 * fs, stops - starts + 0.35 * fs, length
    )
    return detail, residual


def _disorder(beats: Beats) -> float:
    """The share of beats that come out of step, as in fibrillation or frequent ectopy."""
    steps = np.abs(np.diff(np.log(np.diff(beats.position).clip(min=1))))
    return float(max(np.mean(steps > 0.15), 1.5 * np.mean(beats.kind != 0))) if len(steps) > 3 else 0.0


class _Changes:
    """The variation of every type, gathered as (beat, offset) arrays."""

    def __init__(self, templates: Templates, metric: Metric, shared: Shared, layout: "_Layout") -> None:
        pulls = metric.apply(templates.residual)
        self.expected, self.fitted, self.variance, gain, shape, timing = np.zeros(
            (6, len(shared.beats), len(shared.bumps.time))
        )
        scores, timing_sd = np.zeros((MODES, len(shared.beats))), shared.timing_sd.copy()
        for kind, template in enumerate(templates.types):
            who = template.members
            spread = 2.0 if kind else 1.0
            variation = learn_variation(
                template,
                shared.bumps,
                metric,
                pulls,
                shared.covariates[:, who],
                spread,
                shared.timing_sd[who],
            )
            self.expected[who], self.fitted[who] = variation.expected, variation.scores @ variation.loadings
            self.variance[who] = template.variance
            gain[who], shape[who] = variation.loadings
            # The beat already stands where this signal puts it, so the state's prior must leave it room.
            timing[who] = 1.5 * np.outer(variation.timing_sd, variation.slope)
            scores[:, who], timing_sd[who] = variation.scores.T, variation.timing_sd
            if kind == 0:
                own = variation.scores
                memory = ((own[1:] * own[:-1]).sum(axis=0) / ((own**2).sum(axis=0) + FLOOR)).clip(-0.9, 0.9)
                self.params = {
                    "gain_scale": variation.gain_sd,
                    "timing_scale": 1.5 * float(np.median(variation.timing_sd)),
                    "shape_scale": 1.0,
                    "gain_memory": float(memory[0]),
                    "shape_memory": float(memory[1]),
                }
        self.waves = {
            "gain_wave": gain / self.params["gain_scale"],
            "timing_wave": timing / self.params["timing_scale"],
            "shape_wave": shape,
        }
        if shared.signals < 2:
            shared.covariates, shared.timing_sd = np.vstack([shared.covariates, scores]), timing_sd
        shared.signals += 1


class _Layout:
    """Which beat each sample belongs to. A beat begins before its P wave, or as the last T wave ends."""

    def __init__(self, beats: Beats, bumps: Bumps, length: int) -> None:
        self.beats, self.bumps, self.windows = beats, bumps, bumps.windows(beats.position, length)
        intervals = np.diff(beats.position)
        lead = np.minimum(
            bumps.start * bumps.fs, np.maximum(0.3 * intervals, intervals - bumps.end * bumps.fs)
        )
        self.beat = np.cumsum(np.bincount(np.ceil(beats.position[1:] - lead).astype(int), minlength=length))

    def read(self, rows: np.ndarray) -> np.ndarray:
        return self.windows.read(rows, self.beat)

    def flags(self) -> dict[str, np.ndarray]:
        usual = self.beats.kind == 0
        return {
            "new_beat": 1.0 * (np.diff(self.beat, prepend=0) > 0),
            "same_type": np.r_[0.0, usual[1:] & usual[:-1]][self.beat],
        }

    def excess(
        self, part: str, templates: Templates, transform: np.ndarray, quiet: np.ndarray, parts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A part's variance beyond its average: by phase for each type, and in single surprising beats."""
        fourier, bumps = templates.fourier, self.bumps
        fs, frequency, frames = fourier.fs, fourier.centres, Frames(fourier.length, fourier.fs)
        low, high, blur = {"detail": (5.0, 60, 0.01), "residual": (1.5, 12, 0.03)}[part]
        total, own = parts.sum(axis=0), parts[PARTS.index(part)]
        own = own / (own @ fourier.counts * 2 / fourier.length)
        gain = np.sqrt(own / (1 + (low / frequency) ** 2) / (1 + (frequency / high) ** 4)) / total
        power = fourier.back(transform * fourier.spread(gain)) ** 2
        power /= (gain**2 * own) @ fourier.counts * 2 / fourier.length
        share, framed = frames.mean(quiet), frames.mean(power * quiet)
        floor = (
            frames.at(frames.running(framed / (share + FLOOR), share, 40 * blur, framed.sum() / share.sum()))
            + FLOOR
        )
        for _ in range(2):
            power = ndimage.uniform_filter1d(power, 2 * round(1.2 * blur * fs) + 1)
        chance = (power / floor)[quiet > 0][::3]
        excess = self.windows.cut(power - floor)
        weights = (floor[self.beats.position.astype(int)] + 0.3 * floor.mean()) ** -2.0
        rows = np.zeros(excess.shape)
        for template in templates.types:
            weight = weights[template.members]
            rows[template.members] = weight @ excess[
                template.members
            ] / weight.sum() - 1.5 * chance.std() / np.sqrt(weight.sum())
        return rows.clip(min=0), (power - 2.5 * np.quantile(chance, 0.99) * floor).clip(min=0)

    def variances(self, templates: Templates, size: float, *evidence: np.ndarray) -> dict[str, np.ndarray]:
        """What the phase adds to the variance of the detail, within the QRS, and to that of the residual."""
        bumps, fs = self.bumps, self.bumps.fs
        zone = 1 / (1 + (bumps.time / 0.1) ** 8)
        rows, surprise = self.excess("detail", templates, *evidence)
        rows *= zone * 1.0
        for kind, template in enumerate(templates.types):
            shape = template.shape(bumps) / size
            envelope = ndimage.gaussian_filter1d(
                zone * shape**2 + (0.008 * fs * np.gradient(shape)) ** 2, 0.012 * fs
            )
            rows[template.members] += envelope * (0.03 * (2 if kind else 1)) ** 2
        detail = self.read(rows).clip(min=0) + surprise * around(
            self.beats.position, 0.1 * fs, 0.1 * fs, len(surprise)
        )
        rows, _ = self.excess("residual", templates, *evidence)
        active = 1 / (1 + ((bumps.time - 0.08) / 0.36) ** 8)
        return {"detail": detail, "residual": self.read(0.25 * rows * active).clip(min=0)}
