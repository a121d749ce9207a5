"""Where a command's result goes: a file, standard output, a picture, a page."""

import dataclasses
import io
import re
import sys
from collections.abc import Mapping, Sequence, Set
from pathlib import Path
from typing import Any

from bayesecg.cli.inputs import FileId, file_id
from bayesecg.io import atomic, store
from bayesecg.io.reading import RecordReader

STDOUT = Path("-")
PICTURES = (".png", ".pdf", ".svg")


def printable(text: str) -> str:
    """Escape the control characters and the invalid UTF-8 in text that holds a file name."""
    text = text.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: f"\\x{ord(match[0]):02x}", text)


def protect(inputs: Set[FileId], outputs: Sequence[Path]) -> None:
    """Refuse an output that would replace an input, under whatever name or link."""
    for path in outputs:
        for file in store.files_of(path):
            if file_id(file) in inputs:
                part = "" if file == path else f" (it would replace {file.name})"
                raise ValueError(f"{path} is the input{part}: choose another name for the result")


@dataclasses.dataclass(frozen=True)
class Outputs:
    result: Path | None = None
    plot: Path | None = None
    report: Path | None = None
    force: bool = False
    others: Mapping[str, Path] = dataclasses.field(default_factory=dict)  # a batch's further results, by task

    @property
    def files(self) -> list[Path]:
        paths = (self.result, *self.others.values(), self.plot, self.report)
        return [path for path in paths if path and path != STDOUT]

    def check(self, kind: str, inputs: Set[FileId] = frozenset(), is_printed: bool = False) -> None:
        """Check before the analysis starts that every output can be written, and that none is an input."""
        if not (self.result or self.files or is_printed):
            raise ValueError("say where the result should go: -o out.nc, --plot out.png or --report out.html")
        if self.result == STDOUT and kind == "fit":
            raise ValueError("a fit is saved as .nc, and cannot go to standard output")
        if self.plot and self.plot.suffix.lower() not in PICTURES:
            raise ValueError(f"cannot draw {self.plot}: the extension must be one of {', '.join(PICTURES)}")
        if self.report and self.report.suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"cannot write {self.report}: a report's extension must be .html")
        if len({path.parent.resolve() / path.name for path in self.files}) < len(self.files):
            raise ValueError(f"{self.result} is given for two outputs: each needs a name of its own")
        self.protect(inputs)
        if is_printed:
            Outputs(STDOUT).protect(inputs)
        for path in self.files:
            store.check_output(path, self.force, kind if path is self.result else None)

    def protect(self, inputs: Set[FileId]) -> None:
        """Refuse to write to any of these files."""
        protect(inputs, self.files)
        if self.result == STDOUT and file_id(sys.stdout) in inputs:
            raise ValueError("standard output is the input: redirect it to another file")

    def write(self, result: Any, draft: Path | None = None) -> None:
        """Write the result itself. `draft` is a finished netCDF file of it, if there is one."""
        if self.result == STDOUT:
            from bayesecg.io.exports import print_table
            from bayesecg.io.summary_tables import is_summary, print_summary

            with atomic.full_disk_errors("to standard output"):
                (print_summary if is_summary(result) else print_table)(result, sys.stdout)
        elif self.result and draft and self.result.suffix.lower() in store.NETCDF:
            store.publish(draft, self.result, self.force)
        elif self.result:
            store.save(result, self.result, force=self.force)

    def show(
        self,
        title: str,
        result: Any,
        record: RecordReader | None,
        notes: Sequence[str] = (),
        fit: Any = None,
        **summaries: Any,
    ) -> None:
        """Write the plot and the HTML report, which also shows the `summaries`."""
        if self.plot:
            from matplotlib.figure import Figure

            from bayesecg.plots.figures import draw

            picture = io.BytesIO()  # on a full disk, Matplotlib's PDF writer hides the cause of its error
            draw(Figure, result, record).savefig(picture, format=self.plot.suffix[1:].lower(), dpi=120)
            with store.atomic_write(self.plot, self.force) as draft:
                draft.write_bytes(picture.getvalue())
        if self.report:
            from bayesecg.plots.report import report

            if result.attrs.get("model") == "measure":  # a long record's page has its trends instead
                result = summaries.get("measurements", result)
            with store.atomic_write(self.report, self.force) as draft:
                draft.write_text(report(title, result, record, notes, fit, **summaries), encoding="utf-8")
