"""Strips on ECG paper: a signal, or its denoised estimate, with its flags and its beats' labels."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from bayesecg.plots import layouts, rhythm, style
from bayesecg.plots.excerpts import Excerpt
from bayesecg.plots.paper import BACKING, TEXT_ROOM, PaperCell, PaperSheet, write_clock
from bayesecg.plots.sections import Section
from bayesecg.recording.screening import Quality, runs

HEADROOM = 6.0  # mm, for the names of beats or waves
MOST_WITH_INPUT = 2  # leads whose raw input gets a row of its own
Painter = Callable[[PaperCell, int], None]


def on_paper(
    excerpt: Excerpt,
    values: np.ndarray,
    paint: Painter,
    note: str,
    labelled: xr.Dataset | None = None,
    footroom: float = 0.0,
    kinds: tuple[str, ...] = ("",),
) -> Section:
    """A sheet with what every strip has: the flags, the clock, and the unlike waves or the beats' labels.

    Args:
        excerpt: The stretch.
        values: (time, lead × kind), which sets the gain and the rows' heights.
        paint: Draws a cell, given the index of its lead.
        note: For the caption.
        labelled: A result of `rhythm`.
        footroom: Millimetres to keep free above the clock.
        kinds: A suffix to the lead's name, for each row that a lead has.
    """
    leads, time = excerpt.leads[: style.MOST_LEADS], excerpt.time
    if len(leads) < len(excerpt.leads):
        note += f". Only the first {len(leads)} of {len(excerpt.leads)} leads are shown"
    names = ["ECG"] if leads == ["0"] else [layouts.display_name(lead)[:24] for lead in leads]
    labels = [name + kind for name in names for kind in kinds]
    stop = time[-1] + np.ptp(time) / max(len(time) - 1, 1)
    layout = layouts.arrange(labels, time[0], stop, layouts.rhythm_leads(leads, excerpt.flagged)[0])
    if any(slot.indent and slot.start == time[0] for slot in layout.rows[0]):
        note += ". Every column shows the same time"
    headroom = HEADROOM * (labelled is not None or len(excerpt.unlike) > 0)
    sheet = PaperSheet(
        time, values, labels, excerpt.units, layout, headroom=headroom, footroom=footroom + TEXT_ROOM
    )

    def paint_all(cell: PaperCell) -> None:
        lead = cell.slot.channel // len(kinds)
        paint(cell, lead)
        _shade_flags(cell, excerpt, lead)
        write_clock(cell, layout.speed)
        if cell.slot.top and layout.speed == layouts.SPEEDS[0] and labelled is not None:
            rhythm.label_beats(cell, labelled)
        elif cell.slot.top:
            _mark_unlike(cell, excerpt)

    return sheet.section(f"{time[0]:.0f} to {time[-1]:.0f} s", paint_all, note)


def recorded(excerpt: Excerpt, name: str = "input", labelled: xr.Dataset | None = None) -> Section:
    """The trace `name` as it was recorded, over the truth if it is simulated."""
    values, truth = excerpt.traces[name], excerpt.traces.get("clean")

    def paint(cell: PaperCell, lead: int) -> None:
        if truth is None:
            cell.trace(values[:, lead], style.TRUTH, 0.7, "_signal")
        else:
            cell.trace(values[:, lead], style.NOISY, 0.5, "signal")
            cell.trace(truth[:, lead], style.TRUTH, 0.8, "truth")

    note = "Unfiltered" + ("" if labelled is None else f". {rhythm.LABELS_NOTE}")
    return on_paper(excerpt, values, paint, note, labelled)


def denoised(excerpt: Excerpt) -> Section:
    """Each lead's estimate and band, over the input less its slow wander, so that the two can be compared."""
    traces = excerpt.traces
    has_input_rows = "input" in traces and len(excerpt.leads) <= MOST_WITH_INPUT

    def paint(cell: PaperCell, lead: int) -> None:
        if has_input_rows and cell.slot.channel % 2 == 0:
            cell.confine(cell.trace(traces["input"][:, lead], "#444444", 0.6, "input"))
            if "baseline" in traces:
                cell.confine(cell.trace(traces["baseline"][:, lead], style.REMOVED, 1.0, "baseline"))
            return
        if "input" in traces:
            levelled, label = excerpt.levelled_input(lead)
            cell.confine(cell.trace(levelled, style.NOISY, 0.5, label, zorder=1.8))
        cell.trace(traces["ecg"][:, lead], style.ESTIMATE, 0.8, "estimate")
        cell.band(traces["ecg"][:, lead], traces["ecg_sd"][:, lead], style.ESTIMATE)
        if "clean" in traces:
            cell.trace(traces["clean"][:, lead], style.TRUTH, 0.8, "truth", linestyle=":")

    if not has_input_rows:
        return on_paper(excerpt, traces["ecg"], paint, "Denoised")
    both = np.stack([traces["input"], traces["ecg"]], axis=2).reshape(len(excerpt.time), -1)
    return on_paper(excerpt, both, paint, "The input is unfiltered", kinds=(" input", " denoised"))


def _shade_flags(cell: PaperCell, excerpt: Excerpt, lead: int) -> None:
    if (
        "quality" not in excerpt.traces
        or not (quality := excerpt.traces["quality"][cell.samples, lead]).any()
    ):
        return
    first, last = runs(quality > 0).T
    step = excerpt.time[1] - excerpt.time[0]
    cell.shade(cell.time[first] - step / 2, (last - first) * step, style.FLAGGED)
    cell.write(cell.slot.stop, 7, f"shaded: {Quality.names(quality)} ", ha="right", bbox=BACKING)


def _mark_unlike(cell: PaperCell, excerpt: Excerpt) -> None:
    """Above each beat that has a wave unlike the usual one, draw a pointer and name the wave."""
    unlike = excerpt.unlike[cell.holds(excerpt.unlike["r_peak"].values)]
    if not len(peaks := unlike["r_peak"].values):
        return
    look: dict = {
        "color": style.UNLIKE,
        "markersize": 4,
        "label": style.UNLIKE_LABEL,
        "transform": cell.strip,
    }
    cell.axes.plot(peaks, np.full(len(peaks), cell.above - 4.6), "v", **look)
    for peak, row in zip(peaks, unlike.values, strict=True):
        names = ", ".join(unlike["wave"].values[row > 0.5]).upper()
        cell.write(peak, cell.above - 2.2, names, color=style.UNLIKE, fontsize=7, fontweight="bold")
