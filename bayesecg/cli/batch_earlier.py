"""Check a result that has no provenance file, as earlier releases left them, by its content and its age."""

from pathlib import Path

import xarray as xr

from bayesecg.cli import console
from bayesecg.cli.batch_provenance import CHANGED, DAMAGED, NO_PROVENANCE, OTHER_SETTINGS, Provenance
from bayesecg.cli.jobs import Job
from bayesecg.cli.tasks import has_table
from bayesecg.io import store
from bayesecg.io.reading import RecordReader, open_record
from bayesecg.io.record_files import record_files

_LAST_BYTES = {".png": b"IEND\xaeB`\x82", ".html": b"</html>"}
_MISMATCH = "it does not match its record"


def why_outdated(job: Job, output: Path, provenance: Provenance, beats: str = "") -> str | None:
    """Why `output` cannot be kept, or None if nothing speaks against it. `beats` is the summary's count."""
    if has_table(job.task):  # no earlier release made one, and its rows were in the provenance file
        return NO_PROVENANCE
    try:
        made = output.stat().st_mtime_ns
        if any(file.stat().st_mtime_ns > made for file in record_files(job.record)):
            return CHANGED
        if output != job.outputs.result:
            return None if output.read_bytes().rstrip().endswith(_LAST_BYTES[output.suffix]) else DAMAGED
        with console.collected_notes(show=False):
            record = open_record(job.record, **job.reading)
            if output.suffix.lower() in store.NETCDF:
                return _check_netcdf(output, record, provenance)
            return None if _is_complete(output, record, job.task, beats) else DAMAGED
    except Exception:  # the libraries raise many types for a damaged file
        return DAMAGED


def _check_netcdf(output: Path, record: RecordReader, provenance: Provenance) -> str | None:
    with xr.open_dataset(output, engine="h5netcdf", cache=False, decode_cf=False) as result:
        for variable in result.variables.values():  # read all of it, a piece at a time
            for first in range(0, max(result.sizes.get("time", 0) * ("time" in variable.dims), 1), 200_000):
                variable.isel(time=slice(first, first + 200_000), missing_dims="ignore").load()
        for key, reason in (("settings", OTHER_SETTINGS), ("source_sha256", CHANGED)):
            if result.attrs.get(key, provenance.attrs[key]) != provenance.attrs[key]:
                return reason
        leads = list(map(str, result["lead"].values.ravel())) if "lead" in result.variables else record.leads
        is_alike = leads == record.leads and result.sizes.get("time", len(record)) == len(record)
        return None if is_alike and "method" in result.attrs else _MISMATCH


def _is_complete(output: Path, record: RecordReader, task: str, beats: str) -> bool:
    if output.suffix in store.WFDB_RECORD:
        samples, header = store.files_of(output)
        _, signals, _, length = header.read_bytes().splitlines()[0].split()
        return int(length) == len(record) and samples.stat().st_size == 2 * int(signals) * len(record)
    if output.suffix.lower() not in store.TABLES:
        return output.read_bytes().endswith(b"\0\0")  # an annotation file's end mark
    with output.open("rb") as file:
        rows, last = -1, b""
        for line in file:
            rows, last = rows + 1, line
    return last.endswith(b"\n") and rows == (int(beats or rows) if task == "delineate" else len(record))
