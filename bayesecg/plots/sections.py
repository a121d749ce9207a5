"""A figure is a column of sections. The report shows each section as a figure of its own."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from matplotlib.figure import Figure, FigureBase

WIDTH = 12.0  # inches
TITLE_HEIGHT = 0.3  # inches


class Section(NamedTuple):
    """A part of a figure. Its sizes are in inches, and a figure is as wide as its narrowest section."""

    title: str
    height: float
    draw: Callable[[FigureBase], None]
    width: float = WIDTH


def compose(new_figure: Callable[..., Figure], sections: Sequence[Section], title: str = "") -> Figure:
    heights = [section.height for section in sections]
    size = min(section.width for section in sections), sum(heights) + TITLE_HEIGHT * bool(title)
    figure = new_figure(figsize=size, layout="constrained")
    parts = figure.subfigures(len(sections), squeeze=False, height_ratios=heights, hspace=0)[:, 0]
    for section, part in zip(sections, parts, strict=True):
        section.draw(part)
    if title:
        figure.suptitle(title, x=0.01, ha="left", fontsize=10, color="#555555", parse_math=False)
    return figure
