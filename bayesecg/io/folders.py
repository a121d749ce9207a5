"""The records in a folder."""

import os
import re
from collections import Counter
from pathlib import Path

from bayesecg.io.reading import wfdb_header

EXTENSIONS = (".hea", ".edf", ".bdf", ".mat", ".npy", ".npz", ".nc", ".csv", ".tsv", ".txt", ".gz")
_NOT_A_RECORD = re.compile(r"(readme|licen[cs]e|sha256sums|md5sums|records|annotators)\b.*", re.I)


def find_records(folder: Path, skip: Path) -> dict[Path, str]:
    """Each record in `folder` and below, but outside `skip`, with a relative name for its results.

    A WFDB record counts once, by its header: its signal files and segments are not records of their own.
    """
    found = []
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if name[0] != "." and Path(parent, name) != skip)
        paths = [
            Path(parent, name)
            for name in sorted(names)
            if name[0] != "." and not _NOT_A_RECORD.fullmatch(name)
        ]
        segments = {segment for path in paths if path.suffix == ".hea" for segment in _segments(path)}
        for path in paths:
            is_part = path.stem in segments if path.suffix == ".hea" else False
            if path.suffix.lower() in EXTENSIONS and not is_part and wfdb_header(path) in (None, path):
                found.append(path)
    stems = {path: path.relative_to(folder).with_suffix("").as_posix() for path in found}
    uses = Counter([stem.lower() for stem in stems.values()] + ["summary", "settings"])
    names_taken = set(uses)
    for path, stem in stems.items():
        if uses[stem.lower()] > 1:  # a.csv beside a.edf
            stem += f"_{path.suffix[1:]}"
            while stem.lower() in names_taken:
                stem += "_"
            names_taken.add(stem.lower())
            stems[path] = stem
    return stems


def _segments(header: Path) -> list[str]:
    try:
        text = header.read_text(encoding="latin-1")
    except OSError:
        return []
    names = [
        line.split()[0] for line in text.splitlines() if line.strip() and not line.lstrip().startswith("#")
    ]
    return names[1:] if names and "/" in names[0] else []
