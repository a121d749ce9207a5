"""Estimate how the ST-T wave of each beat, of any type, differs from its type's template.

The change is a free curve: one coefficient with a flat prior for its value at each of `OFFSETS`, and Gaussian
radial basis interpolation between them. So it need not resemble the T wave.
"""

from typing import NamedTuple

import numpy as np

from bayesecg.heart.basis import gaussian
from bayesecg.heart.beat_regression import BeatRegression
from bayesecg.heart.templates import Templates

OFFSETS = np.arange(80, 561, 40) / 1000  # s from the R peak
WIDTH = 0.03  # s; the SD of the interpolating Gaussians
MOST_MISSING = 0.02  # of a wave's energy


class StTChanges(NamedTuple):
    """One segment's estimates at the first of `OFFSETS`, as far as its beats reach."""

    usual: np.ndarray  # (beat, time) each beat's template as it appears in the signal; NaN if it has none
    changes: np.ndarray  # (beat, offset) NaN where too much of the wave is missing
    variance: np.ndarray  # (beat, offset)


def st_t_changes(
    templates: Templates,
    unexplained: np.ndarray,
    *,
    functions: np.ndarray,
    precision: np.ndarray,
    weight: np.ndarray,
    quiet: np.ndarray,
    bands: np.ndarray,
    levels: np.ndarray,
) -> StTChanges:
    """Fit the curves to `unexplained` (time,), the signal less its templates.

    Args:
        functions, precision, weight: as for `BeatRegression`; the functions describe the rest of each beat.
        quiet: (time,) the weight of each sample in measuring the noise.
        bands: (band, frequency) gains that add up to 1.
        levels: (beat, band) the noise variance around each beat, relative to its average.
    """
    basis, beats = templates.basis, templates.beats
    offsets = OFFSETS[basis.end >= OFFSETS][:, None]
    curves = np.linalg.solve(
        gaussian((offsets.T - offsets) / WIDTH), gaussian((basis.time - offsets) / WIDTH)
    )
    windows, count = basis.windows(beats.position, len(unexplained)), len(offsets)
    precision = np.pad(precision, ((0, 0), (count, 0)))
    regression = BeatRegression(windows, np.vstack([curves, functions]), precision, weight, templates.fourier)
    coefficients, residual = regression.solve(unexplained)
    changes, spectra = coefficients[:, :count], bands * regression.noise_spectrum(residual, quiet)
    covariance = regression.covariance(spectra, np.arange(len(beats)), count)

    energy = (curves**2).sum(axis=0)
    changes[(1 - windows.cut(1.0 * templates.known)) @ energy > MOST_MISSING * energy.sum()] = np.nan
    usual, placed = np.full((len(beats), len(basis.time)), np.nan), windows.cut(templates.sum)
    for members in beats.members():
        usual[members] = np.median(placed[members], axis=0)
    return StTChanges(usual, changes, np.einsum("nbii,nb->ni", covariance, levels))
