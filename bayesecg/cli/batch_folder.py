"""A batch's folder of results: its lock, its `settings.json`, and which earlier results can be kept."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

from bayesecg.cli import batch_earlier, batch_provenance, cluster, console
from bayesecg.cli.batch_job import BatchJob
from bayesecg.cli.batch_provenance import NO_PROVENANCE, OTHER_SETTINGS
from bayesecg.cli.batch_summary import SUMMARY, UNITS, Row, earlier_rows, is_summary, row_key
from bayesecg.cli.batch_table import compacted
from bayesecg.cli.outputs import printable
from bayesecg.cli.tasks import has_table
from bayesecg.io import atomic, store

SETTINGS, LOCK = "settings.json", Path(batch_provenance.FOLDER, "lock")


@dataclasses.dataclass
class Review:
    """What the folder already holds for one record."""

    is_finished: bool = True
    outdated: dict[Path, str] = dataclasses.field(default_factory=dict)  # each output, with the reason
    unrecorded: list[Path] = dataclasses.field(default_factory=list)  # kept, but with no provenance file
    backups: list[Path] = dataclasses.field(default_factory=list)
    summary: Row = dataclasses.field(default_factory=dict)  # as the provenance of a kept output has it


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder for one run. The operating system releases the lock however the process ends."""
    try:
        import locket
    except ImportError:
        raise ValueError(cluster.NO_DASK) from None
    (folder / LOCK).parent.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(locket.lock_file(str(folder / LOCK), timeout=0))
        except locket.LockError:
            raise ValueError(
                f"another batch is running in {folder}: wait for it to end, or choose another folder"
            ) from None
        except OSError as error:
            console.note(f"{folder} cannot be locked ({error.strerror}): start no other batch in it")
        yield


def own_files(folder: Path, jobs: Mapping[str, BatchJob]) -> list[Path]:
    """Every file that a run may write."""
    outputs = [output for each in jobs.values() for output in each.job.outputs.files]
    recorded = [batch_provenance.path_of(folder, output) for output in outputs]
    return [folder / SETTINGS, folder / SUMMARY, folder / UNITS, folder / LOCK, *outputs, *recorded]


def prepare(folder: Path, jobs: Mapping[str, BatchJob], settings: str, force: bool) -> dict[str, Row]:
    """Refuse a run that would mix results, or else make way for it. Return each record's first summary row.

    Nothing is deleted: an outdated result is renamed to a backup, which its row lists under `backups`.
    """
    path, earlier = folder / SETTINGS, earlier_rows(folder)
    is_resumed = path.is_file() and path.read_bytes().splitlines() == settings.encode().splitlines()
    rows = {name: earlier.get(row_key(name), {}) if is_resumed else {} for name in jobs}
    reviews = {name: _review(each, rows[name], is_resumed, force) for name, each in jobs.items()}
    if not (is_resumed or force):
        found = [
            out for each in reviews.values() for out, why in each.outdated.items() if why == OTHER_SETTINGS
        ]
        if not (path.is_file() and is_summary(folder / SUMMARY)):
            found += [file for file in (path, folder / SUMMARY) if file.exists()]
        if found:
            raise ValueError(f"{found[0]} was made with other settings: choose another folder, or --force")

    for name, review in reviews.items():
        for output in review.unrecorded:
            jobs[name].provenance().save(output, output, {}, version=None)
        files = [file for output in review.outdated for file in reversed(store.files_of(output))]
        review.backups = [atomic.back_up(file) for file in files if os.path.lexists(file)]
    if not is_resumed:
        if earlier and not force:  # they describe results that stay in the folder
            for file in filter(os.path.lexists, (path, folder / SUMMARY, folder / UNITS)):
                atomic.back_up(file)
        with store.atomic_write(path, force=True) as draft:
            draft.write_text(settings, encoding="utf-8")
    if count := sum(bool(review.unrecorded) for review in reviews.values()):
        console.note(
            f"the results of {count} record{'s' * (count > 1)} have no checksums, as from an earlier "
            "release, and were checked only for completeness and age: --force does them again"
        )
    return {name: _first_row(review, rows[name], force) for name, review in reviews.items()}


def _review(each: BatchJob, row: Row, is_resumed: bool, force: bool) -> Review:
    review, outputs = Review(), each.job.outputs.files
    present = [output for output in outputs if any(map(os.path.lexists, store.files_of(output)))]
    review.is_finished = present == outputs and not force
    if not present:
        return review
    provenance = each.provenance()
    for output in present:
        if output.is_dir():  # the job fails, and says so
            review.is_finished = False
            continue
        if stored := provenance.load(output):
            reason = provenance.why_outdated(output, stored)
        elif force or not is_resumed or _predates_settings(each.folder, output, row):
            reason = OTHER_SETTINGS
        else:
            reason = batch_earlier.why_outdated(each.job, output, provenance, row.get("beats", ""))
            review.unrecorded += [] if reason else [output]
        if reason:
            review.is_finished, review.outdated[output] = False, reason
        elif stored:
            review.summary = review.summary or compacted(stored["summary"])
    if review.is_finished and has_table(each.job.task) and not review.summary:
        review.is_finished, review.outdated[outputs[0]] = False, NO_PROVENANCE
    return review


def _predates_settings(folder: Path, output: Path, row: Row) -> bool:
    """Whether a file is older than `settings.json`, and is not listed as made by the last run."""
    made = Path(row.get("result", "")) if row.get("status") == "done" else Path()
    if made.name == output.name or not output.exists():
        return False
    return output.stat().st_mtime_ns < (folder / SETTINGS).stat().st_mtime_ns


def _first_row(review: Review, earlier: Row, force: bool) -> Row:
    if review.is_finished:
        return review.summary | earlier | {"status": "kept"}
    if not review.backups:
        return {"status": "waiting"}
    names = printable(", ".join(backup.name for backup in review.backups))
    note = f"the earlier result is now {names}, since {next(iter(review.outdated.values()))}"
    return {"status": "waiting", "notes": note, "backups": review.backups if force else []}
