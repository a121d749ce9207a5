"""One task on one record, from disk to disk. `batch` runs many of these."""

import contextlib
import dataclasses
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np
import xarray as xr

from bayesecg.cli import arguments, beats_alone, console, inputs, printing, summarising, tasks
from bayesecg.cli.facts import facts_of, in_words
from bayesecg.cli.outputs import STDOUT, Outputs, printable
from bayesecg.io import atomic, store
from bayesecg.io.reading import RecordReader, open_record
from bayesecg.recording import blocks
from bayesecg.recording.long_records import blockwise_result

LIVE_TASKS = ("denoise", "mains", "delineate")


@dataclasses.dataclass(frozen=True)
class Job:
    task: str  # one, or several as `tasks.joined` gives them
    record: str  # empty for the rhythm of a file of beats
    reading: dict[str, Any]
    settings: dict[str, Any]  # as the flags give them, so that a job can be sent to another machine
    outputs: Outputs
    attrs: dict[str, str] = dataclasses.field(default_factory=dict)  # added to the result's own
    is_printed: bool = False  # whether the result is printed as a readable table

    def check(self) -> None:
        read = inputs.input_ids([self.record], self.settings)
        self.outputs.check(tasks.kind_of(self.task), read, self.is_printed)

    def run(self, quiet: bool = False, facts: dict[str, Any] | None = None) -> dict[str, Any]:
        """Run the task and write the outputs. Return the record's fields for the batch summary.

        They are also put in `facts` once they are known, so that a picture that fails does not lose them.
        """
        facts = {} if facts is None else facts
        first, *others = tasks.parts(self.task)
        with console.collected_notes(show=not quiet) as notes, contextlib.ExitStack() as stack:
            record = self._opened()
            opened = stack.enter_context(inputs.read_by_models(self.settings))
            settings = arguments.resolved(self.settings)
            self.outputs.protect(inputs.ids_of(opened))
            if record is None or first in tasks.SUMMARIES:
                result, draft = self._summary(first, record, settings, quiet), None
            else:
                result, draft = stack.enter_context(self._by_blocks(first, record, settings, quiet))
            self.outputs.protect(inputs.ids_of(opened))  # a model's methods may have read more
            results = {first: result}
            try:
                for name in others:
                    results[name] = self._summary(name, record, settings, quiet)
                facts |= facts_of(results, record)
                more = summarising.for_report(results, record, settings, quiet) if self.outputs.report else {}
                title = f"{self.task}: {printable(Path(self.record or settings['r_peaks']).name)}"
                self.outputs.show(title, result, record, notes, settings.get("params"), **more)
            finally:  # a picture or a second task that fails must not cost the result
                facts |= {"notes": "; ".join(notes)} if facts else {}
                self._write(results, draft)
        return facts | {"notes": "; ".join(notes)}

    def _opened(self) -> RecordReader | None:
        """The record, or None for the rhythm of beats alone."""
        if self.task != "rhythm" or not beats_alone.lacks_signal(self.record):
            return open_record(self.record, **self.reading)
        if "r_peaks" not in self.settings:
            raise ValueError(f"{self.record} has no signal file: give its beats with --r-peaks")
        return None

    @contextlib.contextmanager
    def _by_blocks(
        self, name: str, record: RecordReader, settings: dict[str, Any], quiet: bool
    ) -> Iterator[tuple[xr.Dataset, Path | None]]:
        """The result, and for a record of several blocks the netCDF file from which it is read."""
        task = _task(name, tasks.settings_of(name, settings), record, self.attrs)
        edges = blocks.boundaries(record)
        beside = next(iter(self.outputs.files), Path(tempfile.gettempdir(), "result"))
        with atomic.scratch(beside) as folder, contextlib.ExitStack() as stack:
            draft = folder / "result.nc"
            bar = contextlib.nullcontext(lambda: None) if quiet else console.progress(name, len(edges) - 1)
            with bar as advance:
                result = stack.enter_context(
                    blockwise_result(task, record, edges, draft, name == "delineate", advance)
                )
            yield result, draft if len(edges) > 2 else None

    def _summary(
        self, name: str, record: RecordReader | None, settings: dict[str, Any], quiet: bool
    ) -> xr.Dataset:
        if record is not None:
            return summarising.summarised(name, record, settings, quiet).assign_attrs(self.attrs)
        own = tasks.settings_of(name, settings) | beats_alone.beats_and_rate(
            settings["r_peaks"], self.reading
        )
        with contextlib.nullcontext() if quiet else console.progress(name, 1):
            return tasks.function_of(name)(**own).assign_attrs(self.attrs)

    def _write(self, results: dict[str, xr.Dataset], draft: Path | None) -> None:
        first, result = next(iter(results.items()))
        if draft:
            result.close()  # it reopens on demand; an open file cannot be moved on Windows
        self.outputs.write(result, draft)
        for name, path in self.outputs.others.items():
            if name in results:
                store.save(results[name], path, force=self.outputs.force)
        if self.is_printed:
            with atomic.full_disk_errors("to standard output"):
                click.echo(printing.readable(first, result))


def _task(name: str, settings: dict[str, Any], record: RecordReader, attrs: dict[str, str]) -> blocks.Task:
    def function(signal: xr.DataArray, **settings: Any) -> xr.Dataset:
        result = tasks.function_of(name)(signal, **settings).assign_attrs(attrs)
        return result.assign_attrs(origin=record.source.origin) if record.source.origin else result

    if "r_peaks" not in settings:
        return lambda signal: function(signal, **settings)
    beats = arguments.load_beats(settings["r_peaks"], record)

    def with_beats(signal: xr.DataArray) -> xr.Dataset:
        samples = np.unique(np.rint((beats - float(signal["time"][0])) * record.fs).astype(int))
        return function(signal, **settings | {"r_peaks": samples[(samples >= 0) & (samples < len(signal))]})

    return with_beats


def run_command(
    task: str,
    record: str | None,
    output: Path | None,
    plot: Path | None,
    report: Path | None,
    force: bool,
    **flags: Any,
) -> None:
    """`bayesecg denoise`, `mains`, `delineate`, `fetal`, `measure` and `rhythm`."""
    reading, settings = arguments.split(flags)
    if task == "rhythm" and record and beats_alone.is_annotation_file(Path(record).expanduser()):
        if "r_peaks" in settings:
            raise ValueError(f"{record} is a file of beats, and so is --r-peaks: give only one")
        settings["r_peaks"] = Path(record).expanduser()
        record = None
    record, is_printed = record or "", task in tasks.SUMMARIES and not output
    if not (output or plot or report or is_printed) and (
        record == "-" or task == "delineate" or _is_piped(sys.stdout)
    ):
        output = STDOUT
    outputs = Outputs(output, plot, report, force)
    if record == "-" and not outputs.files and task in LIVE_TASKS:
        from bayesecg.cli.pipes import run_live

        outputs.protect(inputs.input_ids([record], settings))
        with atomic.full_disk_errors("to standard output"):
            run_live(task, reading, settings)
        return
    job = Job(task, record, reading, settings, outputs, is_printed=is_printed)
    job.check()
    with spooled(record) as name:
        facts = dataclasses.replace(job, record=name).run()
    words = [in_words(facts)]
    if task == "mains" and "mains" in facts:
        words.append(f"hum at {facts['mains']:g} Hz" if facts["mains"] > 0 else "no hum found")
    if outputs.files:
        console.say(f"Wrote {printable(', '.join(map(str, outputs.files)))} ({', '.join(words)}).")


def _is_piped(stream: Any) -> bool:
    try:
        return stat.S_ISFIFO(os.fstat(stream.fileno()).st_mode)
    except (OSError, ValueError):
        return False


@contextlib.contextmanager
def spooled(record: str) -> Iterator[str]:
    """The record's name, or for `-` a temporary file that holds all of standard input."""
    if record != "-":
        yield record
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "standard input")
        with atomic.full_disk_errors(path), path.open("wb") as file:
            shutil.copyfileobj(sys.stdin.buffer, file)
        yield str(path)
