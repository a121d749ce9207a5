import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import psutil
import pytest

import bayesecg
from bayesecg.cli.main import run
from bayesecg.io.folders import find_records
from bayesecg.papers.synthetic import simulate_ecg

distributed = pytest.importorskip("distributed")

SIGNAL = simulate_ecg(10)["signal"]  # with no hum, so that no worker has to load JAX
RECORDS = 30


@pytest.fixture
def folders(tmp_path):
    (tmp_path / "in").mkdir()
    for index in range(RECORDS):
        np.savez(tmp_path / "in" / f"r{index:02}.npz", ecg=SIGNAL.values + index, fs=250)
    return tmp_path / "in", tmp_path / "out"


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return value


def assert_all_results_are_whole(output):
    for index in range(RECORDS):
        np.testing.assert_allclose(bayesecg.load(output / f"r{index:02}.nc")["ecg"][:, 0], SIGNAL + index)
    assert not list(output.glob(".*"))


def test_neither_a_killed_worker_nor_a_bad_record_stops_the_rest(folders):
    source, output = folders
    (source / "=bad.edf").write_bytes(b"not an EDF file")
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(**settings) as cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor() as pool,
    ):
        pids = client.run(os.getpid)
        status = pool.submit(
            run, ["batch", "mains", str(source), "-o", str(output), "--scheduler", cluster.scheduler_address]
        )
        wait_for(lambda: list(output.glob("*.nc")))
        busy = wait_for(lambda: [address for address, keys in client.processing().items() if keys])
        psutil.Process(pids[busy[0]]).kill()
        assert status.result() == 1
    summary = pd.read_csv(output / "summary.csv").set_index("record")
    assert summary["status"].value_counts().to_dict() == {"done": RECORDS, "failed": 1}
    assert "EDF header" in summary.loc["'=bad.edf", "notes"]
    assert_all_results_are_whole(output)


def test_a_killed_run_resumes_and_redoes_nothing(folders, capsys):
    source, output = folders
    arguments = ["batch", "mains", str(source), "-o", str(output), "--workers", "1"]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(source.parent / "cache")}
    with subprocess.Popen([sys.executable, "-m", "bayesecg", *arguments], env=environment) as process:
        wait_for(lambda: len(list(output.glob("*.nc"))) >= 2)
        for member in [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]:
            member.kill()
    time.sleep(0.1)
    finished = {path: path.stat().st_mtime_ns for path in output.glob("*.nc")}
    assert run(arguments) == 0
    assert finished == {path: path.stat().st_mtime_ns for path in finished}
    statuses = pd.read_csv(output / "summary.csv")["status"].value_counts().to_dict()
    assert statuses == {"kept": len(finished), "done": RECORDS - len(finished)}
    assert_all_results_are_whole(output)

    assert run([*arguments, "--frequency", "60"]) == 1
    assert "other settings" in capsys.readouterr().err


def test_each_record_is_found_once_and_gets_its_own_result(tmp_path):
    (tmp_path / "deep").mkdir()
    (tmp_path / "out").mkdir()
    files = {"a.hea": "a 1 250\na.mat 16\n", "all.hea": "all/1 1 250\npart 9\n", "part.hea": "part 1 250\n"}
    for name in [*files, "a.mat", "b.csv", "b.edf", "deep/b.csv", "README.txt", ".hidden.csv", "out/a.nc"]:
        (tmp_path / name).write_text(files.get(name, ""))
    assert sorted(find_records(tmp_path, skip=tmp_path / "out").values()) == [
        "a",
        "all",
        "b_csv",
        "b_edf",
        "deep/b",
    ]
