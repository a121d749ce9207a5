"""The time-rescaling check of a point process: whether the PIT of its intervals is uniform and independent.

With n values u, and r the autocorrelations of their normal quantiles::

    ks_statistic = max |empirical distribution function of u - u|        ks_bound = 1.36 / √n
    Q = Σₖ (pairs at lag k) r[k]²        χ² with 20 degrees of freedom if u is independent
"""

import numpy as np
from scipy import special

LAGS = 20
FEWEST = 2 * LAGS
_KS_95 = 1.358  # the 95th centile of Kolmogorov's distribution
_TAIL = 1e-6  # one wild interval must not be most of the sum of squares

CHECKS = {
    "ks_statistic": {"long_name": "Kolmogorov-Smirnov distance of nn_pit from uniform"},
    "ks_bound": {"long_name": "the distance that a true model exceeds one time in 20"},
    "pit_autocorrelation": {"long_name": "autocorrelation at lag 1 of the normal quantiles of nn_pit"},
    "pit_whiteness_p": {"long_name": f"p-value of their first {LAGS} autocorrelations"},
}


def time_rescaling(pit: np.ndarray, beat_window: np.ndarray, windows: int) -> dict[str, np.ndarray]:
    """Each of `CHECKS`, as (window,). `pit` is (beat,), with NaN where there is none."""
    found = np.full((len(CHECKS), windows), np.nan)
    for window, own in enumerate(np.split(pit, np.searchsorted(beat_window, np.arange(1, windows)))):
        present = np.isfinite(own)
        if (count := present.sum()) < FEWEST:
            continue
        distance = np.abs(np.sort(own[present]) - (np.arange(count) + 0.5) / count).max() + 0.5 / count
        z = special.ndtri(own.clip(_TAIL, 1 - _TAIL))
        z = np.where(present, z - z[present].mean(), 0)
        pairs = np.array([(present[lag:] & present[:-lag]).sum() for lag in range(1, LAGS + 1)]).clip(1)
        products = np.array([z[lag:] @ z[:-lag] for lag in range(1, LAGS + 1)])
        correlations = products / pairs / max(z @ z / count, np.finfo(float).tiny)
        whiteness = special.chdtrc(LAGS, pairs @ correlations**2)
        found[:, window] = distance, _KS_95 / np.sqrt(count), correlations[0], whiteness
    return dict(zip(CHECKS, found, strict=True))
