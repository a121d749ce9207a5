"""The default model on a whole record: choose each line's smoothness by likelihood, then smooth it."""

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from bayesecg.hum.frames import Demodulator, Frames
from bayesecg.hum.jumps import jump_sizes, sharpened
from bayesecg.hum.lines import ECG_BAND, LOWEST_LINE, Line, Spectrum, find_lines, folded
from bayesecg.inference.passes import joined
from bayesecg.inference.run import estimate
from bayesecg.models.hum import HumEnvelope

BANDWIDTHS = (0.02, 0.06, 0.15, 0.3, 0.55, 1.0, 2.0)  # Hz; the smoothers that the likelihood chooses among
CROWDED = 12.0  # Hz; lines closer than this show in each other's frames
TOO_MANY_GAPS = "a lead has too many gaps for its hum to be followed, and is left as it is"
_POOL = 0.1  # seconds in a step, while choosing
_LOCAL = 12.0  # seconds of evidence for a stretch to have a smoothness of its own,
_MARGIN = 12.0  # and the log likelihood that it must gain
_FASTEST_WANDER = 0.02  # Hz per root second
_MISFIT = 6.0
JUMP_SPAN = 8  # frames


def envelope_data(
    frames: Frames, roughness: np.ndarray | float, jumps: np.ndarray, size: float
) -> dict[str, np.ndarray]:
    """Frames as the data of `HumEnvelope`, for a line whose amplitude is about `size`."""
    ones = np.ones(len(jumps))
    return {
        "z": frames.envelope.view(float).reshape(-1, 2),
        "image": frames.image.view(float).reshape(-1, 2),
        "noise": frames.noise,
        "offset": frames.offset,
        "step": frames.step * ones,
        "size": 3 * size * ones,
        "jump": jumps,
        "roughness": roughness * ones,
        # The frequency may bend the envelope as much as the roughness does, and no more.
        "wander": np.minimum(roughness / (2 * np.pi * size), _FASTEST_WANDER) * ones,
    }


def tracked(data: dict[str, np.ndarray], lag: int | None = None) -> dict[str, np.ndarray]:
    """The engine is named: "auto" may take particles for a faint line, and none of them lands a leap."""
    return estimate(HumEnvelope(), data, {}, lag=lag, method="ekf")


def roughness_for(bandwidth: np.ndarray | float, frames: Frames) -> np.ndarray:
    """The roughness at which the smoother passes `bandwidth` Hz to either side of the line."""
    noise = np.median(frames.noise[np.isfinite(frames.envelope)])
    return np.sqrt(noise * frames.step) * (2 * np.pi * np.asarray(bandwidth)) ** 2


def choose_roughness(
    frames: Frames, jumps: np.ndarray, bandwidths: Sequence[float]
) -> tuple[np.ndarray, float]:
    """The likeliest roughness at each frame, and a factor, from 1 to 2, to widen the variances by."""
    size, pool = frames.size(), max(round(_POOL / frames.step), 1)
    pooled = frames.pooled(pool)
    candidates = roughness_for(np.array(bandwidths), frames)
    scored = np.flatnonzero(np.isfinite(pooled.envelope))[2:]  # the first two only place the envelope
    if len(scored) < 5:
        return np.full(len(jumps), candidates[len(candidates) // 2]), 1.0
    # A jump within a pool lets the envelope go both on entering it and on leaving it.
    leaps = jumps[: pool * len(pooled.envelope)].reshape(-1, pool).sum(axis=1)
    leaps = leaps + np.r_[0, leaps[:-1]]
    # The candidates are filtered one after another in a single run, each starting with a leap to anywhere.
    leaps[0] = 3 * size
    runs = [envelope_data(pooled, roughness, leaps, size) for roughness in candidates]
    run = tracked(joined(runs), lag=0)
    error, sd = (
        run[name].reshape(len(runs), -1, 2)[:, scored] for name in ("z_innovation", "z_innovation_sd")
    )
    surprise, spread = np.zeros((2, len(candidates), len(leaps)))
    surprise[:, scored], spread[:, scored] = np.sum((error / sd) ** 2, axis=2), np.log(sd).sum(axis=2)

    # One factor on every variance leaves the estimates as they are, so its best value is known at once.
    factors = surprise.sum(axis=1) / (2 * len(scored)) + 1e-6
    best = np.argmin(spread.sum(axis=1) + len(scored) * np.log(factors))
    window = round(_LOCAL / pooled.step)
    cost = window * ndimage.uniform_filter1d(spread + surprise / (2 * factors[best]), window, mode="constant")
    cost[best] -= _MARGIN
    chosen = np.repeat(candidates[cost.argmin(axis=0)], pool)
    return np.pad(chosen, (0, len(jumps) - len(chosen)), mode="edge"), float(np.clip(factors[best], 1, 2))


@dataclasses.dataclass(frozen=True)
class _SmoothedLine:
    hum: np.ndarray  # at every sample
    variance: np.ndarray
    samples: np.ndarray  # where the frames are
    phase: np.ndarray  # at each frame: how far the mains has run ahead of its mean frequency, in radians


def smooth_lead(lead: np.ndarray, fs: float, lines: list[Line]) -> tuple[np.ndarray, np.ndarray, list[Line]]:
    """The hum in one lead, its variance, and its lines: those given, and any that they were hiding.

    A harmonic that folds into the heart's band shows only between QRS complexes, once the rest has gone.
    """
    hum, variance = smooth_lines(lead, fs, lines)
    mains = lines[0].frequency / lines[0].harmonic
    may_hide = any(LOWEST_LINE <= folded(order * mains, fs) < ECG_BAND for order in range(2, 6))
    if may_hide and (hidden := find_lines(Spectrum(lead - hum, fs), mains, removed=lines)):
        more, spread = smooth_lines(lead - hum, fs, hidden)
        return hum + more, variance + spread, lines + hidden
    return hum, variance, lines


def smooth_lines(
    lead: np.ndarray, fs: float, lines: Sequence[Line], widths: Sequence[float] = BANDWIDTHS
) -> tuple[np.ndarray, np.ndarray]:
    """The sum of the lines, and its variance.

    The strongest line goes first, and the phase that it tracks guides the rest. Lines that crowd each
    other are all taken out narrowly first, so that none mistakes a neighbour for its own modulation.
    """
    lines = sorted(lines, key=lambda line: -line.power)
    places = np.array([folded(line.frequency, fs) for line in lines])
    crowded = (np.abs(places - places[:, None]) < CROWDED).sum(axis=1) > 1
    passes = [
        (line, widths[:5] if close else widths, not close) for line, close in zip(lines, crowded, strict=True)
    ]
    passes += [(line, widths, True) for line, close in zip(lines, crowded, strict=True) if close]
    hum, variance = np.zeros((2, len(lead)))
    first_guesses: dict[Line, np.ndarray] = {}
    guide = None
    for line, bandwidths, is_final in passes:
        hum -= first_guesses.pop(line, 0.0)
        smoothed = _smooth_line(lead - hum, fs, line, bandwidths, guide)
        guide = guide or smoothed
        hum += smoothed.hum
        if is_final:
            variance += smoothed.variance
        else:
            first_guesses[line] = smoothed.hum
    return hum, variance


def _smooth_line(
    lead: np.ndarray, fs: float, line: Line, bandwidths: Sequence[float], guide: _SmoothedLine | None
) -> _SmoothedLine:
    demodulator = Demodulator(line.frequency, fs, line.frequency / line.harmonic)
    frames = demodulator.whole(lead)
    centres = demodulator.hop * np.arange(len(frames.envelope))
    phase = np.interp(centres, guide.samples, guide.phase) if guide else np.zeros(len(centres))
    if np.isnan(frames.envelope).all():
        warnings.warn(TOO_MANY_GAPS, stacklevel=2)
        return _SmoothedLine(np.zeros(len(lead)), np.zeros(len(lead)), centres, phase)
    frames = frames.floored(frames.quiet_noise()).turned(line.harmonic * phase)
    jumps = sharpened(jump_sizes(frames, JUMP_SPAN, frames.size()))
    roughness, factor = choose_roughness(frames, jumps, bandwidths)
    run = _smoothed(frames, roughness, jumps)

    envelope = (run["envelope"] @ [1, 1j]) * np.exp(1j * line.harmonic * phase)
    hum, variance = (part[: len(lead)] for part in demodulator.samples(envelope, run["envelope_sd"], 0))
    for frame in np.flatnonzero(jumps).tolist():
        _place_jump(hum, lead, envelope, frame, demodulator)
    ahead = np.cumsum(2 * np.pi * frames.step * run["detuning"]) / line.harmonic
    return _SmoothedLine(hum, factor * variance, centres, phase + ahead)


def _smoothed(frames: Frames, roughness: np.ndarray, jumps: np.ndarray) -> dict[str, np.ndarray]:
    """Run the smoother; and again, rougher, wherever even the widest of `BANDWIDTHS` falls far behind.

    The likelihood is not trusted with that choice. It asks for a wide band for any strong, slow modulation,
    which a narrower one follows just as well, and with less of the ECG.
    """
    widest, pool = roughness_for(0.99 * BANDWIDTHS[-1], frames), max(round(_POOL / frames.step), 1)
    for _ in range(3):
        run = tracked(envelope_data(frames, roughness, jumps, frames.size()))
        if roughness.max() < widest:
            break
        fitted = run["envelope"] @ [1, 1j]
        error = np.nan_to_num(frames.envelope - fitted - frames.image * fitted.conj()) * np.sqrt(
            frames.precision
        )
        misfit = pool * np.abs(ndimage.uniform_filter1d(error, pool)) ** 2 / 2  # about 1 where the model fits
        behind = (ndimage.uniform_filter1d(misfit, 5 * pool) > _MISFIT) & (roughness > widest)
        if not behind.any():
            break
        roughness = np.where(ndimage.maximum_filter1d(behind, 10 * pool), 5 * roughness, roughness)
    return run


def _place_jump(
    hum: np.ndarray, lead: np.ndarray, envelope: np.ndarray, frame: int, demodulator: Demodulator
) -> None:
    """Move a jump in `hum` from between two frames to the one sample that leaves the smoothest signal."""
    near = np.arange(max((frame - 2) * demodulator.hop, 0), min((frame + 1) * demodulator.hop + 1, len(lead)))
    before, after = (envelope[[frame - 1, frame], None] * np.exp(1j * demodulator.omega * near)).real
    choices = np.where(near < near[:, None], before, after)
    choices = np.vstack([hum[near], choices])
    hum[near] = choices[np.nansum(np.diff(lead[near] - choices) ** 2, axis=1).argmin()]
