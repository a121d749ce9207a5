"""ECG paper: a millimetre grid at its true size, a calibration pulse in each row, and one gain for all leads.

The paper is one Axes in millimetres. Each slot has a transform of its own, so that what is drawn in it keeps
its seconds and the signal's units. A row is as tall as its traces need.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Affine2D, Bbox, Transform, TransformedBbox

from bayesecg.plots import style
from bayesecg.plots.layouts import FURTHEST, LeadSlot, PaperGain, PaperLayout, choose_gain
from bayesecg.plots.sections import Section

INCH = 25.4
PAGE_WIDTH = 270.0  # mm, which fits on A4 or Letter paper in landscape
# All in mm: the page's margins, the room for the calibration pulse, and the side of a large square.
SIDE, HEADER, FOOTER, PULSE_ROOM, SQUARE = 2.5, 7.0, 12.0, 10.0, 5.0
LABEL_HEIGHT, LETTER_WIDTH, LEAST_BELOW, TEXT_ROOM = 9.0, 2.2, 5.0, 4.0
ENLARGEMENTS, TALLEST_ENLARGED = (4, 3, 2.5, 2, 1.5, 1.25), 150.0
RED_GRID, GREY_GRID = ("#f9dcdc", "#efa9a9"), ("#e8e8e8", "#c4c4c4")
LONGEST_LINE = 145  # characters of a caption
BACKING = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.8}


@dataclasses.dataclass(frozen=True)
class PaperCell:
    """A slot on the paper, ready to draw in.

    Attributes:
        samples: which of the sheet's samples it shows.
        transform: from seconds and the signal's units.
        strip: from seconds, and millimetres above the slot's baseline.
        above, below: the limits of its row, in millimetres from the baseline.
    """

    axes: Axes
    slot: LeadSlot
    samples: slice
    time: np.ndarray
    transform: Transform
    strip: Transform
    above: float
    below: float

    def holds(self, times: np.ndarray) -> np.ndarray:
        return (times >= self.slot.start) & (times < self.slot.stop)

    def trace(self, values: np.ndarray, colour: str, width: float, label: str = "", **more: Any) -> Any:
        """Draw the slot's part of `values`, which has all the sheet's samples."""
        more |= {"color": colour, "linewidth": width, "label": label, "transform": self.transform}
        return self.axes.plot(self.time, values[self.samples], **more)[0]

    def band(self, mean: np.ndarray, sd: np.ndarray, colour: str, label: str = "95% band") -> None:
        low, high = (mean[self.samples] + sign * style.Z95 * sd[self.samples] for sign in (-1, 1))
        look: dict = {"color": colour, "alpha": 0.28, "linewidth": 0, "label": label, "zorder": 1.9}
        self.confine(self.axes.fill_between(self.time, low, high, transform=self.transform, **look))

    def confine(self, artist: Any) -> None:
        """Keep what may be far larger than the ECG out of the other rows."""
        box = Bbox([[self.slot.start, self.below], [self.slot.stop, self.above]])
        artist.set_clip_box(TransformedBbox(box, self.strip))

    def shade(self, starts: Sequence[float], lengths: Sequence[float], colour: str, **look: Any) -> None:
        """Shade these stretches of time over the height of the row."""
        spans, height = list(zip(starts, lengths, strict=True)), (self.below, self.above - self.below)
        usual: dict = {"color": colour, "alpha": 0.25, "linewidth": 0, "transform": self.strip}
        self.confine(self.axes.broken_barh(spans, height, **usual | look))

    def write(self, time: float, height: float, text: str, **look: Any) -> None:
        """Write at a time, and `height` millimetres above the baseline."""
        usual: dict = {"ha": "center", "va": "center", "fontsize": 8, "parse_math": False}
        self.axes.text(time, height, text, transform=self.strip, in_layout=False, **usual | look)


class _Row(NamedTuple):
    slots: list[LeadSlot]
    baseline: float  # mm, negative below the top of the paper
    above: float
    below: float


class PaperSheet:
    """The geometry of one sheet.

    Args:
        time: (time,) in seconds.
        values: (time, channel), from which the baselines, the gain and the rows' heights are chosen.
        labels: each channel's name.
        units: those of `values`, or "".
        layout: the slots.
        is_levelled: whether zero is the baseline. Otherwise it is each slot's median.
        headroom, footroom: millimetres to keep free above a `top` slot and below a `bottom` one.
    """

    def __init__(
        self,
        time: np.ndarray,
        values: np.ndarray,
        labels: Sequence[str],
        units: str,
        layout: PaperLayout,
        *,
        is_levelled: bool = False,
        headroom: float = 0.0,
        footroom: float = TEXT_ROOM,
    ) -> None:
        self.time, self.labels, self.speed = time, labels, layout.speed
        self.levels: dict[LeadSlot, float] = {}
        deflections = {}
        for slot in (slot for row in layout.rows for slot in row):
            own = values[self._samples(slot), slot.channel]
            own = own[np.isfinite(own)]
            self.levels[slot] = float(np.median(own)) if len(own) and not is_levelled else 0.0
            deflections[slot] = own - self.levels[slot]
        self.gain: PaperGain = choose_gain(list(deflections.values()), units)
        self.label_heights = {slot: self._label_height(slot, values) for slot in deflections}
        self.rows: list[_Row] = []
        self.height = 0.0
        for slots in layout.rows:
            reach = self.gain.scale * np.concatenate([[0.0], *(deflections[slot] for slot in slots)])
            highest = max(reach.max() + 1, *(self.label_heights[slot] + TEXT_ROOM / 2 for slot in slots))
            above = min(highest, FURTHEST) + headroom * slots[0].top
            below = np.clip(1 - reach.min(), LEAST_BELOW, FURTHEST) + footroom * slots[0].bottom
            above, below = _whole_squares(above), _whole_squares(below)
            self.rows.append(_Row(slots, -self.height - above, above, -below))
            self.height += above + below
        longest = max(slot.indent + slot.stop - slot.start for slot in deflections)
        self.width = _whole_squares(PULSE_ROOM + longest * self.speed - 0.5)

    def _samples(self, slot: LeadSlot) -> slice:
        tolerance = 1e-3 * (self.time[-1] - self.time[0]) / len(self.time)
        return slice(*np.searchsorted(self.time, [slot.start - tolerance, slot.stop - tolerance]))

    def _label_height(self, slot: LeadSlot, values: np.ndarray) -> float:
        """Clear of the trace, since a QRS complex beside "II" would make it "III"."""
        seconds = LETTER_WIDTH * (len(self.labels[slot.channel]) + 1) / self.speed
        under = values[self._samples(slot._replace(stop=slot.start + seconds)), slot.channel]
        top = self.gain.scale * np.max(under - self.levels[slot], where=np.isfinite(under), initial=0)
        return float(np.clip(top + TEXT_ROOM / 2, LABEL_HEIGHT, FURTHEST - TEXT_ROOM / 2))

    def section(
        self, title: str, paint: Callable[[PaperCell], None], note: str = "", room: float = PAGE_WIDTH
    ) -> Section:
        """The sheet, with `paint` called for each slot. A small one is enlarged to fit in `room` mm."""
        fits = (k for k in ENLARGEMENTS if k * self.width <= room - 2 * SIDE)
        zoom = next((k for k in fits if k * self.height <= TALLEST_ENLARGED), 1)
        height = HEADER + zoom * self.height + FOOTER
        scales = f"{self.speed:g} mm/s, {self.gain.words}" + f", grid enlarged {zoom:g}×" * (zoom != 1)
        caption = (". " if len(scales + note) <= LONGEST_LINE else "\n").join(filter(None, [scales, note]))

        def draw(figure: FigureBase) -> None:
            # The box is taller than the paper, so that its width alone sets the scale.
            box = SIDE / PAGE_WIDTH, 0, zoom * self.width / PAGE_WIDTH, 1 - HEADER / height
            axes = figure.add_axes(box, aspect="equal", anchor="NW", label="ECG paper")
            axes.set(xlim=(0, self.width), ylim=(-self.height, 0), autoscale_on=False)
            for row in self.rows:
                self._pulse(axes, row)
                for slot in row.slots:
                    cell = self._cell(axes, row, slot)
                    paint(cell)
                    self._name(cell)
            self._grid(axes, zoom)
            place: dict = {"xycoords": "axes fraction", "textcoords": "offset points", "va": "top"}
            axes.annotate(caption, (0, 0), (0, -4), fontsize=9, parse_math=False, **place)
            style.legend([axes], left=True)

        return Section(title, height / INCH, draw, PAGE_WIDTH / INCH)

    def _cell(self, axes: Axes, row: _Row, slot: LeadSlot) -> PaperCell:
        left = PULSE_ROOM + (slot.indent - slot.start) * self.speed
        strip = Affine2D().scale(self.speed, 1).translate(left, row.baseline) + axes.transData
        transform = Affine2D().translate(0, -self.levels[slot]).scale(1, self.gain.scale) + strip
        samples = self._samples(slot)
        return PaperCell(axes, slot, samples, self.time[samples], transform, strip, row.above, row.below)

    def _grid(self, axes: Axes, zoom: float) -> None:
        axes.set_axis_off()
        colours = RED_GRID if self.gain.is_voltage else GREY_GRID
        for step, colour, width in zip((1.0, SQUARE), colours, (0.4, 0.7), strict=True):
            look: dict = {"color": colour, "linewidth": width * zoom**0.3, "zorder": 0, "snap": False}
            axes.vlines(np.arange(0, self.width + 0.5, step), -self.height, 0, clip_on=False, **look)
            axes.hlines(-np.arange(0, self.height + 0.5, step), 0, self.width, clip_on=False, **look)

    def _pulse(self, axes: Axes, row: _Row) -> None:
        heights = row.baseline + self.gain.pulse * np.array([0, 0, 1, 1, 0, 0])
        axes.plot([1, 3, 3, 8, 8, 9.3], heights, color=style.TRUTH, linewidth=0.9, label="_calibration")

    def _name(self, cell: PaperCell) -> None:
        slot = cell.slot
        if label := self.labels[slot.channel]:
            look = {"ha": "left", "fontsize": 9, "fontweight": "bold", "bbox": BACKING, "zorder": 1.95}
            cell.write(slot.start + 1.2 / self.speed, self.label_heights[slot], label, **look)
        if slot.indent:  # where one lead gives way to the next
            ticks: dict = {"color": style.TRUTH, "linewidth": 1.2, "transform": cell.strip}
            cell.axes.vlines([slot.start] * 2, [-4.5, 2], [-2, 4.5], **ticks)


def write_clock(cell: PaperCell, speed: float) -> None:
    """Write round times along the foot of a `bottom` slot."""
    start, stop = cell.slot.start, cell.slot.stop
    if cell.slot.bottom:
        count = max(round((stop - start) * speed / 25) + 1, 2)
        for time in MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(start, stop):
            if start - 1e-6 <= time < stop - 6 / speed:
                text = style.clock(time, exact=True) if stop > 60 else f"{round(time, 6) + 0:g} s"
                cell.write(
                    time, cell.below + 0.3, f"|{text}", ha="left", va="bottom", color="#555555", fontsize=7
                )


def _whole_squares(length: float) -> float:
    return SQUARE * math.ceil(length / SQUARE)
