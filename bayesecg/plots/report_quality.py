"""The report's tables of flagged samples, and of waves unlike the usual one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayesecg.plots.excerpts import ResultView, lead_names
from bayesecg.plots.markup import table
from bayesecg.plots.style import clock
from bayesecg.recording.screening import Quality, runs

MOST_STRETCHES, MOST_BEATS = 12, 6


class FlaggedSegment(NamedTuple):
    start: float
    seconds: float
    flags: str


def summary(view: ResultView) -> tuple[np.ndarray, list[FlaggedSegment]]:
    """Each lead's share of good samples and of each flag, as rows; and the longest flagged stretches."""
    counts, stretches, samples = np.zeros((1 + len(Quality), 1)), [], 0
    for quality in view.qualities():
        masks = [quality == 0, *(quality & flag.value > 0 for flag in Quality)]
        counts = counts + np.array([mask.sum(axis=0) for mask in masks])
        found, fs = (
            runs(np.count_nonzero(quality, axis=1) > 0),
            view.record.fs if view.record else _rate(view),
        )
        for first, last in found[np.argsort(found[:, 0] - found[:, 1])[:MOST_STRETCHES]]:
            start = view.span[0] + (samples + first) / fs
            stretches.append(FlaggedSegment(start, (last - first) / fs, Quality.names(quality[first:last])))
        samples += len(quality)
    return counts / max(samples, 1), sorted(stretches, key=lambda stretch: -stretch.seconds)[:MOST_STRETCHES]


def quality_tables(view: ResultView, shares: np.ndarray, stretches: list[FlaggedSegment]) -> Iterator[str]:
    yield "<h2>Signal quality</h2>"
    if not stretches:
        yield "<p>No sample is flagged.</p>"
        return
    leads = view.record.leads if view.record is not None else lead_names(view.result)
    shown = [0, *(1 + np.flatnonzero(shares[1:].any(axis=1)))]
    names = ["good", *(Quality.names(np.array([flag.value])) for flag in Quality)]
    rows = [[lead, *(f"{share:.1%}" for share in shares[shown, index])] for index, lead in enumerate(leads)]
    yield table(["Lead", *(names[row] for row in shown)], rows)
    rows = [[clock(start), f"{seconds:.3g} s", flags] for start, seconds, flags in sorted(stretches)]
    yield table(["Longest flagged stretches", "Length", "Flags"], rows)


def unlike_table(view: ResultView) -> Iterator[str]:
    if not np.isfinite(view.result.get("unlike_probability", np.nan)).any():
        return
    yield "<h2>Waves unlike the usual one</h2>"
    rows = []
    for wave in view.unlike["wave"].values:
        own, judged = view.unlike.sel(wave=wave), view.result["unlike_probability"].sel(wave=wave).count()
        own = own[own.values > 0.5]
        times = np.sort(own["r_peak"].values[np.argsort(-own.values, kind="stable")[:MOST_BEATS]])
        rows.append([wave.upper(), f"{len(own):,} of {int(judged):,}", ", ".join(map(clock, times))])
    yield table(["Wave", "Beats with a probability over a half", "The most probable, at"], rows)


def _rate(view: ResultView) -> float:
    return view.result.attrs.get("fs") or (view.result.sizes["time"] - 1) / np.ptp(view.span)
