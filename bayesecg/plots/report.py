"""One HTML page about a result. It needs no other file, no network and no script."""

from collections.abc import Iterator, Sequence
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np
import xarray as xr

from bayesecg import __version__
from bayesecg.io.reading import RecordReader
from bayesecg.plots import fetal, figures, report_measurements, report_quality, report_rhythm, strips
from bayesecg.plots.excerpts import ResultView, as_record, lead_names
from bayesecg.plots.layouts import display_name
from bayesecg.plots.markup import definitions, image, paragraph, table
from bayesecg.plots.report_intervals import intervals
from bayesecg.plots.report_quality import FlaggedSegment
from bayesecg.plots.rhythm import likely_beats
from bayesecg.plots.style import clock

MOST_STRIPS = 6
LONGEST_WHOLE = 31.0  # s; a longer record is shown in strips
LONGEST_SCREENED = 120.0  # s; of a longer signal, a report on `measure` or `rhythm` reads only what it draws
DISCLAIMER = "This is research software, and makes no diagnosis."


def report(
    title: str,
    result: xr.Dataset | xr.DataArray | xr.DataTree,
    record: RecordReader | None = None,
    notes: Sequence[str] = (),
    fit: Any = None,
    *,
    signal: RecordReader | xr.DataArray | None = None,
    rhythm: xr.Dataset | None = None,
    measurements: xr.Dataset | None = None,
) -> str:
    """The page. Nothing is estimated here: it shows the results that it is given.

    Args:
        title: The heading.
        result: A signal, the result of any task, `measure` and `rhythm` included, or a fit.
        record: The task's input.
        notes: The warnings of the run.
        fit: A fit whose parameters the run used.
        signal: The same as `record`, or the input as a DataArray.
        rhythm: A result of `rhythm` on the same input, to show beside `result`.
        measurements: A result of `measure` on the same input, with or without `window`, to show likewise.
    """
    result, signal = figures.with_signal(result, signal)
    if isinstance(result, xr.DataTree):
        fit, parts = result, []
    else:
        record = as_record(signal, result) if record is None else record
        parts = list(_findings(ResultView(result, record), rhythm, measurements))
    body = [f"<h1>{escape(title)}</h1>", paragraph(DISCLAIMER, "caution"), _facts(result, record)]
    body += [*(paragraph(note, "note") for note in notes), *parts]
    if isinstance(fit, xr.DataTree):
        body += _fit(fit)
    css = files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
        f"<title>{escape(title)}</title><style>{css}</style></head><body>\n" + "\n".join(body) + "\n"
        f"<footer>Made by bayesecg {__version__}, a research tool and not a medical device.</footer>"
        "</body></html>\n"
    )


def _findings(view: ResultView, rhythm: xr.Dataset | None, measured: xr.Dataset | None) -> Iterator[str]:
    """The page's sections. A short record leads with all of its ECG, and a long one with its rhythm."""
    kind, duration = figures.kind_of(view.result), view.span[1] - view.span[0]
    rhythm = view.result if kind == "rhythm" else rhythm
    is_summary, is_short, seconds = (
        kind in figures.SUMMARIES,
        duration <= LONGEST_WHOLE,
        figures.strip_seconds(view),
    )
    has_ecg = view.record is not None and (is_summary or rhythm is not None or measured is not None)
    if has_ecg and is_short:
        yield from _ecg(view, view.span[0], duration + 1, rhythm)
    if rhythm is not None:
        yield from report_rhythm.summary(rhythm)
        yield from (
            report_rhythm.event_strips(ResultView(rhythm, view.record)) if has_ecg and not is_short else ()
        )
    if has_ecg and is_summary and not is_short:
        yield from _ecg(view, view.first_usable_time(seconds), seconds, rhythm)
    if kind == "measure" and view.result is not measured:
        yield from report_measurements.measurements(view.result)
    if measured is not None:
        yield from report_measurements.measurements(measured)
    if is_summary and (view.record is None or duration > LONGEST_SCREENED):
        return
    shares, stretches = report_quality.summary(view)
    pictures = [] if is_summary else list(_strips(view, stretches))
    leads_with_strips = is_short and not has_ecg
    yield from pictures if leads_with_strips else ()
    if view.record is not None or "quality" in view.result:
        yield from report_quality.quality_tables(view, shares, stretches)
    if not is_summary:
        yield from report_quality.unlike_table(view)
        yield from intervals(view.result) if figures.has_marks(view.result) else ()
        yield from map(image, figures.overviews(view, view.first_usable_time(seconds)))
    yield from () if leads_with_strips else pictures


def _ecg(view: ResultView, start: float, seconds: float, rhythm: xr.Dataset | None) -> Iterator[str]:
    """The input as it was recorded, with the beats' labels if they are known."""
    excerpt = ResultView(xr.Dataset(), view.record).cut(start, seconds)
    section = strips.recorded(excerpt, labelled=None if rhythm is None else likely_beats(rhythm))
    yield "<h2>ECG</h2>"
    yield image(section._replace(title=f"As recorded, {section.title}"))


def _facts(result: xr.Dataset | xr.DataTree, record: RecordReader | None) -> str:
    facts = {
        key.capitalize(): str(result.attrs[key]) for key in ("model", "method", "seed") if key in result.attrs
    }
    if record is not None:
        begins, ends = map(clock, record.time(np.array([0, len(record)])))
        facts["Time"] = f"{begins} to {ends}, at {record.fs:g} Hz"
        facts["Leads"] = f"{', '.join(map(display_name, record.leads))} ({record.units or 'units unknown'})"
    if (
        isinstance(result, xr.Dataset)
        and "r_peak" in result.variables
        and figures.kind_of(result) != "rhythm"
    ):
        peaks = result["r_peak"].values
        rate = f", at a median of {60 / np.median(np.diff(peaks)):.0f} a minute" if len(peaks) > 1 else ""
        facts["Beats"] = f"{len(peaks):,}{rate}"
        if others := int(np.sum(np.asarray(result.get("beat_type", 0)) > 0)):
            facts["Other shapes"] = (
                f"{others:,} beats ({others / len(peaks):.1%}) are not of the dominant shape. They may be "
                "ectopic."
            )
    if isinstance(result, xr.Dataset) and "fetal_r_peak" in result:
        facts |= fetal.facts(result)
    return definitions(facts)


def _strips(view: ResultView, stretches: list[FlaggedSegment]) -> Iterator[str]:
    """Strips from across the record."""
    if "time" not in view.result.dims and view.record is None:
        return
    seconds = figures.strip_seconds(view)
    first, last = view.first_usable_time(seconds), view.span[1] - seconds
    most = MOST_STRIPS if len(view.record.leads if view.record else lead_names(view.result)) <= 4 else 2
    yield "<h2>Strips</h2>"
    starts = list(
        np.linspace(first, max(first, last), int(np.clip((last - first) / seconds + 1.01, 1, most)))
    )
    # Also show where the longest flagged stretch ends, and the most probable of each unlike wave.
    moments = [worst.start + worst.seconds for worst in stretches[:1]]
    for column in np.nan_to_num(view.unlike.values.T):
        moments += [float(view.unlike["r_peak"][column.argmax()])] if (column > 0.5).any() else []
    for moment in moments:
        if not any(start < moment < start + seconds for start in starts):
            starts.append(max(min(moment - seconds / 2, last), view.span[0]))
    for start in sorted(starts):
        yield from map(image, figures.strip(view, start, seconds))


def _fit(fit: xr.DataTree) -> Iterator[str]:
    from bayesecg.plots.diagnostics import summary

    posterior = summary(fit)
    yield "<h2>Fit</h2>"
    yield from map(image, figures.fit_sections(fit))
    rows = [[name, *(f"{value:.4g}" for value in row)] for name, row in posterior.iterrows()]
    yield table(["Parameter", *map(str, posterior.columns)], rows)
