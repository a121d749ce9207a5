"""The pieces of HTML from which a report is made. All text is escaped."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape

from matplotlib.figure import Figure

from bayesecg.plots.sections import Section, compose

DPI = 152.4  # six pixels to the millimetre, so that the grid is even


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    head = "".join(f"<th>{escape(cell)}</th>" for cell in header)
    lines = "".join(
        "<tr>" + "".join(f"<td>{escape(str(cell))}</td>" for cell in row) + "</tr>" for row in rows
    )
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{lines}</tbody></table></div>'


def definitions(facts: Mapping[str, str]) -> str:
    items = "".join(f"<dt>{escape(key)}</dt><dd>{escape(value)}</dd>" for key, value in facts.items())
    return f"<dl>{items}</dl>"


def paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>' if kind else f"<p>{escape(text)}</p>"


def image(section: Section) -> str:
    """The section as a PNG at its true size, so that printed ECG paper can be measured with a ruler."""
    buffer = io.BytesIO()
    compose(Figure, [section]).savefig(buffer, format="png", dpi=DPI)
    data, title = base64.b64encode(buffer.getvalue()).decode(), escape(section.title)
    picture = f'<img alt="{title}" style="width: {section.width:.3f}in" src="data:image/png;base64,{data}">'
    return f"<figure><figcaption>{title}</figcaption>{picture}</figure>"
