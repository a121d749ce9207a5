"""Check that an organised rhythm is sinus rhythm: it should have P waves, and no pacing spikes.

Flutter, a junctional rhythm and pacing are regular, so the model takes them for organised rhythm. But the
variability of their intervals says nothing of the sinus node.
"""

import warnings

import numpy as np
import xarray as xr

from bayesecg.recording.filters import interpolate_gaps, zero_phase
from bayesecg.recording.pacing import ATRIAL, find_spikes
from bayesecg.rhythms.detection import DetectedBeats
from bayesecg.rhythms.timing import Columns
from bayesecg.waves.context import DelineationContext
from bayesecg.waves.grid import RATE, on_grid
from bayesecg.waves.group_delineation import delineate_groups
from bayesecg.waves.groups import BeatTiming
from bayesecg.waves.learned import shipped

WANDER = 0.5  # Hz
FEWEST = 4  # beats in a group, for its mean beat to be judged
NOTABLE_SHARE, NOTABLE_BEATS = 0.2, 300  # of the normal beats in organised rhythm; either earns a warning
FEWEST_PACED = 3


def atrial_measurements(beats: DetectedBeats, follows_gap: np.ndarray) -> Columns:
    """`paced`, and `p_present`: the delineator's probability that the beat's group has P waves, or NaN.

    The groups' means are those of the measured beats, so the denoiser need not run.
    """
    found, fs = beats.found, beats.found.fs * beats.found.time_scale
    pacing = np.flatnonzero(find_spikes(beats.values, fs, found.peaks).pacing)
    latest = np.r_[-np.inf, pacing][np.searchsorted(pacing, found.peaks)]
    filled = interpolate_gaps(beats.values)
    ecg = on_grid(zero_phase(filled[:, np.ptp(filled, axis=0) > 0], fs, WANDER), fs)
    ecg /= np.abs(np.diff(ecg, axis=0)).max()
    timing = BeatTiming.of(np.clip(found.position * RATE / fs, 0, len(ecg) - 1), ~follows_gap)
    present = np.full(len(found), np.nan)
    kinds = np.where(np.bincount(found.kind + 1)[found.kind + 1] >= FEWEST, found.kind, -1)
    if (judged := np.flatnonzero(kinds >= 0)).size:
        timing = BeatTiming(timing.anchors[judged], timing.before[judged], timing.after[judged])
        unknown = present[judged]  # what the groups' delineation does not read
        context = DelineationContext(ecg, ecg, ecg, 1.0, RATE, timing, kinds[judged], *[unknown] * 4)
        for group in delineate_groups(context, shipped()):
            if len(group.beats) >= FEWEST:
                present[judged[group.beats]] = group.fiducials["p"].present
    return {"paced": found.peaks - latest < ATRIAL * fs, "p_present": present}


def warn_unless_sinus(table: xr.Dataset, is_sinus: np.ndarray) -> None:
    """Warn of pacing, of ventricular flutter, and if many beats that pass for sinus beats have no P wave."""
    times, paced = table["r_peak"].values, table["paced"].values
    if paced.sum() >= FEWEST_PACED:
        warnings.warn(
            f"{100 * paced.mean():.3g}% of the beats are paced, the first at {times[paced][0]:.0f} s: "
            "their labels mean little, and they are left out of the heart rate variability",
            stacklevel=4,
        )
    present = table["p_present"].values[is_sinus & ~paced]
    if (lacking := present < 0.5).sum() > min(NOTABLE_SHARE * np.isfinite(present).sum(), NOTABLE_BEATS):
        warnings.warn(
            f"no P wave was seen in {100 * lacking.mean():.3g}% of the normal beats, the first at "
            f"{times[is_sinus & ~paced][lacking][0]:.0f} s: unless noise hides it, this is not sinus rhythm "
            "(flutter? junctional? paced?), and its heart rate variability is not the sinus node's",
            stacklevel=4,
        )
