"""`benchmarks.fetch`, against a small mirror on this machine."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.error import HTTPError

import numpy as np
import pytest
import wfdb
from scipy.io import loadmat

FILES = {
    "qtdb/1.0.0/sel100": "hea dat q1c pu0 pu1",
    "ptbdb/1.0.0/patient001/s0010_re": "hea dat xyz",
    "ptb-xl/1.0.3/records500/00000/00001_hr": "hea dat",
}
TABLE = (
    "patient_id,scp_codes,filename_hr\n15709.0,\"{'NORM': 100.0, 'SR': 0.0}\",r/00001_hr\n2.0,{},r/00003_hr\n"
)


def test_records_and_labels_arrive_where_the_benchmarks_look(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1])
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    from benchmarks import fetch

    mirror, data = tmp_path / "mirror", tmp_path / "data"
    for name in (f"{stem}.{ending}" for stem, endings in FILES.items() for ending in endings.split()):
        fetch.write(mirror / name, name.encode())
    fetch.write(mirror / "ptbdb/1.0.0/RECORDS", b"patient001/s0010_re\n")
    fetch.write(mirror / "ptb-xl/1.0.3/ptbxl_database.csv", TABLE.encode())
    (day := mirror / "nsrdb/1.0.0").mkdir(parents=True)
    counts = np.random.default_rng(0).integers(-500, 500, (40_000, 2))
    units = {"units": ["mV"] * 2, "fmt": ["212"] * 2, "adc_gain": [200] * 2, "baseline": [0] * 2}
    wfdb.wrsamp("16265", 128, sig_name=["a", "b"], d_signal=counts, write_dir=str(day), **units)
    records = {"qtdb": "sel100", "ptbdb": "s0010_re", "ptbxl": "00001_hr", "nsrdb": "16265", "mitdb": "100"}
    monkeypatch.setattr(fetch, "RECORDS", {name: [record] for name, record in records.items()})
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=mirror)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        get = partial(fetch.fetch, source=f"http://127.0.0.1:{server.server_port}", data=data)
        for name in ("qtdb", "ptbdb", "ptbxl", "nsrdb"):
            get(name)
        with pytest.raises(HTTPError):
            get("mitdb")
        server.shutdown()
    assert (data / "ptbdb/s0010_re.xyz").read_text().endswith("patient001/s0010_re.xyz")
    assert len(list((data / "qtdb").iterdir())) == 5
    assert (data / "ptbxl/labels.csv").read_text() == "record,patient,statements\n00001_hr,15709,NORM SR\n"
    np.testing.assert_array_equal(loadmat(data / "nsrdb/16265m.mat")["val"], counts[:7680, :1].T)
