"""Burdens, counts, runs, pauses and episodes, each computed in every draw of the rhythm.

A summary's value is the median over draws. `_sd` is the root mean square distance from that median, and
`_low` and `_high` bound the central 95% of the draws.
"""

from typing import Any

import numpy as np
import xarray as xr

from bayesecg.recording.screening import runs
from bayesecg.rhythms.draws import LABELS, NOT_A_BEAT, SUPRAVENTRICULAR, VENTRICULAR, RhythmDraws

Variables = dict[str, tuple[Any, ...]]
SECONDS = {"units": "s"}
RUN = 3  # beats, at least
ECTOPIC = {"s": SUPRAVENTRICULAR, "v": VENTRICULAR}
SUMMARIES = {
    "beat_count": ("beats", "1"),
    "mean_heart_rate": ("mean heart rate, gaps left out", "1/min"),
    "fibrillation_burden": ("share of the time in atrial fibrillation, gaps left out", "%"),
    "episode_count": ("episodes of atrial fibrillation that begin here", "1"),
    **{
        f"{letter}_{name}": (text.format(word), units)
        for letter, word in (("s", "supraventricular"), ("v", "ventricular"))
        for name, text, units in (
            ("count", "{} beats", "1"),
            ("burden", "share of the beats that are {}", "%"),
            ("couplets", "pairs of {} beats", "1"),
            ("runs", "runs of three or more {} beats", "1"),
            ("longest_run", "most {} beats in a row", "1"),
        )
    },
    "pause_count": ("pauses", "1"),
    "longest_rr": ("longest RR interval", "s"),
}


def summaries(draws: RhythmDraws, edges: np.ndarray | None, pause: float) -> xr.Dataset:
    """Each of `SUMMARIES`, for the record or over `window`. An event counts where it begins."""
    inner = np.zeros(0) if edges is None else edges[1:-1]
    window = np.searchsorted(inner, draws.times, "right")
    each = [_of_draw(draws, draw, window, len(inner) + 1, pause) for draw in range(len(draws.labels))]
    dims, kept = ((), 0) if edges is None else (("window",), slice(None))
    variables: Variables = {}
    for name, (long_name, units) in SUMMARIES.items():
        for suffix, values in _described(np.stack([found[name] for found in each])).items():
            attrs = {"units": units} | ({} if suffix else {"long_name": long_name})
            variables[name + suffix] = dims, values[kept], attrs
    return xr.Dataset(variables)


def episodes(draws: RhythmDraws, probability: np.ndarray) -> xr.Dataset:
    """The runs of beats whose probability of fibrillation is over 0.5, over `episode`.

    In each draw, an episode's limits are those of the drawn episodes that overlap it, kept between its
    neighbours. It begins at the beat before its first irregular interval.
    """
    spans = runs(probability > 0.5)
    before = np.where(draws.interrupted.all(axis=0), draws.times, np.roll(draws.times, 1))
    floors, ceilings = (
        np.r_[0, spans[:-1, 1]][: len(spans)],
        np.r_[spans[1:, 0], len(probability)][: len(spans)],
    )
    starts, stops = np.full((2, len(draws.labels), len(spans)), np.nan)
    for draw, fibrillating in enumerate(draws.fibrillating):
        own = runs(fibrillating)
        first, last = (
            np.searchsorted(own[:, 1], spans[:, 0], "right"),
            np.searchsorted(own[:, 0], spans[:, 1]) - 1,
        )
        met = first <= last
        starts[draw, met] = before[np.maximum(own[first[met], 0], floors[met])]
        stops[draw, met] = draws.times[np.minimum(own[last[met], 1], ceilings[met]) - 1]
    variables: Variables = {"episode_probability": ("episode", np.isfinite(starts).mean(axis=0))}
    start, stop = before[spans[:, 0]], draws.times[spans[:, 1] - 1]
    drawn = {"start": (start, starts), "stop": (stop, stops), "duration": (stop - start, stops - starts)}
    for name, (value, values) in drawn.items():
        for suffix, column in _described(values, value).items():
            variables[f"episode_{name}{suffix}"] = "episode", column, SECONDS
    return xr.Dataset(variables)


def ectopic_runs(draws: RhythmDraws, labels: np.ndarray) -> xr.Dataset:
    """The runs of three or more beats with one ectopic label in `labels` (beat,), over `run`."""
    real = np.flatnonzero(labels != NOT_A_BEAT)
    breaks = draws.interrupted[:, real].mean(axis=0) > 0.5
    spans = np.concatenate([_label_runs(labels[real] == label, breaks) for label in ECTOPIC.values()])
    spans = spans[np.diff(spans)[:, 0] >= RUN]
    spans = spans[np.argsort(spans[:, 0])]
    first, last, length = real[spans[:, 0]], real[spans[:, 1] - 1], np.diff(spans)[:, 0]
    chances = []
    for start, stop in spans:
        agrees = draws.labels[:, real[start:stop]] == labels[real[start]]
        in_a_row = np.lib.stride_tricks.sliding_window_view(agrees, RUN, axis=1).all(axis=2)
        chances.append(np.any(in_a_row, axis=1).mean())
    start, stop = draws.times[first], draws.times[last]
    return xr.Dataset(
        {
            "run_start": ("run", start, SECONDS),
            "run_stop": ("run", stop, SECONDS),
            "run_label": (
                "run",
                labels[first],
                {"flag_values": [0, 1, 2], "flag_meanings": " ".join(LABELS)},
            ),
            "run_length": ("run", length),
            "run_heart_rate": ("run", 60 * (length - 1) / (stop - start), {"units": "1/min"}),
            "run_probability": ("run", np.array(chances, float)),
        }
    )


def pauses(draws: RhythmDraws, pause: float) -> xr.Dataset:
    """Over `pause`, every RR interval longer than `pause` seconds that is in 5% of the draws or more."""
    found = []
    for draw in range(len(draws.labels)):
        real, intervals = _real_beats(draws, draw)
        ends = np.flatnonzero(intervals > pause)
        found.append(np.column_stack([real[ends - 1], real[ends]]))
    pairs, counts = np.unique(np.concatenate(found), axis=0, return_counts=True)
    chance = counts / len(draws.labels)
    (first, last), chance = pairs[chance >= 0.05].T, chance[chance >= 0.05]
    return xr.Dataset(
        {
            "pause_start": ("pause", draws.times[first], SECONDS),
            "pause_duration": ("pause", draws.times[last] - draws.times[first], SECONDS),
            "pause_duration_sd": ("pause", np.hypot(draws.time_sd[first], draws.time_sd[last]), SECONDS),
            "pause_probability": ("pause", chance),
        }
    )


def _real_beats(draws: RhythmDraws, draw: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices of a draw's true beats, and the RR interval that ends at each, or NaN."""
    real = np.flatnonzero(draws.labels[draw] != NOT_A_BEAT)
    is_broken = np.diff(np.cumsum(draws.interrupted[draw])[real], prepend=0) > 0
    return real, np.where(is_broken, np.nan, np.diff(draws.times[real], prepend=np.nan))


def _label_runs(has_label: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """(run, 2) the start and stop of each run of True. A run ends before a beat that `breaks`."""
    continues = has_label & np.roll(has_label, 1) & ~breaks
    continues[:1] = False
    return np.column_stack(
        [np.flatnonzero(has_label & ~continues), 1 + np.flatnonzero(has_label & ~np.roll(continues, -1))]
    )


def _of_draw(
    draws: RhythmDraws, draw: int, window: np.ndarray, windows: int, pause: float
) -> dict[str, np.ndarray]:
    real, intervals = _real_beats(draws, draw)
    window, labels, fibrillating = window[real], draws.labels[draw, real], draws.fibrillating[draw, real]
    seconds = np.nan_to_num(intervals)

    def total(values: Any, where: Any = slice(None)) -> np.ndarray:
        return np.bincount(window[where], np.broadcast_to(values, window[where].shape), windows).astype(float)

    def largest(values: np.ndarray, where: Any = slice(None)) -> np.ndarray:
        result = np.zeros(windows)
        np.maximum.at(result, window[where], values)
        return result

    beats, time = (np.where(sums > 0, sums, np.nan) for sums in (total(1), total(seconds)))
    found = {
        "beat_count": total(1),
        "mean_heart_rate": 60 * total(seconds > 0) / time,
        "fibrillation_burden": 100 * total(seconds * fibrillating) / time,
        "episode_count": total(1, runs(fibrillating)[:, 0]),
        "pause_count": total(seconds > pause),
        "longest_rr": largest(seconds) + 0 * time,
    }
    for letter, label in ECTOPIC.items():
        first, stop = _label_runs(labels == label, np.isnan(intervals)).T
        found |= {
            f"{letter}_count": total(labels == label),
            f"{letter}_burden": 100 * total(labels == label) / beats,
            f"{letter}_couplets": total(stop - first == 2, first),
            f"{letter}_runs": total(stop - first >= RUN, first),
            f"{letter}_longest_run": largest(stop - first, first),
        }
    return found


def _described(values: np.ndarray, centre: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """By suffix, the centre, SD and interval of `values` (draw, item), in which NaN is absent."""
    known = np.isfinite(values).any(axis=0)
    low, median, high, sd = np.full((4, values.shape[1]), np.nan)
    if known.any():
        low[known] = np.nanquantile(values[:, known], 0.025, axis=0, method="lower")
        median[known] = np.nanquantile(values[:, known], 0.5, axis=0, method="nearest")
        high[known] = np.nanquantile(values[:, known], 0.975, axis=0, method="higher")
    centre = median if centre is None else centre
    sd[known] = np.sqrt(np.nanmean((values[:, known] - centre[known]) ** 2, axis=0))
    return {"": centre, "_sd": sd, "_low": np.fmin(low, centre), "_high": np.fmax(high, centre)}
