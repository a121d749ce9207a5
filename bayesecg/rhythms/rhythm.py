"""Label each beat, find atrial fibrillation, and summarise the rhythm with its uncertainty."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesecg.inference.options import whole_number
from bayesecg.provenance import stamp
from bayesecg.recording.long_records import window_coordinates, window_edges
from bayesecg.recording.threads import one_blas_thread
from bayesecg.rhythms import summaries
from bayesecg.rhythms.atria import warn_unless_sinus
from bayesecg.rhythms.beat_table import PAUSE, signal_table, times_table
from bayesecg.rhythms.draws import LABELS, NORMAL, NOT_A_BEAT
from bayesecg.rhythms.evidence import model_data
from bayesecg.rhythms.posterior import FALSE, MISSED, RhythmPosterior, parameter_sets, posterior
from bayesecg.rhythms.variability import heart_rate_variability

SECONDS = {"units": "s"}


@one_blas_thread()
def rhythm(
    signal: Any = None,
    *,
    fs: float | None = None,
    r_peaks: Any = None,
    window: float | None = None,
    params: Mapping[str, Any] | None = None,
    draws: int = 64,
    seed: int = 0,
    heart_rate: tuple[float, float] | None = None,
    infer: bool = True,
) -> xr.Dataset:
    """Find atrial fibrillation and ectopic beats, and measure heart rate variability.

    The model is `models.Rhythm`, a hidden Markov model over beats. It works from beat times alone. Given
    the signal, it also uses each beat's shape, its P wave and the detector's probability. This is research
    software, and makes no diagnosis.

    Args:
        signal: an array `(time,)` or `(time, lead)`, a DataArray, or a path; or None, with `r_peaks`. A long
            record is read a block at a time.
        fs: the sampling rate in Hz, unless the signal carries it.
        r_peaks: the beats, if they are known: sample indices, a DataArray of seconds, or WFDB annotations.
            With no signal, the result has one row for each, in the same order.
        window: the length in seconds of the windows to summarise, or None for the whole record.
        params: values for some of the model's parameters, by name.
        draws: the number of joint posterior draws from which the summaries are computed.
        seed: the seed of those draws.
        heart_rate: (low, high) in beats a minute, for an animal. The priors are from human adults.
        infer: if False, return only the data of `models.Rhythm`, for `smooth`, `fit` or a subclass.

    Returns:
        A Dataset. docs/rhythm.md lists every variable.

        - Over `beat`: `r_peak` in seconds, `fibrillation_probability`, `beat_probability`, and over `label`
          (N, S, V) `label_probability`, given that the beat is real. From a signal, also `paced` and
          `p_present`.
        - For the record, or over `window`: burdens, counts, couplets, runs and pauses, each with `_sd` and
          the 95% interval `_low` to `_high`; and `sdnn`, `rmssd`, `pnn50`, `lf` and `hf`, each with `_sd`.
        - Over `episode`, `run` and `pause`: each episode of fibrillation, run of ectopic beats, and pause.
    """
    if signal is None and r_peaks is None:
        raise ValueError("give a signal, or the beats as r_peaks")
    window_edges(0.0, 0.0, window)  # a bad window is refused before the record is read
    draws, seed = whole_number("draws", draws, 2), whole_number("seed", seed, 0, 2**32 - 1)
    parameters = parameter_sets(params, seed, signal is not None)
    table = (
        times_table(r_peaks, fs, heart_rate)
        if signal is None
        else signal_table(signal, fs, r_peaks, heart_rate)
    )
    edges = None if window is None else window_edges(table.attrs["start"], table.attrs["stop"], window)
    if not table.sizes["beat"]:
        warnings.warn("no heartbeats were found, so there is no rhythm to describe", stacklevel=3)
    data = model_data(table) if table.sizes["beat"] else {}
    if not infer:
        return xr.Dataset({name: (("beat", "score")[: column.ndim], column) for name, column in data.items()})
    found = posterior(table, data, parameters, draws, seed)
    result, pause = _by_beat(table, found), PAUSE * table.attrs["time_scale"]
    labels = np.where(
        result["beat_probability"] > 0.5, result["label_probability"].values.argmax(axis=1), NOT_A_BEAT
    )
    sinus = found.draws
    if "paced" in table:
        warn_unless_sinus(table, (labels == NORMAL) & (found.fibrillation <= 0.5))
        result.update(table[["paced", "p_present"]])
        # The sinus node sets no interval that ends at a paced beat, any more than one in fibrillation.
        sinus = dataclasses.replace(sinus, fibrillating=sinus.fibrillating | table["paced"].values)
    for part in (
        summaries.summaries(found.draws, edges, pause),
        summaries.episodes(found.draws, found.fibrillation),
        summaries.ectopic_runs(found.draws, labels),
        summaries.pauses(found.draws, pause),
        heart_rate_variability(sinus, edges, seed),
    ):
        result.update(part)
    if edges is not None:
        result.coords.update(window_coordinates(edges))
    if (
        signal is None
        and isinstance(r_peaks, xr.DataArray)
        and r_peaks.dims == ("beat",)
        and "beat" in r_peaks.coords
    ):
        result.coords["beat"] = r_peaks["beat"].variable
    clock = {name: value for name, value in table.attrs.items() if name != "time_scale"}
    return result.assign_attrs(stamp("rhythm", "hmm", params, seed) | clock | {"draws": draws})


def _by_beat(table: xr.Dataset, found: RhythmPosterior) -> xr.Dataset:
    labels = found.events[:, : len(LABELS)] + np.finfo(float).tiny
    labels[:, NORMAL] += found.events[:, MISSED]
    variables = {
        "r_peak": ("beat", table["r_peak"].values, SECONDS),
        "r_peak_sd": ("beat", table["time_sd"].values, SECONDS),
        "fibrillation_probability": ("beat", found.fibrillation),
        "label_probability": (("beat", "label"), labels / labels.sum(axis=1, keepdims=True)),
        "beat_probability": ("beat", 1 - found.events[:, FALSE]),
        "interrupted_probability": (
            "beat",
            np.maximum(found.events[:, MISSED], table["follows_gap"].values),
            {"long_name": "probability of a gap or a missed beat since the previous beat"},
        ),
    }
    return xr.Dataset(variables, {"beat": np.arange(table.sizes["beat"]), "label": list(LABELS)})
