"""Heart rate variability: the indices of the Task Force (1996), from posterior draws of the rhythm.

Each draw of the labels gives its own series of NN intervals, and so its own indices, each with the variance
that timing errors and missed beats leave. The result is the median over draws, and by total variance::

    sd² = mean over draws of ((index - median)² + variance)
"""

import numpy as np
import xarray as xr

from bayesecg.rhythms import normal_intervals
from bayesecg.rhythms.draws import RhythmDraws
from bayesecg.rhythms.point_process import BY_BEAT, instantaneous
from bayesecg.rhythms.point_process_check import CHECKS, time_rescaling
from bayesecg.rhythms.variability_spectrum import frequency_domain
from bayesecg.rhythms.variability_time import Estimate, time_domain

INDICES = {
    "mean_nn": {"long_name": "mean NN interval", "units": "s"},
    "sdnn": {"long_name": "SD of the NN intervals", "units": "s"},
    "rmssd": {"long_name": "root mean square of successive NN differences", "units": "s"},
    "pnn50": {"long_name": "successive NN differences over 50 ms", "units": "%"},
    "lf": {"long_name": "power of the NN intervals from 0.04 to 0.15 Hz", "units": "s2"},
    "hf": {"long_name": "power of the NN intervals from 0.15 to 0.4 Hz", "units": "s2"},
    "lf_hf": {"long_name": "ratio of LF to HF power", "units": "1"},
}
_SPECTRAL_DRAWS = 12  # a spectrum costs far more than a sum of squares


def heart_rate_variability(draws: RhythmDraws, edges: np.ndarray | None, seed: int) -> xr.Dataset:
    """The NN intervals and their indices.

    Args:
        draws: What each beat is.
        edges: (window + 1,) the windows' edges in seconds, or None for the whole record.
        seed: For the draws of missing intervals.

    Returns:
        Over `beat`: `nn_interval`, which ends at the beat and is NaN unless it is probably normal,
        `nn_interval_sd`, `nn_probability`, and the point process's `BY_BEAT`. Over `window`, or as scalars:
        `nn_count`, each of `INDICES` with its `_sd`, and the point process's `CHECKS`. An index is NaN where
        most beats are in fibrillation or too few are normal.
    """
    times, time_variance = draws.times, np.nan_to_num(draws.time_sd) ** 2
    # Two more windows take the beats before the first edge and after the last, and are dropped.
    padded = np.concatenate([[-np.inf], [] if edges is None else edges, [np.inf]])
    if edges is not None and len(edges):
        padded[-2] = np.nextafter(padded[-2], np.inf)
    windows, beat_window = len(padded) - 1, np.searchsorted(padded[1:-1], times, "right")
    rng, count = np.random.default_rng(seed), len(draws.labels)

    found: dict[str, list[Estimate]] = {name: [] for name in INDICES}
    normal, spectral = np.zeros(len(times)), np.linspace(0, count - 1, _SPECTRAL_DRAWS).round()
    for draw in range(count if len(times) else 0):
        nn = normal_intervals.of_draw(draws, draw)
        normal[nn.last] += 1
        estimates = [time_domain(nn, beat_window, time_variance, padded, rng)]
        estimates += [
            frequency_domain(nn, times, time_variance, padded, rng) for _ in spectral[spectral == draw]
        ]
        for indices in estimates:
            for name, estimate in indices.items():
                found[name].append(estimate)

    fibrillating = np.bincount(beat_window, draws.fibrillating.mean(axis=0) - 0.5, windows) > 0
    nn = normal_intervals.of_majority(draws)
    by_window = {
        "nn_count": (np.bincount(beat_window[nn.last], minlength=windows), {"long_name": "NN intervals"})
    }
    for name, attrs in INDICES.items():
        value, sd = np.where(fibrillating, np.nan, _pooled(found[name], windows))
        by_window |= {name: (value, attrs), f"{name}_sd": (sd, {"units": attrs["units"]})}
    by_beat = instantaneous(nn, times, rng)
    for name, values in time_rescaling(by_beat["nn_pit"], beat_window, windows).items():
        by_window[name] = np.where(fibrillating, np.nan, values), CHECKS[name]
    dims, kept = ((), 0) if edges is None else (("window",), slice(1, -1))
    result = xr.Dataset({name: (dims, values[kept], attrs) for name, (values, attrs) in by_window.items()})

    interval, interval_sd = np.full((2, len(times)), np.nan)
    interval[nn.last] = nn.seconds
    interval_sd[nn.last] = np.sqrt(time_variance[nn.first] + time_variance[nn.last])
    is_organised = draws.fibrillating.mean(axis=0) <= 0.5
    for name, attrs in BY_BEAT.items():
        result[name] = "beat", np.where(is_organised, by_beat[name], np.nan), attrs
    return result.assign(
        nn_interval=("beat", interval, {"long_name": "NN interval that ends at the beat", "units": "s"}),
        nn_interval_sd=("beat", interval_sd, {"units": "s"}),
        nn_probability=("beat", normal / count, {"long_name": "probability that an NN interval ends here"}),
    )


def _pooled(estimates: list[Estimate], windows: int) -> np.ndarray:
    """(2, window) the median and the SD. NaN unless most draws have the index."""
    pooled = np.full((2, windows), np.nan)
    if estimates:
        values, variances = np.stack(estimates, axis=1)
        given = np.isfinite(values).mean(axis=0) > 0.5
        median = np.nanmedian(values[:, given], axis=0)
        squares = (values[:, given] - median) ** 2 + variances[:, given]
        pooled[:, given] = median, np.sqrt(np.nanmean(squares, axis=0))
    return pooled
