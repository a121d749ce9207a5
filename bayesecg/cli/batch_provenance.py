"""What each file of a batch was made from, and whether it is still up to date.

`provenance/NAME.json` holds the settings, and the SHA-256 of each input and of the result `NAME` itself. It
is written just before the result is moved into place. A run that is killed in between leaves a checksum that
does not match, and so the record is done again. It also holds the record's part of `summary.csv`, so that
the table can always be made again.
"""

import dataclasses
import hashlib
import json
import os
import site
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from bayesecg import __version__
from bayesecg.cli import arguments
from bayesecg.cli.outputs import printable
from bayesecg.io import store

FOLDER, FORMAT_VERSION = "provenance", 1
OTHER_SETTINGS, CHANGED = "it was made with other settings", "its record has changed"
DAMAGED, NO_PROVENANCE = "it was damaged or edited", "its provenance file is missing or damaged"


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def settings_json(task: str, reading: Mapping[str, Any], settings: Mapping[str, Any]) -> str:
    """The text of `settings.json`: the flags, and a checksum of each model or parameter file."""
    files = {
        flag: Path(arguments.split_model_name(name)[0] if arguments.is_model_file(name) else name)
        for flag, value in settings.items()
        if Path(name := str(value)).is_absolute()
    }
    digests = {f"{flag} sha256": sha256(file) for flag, file in files.items() if file.is_file()}
    return json.dumps({"task": task, **reading, **settings, **digests}, indent=1, sort_keys=True) + "\n"


def model_data(opened: Iterable[Path]) -> tuple[Path, ...]:
    """Of the files that a model file read, the user's own data: not code, caches or the system's files."""
    caches = [
        os.environ.get(name) for name in ("JAX_COMPILATION_CACHE_DIR", "XDG_CACHE_HOME", "MPLCONFIGDIR")
    ]
    system = [sys.prefix, sys.base_prefix, site.getuserbase(), "/proc", "/sys", "/etc", "/usr"]
    homes = [os.path.expanduser(name) for name in ("~/.cache", "~/.config")]
    foreign = [Path(name).resolve() for name in (*caches, *system, *homes, Path(__file__).parents[1]) if name]
    return tuple(
        file
        for file in dict.fromkeys(opened)
        if file.suffix not in (".py", ".pyc") and os.path.isfile(file)
        if not any(map(file.resolve().is_relative_to, foreign))
    )


@dataclasses.dataclass(frozen=True)
class Provenance:
    """How one record's results are made in this run."""

    folder: Path  # of the results
    source: str  # the record's path within the folder of records
    inputs: dict[str, str]  # the checksum of each file that is read, by its name
    settings: str

    @classmethod
    def of(
        cls, folder: Path, source: str, own: Iterable[Path], data: Iterable[Path], settings: str
    ) -> "Provenance":
        """Read the record's `own` files, and the `data` files of a user's model, for their checksums."""
        files = {file.name: file for file in own} | {str(file): file for file in data}
        return cls(folder, source, _digests(files), settings)

    @property
    def attrs(self) -> dict[str, str]:
        """The same facts as attributes of the result, so that they go wherever the file is copied."""
        return {
            "source": printable(self.source),
            "source_sha256": json.dumps(self.inputs, sort_keys=True),
            "settings": json.dumps(json.loads(self.settings)),
        }

    def save(
        self, output: Path, content: Path, summary: Mapping[str, Any], version: str | None = __version__
    ) -> None:
        """Record that `output` holds what `content` holds now. `version` is None for an earlier release."""
        stored = {
            "format_version": FORMAT_VERSION,
            "bayesecg_version": version,
            "source": self.source,
            "source_sha256": self.inputs,
            "settings": json.loads(self.settings),
            "sha256": _checksums(content),
            "summary": summary,
            "summary_sha256": _json_digest(summary),
        }
        path = path_of(self.folder, output)
        path.parent.mkdir(parents=True, exist_ok=True)
        with store.atomic_write(path, force=True) as draft:
            draft.write_text(json.dumps(stored, indent=1, sort_keys=True) + "\n", encoding="utf-8")

    def load(self, output: Path) -> dict[str, Any] | None:
        """What was recorded of `output`, or None if that is missing or damaged."""
        path = path_of(self.folder, output)
        try:
            whole = json.loads(path.read_bytes())
            stored = {key: whole[key] for key in ("format_version", "source_sha256", "settings", "sha256")}
        except (OSError, ValueError, KeyError, TypeError):
            return None
        if stored["format_version"] != FORMAT_VERSION:
            raise ValueError(f"{path} is in the format of a later release: upgrade bayesecg")
        is_intact = whole.get("summary_sha256") == _json_digest(whole.get("summary"))
        return stored | {"summary": whole["summary"] if is_intact else {}}

    def why_outdated(self, output: Path, stored: Mapping[str, Any]) -> str | None:
        """Why `output` cannot be kept, or None if it can."""
        if json.dumps(stored["settings"]) != self.attrs["settings"]:
            return OTHER_SETTINGS
        if stored["source_sha256"] != self.inputs:
            return CHANGED
        return None if stored["sha256"] == _checksums(output) else DAMAGED

    def is_up_to_date(self, output: Path) -> bool:
        stored = self.load(output)
        return stored is not None and self.why_outdated(output, stored) is None


def path_of(folder: Path, output: Path) -> Path:
    return folder / FOLDER / f"{output.relative_to(folder)}.json"


def _json_digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _checksums(output: Path) -> dict[str, str]:
    return _digests({file.name: file for file in store.files_of(output)})


def _digests(files: Mapping[str, Path]) -> dict[str, str]:
    return {name: sha256(file) for name, file in files.items() if os.access(file, os.R_OK)}
