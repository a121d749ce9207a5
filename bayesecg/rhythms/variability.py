"""Heart rate variability: the indices of the Task Force (1996), from posterior draws of the rhythm.

Each draw of the labels gives its own series of NN intervals, and so its own indices, each with the variance
that timing errors and missed beats leave. The result is the median over draws, and by total variance::

    sd² = mean over draws of ((index - median)² + variance)

The squares are winsorised at their 95th centile: one rare draw that takes a gap for an interval would
otherwise make the interval ± 1.96 sd many times too wide.
"""

import numpy as np
import xarray as xr

from bayesecg.rhythms import normal_intervals
from bayesecg.rhythms.draws import RhythmDraws
from bayesecg.rhythms.outlying_intervals import screened
from bayesecg.rhythms.point_process import BY_BEAT, instantaneous
from bayesecg.rhythms.point_process_check import CHECKS, time_rescaling
from bayesecg.rhythms.variability_spectrum import frequency_domain
from bayesecg.rhythms.variability_time import IndexEstimate, time_domain

INDICES = {
    "mean_nn": {"long_name": "mean NN interval", "units": "s"},
    "sdnn": {"long_name": "SD of the NN intervals", "units": "s"},
    "rmssd": {"long_name": "root mean square of successive NN differences", "units": "s"},
    "pnn50": {"long_name": "successive NN differences over 50 ms", "units": "%"},
    "lf": {"long_name": "power of the NN intervals from 0.04 to 0.15 Hz", "units": "s2"},
    "hf": {"long_name": "power of the NN intervals from 0.15 to 0.4 Hz", "units": "s2"},
    "lf_hf": {"long_name": "ratio of LF to HF power", "units": "1"},
}
_WINSORISED = 0.95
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
    rng = np.random.default_rng(seed)
    draws = screened(draws, rng)
    found = time_indices(draws, padded, rng) | _spectral_indices(draws, padded, rng)
    normal = np.zeros(len(times))
    for draw in range(len(draws.labels)):
        normal[normal_intervals.of_draw(draws, draw).last] += 1 / len(draws.labels)

    fibrillating = np.bincount(beat_window, draws.fibrillating.mean(axis=0) - 0.5, windows) > 0
    nn = normal_intervals.of_majority(draws)
    by_window = {
        "nn_count": (np.bincount(beat_window[nn.last], minlength=windows), {"long_name": "NN intervals"})
    }
    for name, attrs in INDICES.items():
        value, sd = np.where(fibrillating, np.nan, found[name])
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
        nn_probability=(
            "beat",
            normal.clip(max=1),
            {"long_name": "probability that an NN interval ends here"},
        ),
    )


def time_indices(draws: RhythmDraws, edges: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Each time-domain index and its SD, as (2, window). The edges must enclose every beat."""
    setting = (
        np.searchsorted(edges[1:-1], draws.times, "right"),
        np.nan_to_num(draws.time_sd) ** 2,
        edges,
        rng,
    )
    return _pooled(
        [time_domain(normal_intervals.of_draw(draws, k), *setting) for k in range(len(draws.labels))]
    )


def _spectral_indices(
    draws: RhythmDraws, edges: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    setting = draws.times, np.nan_to_num(draws.time_sd) ** 2, edges, rng
    chosen = [turn % len(draws.labels) for turn in range(_SPECTRAL_DRAWS)]
    return _pooled([frequency_domain(normal_intervals.of_draw(draws, k), *setting) for k in chosen])


def _pooled(by_draw: list[dict[str, IndexEstimate]]) -> dict[str, np.ndarray]:
    """The median and the SD of each index, as (2, window). NaN unless most draws have the index."""
    found = {}
    for name in by_draw[0]:
        values, variances = np.stack([estimates[name] for estimates in by_draw], axis=1)
        given = np.isfinite(values).mean(axis=0) > 0.5
        found[name] = np.full((2, len(given)), np.nan)
        if given.any():
            median = np.nanmedian(values[:, given], axis=0)
            squares = (values[:, given] - median) ** 2
            squares = np.minimum(squares, np.nanquantile(squares, _WINSORISED, axis=0, method="higher"))
            found[name][:, given] = median, np.sqrt(np.nanmean(squares + variances[:, given], axis=0))
    return found
