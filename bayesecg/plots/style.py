"""The style that all plots share. The colours are safe for readers with colour blindness."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MultipleLocator

from bayesecg.plots.excerpts import Excerpt
from bayesecg.plots.sections import Section
from bayesecg.recording.screening import Quality, runs

INPUT, ESTIMATE, REMOVED, TRUTH, FLAGGED = "#a6a6a6", "#0060a8", "#d55e00", "#111111", "#f0c830"
NOISY = "#8c8c8c"  # an input on ECG paper, where `INPUT` is too faint
UNLIKE, UNLIKE_LABEL = "#c0007a", "wave unlike the usual"
WAVES = {"p": "#009e73", "qrs": "#d55e00", "t": "#8a4fb8"}
LEADS = (ESTIMATE, REMOVED, "#009e73", "#111111", "#cc79a7", "#56b4e9", "#e69f00", "#8a4fb8")
MOST_LEADS = 16
Z95 = 1.96
CLOCK_STEPS = (30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400, 172800, 604800)  # s
MOST_TICKS, LONGEST_IN_SECONDS = 12, 150


class Panel(NamedTuple):
    """One of the panels over a record's time: its axis label, its painter and its height in inches."""

    label: str
    paint: Callable[[Axes], None]
    height: float = 1.4


def lead_colours(count: int) -> list[str]:
    return [LEADS[lead % len(LEADS)] for lead in range(count)]


def clock(seconds: float, exact: bool = False) -> str:
    """Hours, minutes and seconds: to a tenth, or if `exact` with the decimals that it needs, up to three."""
    minutes, rest = divmod(abs(round(seconds, 3 if exact else 1)), 60)
    last = f"{rest:06.3f}".rstrip("0").rstrip(".") if exact else f"{rest:04.1f}"
    return f"{'-' * bool(seconds < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{last}"


def tidy(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#ececec", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.margins(x=0)
    axes.tick_params(labelsize=9)
    return axes


def stack(figure: FigureBase, count: int) -> list[Axes]:
    """Panels that share one time axis."""
    panels = [tidy(axes) for axes in figure.subplots(count, sharex=True, squeeze=False)[:, 0]]
    panels[-1].set_xlabel("time (s)")
    panels[-1].ticklabel_format(axis="x", useOffset=False)
    return panels


def panels(title: str, parts: Sequence[Panel], note: str = "") -> list[Section]:
    """A section of panels that share the record's time axis, each with its legend; or none, with no parts."""
    heights = [part.height for part in parts]

    def draw(figure: FigureBase) -> None:
        column = figure.subplots(len(parts), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
        above: list[str] = []
        for part, axes in zip(parts, column, strict=True):
            tidy(axes).margins(x=0.005)
            part.paint(axes)
            axes.set_ylabel(part.label, fontsize=9)
            if (labels := axes.get_legend_handles_labels()[1]) != above:
                legend([axes])
            above = labels
        first, last = column[-1].get_xlim()
        if is_long := last - first > LONGEST_IN_SECONDS:
            step = next((each for each in CLOCK_STEPS if last - first <= MOST_TICKS * each), last - first)
            column[-1].xaxis.set_major_locator(MultipleLocator(step))
            column[-1].xaxis.set_major_formatter(FuncFormatter(lambda time, _: clock(time, exact=True)))
        else:
            column[-1].ticklabel_format(axis="x", useOffset=False)
        column[-1].set_xlabel(
            f"time ({'h:min:s' if is_long else 's'})" + f". {note}" * bool(note), fontsize=9
        )
        figure.align_ylabels(column)

    return [Section(title, 0.7 + sum(heights) + 0.15 * len(parts), draw)] if parts else []


def at_least(axes: Axes, extent: float) -> None:
    """Widen the vertical axis to this range, so that a steady value does not look unsteady."""
    low, high = axes.get_ylim()
    if high - low < extent:
        axes.set_ylim((low + high - extent) / 2, (low + high + extent) / 2)


def band(axes: Axes, time: np.ndarray, mean: np.ndarray, sd: np.ndarray, colour: str, label: str) -> None:
    axes.plot(time, mean, color=colour, linewidth=1.0, label=label)
    low, high = mean - Z95 * sd, mean + Z95 * sd
    axes.fill_between(time, low, high, color=colour, alpha=0.28, linewidth=0, label="95% band", zorder=1.9)


def shade_flags(axes: Axes, excerpt: Excerpt, lead: int) -> None:
    quality = excerpt.traces.get("quality")
    if quality is None or not quality[:, lead].any():
        return
    stretches = runs(quality[:, lead] > 0)
    step = excerpt.time[1] - excerpt.time[0]
    spans = [(excerpt.time[first] - step / 2, (last - first) * step) for first, last in stretches]
    axes.broken_barh(
        spans, (0, 1), transform=axes.get_xaxis_transform(), color=FLAGGED, alpha=0.25, linewidth=0
    )
    words = Quality.names(quality[:, lead])
    axes.text(0.995, 0.02, f"shaded: {words}", transform=axes.transAxes, ha="right", va="bottom", fontsize=8)


def mark_unlike(axes: Axes, excerpt: Excerpt) -> None:
    """Above each beat that has a wave unlike the usual one, draw a pointer and name the wave."""
    if not len(peaks := excerpt.unlike["r_peak"].values):
        return
    low, high = axes.get_ylim()
    axes.set_ylim(low, high + 0.2 * (high - low))
    place: dict = {"transform": axes.get_xaxis_transform(), "color": UNLIKE}
    axes.plot(peaks, np.full(len(peaks), 0.84), "v", markersize=5, label=UNLIKE_LABEL, **place)
    for peak, row in zip(peaks, excerpt.unlike.values, strict=True):
        names = ", ".join(excerpt.unlike["wave"].values[row > 0.5]).upper()
        axes.text(peak, 0.87, names, ha="center", va="bottom", fontsize=8, fontweight="bold", **place)


def legend(panels: Sequence[Axes], left: bool = False) -> None:
    """One legend for all panels, above the first."""
    entries: dict[str, Artist] = {}
    for axes in panels:
        handles, labels = axes.get_legend_handles_labels()
        entries |= {
            label: handle for label, handle in zip(labels, handles, strict=True) if label not in entries
        }
    if entries:
        place: dict = {"loc": "lower left" if left else "lower right", "bbox_to_anchor": (int(not left), 1)}
        place |= {"borderaxespad": 0, "borderpad": 0.2, "handlelength": 1.3, "handletextpad": 0.4}
        place |= {"ncols": len(entries), "columnspacing": 1.0, "frameon": False, "fontsize": 9}
        made = panels[0].legend(list(entries.values()), list(entries), **place)
        for handle in made.legend_handles:
            if isinstance(handle, Line2D):  # the dots of a long record are too small to show their colour
                handle.set_markersize(max(handle.get_markersize(), 5))
