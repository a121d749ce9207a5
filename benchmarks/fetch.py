"""Download the benchmarks' recordings from PhysioNet: python -m benchmarks.fetch [DATABASE ...]

They go to $BAYESECG_DATA, and files that are there already are kept. records.json names the records. Each
database has its own licence and asks to be cited: see its page on physionet.org.
"""

import argparse
import ast
import csv
import io
import json
import shutil
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from urllib.error import HTTPError, URLError
from urllib.request import urlopen

import numpy as np
from scipy.io import savemat

from benchmarks.common import DATA

SOURCE = "https://physionet.org/files"
RECORDS = {
    name: row.split()
    for name, row in json.loads(Path(__file__).with_name("records.json").read_text()).items()
}
LEADS = "i ii iii avr avl avf v1 v2 v3 v4 v5 v6"
# Each folder's database, where a record lies in it, and its files. One marked ? is missing for some records.
PLACES: dict[str, tuple[str, Callable[[str], str], str]] = {
    "qtdb": ("qtdb/1.0.0", str, "hea dat q1c pu0 pu1 q2c?"),
    "ludb": ("ludb/1.0.1", "data/{}".format, f"hea dat {LEADS}"),
    "mitdb": ("mitdb/1.0.0", str, "hea dat atr"),
    "afdb": ("afdb/1.0.0", str, "hea qrs atr"),
    "tilt": ("prcp/1.0.0", str, "hea wqrs anI"),
    "nstdb": ("nstdb/1.0.0", str, "hea dat"),
    "ptbdb": ("ptbdb/1.0.0", str, "hea dat xyz"),
    "fetal": ("challenge-2013/1.0.0", "set-a/{}".format, "hea dat fqrs"),
    "ptbxl": ("ptb-xl/1.0.3", lambda name: f"records500/{name[:2]}000/{name}", "hea dat"),
    "handheld": ("challenge-2017/1.0.0", lambda name: f"training/{name[:3]}/{name}", "hea mat"),
    "ecgiddb": ("ecgiddb/1.0.0", "{}/rec_1".format, "hea dat atr"),
    "nsrdb": ("nsrdb/1.0.0", str, ""),
}
MINUTE = 60 * 128  # samples of the Normal Sinus Rhythm Database


def download(address: str, most: int | None = None) -> bytes:
    with urlopen(address, timeout=60) as response:
        return response.read(most)


def write(path: Path, content: bytes) -> None:
    """Whole or not at all, so that a run can be resumed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        Path(folder, "draft").write_bytes(content)
        shutil.move(Path(folder, "draft"), path)


def fetch(name: str, source: str, data: Path) -> None:
    (database, place, endings), folder = PLACES[name], data / name
    base = f"{source}/{database}"
    if name == "ptbdb":  # its records are filed by patient
        place = {Path(line).name: line for line in download(f"{base}/RECORDS").decode().split()}.__getitem__
    for record in RECORDS[name]:
        if name == "nsrdb" and not (path := folder / f"{record}m.mat").exists():
            write(path, _first_minute(f"{base}/{record}"))
        for ending in endings.split():
            remote = f"{place(record)}.{ending.rstrip('?')}"
            if not (path := folder / (remote if name == "ecgiddb" else Path(remote).name)).exists():
                try:
                    write(path, download(f"{base}/{remote}"))
                except HTTPError as error:
                    if error.code != 404 or not ending.endswith("?"):
                        raise
    if name in ("ptbxl", "handheld") and not (path := folder / "labels.csv").exists():
        header, *rows = _labels(name, base)
        lines = (",".join(row) for row in (header, *(row for row in rows if row[0] in RECORDS[name])))
        write(path, "".join(f"{line}\n" for line in lines).encode())


def _first_minute(address: str) -> bytes:
    """Of the first lead, as PhysioBank exports it to MATLAB. The whole record lasts a day."""
    import wfdb

    with tempfile.TemporaryDirectory() as folder:
        record = Path(folder, address.rpartition("/")[2])
        record.with_suffix(".hea").write_bytes(download(f"{address}.hea"))
        record.with_suffix(".dat").write_bytes(download(f"{address}.dat", 8 * MINUTE))
        counts = wfdb.rdrecord(str(record), sampto=MINUTE, channels=[0], physical=False).d_signal
    savemat(content := io.BytesIO(), {"val": counts.T.astype(np.int16)})
    return content.getvalue()


def _labels(name: str, base: str) -> Iterable[list[str]]:
    if name == "handheld":
        yield ["record", "label"]
        for record, label in csv.reader(download(f"{base}/REFERENCE-v3.csv").decode().splitlines()):
            yield [Path(record).name, label]
        return
    yield ["record", "patient", "statements"]
    for row in csv.DictReader(io.StringIO(download(f"{base}/ptbxl_database.csv").decode())):
        statements = " ".join(ast.literal_eval(row["scp_codes"]))
        yield [Path(row["filename_hr"]).name, str(int(float(row["patient_id"]))), statements]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("databases", nargs="*", metavar="DATABASE", help=f"of {', '.join(PLACES)}")
    parser.add_argument("--source", default=SOURCE, help="a mirror of PhysioNet's files")
    options = parser.parse_args()
    if unknown := set(options.databases) - set(PLACES):
        parser.error(f"no database {min(unknown)}")
    for name in options.databases or PLACES:
        print(f"{name}: {len(RECORDS[name])} records into {DATA / name}", flush=True)
        try:
            fetch(name, options.source, DATA)
        except URLError as error:
            raise SystemExit(f"cannot get {getattr(error, 'url', options.source)}: {error.reason}") from None


if __name__ == "__main__":
    main()
