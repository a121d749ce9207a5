"""Plots of `measure`: the average beats on ECG paper, superimposed and lead by lead, with marks and bands."""

import math

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.figure import FigureBase

from bayesecg.plots import layouts, measurements, style
from bayesecg.plots.delineation import POINTS, draw_points
from bayesecg.plots.excerpts import lead_names
from bayesecg.plots.paper import PaperCell, PaperSheet
from bayesecg.plots.sections import Section

LIMITS = {"p_onset": "P", "p_end": "", "qrs_onset": "QRS", "qrs_end": "", "t_end": "T end"}
TABLE_LEFT, ROOM = 0.62, 165.0  # the table's place as a share of the page, and the mm left for the paper
TABLE_HEIGHT = 3.3  # inches
GAP = 0.06  # s between one column's beat and the next
SPEED = 50.0  # mm/s, as is usual for average beats
COLUMN_STEP = 0.1  # s; columns are a whole number of large squares wide


def sections(result: xr.Dataset, with_table: bool = True) -> list[Section]:
    """For one window: the beats superimposed beside the main measurements, then lead by lead."""
    if not np.isfinite(result["average_beat"].values).any():
        return []
    beats = _AverageBeats(result)
    return [beats.superimposed(with_table), *([beats.lead_by_lead()] if len(beats.labels) > 1 else [])]


class _AverageBeats:
    def __init__(self, result: xr.Dataset) -> None:
        self.result = result = result if "lead" in result.dims else _with_lead_axis(result)
        self.leads = lead_names(result)[: style.MOST_LEADS]
        self.labels = [layouts.display_name(lead)[:24] for lead in self.leads]
        self.mean, self.sd = (
            result[name].transpose("offset", "lead").values for name in ("average_beat", "average_beat_sd")
        )
        self.time, self.units = result["offset"].values, result.attrs.get("units", "")
        known = self.time[np.isfinite(self.mean).any(axis=1)]
        self.start = known[0] - GAP / 2
        self.stop = self.start + COLUMN_STEP * np.ceil((np.ptp(known) + GAP) / COLUMN_STEP)
        self.note = f"Average of {int(result['averaged_beats']):,} of {int(result['beat_count']):,} beats"
        if "window_stop" in result.coords:
            self.note += (
                f", {style.clock(float(result['window']))} to {style.clock(float(result['window_stop']))}"
            )

    def superimposed(self, with_table: bool) -> Section:
        count = len(self.leads)
        row = [layouts.LeadSlot(lead, self.start, self.stop, top=True) for lead in range(count)]
        layout = layouts.PaperLayout([row], SPEED)
        sheet = PaperSheet(
            self.time, self.mean, [""] * count, self.units, layout, is_levelled=True, headroom=2
        )
        colours = _colours(self.leads)

        def paint(cell: PaperCell) -> None:
            lead = cell.slot.channel
            if lead == 0:
                self._limits(cell, named=True)
            if np.isfinite(self.mean[:, lead]).any():
                label = self.labels[lead].replace("$", r"\$").lstrip("_") if count > 1 else ""
                cell.trace(self.mean[:, lead], colours[lead], 1.0, label)
                cell.band(self.mean[:, lead], self.sd[:, lead], colours[lead], "")

        paper = sheet.section("Average beats, superimposed", paint, f"{self.note}, with 95% bands", ROOM)

        def draw(figure: FigureBase) -> None:
            paper.draw(figure)
            self._table(figure)

        return paper._replace(draw=draw, height=max(paper.height, TABLE_HEIGHT)) if with_table else paper

    def lead_by_lead(self) -> Section:
        standard = layouts.standard_positions(self.leads)
        order = [*standard, *(lead for lead in range(len(self.leads)) if lead not in standard)]
        columns = math.ceil(len(order) / (1 if len(order) <= 4 else 2 if len(order) <= 8 else 3))
        speed = SPEED if columns * (self.stop - self.start) * SPEED <= layouts.ROW_LENGTH else SPEED / 2
        layout = layouts.PaperLayout(layouts.side_by_side(order, self.start, self.stop, columns), speed)
        sheet = PaperSheet(
            self.time, self.mean, self.labels, self.units, layout, is_levelled=True, footroom=0
        )

        def paint(cell: PaperCell) -> None:
            mean = self.mean[:, (lead := cell.slot.channel)]
            if not np.isfinite(mean).any():
                cell.write((self.start + self.stop) / 2, 0, "not measured")
                return
            self._limits(cell, named=False)
            cell.trace(mean, style.TRUTH, 0.9, "_average")
            cell.band(mean, self.sd[:, lead], style.ESTIMATE)
            for wave, colour in style.WAVES.items():
                for point in POINTS:
                    if (name := f"lead_{wave}_{point}") in self.result:
                        time = self.result[name].values[[lead]]
                        label = wave.upper() * bool(point == "end" and np.isfinite(time[0]))
                        draw_points(cell, time, np.interp(time, self.time, mean), point, colour, label)

        note = "Ticks and dots: the lead's own marks. Lines: the marks over all leads"
        return sheet.section("Average beats, lead by lead", paint, note)

    def _limits(self, cell: PaperCell, named: bool) -> None:
        """A line at each mark over all leads. If `named`, its name and its 95% interval too."""
        for name, label in LIMITS.items():
            if not np.isfinite(time := float(self.result[name])):
                continue
            colour, half = style.WAVES[name.split("_")[0]], style.Z95 * float(self.result[f"{name}_sd"])
            look: dict = {"color": colour, "transform": cell.strip, "zorder": 1.5, "label": f"_{name}"}
            cell.axes.plot([time] * 2, [cell.below, cell.above], linewidth=0.9 if named else 0.5, **look)
            if named:
                cell.shade([time - half], [2 * half], colour, alpha=0.13)
                cell.write(time, cell.above - 1, f" {label}", ha="left", color=colour, fontweight="bold")

    def _table(self, figure: FigureBase) -> None:
        rows = [("", "value", "95% interval")]
        for name in measurements.HEADLINE:
            found = measurements.cells(self.result, name)
            rows.append((measurements.heading(name), found.value, found.interval))
        for column, (left, align) in enumerate(((0.0, "left"), (0.235, "right"), (0.365, "right"))):
            for line, row in enumerate(rows):
                place: dict = {"xycoords": "subfigure fraction", "textcoords": "offset points", "ha": align}
                colour = style.TRUTH if line and column < 2 else "#555555"
                at, offset = (TABLE_LEFT + left, 1), (0, -34 - 17 * line)
                figure.gca().annotate(row[column], at, offset, color=colour, in_layout=False, **place)


def _with_lead_axis(result: xr.Dataset) -> xr.Dataset:
    own = [name for name in result if str(name).startswith(("lead_", "average_beat"))]
    shared = result.drop_vars([*own, "lead"], errors="ignore")
    return shared.merge(result[own].drop_vars("lead", errors="ignore").expand_dims(lead=lead_names(result)))


def _colours(leads: list[str]) -> list:
    """Cool colours for the limb leads and warm ones for the chest leads, if there are twelve."""
    if not (standard := layouts.standard_positions(leads)):
        return style.lead_colours(len(leads))
    shades = [
        *colormaps["winter"](np.linspace(0, 0.75, 6)),
        *colormaps["inferno"](np.linspace(0.25, 0.75, 6)),
    ]
    return [shades[standard.index(lead)] if lead in standard else "#444444" for lead in range(len(leads))]
