"""Estimate how each dominant beat in one segment of one lead differs from its template.

The gains of the P, QRS and T waves, a shift of the ST segment and the three waves' delays have flat priors.
A beat of another type has its own template subtracted, and what it leaves is a nuisance with a wide prior.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from bayesecg.beats.classification import Beats
from bayesecg.heart.basis import TemplateBasis, gaussian
from bayesecg.heart.beat_regression import BeatRegression
from bayesecg.heart.flanks import FlankedResidual
from bayesecg.heart.noise_precision import SPLIT, NoisePrecision
from bayesecg.heart.st_t_changes import MOST_MISSING, OFFSETS, StTChanges, st_t_changes
from bayesecg.heart.templates import COUPLING, learn_templates
from bayesecg.heart.wave_basis import WAVES, split_into_waves, st_segment
from bayesecg.recording.filters import interpolate_gaps
from bayesecg.recording.spectra import FLOOR, Fourier

CHANGES = ("p", "qrs", "t", "st", "delay")  # the coefficients that are kept; the delay is the QRS complex's
ST_DELAY = 0.06  # s after the J point, where the ST level is measured
BASELINE = 0.7  # Hz; slower changes get little weight, since recorders filter them
# The weights allow for white noise of this fraction of the QRS height at this rate. Without it, a clean
# signal's sizes would be decided by the finest details of the waves' shapes.
SHAPE_NOISE = (0.01, 250.0)
# Gaussians for a beat of another type: width, first and last centre in seconds, and prior SD in QRS heights.
OTHER_TYPE = ((0.025, -0.22, -0.13, 0.03), (0.012, -0.1, 0.11, 0.3), (0.035, 0.13, 0.5, 0.1))
REFINEMENTS = 6  # types are fitted in turn, and take some steps to give back the parts of each other's beats
LEVEL_TIMES = (-0.15, 0.0, 0.2, 0.1, 0.0)  # s from the R peak, where each change's noise level is measured


class WaveChanges(NamedTuple):
    """One segment's estimates, for a signal scaled to unit variance. Times are from the R peak."""

    time: np.ndarray  # (offset,) in seconds
    usual: np.ndarray  # (offset,) the dominant beat as it appears in the signal, between its neighbours
    functions: np.ndarray  # (change, offset)
    qrs_onset: float
    j_point: float
    end: float
    coefficients: np.ndarray  # (beat, change)
    covariance: np.ndarray  # (beat, band, change, change) at the segment's average noise level
    levels: np.ndarray  # (beat, change, band) the noise variance relative to that average
    seen: np.ndarray  # (beat, change) False where too much of the wave is missing
    st_t: StTChanges | None  # for the beats of every type


def wave_changes(
    signal: np.ndarray, beats: Beats, kind: int, basis: TemplateBasis, with_st_t: bool
) -> WaveChanges:
    """The changes of the beats of type `kind` in `signal` (time,), which is NaN where it is missing."""
    fourier = Fourier(len(signal), basis.fs)
    # The templates are fitted through a high-pass filter. If the signal has not passed through the same one,
    # they grow a slow pedestal to make up for it, which misfits every irregular beat.
    filtered = fourier.inverse(fourier.forward(interpolate_gaps(signal)) * (1 - fourier.lowpass(COUPLING)))
    templates, noise = learn_templates(np.where(np.isnan(signal), np.nan, filtered), beats, basis, fourier)
    for _ in range(REFINEMENTS if len(templates.types) > 1 else 0):
        noise = NoisePrecision.of(templates.residual, templates.known, templates.quiet(), fourier)
        templates.refine(noise, rounds=1)
    unexplained = interpolate_gaps(signal - templates.sum)
    template, quiet = templates.types[kind], templates.quiet()
    # The waves of a beat just outside the segment have no template, and are not noise.
    first = max(round(beats.position[0] - basis.start * basis.fs), 0)
    last = min(round(beats.position[-1] + basis.end * basis.fs), len(signal))
    padding = (first, len(signal) - last)
    unexplained = np.pad(unexplained[first:last], padding, "mean", stat_length=round(0.1 * basis.fs))
    unexplained -= unexplained.mean()
    quiet[:first] = quiet[last:] = 0.0
    shape, members = template.shape(basis), template.members
    reach = templates.complexes()[:, members[0]]
    waves = split_into_waves(shape, reach, basis)
    j_point, st_shift = st_segment(shape, waves["t"], basis)
    delays = [_delay(waves, wave, basis) for wave in ("qrs", "p", "t")]
    # The ST level must come from the segment itself, so the time and the steepness of its onset are free.
    onset = np.gradient(st_shift) * (basis.time < j_point + ST_DELAY)
    own = np.array(
        [*(waves[wave] for wave in WAVES), st_shift, *delays, onset, onset * (basis.time - j_point)]
    )

    height, (bumps, bump_sd, centres) = np.ptp(waves["qrs"]) + FLOOR, _other_type(basis)
    functions = np.vstack([own, bumps])
    precision = np.full((len(beats), len(functions)), np.inf)
    precision[members, : len(own)] = 0.0
    precision[beats.kind != kind, len(own) :] = (bump_sd * max(height, 1.0)) ** -2.0
    floor = (SHAPE_NOISE[0] * height) ** 2 * basis.fs / SHAPE_NOISE[1]
    windows, spectrum = basis.windows(beats.position, len(signal)), 1 / noise.bands.sum(axis=0)
    for _ in range(2):  # the templates' spectrum counts the beats' changes as noise, and the second does not
        weight = (1 - fourier.lowpass(BASELINE)) ** 2 / (spectrum + floor)
        regression = BeatRegression(windows, functions, precision, weight, fourier)
        coefficients, residual = regression.solve(unexplained)
        spectrum = regression.noise_spectrum(residual, quiet)

    count, low = len(CHANGES), fourier.lowpass(SPLIT)
    spectrum *= len(members) / (len(members) - 1)  # the template has absorbed one beat's worth of the noise
    bands = np.array([low, 1 - low])
    flanked = FlankedResidual(residual, quiet, bands / spectrum, fourier)
    levels = np.stack([flanked.levels(beats.position, (at, at)) for at in LEVEL_TIMES], axis=1)
    st_t = None
    if with_st_t:
        early = [*map(CHANGES.index, ("p", "qrs", "delay")), *len(own) + np.flatnonzero(centres < OFFSETS[0])]
        st_t = st_t_changes(
            templates,
            unexplained,
            functions=functions[early],
            precision=precision[:, early],
            weight=weight,
            quiet=quiet,
            bands=bands,
            levels=levels[:, CHANGES.index("t")],
        )
    energy = own[:count] ** 2
    missing = (1 - template.windows.cut(1.0 * templates.known)) @ energy.T
    return WaveChanges(
        time=basis.time,
        usual=np.median(template.windows.cut(templates.sum), axis=0),
        functions=own[:count],
        qrs_onset=0.02 - reach[0],
        j_point=j_point,
        end=basis.end,
        coefficients=coefficients[members, :count],
        covariance=regression.covariance(bands * spectrum, members, count),
        levels=levels[members],
        seen=missing < MOST_MISSING * energy.sum(axis=1),
        st_t=st_t,
    )


def _delay(waves: dict[str, np.ndarray], wave: str, basis: TemplateBasis) -> np.ndarray:
    """The change of a wave for each second that it is delayed."""
    blur = (0.001 if wave == "qrs" else 0.008) * basis.fs
    return -basis.fs * ndimage.correlate1d(
        ndimage.gaussian_filter1d(waves[wave], blur), np.array([1, -8, 0, 8, -1]) / 12
    )


def _other_type(basis: TemplateBasis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The functions (function, offset) for a beat of another type, their prior SDs and their centres."""
    rows = [
        (centre, width, sd)
        for width, first, last, sd in OTHER_TYPE
        for centre in np.arange(first, last, 1.5 * width)
    ]
    centre, width, sd = np.transpose(rows)
    return gaussian((basis.time - centre[:, None]) / width[:, None]), sd, centre
