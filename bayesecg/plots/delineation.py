"""Plots of `delineate`: fiducial points with their 95% intervals, and the ECG intervals of each beat."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bayesecg.plots import strips, style
from bayesecg.plots.excerpts import Excerpt
from bayesecg.plots.paper import TEXT_ROOM, PaperCell
from bayesecg.plots.sections import Section

POINTS = ("onset", "peak", "end")
INTERVALS = {
    "rr": "RR",
    "pr": "PR",
    "qrs": "QRS",
    "qt": "QT",
    "qtc_bazett": "QTc (Bazett)",
    "qtc_fridericia": "QTc (Fridericia)",
}
TRENDS = {"rr": style.ESTIMATE, "pr": style.WAVES["p"], "qrs": style.WAVES["qrs"], "qt": style.WAVES["t"]}
MOST_ERROR_BARS = 300
BAR_STEP = 1.2  # mm between the rows of 95% intervals


def marked(excerpt: Excerpt, result: xr.Dataset) -> Section:
    """Each mark on each lead, and its 95% interval as a bar under the last."""
    peaks = result["r_peak"].values
    beats = result.isel(beat=np.flatnonzero((peaks > excerpt.time[0] - 2) & (peaks < excerpt.time[-1] + 2)))
    unconducted = np.ravel(result.get("unconducted_p_peak", []))

    def paint(cell: PaperCell, lead: int) -> None:
        trace = excerpt.traces["input"][:, lead]
        cell.trace(trace, style.TRUTH, 0.7, "_signal")
        for wave, colour in style.WAVES.items():
            for row, point in enumerate(POINTS):
                name = "r_peak" if (wave, point) == ("qrs", "peak") else f"{wave}_{point}"
                # Each lead's QRS peaks at a time of its own, so on several one `r_peak` would look wrong.
                is_drawn = name != "r_peak" or len(excerpt.leads) == 1
                if not (is_drawn and (shown := cell.holds(beats[name].values)).any()):
                    continue
                times, label = (
                    beats[name].values[shown],
                    wave.upper() * (point == ("end" if wave == "qrs" else "peak")),
                )
                draw_points(cell, times, np.interp(times, excerpt.time, trace), point, colour, label)
                if cell.slot.bottom and f"{name}_sd" in beats:
                    _bars(cell, times, beats[f"{name}_sd"].values[shown], len(POINTS) - row, colour)
        if len(times := unconducted[cell.holds(unconducted)]):
            ring: dict = {"color": style.WAVES["p"], "markersize": 8, "fillstyle": "none", "mew": 1.4}
            heights = np.interp(times, excerpt.time, trace)
            cell.axes.plot(times, heights, "o", label="P, not conducted", transform=cell.transform, **ring)

    note = "Unfiltered. Ticks: onset and end. Dots: peak. Bars beneath: the 95% interval of each"
    return strips.on_paper(excerpt, excerpt.traces["input"], paint, note, footroom=TEXT_ROOM)


def draw_points(
    cell: PaperCell, times: np.ndarray, heights: np.ndarray, point: str, colour: str, label: str = ""
) -> None:
    """A dot on a peak, or a tick across an onset or an end, which hides little of the trace."""
    shape, size = ("o", 2.4) if point == "peak" else ("|", 9)
    look: dict = {"color": colour, "markersize": size, "markeredgewidth": 1.0, "label": label}
    cell.axes.plot(times, heights, shape, transform=cell.transform, **look)


def _bars(cell: PaperCell, times: np.ndarray, sds: np.ndarray, row: int, colour: str) -> None:
    level = np.full(len(times), cell.below + TEXT_ROOM - BAR_STEP / 2 + BAR_STEP * row)
    look: dict = {"color": colour, "linewidth": 2, "transform": cell.strip}
    cell.axes.hlines(level, times - style.Z95 * sds, times + style.Z95 * sds, **look)


def intervals(result: xr.Dataset) -> list[Section]:
    """RR, PR, QRS and QT through the record, with 95% intervals while there is room for them."""
    time = result["r_peak"].values
    names = [name for name in TRENDS if np.isfinite(result[name].values).any()]
    is_other = result["beat_type"].values != 0 if "beat_type" in result else np.zeros(len(time), bool)
    groups = [(~is_other, "o", ""), (is_other, "x", "beats of other shapes")]

    def painter(name: str) -> style.Panel:
        def paint(axes: Axes) -> None:
            values = 1000 * result[name].values
            errors = 1000 * style.Z95 * result[f"{name}_sd"].values if f"{name}_sd" in result else 0 * values
            for which, shape, label in (group for group in groups if group[0].any()):
                look: dict = {"color": "#555555" if label else TRENDS[name], "label": label}
                if len(time) <= MOST_ERROR_BARS:
                    axes.errorbar(time[which], values[which], errors[which], fmt=shape, ms=3, lw=0.7, **look)
                else:
                    axes.plot(time[which], values[which], shape, ms=1.5, mew=0.4, rasterized=True, **look)
            style.at_least(axes, 40)

        return style.Panel(f"{INTERVALS[name]} (ms)", paint, 1.0)

    return style.panels("Intervals, beat by beat", [painter(name) for name in names])
