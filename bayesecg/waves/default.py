"""The default delineator: outline each family's average beat, then follow each wave from beat to beat."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesecg.inference.run import estimate
from bayesecg.models.waves import Waves
from bayesecg.waves.grid import RATE, on_grid
from bayesecg.waves.marks import Beats, Wave, cut_off, intervals_before
from bayesecg.waves.rules import Rules
from bayesecg.waves.survey import Survey, survey
from bayesecg.waves.tracking import Track

PARTICLES = 48


def surveyed(values: np.ndarray, fs: float, r_peaks: np.ndarray, rules: Rules) -> tuple[Survey, float]:
    """The survey of `values` (time, lead) brought to the grid and to unit size; and that size."""
    grid = on_grid(values, fs)
    size = float(np.nanmax(np.abs(np.diff(grid, axis=0)), initial=0)) or 1.0
    peaks = np.minimum(np.rint(r_peaks * RATE / fs).astype(int), len(grid) - 1)
    return survey(grid / size, peaks, rules), size


def delineate_default(
    values: np.ndarray, fs: float, r_peaks: np.ndarray, rules: Rules, params: Mapping[str, Any], **engine: Any
) -> Beats:
    """`r_peaks` are sample indices, at least one. All families and waves are smoothed in one run."""
    found, size = surveyed(values, fs, r_peaks, rules)
    tracks = [
        Track(name, beats, outline, found.stretches[name], borrows and name == "p")
        for name, outlines in found.outlines.items()
        for beats, outline, borrows in zip(found.families.members, outlines, found.borrowers, strict=True)
    ]
    usual = {track.name: track.scatter for track in tracks[:: len(found.families.members)]}
    pieces = [track.inputs(found.rr, usual[track.name]) for track in tracks]
    data = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    posterior = estimate(Waves(), data, params, **engine)

    missing = np.isnan(values).all(axis=1)
    waves = {name: Wave.blank(name, len(r_peaks), values.shape[1]) for name in found.outlines}
    stops = np.cumsum([len(track.beats) for track in tracks])
    for track, stop in zip(tracks, stops, strict=True):
        wave, beats, scatter = waves[track.name], track.beats, usual[track.name]
        own = {name: column[stop - len(beats) : stop] for name, column in posterior.items()}
        wave.marks[beats], wave.doubts[beats, :, 1], wave.present[beats] = track.marks(own)
        wave.doubts[beats, :, 0] = track.outline.spreads / RATE
        wave.amplitude[beats], wave.amplitude_sd[beats] = track.amplitudes(own, scatter) * size
        wave.waveform[beats], wave.waveform_sd[beats] = track.waveforms(own, scatter) * size
    for wave in waves.values():
        for lead, holes in enumerate(np.isnan(values).T):
            unseen = cut_off(wave.marks, holes, fs)
            for height in (wave.amplitude, wave.amplitude_sd, wave.waveform, wave.waveform_sd):
                height[unseen, ..., lead] = np.nan
        wave.marks[cut_off(wave.marks, missing, fs)] = np.nan
    return Beats("waves", r_peaks / fs, intervals_before(r_peaks, missing, fs), waves, found.families.types)
