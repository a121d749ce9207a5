"""A batch's `summary.csv`: how each record fared, and the numbers of `measure` and `rhythm`."""

import contextlib
import csv
import itertools
import json
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import click

from bayesecg.cli import console
from bayesecg.cli.batch_table import compacted
from bayesecg.cli.facts import INTERVALS
from bayesecg.cli.jobs import Job
from bayesecg.cli.outputs import printable
from bayesecg.io import store
from bayesecg.io.exports import escape_formula
from bayesecg.io.summary_tables import AMPLITUDE_UNITS

SUMMARY, UNITS = "summary.csv", "summary.units.json"
FIRST_COLUMNS = ["record", "status", "result", "seconds", "leads", "beats", "mains", "elapsed", "notes"]
COLUMNS = [*FIRST_COLUMNS, *INTERVALS]
MOST_ROWS_PRINTED = 40
WRITING_SHARE = 0.05  # of the time, at most, goes to keeping the summary up to date
VISIBILITY_TIMEOUT = 5.0  # seconds for a worker's files to show on a network file system
_UNSEEN = (
    "its worker finished, but the result is not here: workers must share this folder, under the same path"
)
Row = dict[str, Any]


def is_summary(path: Path) -> bool:
    return path.is_file() and path.read_bytes().startswith(",".join(FIRST_COLUMNS).encode())


def row_key(name: str) -> str:
    return escape_formula(printable(name))


def earlier_rows(folder: Path) -> dict[str, Row]:
    """The rows of the records that the last run finished, by `row_key`."""
    try:
        with (folder / SUMMARY).open(encoding="utf-8", errors="replace", newline="") as file:
            rows = csv.DictReader(file, restval="")
            return {
                row["record"]: {column: row[column] for column in COLUMNS if column in row}
                for row in rows
                if row["status"] in ("done", "kept")
            }
    except (OSError, KeyError, csv.Error):
        return {}


class BatchSummary:
    """A record's status is `done` (in this run), `kept` (from an earlier one), `failed` or `waiting`."""

    def __init__(self, folder: Path, jobs: Mapping[str, Job], rows: Mapping[str, Row], force: bool) -> None:
        self._folder, self._jobs = folder, jobs
        self._replaced = {name: _stamps(job) for name, job in jobs.items()} if force else {}
        self._timeout, self._next_write = VISIBILITY_TIMEOUT, 0.0
        self._rows: dict[str, Row] = {
            name: rows[name]
            | {"record": printable(name), "result": job.outputs.files[0].relative_to(folder).as_posix()}
            for name, job in jobs.items()
        }

    def waiting(self) -> list[str]:
        return [name for name, row in self._rows.items() if row["status"] == "waiting"]

    @contextlib.contextmanager
    def kept_up_to_date(self) -> Iterator[Callable[[str, Row], None]]:
        """Yield a function that records one job's outcome. `summary.csv` is rewritten at intervals."""
        self._write()

        def enter(name: str, outcome: Row) -> None:
            outcome = compacted(outcome)
            if outcome["status"] == "done" and not self._has_arrived(name):
                outcome = outcome | {"status": "failed", "notes": _UNSEEN}
            row = self._rows[name]
            if outcome["status"] == "done" and row.get("backups"):  # --force asked to replace them
                for backup in row["backups"]:
                    backup.unlink(missing_ok=True)
                row["notes"] = ""
            row |= outcome | {"notes": "; ".join(filter(None, (outcome.get("notes"), row.get("notes"))))}
            if time.monotonic() > self._next_write:
                self._write()

        try:
            yield enter
        finally:
            self._write()

    def _has_arrived(self, name: str) -> bool:
        """Whether a record's files can be seen from here, and are not the old ones that it was to replace."""
        deadline = time.monotonic() + self._timeout
        while None in (stamps := _stamps(self._jobs[name])) or set(stamps) & set(
            self._replaced.get(name, ())
        ):
            if time.monotonic() >= deadline:
                self._timeout /= 2  # with no shared folder, no record will ever arrive
                return False
            time.sleep(0.05)
            with contextlib.suppress(OSError):  # listing a folder clears NFS's cache of missing files
                next(self._jobs[name].outputs.files[0].parent.iterdir(), None)
        self._timeout = VISIBILITY_TIMEOUT
        return True

    def close(self) -> int:
        """Print the summary, and return the exit status."""
        self._write()
        self._write_units()
        rows = list(self._rows.values())
        shown = rows if len(rows) <= MOST_ROWS_PRINTED else [row for row in rows if row["status"] == "failed"]
        width = max((len(row["record"]) for row in shown), default=0)
        for row in shown:
            click.echo(
                f"{row['record']:{width}}  {row['status']:6}  {printable(row.get('notes', ''))}".rstrip()
            )
        counts = Counter(row["status"] for row in rows)
        console.say(
            f"{', '.join(f'{n} {status}' for status, n in counts.items())}: see {self._folder / SUMMARY}"
        )
        return int(counts["failed"] > 0)

    def _write(self) -> None:
        """A row for each record, or for each of its windows. The columns are those that any record has."""
        started = time.monotonic()
        headers = dict.fromkeys(row["table"].columns for row in self._rows.values() if "table" in row)
        columns = list(dict.fromkeys(itertools.chain(FIRST_COLUMNS, *headers, INTERVALS)))
        with (
            store.atomic_write(self._folder / SUMMARY, force=True) as draft,
            draft.open("w", encoding="utf-8", errors="replace", newline="") as file,
        ):
            writer = csv.DictWriter(file, columns, lineterminator="\n")
            writer.writeheader()
            for row in self._rows.values():
                is_finished = row["status"] in ("done", "kept")
                row = row if is_finished else row | {"result": ""}
                cells = {column: escape_formula(printable(str(row.get(column, "")))) for column in COLUMNS}
                reason = {"blanks": cells["notes"] or row["status"]} if "blanks" in columns else {}
                numbers = row["table"].rows() if is_finished and "table" in row else [reason]
                writer.writerows(cells | each for each in numbers)
        self._next_write = started + (time.monotonic() - started) / WRITING_SHARE

    def _write_units(self) -> None:
        """State each column's unit. Where the records differ in it, say so."""
        tables = [row["table"] for row in self._rows.values() if "table" in row]
        found: dict[str, set[str]] = {}
        for stated in dict.fromkeys(table.units for table in tables):
            for column, unit in stated:
                found.setdefault(column, set()).add(unit)
        if not found:
            return
        units = {"seconds": "s", "mains": "Hz", "elapsed": "s"} | dict.fromkeys(INTERVALS, "s")
        units |= {column: " or ".join(sorted(each)) for column, each in found.items()}
        with store.atomic_write(self._folder / UNITS, force=True) as draft:
            draft.write_text(json.dumps(units, indent=1) + "\n", encoding="utf-8")
        if len(kinds := {next(table.rows()).get(AMPLITUDE_UNITS) for table in tables}) > 1:
            console.note(
                f"the records' amplitudes differ in units ({', '.join(sorted(map(str, kinds)))}), and cannot "
                f"be compared: see the column {AMPLITUDE_UNITS}"
            )


def _stamps(job: Job) -> list[tuple[int, int] | None]:
    """The inode and modification time of each of a job's files, or None for a file that is absent."""
    files = [file for output in job.outputs.files for file in store.files_of(output)]
    return [(file.stat().st_ino, file.stat().st_mtime_ns) if file.is_file() else None for file in files]
