"""One HTML page about a result. It needs no other file, no network and no script."""

import base64
import io
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from bayesecg import __version__
from bayesecg.io.reading import RecordReader
from bayesecg.plots import delineation, fetal, figures, style
from bayesecg.plots.excerpts import ResultView, as_record, lead_names
from bayesecg.recording.screening import Quality, runs
from bayesecg.waves.means import mean_interval

MOST_STRIPS, MOST_STRETCHES, MOST_BEATS = 6, 12, 6


class FlaggedSegment(NamedTuple):
    start: float
    seconds: float
    flags: str


def report(
    title: str,
    result: xr.Dataset | xr.DataTree,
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
        result: The result of any task, `measure` and `rhythm` included, or a fit.
        record: The task's input.
        notes: The warnings of the run.
        fit: A fit whose parameters the run used.
        signal: The same as `record`, or the input as a DataArray.
        rhythm: A result of `rhythm` on the same input, to show beside `result`.
        measurements: A result of `measure` on the same input, with or without `window`, to show likewise.
    """
    if record is None and isinstance(result, xr.Dataset):
        record = as_record(signal, result)
    body = [f"<h1>{escape(title)}</h1>", _facts(result, record)]
    body += [f'<p class="note">{escape(note)}</p>' for note in notes]
    if isinstance(result, xr.DataTree):
        fit = result
    else:
        view = ResultView(result, record)
        shares, stretches = _quality_summary(view)
        body += [*_quality(view, shares, stretches), *_unlike(view), *_intervals(result)]
        body += _pictures(view, stretches)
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


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    head = "".join(f"<th>{escape(cell)}</th>" for cell in header)
    lines = "".join(
        "<tr>" + "".join(f"<td>{escape(str(cell))}</td>" for cell in row) + "</tr>" for row in rows
    )
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{lines}</tbody></table></div>'


def _image(section: figures.Section) -> str:
    buffer = io.BytesIO()
    figures.compose(Figure, [section]).savefig(buffer, format="png", dpi=120)
    data, title = base64.b64encode(buffer.getvalue()).decode(), escape(section.title)
    image = f'<img alt="{title}" src="data:image/png;base64,{data}">'
    return f"<figure><figcaption>{title}</figcaption>{image}</figure>"


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds, 1), 60)
    return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{rest:04.1f}"


def _facts(result: xr.Dataset | xr.DataTree, record: RecordReader | None) -> str:
    facts = {
        key.capitalize(): str(result.attrs[key]) for key in ("model", "method", "seed") if key in result.attrs
    }
    if record is not None:
        begins, ends = map(_clock, record.time(np.array([0, len(record)])))
        facts["Time"] = f"{begins} to {ends}, at {record.fs:g} Hz"
        facts["Leads"] = ", ".join(record.leads) + (f" ({record.units})" if record.units else "")
    if isinstance(result, xr.Dataset) and "r_peak" in result.variables:
        peaks = result["r_peak"].values
        rate = f", at a median of {60 / np.median(np.diff(peaks)):.0f} a minute" if len(peaks) > 1 else ""
        facts["Beats"] = f"{len(peaks):,}{rate}"
    if isinstance(result, xr.Dataset) and "fetal_r_peak" in result:
        facts |= fetal.facts(result)
    return (
        "<dl>" + "".join(f"<dt>{key}</dt><dd>{escape(value)}</dd>" for key, value in facts.items()) + "</dl>"
    )


def _quality_summary(view: ResultView) -> tuple[np.ndarray, list[FlaggedSegment]]:
    """Each lead's share of good samples and of each flag, as rows; and the longest flagged stretches."""
    counts, stretches, samples = np.zeros((1 + len(Quality), 1)), [], 0
    for quality in view.qualities():
        masks = [quality == 0, *(quality & flag.value > 0 for flag in Quality)]
        counts = counts + np.array([mask.sum(axis=0) for mask in masks])
        found, fs = (
            runs(np.count_nonzero(quality, axis=1) > 0),
            view.record.fs if view.record else view.result.attrs["fs"],
        )
        for first, last in found[np.argsort(found[:, 0] - found[:, 1])[:MOST_STRETCHES]]:
            start = view.span[0] + (samples + first) / fs
            stretches.append(FlaggedSegment(start, (last - first) / fs, Quality.names(quality[first:last])))
        samples += len(quality)
    return counts / max(samples, 1), sorted(stretches, key=lambda stretch: -stretch.seconds)[:MOST_STRETCHES]


def _quality(view: ResultView, shares: np.ndarray, stretches: list[FlaggedSegment]) -> Iterator[str]:
    yield "<h2>Signal quality</h2>"
    if not stretches:
        yield "<p>No sample is flagged.</p>"
        return
    leads = view.record.leads if view.record is not None else lead_names(view.result)
    shown = [0, *(1 + np.flatnonzero(shares[1:].any(axis=1)))]
    names = ["good", *(Quality.names(np.array([flag.value])) for flag in Quality)]
    rows = [[lead, *(f"{share:.1%}" for share in shares[shown, index])] for index, lead in enumerate(leads)]
    yield _table(["Lead", *(names[row] for row in shown)], rows)
    rows = [[_clock(start), f"{seconds:.3g} s", flags] for start, seconds, flags in sorted(stretches)]
    yield _table(["Longest flagged stretches", "Length", "Flags"], rows)


def _unlike(view: ResultView) -> Iterator[str]:
    if not np.isfinite(view.result.get("unlike_probability", np.nan)).any():
        return
    yield "<h2>Waves unlike the usual one</h2>"
    rows = []
    for wave in view.unlike["wave"].values:
        own, judged = view.unlike.sel(wave=wave), view.result["unlike_probability"].sel(wave=wave).count()
        own = own[own.values > 0.5]
        times = np.sort(own["r_peak"].values[np.argsort(-own.values, kind="stable")[:MOST_BEATS]])
        rows.append([wave.upper(), f"{len(own):,} of {int(judged):,}", ", ".join(map(_clock, times))])
    yield _table(["Wave", "Beats with a probability over a half", "The most probable, at"], rows)


def _intervals(result: xr.Dataset) -> Iterator[str]:
    if not figures.has_marks(result):
        return
    header = ["Interval", "Beats", "Median (ms)", "Middle half (ms)", "Typical 95% error of one beat (ms)"]
    if in_parts := "qt_shared_sd" in result:  # a result that was stored by an earlier release has only `_sd`
        header += ["Shared by all beats", "The beat's own", "Mean, with its 95% interval (ms)"]
    rows = [[label, *_interval(result, name, in_parts)] for name, label in delineation.INTERVALS.items()]
    yield "<h2>Intervals</h2>"
    yield _table(header, [row + [""] * (len(header) - len(row)) for row in rows])
    if in_parts:
        yield (
            "<p>The shared error is one of reading, such as where a slurred T wave ends. Like beats have it "
            "in common, so it stays in the mean however many there are, and mostly cancels in a change.</p>"
        )
    if count := int(np.sum(result.get("unconducted_p_count", 0))):
        yield f"<p>P waves that led to no beat: {count:,}.</p>"


def _interval(result: xr.Dataset, name: str, in_parts: bool) -> list[str]:
    values = 1000 * result[name].values
    if not (known := np.isfinite(values)).any():
        return ["0"]
    low, median, high = np.percentile(values[known], [25, 50, 75])
    cells, half = [f"{known.sum():,}", f"{median:.0f}", f"{low:.0f} to {high:.0f}"], 1000 * style.Z95
    for sd in (f"{name}_sd", f"{name}_shared_sd", f"{name}_own_sd"):
        cells += [f"±{half * np.median(result[sd].values[known]):.0f}"] if sd in result else []
    if in_parts and f"{name}_sd" in result:
        mean = mean_interval(result, name)
        cells.append(f"{1000 * mean.value:.0f} ± {half * mean.sd:.0f}")
    return cells


def _pictures(view: ResultView, stretches: list[FlaggedSegment]) -> Iterator[str]:
    seconds = figures.strip_seconds(view)
    first, last = view.first_usable_time(seconds), view.span[1] - seconds
    yield from map(_image, figures.overviews(view, first))
    most = MOST_STRIPS if view.record is None or len(view.record.leads) <= 4 else 2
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
        yield from map(_image, figures.strip(view, start, seconds))


def _fit(fit: xr.DataTree) -> Iterator[str]:
    from bayesecg.plots.diagnostics import summary

    table = summary(fit)
    yield "<h2>Fit</h2>"
    yield from map(_image, figures.fit_sections(fit))
    rows = [[name, *(f"{value:.4g}" for value in row)] for name, row in table.iterrows()]
    yield _table(["Parameter", *map(str, table.columns)], rows)
