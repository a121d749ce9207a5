"""The linear relations among the twelve standard leads, which come from nine electrodes.

The six limb leads span only two dimensions (Einthoven's law), so they are reduced to two by least squares.
Noise at a limb electrode appears in the leads with a known pattern, which `spatial_noise` uses.
"""

from collections.abc import Sequence

import numpy as np

from bayesecg.recording.filters import interpolate_gaps, zero_phase

# Each limb lead, from the potentials of the right arm, the left arm and the left leg.
LIMB = {
    "i": (-1.0, 1.0, 0.0),
    "ii": (-1.0, 0.0, 1.0),
    "iii": (0.0, -1.0, 1.0),
    "avr": (1.0, -0.5, -0.5),
    "avl": (-0.5, 1.0, -0.5),
    "avf": (-0.5, -0.5, 1.0),
}
CHEST = ("v1", "v2", "v3", "v4", "v5", "v6")
WILSON = (-1 / 3, -1 / 3, -1 / 3)  # a chest lead is measured from the mean of the limbs
STANDARD = (*LIMB, *CHEST)
MISFIT = 0.02  # the share of an average beat's power by which limb leads may disobey Einthoven's law
QRS = 0.06  # s on either side of an R peak
WANDER = 3.0  # Hz


def standard_names(names: Sequence[str]) -> list[str]:
    """The leads' names as `STANDARD` spells them. Twelve unnamed leads are taken to be in its order."""
    named = [name.lower().removeprefix("ecg").removeprefix("lead").strip(" _-") for name in names]
    return list(STANDARD) if len(named) == len(STANDARD) and not set(named) & set(STANDARD) else named


class Electrodes:
    """Express leads (time, lead) in terms of linearly independent leads, and of electrodes.

    Leads are identified by `standard_names`. With three limb leads or more, this is accepted only if their
    beats obey Einthoven's law, since some databases scale each lead separately.

    Attributes:
        values: (time, independent lead), with a limb lead's gaps filled from the others.
        expand: (lead, independent lead), with orthonormal columns.
        patterns: (independent lead, electrode), the gain from each limb electrode to each lead.
    """

    def __init__(self, values: np.ndarray, names: Sequence[str], peaks: np.ndarray, fs: float) -> None:
        count = values.shape[1]
        named = standard_names(names)
        limbs = [index for index, name in enumerate(named) if name in LIMB]
        rows = np.array([LIMB.get(name, WILSON if name in CHEST else (0, 0, 0)) for name in named], float)
        self.values, self.expand, self.patterns = values, np.eye(count), np.zeros((count, 0))
        if len({named[index] for index in limbs}) < max(len(limbs), 2):
            return
        plane = np.linalg.svd(rows[limbs])[0][:, :2]
        known = np.isfinite(values[:, limbs])
        if len(limbs) > 2 and not _obeys_einthoven(values[:, limbs], plane, peaks, fs):
            return
        if len(limbs) > 2 and not (known.sum(axis=1) == 1).any():
            others = np.delete(np.arange(count), limbs)
            self.expand = np.column_stack([np.eye(count)[:, limbs] @ plane, np.eye(count)[:, others]])
            self.values = np.column_stack([_frontal(values[:, limbs], plane), values[:, others]])
        self.patterns = self.expand.T @ rows


def _obeys_einthoven(limbs: np.ndarray, plane: np.ndarray, peaks: np.ndarray, fs: float) -> bool:
    """Whether the average QRS of the limb leads lies in their plane, but for noise."""
    alive, reach = np.isfinite(limbs).mean(axis=0) > 0.5, round(QRS * fs)
    peaks = np.round(peaks[(peaks >= reach) & (peaks < len(limbs) - reach - 1)]).astype(int)
    windows = peaks[:, None] + np.arange(-reach, reach + 1)
    windows = windows[np.isfinite(limbs[windows][..., alive]).all(axis=(1, 2))]
    if alive.sum() < 3 or len(windows) < 2:
        return False
    beats, basis = (
        zero_phase(interpolate_gaps(limbs[:, alive]), fs, low=WANDER)[windows],
        np.linalg.qr(plane[alive])[0],
    )
    apart = beats - beats @ basis @ basis.T
    misfit = np.sum(apart.mean(axis=0) ** 2) - apart.var(axis=0, ddof=1).sum() / len(beats)
    return bool(misfit < MISFIT * np.sum(beats.mean(axis=0) ** 2))


def _frontal(limbs: np.ndarray, plane: np.ndarray) -> np.ndarray:
    """(time, 2): least squares on the leads that are known at each sample; NaN where none is."""
    known = np.isfinite(limbs)
    if known.all():
        return limbs @ plane
    # Each lead has an offset of its own, which would otherwise show as a step at the edge of a gap.
    alive = known.any(axis=0)
    whole = limbs[known[:, alive].all(axis=1)][:, alive].mean(axis=0)
    limbs = limbs.copy()
    limbs[:, alive] -= whole - plane[alive] @ np.linalg.pinv(plane[alive]) @ whole
    frontal, code = np.full((len(limbs), 2), np.nan), known @ 2 ** np.arange(known.shape[1])
    for pattern in np.unique(code[code > 0]):
        own = known[np.argmax(code == pattern)]
        frontal[code == pattern] = limbs[code == pattern][:, own] @ np.linalg.pinv(plane[own]).T
    return frontal
