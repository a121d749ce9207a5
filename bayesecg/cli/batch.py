"""`bayesecg batch`: run a task on every record of a folder.

Each result is written atomically, with a record of its source and settings. A record is finished exactly when
its files agree with that record, so a killed batch resumes, and Dask can rerun a job whose worker died.
"""

import fnmatch
import time
from collections import Counter
from pathlib import Path
from typing import Any

from bayesecg.cli import arguments, batch_folder, batch_provenance, cluster, console, inputs, tasks
from bayesecg.cli.batch_job import BatchJob
from bayesecg.cli.batch_summary import BatchSummary, Row
from bayesecg.cli.jobs import Job
from bayesecg.cli.outputs import Outputs, printable, protect
from bayesecg.io import atomic, store
from bayesecg.io.folders import find_records
from bayesecg.recording.long_records import window_edges

DEFAULT_FORMATS = {"measure": ".csv"}  # writing its 120 variables to .nc costs most of the time of measuring


def run_batch(
    task: str,
    folder: Path,
    output: Path,
    extension: str | None,
    plot: bool,
    report: bool,
    workers: int | None,
    scheduler: str | None,
    force: bool,
    match: str | None,
    **flags: Any,
) -> int:
    """Returns the exit status, which is 1 if any record failed."""
    folder, output, endings = folder.resolve(), output.resolve(), _endings(task, extension)
    if folder == output:
        raise ValueError("the results need a folder of their own, or a rerun would take them for records")
    if workers and scheduler:
        raise ValueError("--workers counts local processes, and does not apply with --scheduler")
    reading, given = arguments.split(flags)
    settings = _portable(task, given)
    with inputs.read_by_models(given) as opened:
        arguments.resolved(given)  # a mistake in them stops the run, instead of failing each record
    data = batch_provenance.model_data(opened)
    described = batch_provenance.settings_json(task, reading, settings)
    jobs = {}
    for path, stem in find_records(folder, skip=output).items():
        name = path.relative_to(folder).as_posix()
        if match and not fnmatch.fnmatch(name, match):
            continue
        result, *others = (output / f"{stem}{ending}" for ending in endings.values())
        picture, page = output / f"{stem}.png" if plot else None, output / f"{stem}.html" if report else None
        outputs = Outputs(result, picture, page, force, dict(zip(list(endings)[1:], others, strict=True)))
        beats = {"r_peaks": path.with_suffix(f".{settings['r_peaks']}")} if "r_peaks" in settings else {}
        job = Job(task, str(path), reading, settings | beats, outputs)
        jobs[name] = BatchJob(job, name, output, described, data)
    if "r_peaks" in settings:  # a list of beats in text is not a record
        lists = {each.job.settings["r_peaks"] for each in jobs.values()}
        jobs = {name: each for name, each in jobs.items() if Path(each.job.record) not in lists}
    if not jobs:
        raise ValueError(f"there are no records in {folder}" + (f" that match {match}" if match else ""))
    written = batch_folder.own_files(output, jobs)
    if twice := [path for path, count in Counter(written).items() if count > 1]:
        raise ValueError(f"two records would both be written to {twice[0]}: rename one")
    read = [inputs.input_ids([each.job.record], each.job.settings) for each in jobs.values()]
    protect(inputs.ids_of(opened).union(inputs.input_ids([], given | {"r_peaks": None}), *read), written)

    with batch_folder.locked(output):
        rows = batch_folder.prepare(output, jobs, described, force)
        summary = BatchSummary(output, {name: each.job for name, each in jobs.items()}, rows, force)
        if waiting := {name: jobs[name] for name in summary.waiting()}:
            with (
                summary.kept_up_to_date() as enter,
                cluster.client(scheduler, workers, len(waiting)) as client,
                console.progress(task, len(waiting), "record") as advance,
            ):
                for name, outcome in cluster.outcomes(client, attempt, waiting):
                    enter(name, outcome)
                    advance()
        atomic.remove_drafts(written)
        return summary.close()


def _endings(task: str, extension: str | None) -> dict[str, str]:
    """What follows a record's name in each analysis's result, as in `.nc` and `.measure.csv`.

    An analysis after the first keeps its default format if `extension` cannot hold it.
    """
    first, *others = tasks.parts(task)
    asked = None if extension is None else "." + extension.lstrip(".")
    suffix = asked or DEFAULT_FORMATS.get(first, ".nc")
    if first == tasks.BOTH and suffix.lower() not in store.NETCDF:
        raise ValueError(f"only .nc has room for both samples and marks: run the tasks apart for {suffix}")
    store.check_extension(Path(f"RESULT{suffix}"), tasks.kind_of(first))
    shared = asked if suffix.lower() in store.NETCDF + store.TABLES else None
    return {first: suffix} | {name: f".{name}{shared or DEFAULT_FORMATS.get(name, '.nc')}" for name in others}


def _portable(task: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Check that the settings apply to the task, and make their paths absolute for the workers."""
    accepted = {name for part in tasks.parts(task) for name in tasks.settings_of(part, settings)}
    if unknown := [name for name in settings if name not in accepted]:
        raise ValueError(f"--{unknown[0].replace('_', '-')} does not apply to {task}")
    window_edges(0.0, 0.0, settings.get("window"))
    if "r_peaks" in settings:
        settings = settings | {"r_peaks": settings["r_peaks"].lstrip(".")}
        if not settings["r_peaks"].replace("_", "").isalnum():
            raise ValueError("in a batch, --r-peaks is the extension of each record's beats, such as atr")
    paths = [name for name in settings if name == "params" or arguments.is_model_file(str(settings[name]))]
    return settings | {name: str(Path(settings[name]).absolute()) for name in paths}


def attempt(job: BatchJob) -> Row:
    """Run one job on a worker. A failure is returned, not raised."""
    started = time.monotonic()
    try:
        outcome: Row = {"status": "done"} | job.run()
    except Exception as error:
        outcome = {
            "status": "failed",
            "notes": console.reason(error).replace(f"read {job.job.record}:", "read it:"),
        }
    return outcome | {
        "notes": printable(outcome.get("notes", "")),
        "elapsed": round(time.monotonic() - started, 1),
    }
