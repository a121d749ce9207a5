"""Excerpts whose waves move by known amounts from beat to beat, to calibrate the SD of a beat's own error.

A cardiologist's marks cannot do that: they scatter from beat to beat by more than the delineator's do. So a
real mean beat is repeated, warped in time so that each of its marks moves, and given real noise.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import wfdb
from scipy import interpolate, signal, stats

from bayesecg.beatwise.average import average_beat
from bayesecg.beatwise.windows import windows
from bayesecg.waves.fiducials import FIDUCIALS
from bayesecg.waves.grid import RATE, blurred
from bayesecg.waves.group_delineation import delineate_groups
from benchmarks.common import DATA
from benchmarks.waves_data import Excerpt
from training.wave_cases import Case

BEATS = 16
SHIFT = (0.001, 0.005)  # seconds: the range of the scale of a P or T wave's shift, which is Student's t
STRETCH, GAIN, RR_CHANGE = 0.025, 0.06, 0.015  # SDs, as shares
SNR = (6, 40)  # dB
NOISES = ("white", "ma", "em")
CLEAR = 4  # samples that must lie between a T wave and the next P wave


@cache
def _recorded_noise(name: str) -> np.ndarray:
    record = wfdb.rdrecord(str(DATA / "nstdb" / name), channels=[0])
    return signal.resample_poly(record.p_signal[:, 0], int(RATE), int(record.fs), padtype="line")


def _noise(length: int, rng: np.random.Generator) -> np.ndarray:
    """Of unit variance: a random mix of white noise, muscle noise and electrode motion."""
    recorded = [_recorded_noise(name) for name in NOISES[1:]]
    parts = [rng.normal(size=length), *(x[rng.integers(len(x) - length) :][:length] for x in recorded)]
    return np.sqrt(rng.dirichlet([0.3, 0.5, 0.5])) @ stats.zscore(parts, axis=1)


def _moved(marks: np.ndarray, shift: float, rng: np.random.Generator) -> np.ndarray:
    """(beat, part): a wave's onset, peak and end, shifted together and stretched about the peak."""
    stretches = (marks - marks[1]) * rng.normal(0, STRETCH, (BEATS, 3))
    return marks + stretches + shift * RATE * rng.standard_t(4, (BEATS, 1))


def moving_excerpts(cases: Sequence[Case]) -> Iterator[Excerpt]:
    """One for each case whose commonest beat has its three waves apart. Its marks are the true ones."""
    rng = np.random.default_rng(0)
    for case in cases:
        context, group = case.context, delineate_groups(case.context, case.learned({}))[0]
        waves = [group.fiducials[name].marks for name in ("p", "qrs", "t")]
        rr, usual = round(context.rhythm.around(group.beats)[0]), np.concatenate(waves)
        if usual[-1] + CLEAR > usual[0] + rr or (np.diff(usual) <= 0).any() or context.rate != RATE:
            continue
        offsets = (usual[0] + usual[-1] - rr) / 2 + np.arange(rr + 1)  # one cycle, from the middle of TP
        anchors = context.rhythm.anchors[group.beats, None] + group.centre
        cycle = average_beat(windows(context.measured[:, 0], anchors + offsets)).mean
        cycle -= np.linspace(cycle[0], cycle[-1], len(cycle))
        cycle[-1] = cycle[0]

        shifts = np.exp(rng.uniform(*np.log(SHIFT), 3)) * [1, 0, 1]
        moved = np.hstack([_moved(marks, shift, rng) for marks, shift in zip(waves, shifts, strict=True)])
        moved += np.cumsum(rr * rng.normal(1, RR_CHANGE, (BEATS, 1)), axis=0)
        moved = np.maximum.accumulate(moved.ravel())
        source, time = (usual + rr * np.arange(BEATS)[:, None]).ravel(), np.arange(int(moved[-1]) + 5 * CLEAR)
        delay = np.interp(time, moved, moved - source)
        clean = interpolate.CubicSpline(offsets, cycle, bc_type="periodic")(time - delay)
        clean *= 1 + GAIN * stats.zscore(blurred(rng.normal(size=len(time)), rr / 2))
        noisy = clean + _noise(len(time), rng) * clean.std() / 10 ** (rng.uniform(*SNR) / 20)
        names = (*FIDUCIALS[:4], "qrs_peak", *FIDUCIALS[4:])
        marks = dict(zip(names, moved.reshape(BEATS, -1).T / RATE, strict=True))
        yield replace(case.source, signal=noisy, fs=RATE, marks=marks)
