"""`save` and `load`: results and fits on disk. Every write is atomic."""

import contextlib
import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayesecg.io import atomic
from bayesecg.io.kinds import is_beat_table
from bayesecg.io.netcdf_output import write_netcdf
from bayesecg.io.text.sidecar import sidecar_of, sidecar_text
from bayesecg.io.timing import even_rate, in_seconds
from bayesecg.provenance import FORMAT_VERSION

Storable = xr.Dataset | xr.DataArray | xr.DataTree
NETCDF, TABLES, WFDB_RECORD = (".nc",), (".csv", ".tsv"), (".hea", ".dat")
_OTHER_FORMATS = {
    "edf",
    "mat",
    "npy",
    "npz",
    "txt",
    "png",
    "pdf",
    "svg",
    "html",
    "json",
    "xlsx",
    "xls",
    "gz",
    "zip",
}


def save(result: Storable, path: str | os.PathLike, *, force: bool = False) -> None:
    """Write a signal, a result or a fit to a file.

    The extension chooses the format:

    - `.nc`: netCDF, which keeps everything, and which `load` opens.
    - `.csv` or `.tsv`: a table with a row for each sample, or for each beat of a delineation. `measure` gives
      one row, and any result over `window` a row for each window.
    - `.hea` or `.dat`: a WFDB record of `ecg` and `ecg_sd`.
    - Any other extension, as in `100.wave`: a WFDB annotation file, for a delineation or a rhythm.

    The write is atomic: the file appears complete or not at all. A warning lists any variables that the
    format cannot hold.

    Args:
        result: A signal (DataArray), a result (Dataset) or a fit (DataTree). A fit needs `.nc`.
        path: The file to write. Its folder must exist.
        force: Whether to replace an existing file.

    Raises:
        ValueError: The file exists and `force` is false, or the format cannot hold this kind of result.
        OSError: The disk is full. An existing file is left as it was.
    """
    path = Path(path).expanduser()
    if not isinstance(result, Storable):
        raise ValueError(
            f"only a Dataset, a DataArray or a DataTree can be saved, not a {type(result).__name__}"
        )
    is_signal = isinstance(result, xr.DataArray)
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name="signal").assign_attrs(result.attrs)
    if isinstance(result, xr.Dataset):
        result = _with_true_rate(result)
    kind = "fit" if isinstance(result, xr.DataTree) else "beats" if is_beat_table(result) else "samples"
    check_output(path, force, "summary" if result.attrs.get("model") == "measure" else kind)
    suffix = path.suffix.lower()
    has_sidecar = suffix in TABLES and is_signal and set(result.coords) <= {"time", "lead"}
    with atomic_write(path, force, [sidecar_of(path)] if has_sidecar else []) as draft:
        if suffix in NETCDF or isinstance(result, xr.DataTree):
            write_netcdf(result, draft, {"format_version": FORMAT_VERSION} | result.attrs)
            return
        from bayesecg.io import exports, summary_tables

        if suffix in TABLES and summary_tables.is_summary(result):
            summary_tables.write_summary(result, draft)
        elif suffix in TABLES:
            exports.write_table(result, draft)
        elif suffix in WFDB_RECORD:
            exports.write_record(result, draft)
        else:
            exports.write_annotations(result, draft)
        if has_sidecar:
            leads = np.atleast_1d(
                result["lead"].values if "lead" in result.coords else range(result.sizes.get("lead", 1))
            )
            fs, units = float(result.attrs.get("fs") or 0) or None, str(result.attrs.get("units") or "")
            text = sidecar_text(draft, fs, units, list(map(str, leads)))
            sidecar_of(draft).write_text(text, encoding="utf-8")


def _with_true_rate(result: xr.Dataset) -> xr.Dataset:
    """Correct an `fs` attribute that the time coordinate contradicts, as it does after `signal[::2]`."""
    if "time" not in result.coords or result.sizes.get("time", 0) < 2 or not result.attrs.get("fs"):
        return result
    try:
        time = in_seconds(result["time"][:100_000].values, str(result["time"].attrs.get("units", "")))
    except ValueError:
        return result
    rate = None if time is None else even_rate(time)
    if rate is None or abs(rate / result.attrs["fs"] - 1) <= 0.01:
        return result
    warnings.warn(
        f"fs is {result.attrs['fs']:g} Hz, but is saved as the {rate:g} Hz of the times", stacklevel=3
    )
    mended = result.copy()
    holders: list[Any] = [mended, *mended.variables.values()]
    for holder in holders:
        if "fs" in holder.attrs:
            holder.attrs = {**holder.attrs, "fs": rate}
    return mended


def load(path: str | os.PathLike) -> xr.Dataset | xr.DataTree:
    """Load a netCDF file that `save` or the command line wrote.

    Args:
        path: The `.nc` file. It is read into memory whole.

    Returns:
        A Dataset for a signal or a result, or a DataTree for a fit.

    Raises:
        ValueError: The file is missing, damaged, or in the format of a newer release.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise ValueError(f"cannot load {path}: no such file")
    with path.open("rb") as file:
        engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
    try:
        with xr.open_datatree(path, engine=engine, decode_timedelta=False, decode_times=False) as stored:
            tree = stored.load()
    except Exception as error:
        raise ValueError(f"cannot load {path}: it is truncated, or is not a netCDF file") from error
    check_format(tree.attrs)
    for node in tree.subtree:
        for name, variable in node.to_dataset(inherit=False).variables.items():
            if re.search(r" since \d{4}-", str(variable.attrs.get("units", ""))):  # dates, not "s since R"
                node[str(name)] = xr.decode_cf(xr.Dataset({"dates": variable}))["dates"].variable
    return tree if tree.children else tree.to_dataset()


def check_format(attrs: Mapping[Any, Any]) -> None:
    if (version := attrs.get("format_version", FORMAT_VERSION)) not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"the file is in format {version}, and this release reads {FORMAT_VERSION}: upgrade bayesecg"
        )


def files_of(path: Path) -> list[Path]:
    """The files that writing to `path` makes.

    A WFDB header comes last, since it is what makes a record exist.
    """
    return [path.with_suffix(".dat"), path.with_suffix(".hea")] if path.suffix in WFDB_RECORD else [path]


def exists(path: Path) -> bool:
    return all(file.exists() for file in files_of(path))


def check_extension(path: Path, kind: str | None) -> None:
    """Refuse a format that cannot hold a result of this kind: a `fit`, `summary`, `beats` or `samples`."""
    suffix = path.suffix.lower()
    if kind == "fit" and suffix not in NETCDF:
        raise ValueError(f"cannot write {path}: a fit is saved as .nc")
    if kind == "summary" and suffix not in NETCDF + TABLES:
        raise ValueError(f"cannot write {path}: the extension must be .nc, .csv or .tsv")
    if kind == "samples" and suffix not in NETCDF + TABLES and path.suffix not in WFDB_RECORD:
        raise ValueError(
            f"cannot write {path}: the extension must be .nc, .csv, .tsv, or .hea for a WFDB record"
        )
    if kind == "beats" and (
        suffix in WFDB_RECORD or suffix[1:] in _OTHER_FORMATS or not suffix[1:].isalnum()
    ):
        raise ValueError(
            f"cannot write {path}: the extension must be .nc, .csv, .tsv, or a WFDB annotator's, like .wave"
        )


def check_output(path: Path, force: bool, kind: str | None = None) -> None:
    """Refuse a path that could not be written."""
    check_extension(path, kind)
    if path.suffix in WFDB_RECORD and not (
        path.stem.isascii() and path.stem.replace("_", "a").replace("-", "a").isalnum()
    ):
        raise ValueError(f"cannot write {path}: a WFDB record's name has only letters, digits, - and _")
    if not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: the folder {path.parent} does not exist")
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"cannot write {path}: the folder is read-only")
    for file in files_of(path):
        if file.exists() and not file.is_file():
            raise ValueError(f"cannot write {file}: it is a folder or a device, not a file")
        if os.path.lexists(file) and not force:
            raise ValueError(f"{file} exists already: force=True (--force) replaces it")


@contextlib.contextmanager
def atomic_write(path: Path, force: bool, sidecars: Sequence[Path] = ()) -> Iterator[Path]:
    """Yield a temporary path to write to. It is moved to `path` only if the `with` block succeeds.

    `sidecars` are written beside the temporary path, and are moved with it.
    """
    check_output(path, force)
    for sidecar in sidecars:
        check_output(sidecar, force=True)
    with atomic.scratch(path) as folder:
        yield folder / path.name
        publish_together(folder, files_of(path), force, sidecars)


def publish_together(drafts: Path, files: Sequence[Path], force: bool, sidecars: Sequence[Path] = ()) -> None:
    """Move finished files from the folder `drafts` into place, so that old and new are never mixed.

    No system call renames two files at once. So the old files are renamed to backups, last first, and the
    new ones come in order: a header is absent while its samples change. An error undoes all of it, Ctrl-C
    waits until it is over, and a kill leaves the backups.
    """
    every = [*files, *sidecars]
    if len(every) == 1:
        publish(drafts / every[0].name, every[0], force)
        return
    for file in every:
        atomic.sync(drafts / file.name)
    backups, published = {}, []
    with atomic.deferred_interrupts():
        try:
            for file in filter(os.path.lexists, reversed(every if force else sidecars)):
                backups[file] = atomic.back_up(file)
            for file in every:
                publish(drafts / file.name, file, force)
                published.append(file)
        except BaseException:
            for file in reversed(published):
                file.unlink()
            for file in reversed(backups):
                os.rename(backups[file], file)
            raise
        for backup in backups.values():
            backup.unlink()


def publish(draft: Path, path: Path, force: bool) -> None:
    """Move a finished file into place in one step."""
    atomic.sync(draft)
    if not force:
        try:
            os.link(draft, path)  # unlike a rename, this fails if the name was taken meanwhile
            return
        except OSError:  # taken, or a file system with no links
            if os.path.lexists(path):
                raise ValueError(f"{path} exists already: force=True (--force) replaces it") from None
    os.replace(draft, path)
