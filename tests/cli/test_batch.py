import csv
import hashlib
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from inline_batches import run_inline

import bayesecg
from bayesecg.cli import batch, batch_folder, batch_summary
from bayesecg.cli.main import run
from bayesecg.cli.tasks import FUNCTIONS
from bayesecg.io import store
from bayesecg.io.folders import find_records
from bayesecg.papers.synthetic import simulate_ecg

distributed = pytest.importorskip("distributed")

SIGNAL = simulate_ecg(10)["signal"]  # with no hum, so that no worker has to load JAX
RECORDS = 30
CLUSTER = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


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


def assert_all_results_are_whole(output, count=RECORDS):
    for index in range(count):
        np.testing.assert_allclose(bayesecg.load(output / f"r{index:02}.nc")["ecg"][:, 0], SIGNAL + index)
    assert not list(output.glob(".*"))


def test_neither_a_killed_worker_nor_a_bad_record_stops_the_rest(folders):
    (source, output), count = folders, 10  # enough to leave records after the one that kills its worker
    for path in sorted(source.iterdir())[count:]:
        path.unlink()
    (source / "=bad.edf").write_bytes(b"not an EDF file")
    latin, died = os.fsdecode(b"M\xfcller"), source.parent / "died"
    (source / f"{latin}.npz").write_bytes((source / "r00.npz").read_bytes())

    def die_once_with_a_result_half_written():
        publish = store.publish

        def dying(draft, path, force):
            if path.name == "r07.nc" and not died.exists():
                died.touch()
                os.truncate(draft, 1000)
                os.kill(os.getpid(), signal.SIGKILL)
            publish(draft, path, force)

        store.publish = dying

    with distributed.LocalCluster(**CLUSTER) as cluster, distributed.Client(cluster) as client:
        client.run(die_once_with_a_result_half_written)
        assert (
            run(["batch", "mains", str(source), "-o", str(output), "--scheduler", cluster.scheduler_address])
            == 1
        )
    assert died.exists()
    summary = pd.read_csv(output / "summary.csv").set_index("record")
    assert summary["status"].value_counts().to_dict() == {"done": count + 1, "failed": 1}
    np.testing.assert_allclose(bayesecg.load(output / f"{latin}.nc")["ecg"][:, 0], SIGNAL)
    assert "EDF header" in summary.loc["'=bad.edf", "notes"]
    assert_all_results_are_whole(output, count)


def test_a_killed_run_resumes_and_redoes_nothing(folders, capsys, monkeypatch):
    source, output = folders
    arguments = ["batch", "mains", str(source), "-o", str(output), "--workers", "1"]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(source.parent / "cache")}
    with subprocess.Popen([sys.executable, "-m", "bayesecg", *arguments], env=environment) as process:
        wait_for(lambda: len(list(output.glob("*.nc"))) >= 2)
        for member in [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]:
            member.kill()
    time.sleep(0.1)
    finished = {path: path.stat().st_mtime_ns for path in output.glob("*.nc")}
    run_inline(monkeypatch)
    assert run(arguments) == 0
    assert finished == {path: path.stat().st_mtime_ns for path in finished}
    statuses = pd.read_csv(output / "summary.csv")["status"].value_counts().to_dict()
    assert statuses == {"kept": len(finished), "done": RECORDS - len(finished)}
    assert_all_results_are_whole(output)

    assert run([*arguments, "--frequency", "60"]) == 1
    assert "other settings" in capsys.readouterr().err


@pytest.fixture
def run_batch(tmp_path, monkeypatch):
    (tmp_path / "in").mkdir()
    run_inline(monkeypatch)
    return lambda task, *flags: run(
        ["batch", task, str(tmp_path / "in"), "-o", str(tmp_path / "out"), *flags]
    )


@pytest.fixture(scope="module")
def scheduler():
    """Of a cluster within this process, which shares its compiled filters."""
    with distributed.LocalCluster(processes=False, protocol="tcp", **CLUSTER) as cluster:
        yield cluster.scheduler_address


@pytest.mark.parametrize("task", [*FUNCTIONS, "measure", "rhythm"])
def test_every_task_gives_what_the_library_gives(tmp_path, scheduler, task):
    (tmp_path / "in").mkdir()
    bayesecg.save(SIGNAL, tmp_path / "in" / "a.nc")
    places = [str(tmp_path / "in"), "-o", str(tmp_path / "out"), "--scheduler", scheduler]
    assert run(["batch", task, *places, *(["--format", "nc"] if task == "measure" else [])]) == 0
    expected = getattr(bayesecg, FUNCTIONS.get(task, task))(tmp_path / "in" / "a.nc")
    xr.testing.assert_allclose(bayesecg.load(tmp_path / "out" / "a.nc"), expected)


def test_both_tasks_in_one_run_give_what_each_gives_alone(tmp_path, run_batch):
    bayesecg.save(bayesecg.simulate_ecg(10, leads=3, mains=50)["signal"], path := tmp_path / "in" / "a.nc")
    assert run_batch("denoise,delineate", "--format", "csv") == 1
    assert run_batch("denoise,delineate", "--report", "--plot") == 0
    found = bayesecg.load(tmp_path / "out" / "a.nc")
    for alone in (bayesecg.denoise(path), bayesecg.delineate(path)):
        for name in alone:
            xr.testing.assert_allclose(found[name].variable, alone[name].variable)
    page = (tmp_path / "out" / "a.html").read_text(encoding="utf-8")
    assert "<h2>Intervals" in page and "Intervals, beat by beat" in page
    assert page.count('alt="0 to 10 s"') == 2  # the denoised strip, and the marked one
    row = pd.read_csv(tmp_path / "out" / "summary.csv").iloc[0]
    for name in ("rr", "pr", "qrs", "qt"):
        assert row[name] == pytest.approx(np.nanmedian(found[name]), abs=5e-4)


def test_no_name_makes_a_formula_or_stops_the_run(tmp_path, run_batch):
    names = ["a;=1+1;", "b\t@x", 'c;"-2', os.fsdecode(b"M\xfcller"), "z"]
    for name in names:
        table = pd.DataFrame({"time": SIGNAL["time"], "I;=2": SIGNAL, "II": SIGNAL, "Resp;=1+1;": 0.5})
        table.to_csv(tmp_path / "in" / f"{name}.csv", index=False)
    for status in ("done", "kept"):
        assert run_batch("mains", "--format", "csv") == 0
        summary = pd.read_csv(tmp_path / "out" / "summary.csv")
        assert list(summary["status"]) == [status] * len(names) and set(summary["leads"]) == {2}
    assert "M\\xfcller.csv" in list(summary["record"])
    for name in ("summary.csv", "z.csv"):
        for separator in ",;\t":
            rows = csv.reader((tmp_path / "out" / name).read_text().splitlines(), delimiter=separator)
            cells = [cell for row in rows for cell in row if not re.fullmatch(r"[-\d.,e]*", cell)]
            assert not [cell for cell in cells if cell.lstrip(' "').startswith(tuple("=+-@"))]


def test_a_record_is_done_only_once_its_result_is_seen(tmp_path, run_batch, monkeypatch):
    bayesecg.save(SIGNAL, tmp_path / "in" / "a.nc")
    assert run_batch("mains") == 0
    monkeypatch.setattr(batch_summary, "VISIBILITY_TIMEOUT", 0.1)
    monkeypatch.setattr(batch, "attempt", lambda job: {"status": "done"})  # as if to the worker's own disk
    for _ in ("the old result is there", "no result is there"):
        assert run_batch("mains", "--force") == 1
        row = pd.read_csv(tmp_path / "out" / "summary.csv").iloc[0]
        assert row["status"] == "failed" and "share this folder" in row["notes"]
        (tmp_path / "out" / "a.nc").unlink(missing_ok=True)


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


def statuses(tmp_path):
    return list(pd.read_csv(tmp_path / "out" / "summary.csv")["status"])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def as_an_earlier_release_left_it(output):
    shutil.rmtree(output / "provenance")
    pd.read_csv(output / "summary.csv").iloc[:, :9].to_csv(output / "summary.csv", index=False)


def test_a_result_names_its_source_and_settings(tmp_path, run_batch):
    bayesecg.save(SIGNAL, record := tmp_path / "in" / "a.nc")
    assert run_batch("mains", "--stop", "8") == 0
    attrs = bayesecg.load(tmp_path / "out" / "a.nc").attrs
    assert attrs["source"] == "a.nc" and json.loads(attrs["settings"]) == {"task": "mains", "stop": 8}
    assert json.loads(attrs["source_sha256"]) == {"a.nc": hashlib.sha256(record.read_bytes()).hexdigest()}


@pytest.mark.parametrize("is_earlier", [False, True])
@pytest.mark.parametrize("extension", ["nc", "csv", "hea"])
@pytest.mark.filterwarnings("ignore:left out")
def test_an_outdated_result_is_made_again_and_backed_up(tmp_path, run_batch, extension, is_earlier):
    output = tmp_path / "out"
    for name in "abc":
        bayesecg.save(SIGNAL, tmp_path / "in" / f"{name}.hea")
    assert run_batch("mains", "--format", extension) == 0
    if is_earlier:
        as_an_earlier_release_left_it(output)
    bayesecg.save(-SIGNAL, tmp_path / "in" / "a.hea", force=True)
    os.truncate(store.files_of(output / f"b.{extension}")[0], 1000)
    before = {path: content for path, content in contents(output).items() if path.stem in "abc"}

    assert run_batch("mains", "--format", extension) == 0
    assert statuses(tmp_path) == ["done", "done", "kept"]
    notes = pd.read_csv(output / "summary.csv")["notes"]
    assert "record has changed" in notes[0] and "damaged" in notes[1]
    for name, sign in (("a", -1), ("b", 1)):
        np.testing.assert_allclose(
            bayesecg.read(output / f"{name}.{extension}")[:, 0], sign * SIGNAL, atol=1e-4
        )
    for path, content in before.items():
        assert (path if path.stem == "c" else path.with_name(f"{path.name}.~1~")).read_bytes() == content
    assert run_batch("mains", "--format", extension) == 0
    assert statuses(tmp_path) == ["kept"] * 3
    assert sorted(find_records(output, skip=output / "provenance").values())[:3] == ["a", "b", "c"]


@pytest.mark.parametrize("changed", ["in/a.dat", "out/a.nc"])
def test_one_changed_bit_is_noticed_at_the_same_size_and_time(tmp_path, run_batch, changed):
    bayesecg.save(SIGNAL, tmp_path / "in" / "a.hea")
    assert run_batch("mains") == 0
    path = tmp_path / changed
    content, status = bytearray(path.read_bytes()), path.stat()
    content[2000] ^= 1
    content[2002] ^= 1
    path.write_bytes(content)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    run_batch("mains")
    assert statuses(tmp_path) != ["kept"] and (tmp_path / "out" / "a.nc.~1~").exists()


@pytest.mark.parametrize("is_earlier", [False, True])
def test_another_format_does_not_hide_other_settings(tmp_path, run_batch, is_earlier):
    np.savez(tmp_path / "in" / "a.npz", ecg=np.c_[SIGNAL, -SIGNAL], fs=250)
    assert run_batch("mains", "--lead", "0") == 0
    if is_earlier:
        as_an_earlier_release_left_it(tmp_path / "out")
    assert run_batch("mains", "--lead", "1", "--format", "csv") == 0
    assert run_batch("mains", "--lead", "1") == 0
    np.testing.assert_allclose(bayesecg.load(tmp_path / "out" / "a.nc")["ecg"][:, 0], -SIGNAL)
    np.testing.assert_allclose(bayesecg.load(tmp_path / "out" / "a.nc.~1~")["ecg"][:, 0], SIGNAL)
    assert json.loads((tmp_path / "out" / "settings.json.~1~").read_text())["leads"] == ["0"]


def test_force_deletes_a_result_only_once_it_has_a_new_one(tmp_path, run_batch):
    bayesecg.save(SIGNAL, tmp_path / "in" / "a.nc")
    assert run_batch("mains") == 0
    assert run_batch("mains", "--stop", "8", "--force") == 0
    assert not list((tmp_path / "out").glob("*~"))
    content = (tmp_path / "out" / "a.nc").read_bytes()
    assert run_batch("mains", "--lead", "mistyped", "--force") == 1
    assert (tmp_path / "out" / "a.nc.~1~").read_bytes() == content and not (
        tmp_path / "out" / "a.nc"
    ).exists()


@pytest.mark.parametrize("kind", ["linked record", "signal file", "params", "summary"])
def test_a_batch_replaces_nothing_that_it_reads(tmp_path, capsys, kind):
    source, output = tmp_path / "in", tmp_path / "out"
    source.mkdir()
    output.mkdir()
    bayesecg.save(SIGNAL, source / "a.nc")
    flags = []
    if kind == "signal file":
        bayesecg.save(SIGNAL, source / "b.hea")
        os.link(source / "b.dat", output / "a.dat")
        flags = ["--format", "hea"]
    elif kind == "params":
        (output / "settings.json").write_text("{}")
        flags = ["--params", str(output / "settings.json")]
    else:
        bayesecg.save(SIGNAL, target := output / ("summary.csv" if kind == "summary" else "a.nc"))
        (source / f"b{target.suffix}").symlink_to(target)
    before = contents(tmp_path)
    assert run(["batch", "mains", str(source), "-o", str(output), "--force", *flags]) == 1
    assert "is the input" in capsys.readouterr().err and contents(tmp_path) == before


def test_a_folder_takes_one_run_at_a_time(tmp_path, run_batch, capsys):
    bayesecg.save(SIGNAL, tmp_path / "in" / "a.nc")
    (lock := tmp_path / "out" / batch_folder.LOCK).parent.mkdir(parents=True)
    code = (
        "import locket, sys; lock = locket.lock_file(sys.argv[1]); lock.acquire(); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, lock], **pipes) as other:
        other.stdout.readline()
        assert run_batch("mains", "--force") == 1
        assert "another batch" in capsys.readouterr().err and list(contents(tmp_path / "out")) == [lock]
        other.kill()
    assert run_batch("mains") == 0


def test_a_batch_leaves_another_commands_draft_alone(tmp_path, run_batch):
    bayesecg.save(SIGNAL, tmp_path / "in" / "a.nc")
    (tmp_path / "out").mkdir()
    with store.atomic_write(tmp_path / "out" / "notes.txt", force=False) as draft:
        draft.write_text("mine")
        assert run_batch("mains") == 0
    assert (tmp_path / "out" / "notes.txt").read_text() == "mine"
