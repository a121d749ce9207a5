"""The moments of a long record that its report shows on ECG paper."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesecg.plots.rhythm import LABELS, likely_beats
from bayesecg.recording.screening import runs
from bayesecg.rhythms.summaries import RUN

RATE_INTERVALS = 8  # consecutive RR intervals over which the highest and lowest rates are taken
MOST_ONSETS = 3


class RhythmEvent(NamedTuple):
    time: float  # of its middle
    title: str
    seconds: float = 0.0


def events(result: xr.Dataset) -> list[RhythmEvent]:
    """The longest pause, the longest ectopic runs, onsets of fibrillation, and the extremes of rate."""
    beats = likely_beats(result)
    time, rr = beats["time"].values, beats["rr"].values
    if not np.isfinite(rr).any():
        return []
    longest = int(np.nanargmax(rr))
    name = "pause" if beats["is_pause"].values[longest] else "RR interval"
    pause = RhythmEvent(time[longest] - rr[longest] / 2, f"Longest {name}, {rr[longest]:.2f} s", rr[longest])
    return [
        pause,
        *_gap(beats),
        *_ectopy(beats, "V"),
        *_ectopy(beats, "S"),
        *_onsets(result, time[0]),
        *_rates(time, rr),
    ]


def _gap(beats: xr.Dataset) -> Iterator[RhythmEvent]:
    """The longest gap, if it is longer than any RR interval. The reader must see that it is no asystole."""
    seconds = gaps(beats)
    if (longest := seconds.max()) > np.nanmax(beats["rr"].values):
        title = f"Longest gap, {longest:.2f} s, not counted as a pause"
        yield RhythmEvent(beats["time"].values[seconds.argmax()] - longest / 2, title, longest)


def gaps(beats: xr.Dataset) -> np.ndarray:
    """(beat,) the seconds since the previous beat where signal was lost or a beat missed, and otherwise 0."""
    time = beats["time"].values
    return np.diff(time, prepend=time[:1]) * np.isnan(beats["rr"].values)


def _ectopy(beats: xr.Dataset, label: str) -> Iterator[RhythmEvent]:
    """The longest run of `label`, which may be one beat. Of equally long ones, the most probable."""
    spans, probability = runs(beats["label"].values == label), beats["probability"].values
    if not len(spans):
        return
    first, stop = max(spans, key=lambda span: (span[1] - span[0], probability[span[0] : span[1]].min()))
    time, name = beats["time"].values[first:stop], LABELS[label][0]
    if len(time) >= RUN:
        title = f"Longest {name} run, {len(time)} beats at {60 / np.diff(time).mean():.0f}/min"
    else:
        title = f"A {name} {'couplet' if len(time) > 1 else 'beat'}"
    yield RhythmEvent((time[0] + time[-1]) / 2, title, time[-1] - time[0])


def _onsets(result: xr.Dataset, first_beat: float) -> Iterator[RhythmEvent]:
    """The onsets of the longest episodes."""
    starts, durations = result["episode_start"].values, result["episode_duration"].values
    for episode in np.sort(np.argsort(-durations, kind="stable")[:MOST_ONSETS]):
        name = (
            "Fibrillation from the first beat" if starts[episode] <= first_beat else "Onset of fibrillation"
        )
        yield RhythmEvent(starts[episode], f"{name}, episode {episode + 1} of {len(starts)}")


def _rates(time: np.ndarray, rr: np.ndarray) -> Iterator[RhythmEvent]:
    if len(rr) <= RATE_INTERVALS:
        return
    seconds = np.lib.stride_tricks.sliding_window_view(rr, RATE_INTERVALS).sum(axis=1)
    for name, pick in (
        (("Highest", np.nanargmin), ("Lowest", np.nanargmax)) if np.isfinite(seconds).any() else ()
    ):
        first = int(pick(seconds))
        title = f"{name} rate over {RATE_INTERVALS} intervals, {60 * RATE_INTERVALS / seconds[first]:.0f}/min"
        yield RhythmEvent(time[first + RATE_INTERVALS - 1] - seconds[first] / 2, title, seconds[first])
