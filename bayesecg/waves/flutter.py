"""Evidence that a supposed P wave is one of a train of flutter waves.

Flutter that is conducted at a fixed ratio puts the same atrial wave before every QRS complex, as sinus rhythm
does. But that wave also recurs one flutter cycle earlier and later, on the ST segment and the T wave. With y
the mean beat (offset, lead) outside the wave and the QRS complexes, and a the wave's copies at ± one cycle::

    P wave:   y = v
    flutter:  y = v + a

The ventricles' part v is Gaussian. Its covariance over the leads is unknown, with an inverse-Wishart prior of
scale Ψ, so that the log Bayes factor is proportional to::

    log det(Ψ + yᵀ y) - log det(Ψ + (y - a)ᵀ (y - a))

The evidence grows with the number of leads, since a T wave seldom has the P wave's direction as well as its
shape. A regression turns it into odds (see `p_presence`).
"""

import numpy as np

from bayesecg.waves.grid import TINY, blurred
from bayesecg.waves.localisation import WaveFiducials
from bayesecg.waves.network import CLEAR_OF_LAST, OFFSETS

CYCLES = np.arange(37, 77)  # samples: from 400 to 200 waves a minute
SMOOTHING = 2.5  # samples: the SD of the blur under the second derivative, which removes most of a T wave
MARGIN = 4  # samples beside a wave or a QRS complex that belong to it
HALF_WAVE = 25  # samples beyond a copy's peak that are compared
PRIOR_SCALE = 0.02  # Ψ, as a share of the wave's power in its main direction


def recurrence_evidence(mean: np.ndarray, p: WaveFiducials, qrs: WaveFiducials, rr: np.ndarray) -> np.ndarray:
    """For each of `CYCLES`, the evidence that the wave `p` of `mean` (offset, lead) recurs at that distance.

    It is negative for a lone wave, and about zero if a copy would be hidden. `rr` holds the usual intervals
    before and after the beat, in samples.
    """
    start, stop = qrs.marks[0] - MARGIN, qrs.marks[2] + MARGIN
    earlier = OFFSETS.clip(max(stop, CLEAR_OF_LAST + 2) - rr[0], start) == OFFSETS
    seen = earlier | (OFFSETS.clip(stop, start + rr[1]) == OFFSETS)
    own = seen & (OFFSETS.clip(p.marks[0] - MARGIN, p.marks[2] + MARGIN) == OFFSETS)
    curvature = blurred(mean - mean.mean(axis=0), SMOOTHING, order=2)  # the cut kernel passes some offset
    wave = curvature * own[:, None]
    power = np.linalg.eigvalsh(wave.T @ wave)[-1]
    if power <= (TINY * np.ptp(mean)) ** 2:
        return np.zeros(len(CYCLES))
    distance = np.abs(OFFSETS - p.marks[1])
    rows = np.flatnonzero(seen & ~own & (distance < CYCLES[-1] + HALF_WAVE))
    padded, shifts = np.pad(wave, ((CYCLES[-1], CYCLES[-1]), (0, 0))), CYCLES[:, None]
    copies = padded[CYCLES[-1] + rows - shifts] + padded[CYCLES[-1] + rows + shifts]  # (cycle, row, lead)
    compared = (distance[rows] < shifts + HALF_WAVE)[..., None]
    residuals = compared * np.stack(
        [np.broadcast_to(curvature[rows], copies.shape), curvature[rows] - copies]
    )
    scatter = residuals.swapaxes(-1, -2) @ residuals / power + PRIOR_SCALE * np.eye(mean.shape[1])
    lone, repeated = np.linalg.slogdet(scatter)[1]
    return lone - repeated
