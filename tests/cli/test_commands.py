import io
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import wfdb

import bayesecg
from bayesecg.cli.main import run
from bayesecg.papers.synthetic import simulate_ecg
from bayesecg.recording import blocks

TRUTH = simulate_ecg(20, snr=20)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bayesecg.save(TRUTH, "rec.hea")


def test_help_imports_nothing_heavy():
    code = "import sys; from bayesecg.cli.main import run; run(['denoise', '-h']); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "--model" in loaded and not {"numpy", "jax", "xarray", "matplotlib"} & set(loaded)


def test_demo_can_be_run_twice(capsys):
    Path("bayesecg-demo.png").write_bytes(b"from an earlier run")
    assert run(["demo"]) == 0
    assert Path("bayesecg-demo.png").read_bytes().startswith(b"\x89PNG")
    assert "Denoised to" in capsys.readouterr().err


def test_denoise_gives_what_the_library_gives_and_a_page():
    assert run(["denoise", "rec", "--start", "0:02", "-o", "out.nc", "--report", "out.html"]) == 0
    expected = bayesecg.denoise(bayesecg.read("rec", start=2))
    np.testing.assert_allclose(bayesecg.load("out.nc")["ecg"], expected["ecg"])
    page = Path("out.html").read_text(encoding="utf-8")
    assert "data:image/png" in page and "<h2>Rhythm" in page and "<h2>Measurements" in page


def test_annotations_share_the_records_origin_whatever_the_range():
    wfdb.wrann("rec", "atr", TRUTH["r_sample"].values, ["N"] * TRUTH.sizes["beat"])
    assert run(["delineate", "rec", "--start", "5", "--r-peaks", "rec.atr", "-o", "rec.wave"]) == 0
    marks = wfdb.rdann("rec", "wave")
    beats = TRUTH["r_sample"].values
    np.testing.assert_allclose(marks.sample[np.array(marks.symbol) == "N"], beats[beats >= 1250], atol=2)


@pytest.mark.parametrize("output", ["out.nc", "out.csv", "out.hea"])
@pytest.mark.filterwarnings("ignore:left out")
def test_a_long_record_goes_through_in_blocks(monkeypatch, capsys, output):
    monkeypatch.setattr(blocks, "WHOLE_SECONDS", 50)
    monkeypatch.setattr(blocks, "BLOCK_SECONDS", 50)
    assert run(["simulate", "--seconds", "2:00", "-o", "long.nc"]) == 0
    assert run(["mains", "long.nc", "-o", output]) == 0
    np.testing.assert_allclose(bayesecg.read(output), bayesecg.read("long.nc"), atol=1e-4)
    assert "3/3" in capsys.readouterr().err and not list(Path().glob(".bayesecg*"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("denoise absent -o out.nc", "no such file"),
        ("denoise absent -o rec.dat", "exists already"),  # before the record is even opened
        ("denoise rec -o rec.hea --force", "is the input"),
        ("denoise rec -o out.xyz", "extension"),
        ("denoise rec -o nowhere/out.nc", "does not exist"),
        ("denoise rec --plot out.nc", ".png"),
        ("denoise rec", "say where"),
        ("denoise rec --fs 1000 -o out.nc", "250 Hz"),
        ("denoise rec --model nonesuch -o out.nc", "sameni2007"),
        ("denoise rec --model broken.py -o out.nc", "broken.py, line 2"),
        ("denoise rec --params rec.hea -o out.nc", "neither a fit"),
        ("delineate rec --r-peaks list.txt", "whole sample numbers"),
        ("fit rec -o out.csv", ".nc"),
        ("simulate --heart-rate 900", "heart_rate"),
    ],
)
def test_bad_input_gets_one_line(capsys, arguments, message):
    Path("broken.py").write_text("import bayesecg\nundefined\n")
    Path("list.txt").write_text("0.5\n1.25\n")
    assert run(arguments.split()) == 1
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1 and not Path("out.nc").exists()


@pytest.mark.parametrize(("task", "column"), [("denoise", "ecg_sd"), ("delineate", "t_end")])
def test_pipes(monkeypatch, capsys, task, column):
    text = "time;II\n" + "".join(
        f"{index / 250};{value}\n" for index, value in enumerate(TRUTH["signal"].values)
    )
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    assert run([task, "-", "--fs", "250"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert len(table) == pytest.approx(TRUTH.sizes["time" if task == "denoise" else "beat"], abs=2)
    assert table[column].notna().mean() > 0.8


def test_a_pipe_answers_before_its_input_ends(monkeypatch):
    (read_in, write_in), (read_out, write_out) = os.pipe(), os.pipe()

    def command():
        with open(read_in) as stdin, open(write_out, "w") as stdout, monkeypatch.context() as patch:
            patch.setattr(sys, "stdin", stdin)
            patch.setattr(sys, "stdout", stdout)
            return run(["mains", "-", "--fs", "250"])

    with ThreadPoolExecutor(1) as pool, open(read_out) as answers, open(write_in, "w") as samples:
        status = pool.submit(command)
        samples.write("".join(f"{value:.3f}\n" for value in TRUTH["signal"].values[:600]))
        samples.flush()
        assert answers.readline().startswith("time,ecg,mains")
        samples.close()
        assert len(answers.readlines()) == 600
    assert status.result() == 0


def test_parameters_come_from_json():
    Path("p.json").write_text(json.dumps({"gamma": 0.002}))
    assert (
        run(
            [
                "mains",
                "rec",
                "--model",
                "warmerdam2017",
                "--frequency",
                "50",
                "--params",
                "p.json",
                "-o",
                "a.nc",
            ]
        )
        == 0
    )
    assert "0.002" in bayesecg.load("a.nc").attrs["parameters"]


MODEL_FILE = """
import numpyro
import numpyro.distributions as dist

import bayesecg


class Level(bayesecg.Model):
    def priors(self):
        return {name: numpyro.sample(name, dist.HalfNormal(0.3)) for name in ("drift", "noise")}

    def initial(self, params):
        return {"ecg": numpyro.sample("start", dist.Normal(0.0, 1.0))}

    def transition(self, params, state, inputs):
        return {"ecg": state["ecg"] + numpyro.sample("step", dist.Normal(0.0, params["drift"]))}

    def observe(self, params, state, inputs):
        numpyro.sample("y", dist.Normal(state["ecg"], params["noise"]))
"""


def test_a_model_file_is_fitted_once_and_used_after(capsys):
    Path("level.py").write_text(MODEL_FILE)
    fitting = "fit rec --stop 5 --model level.py --method laplace -o fit.nc --report fit.html"
    assert run(fitting.split()) == 0
    assert "drift" in capsys.readouterr().out and "drift" in Path("fit.html").read_text(encoding="utf-8")
    assert run(["denoise", "rec", "--model", "level.py:Level", "--params", "fit.nc", "-o", "out.nc"]) == 0
    assert (bayesecg.load("out.nc")["ecg_sd"] > 0).all()


def test_an_interruption_inside_a_collector_callback_still_stops_the_command():
    code = """
import gc, signal, time
from bayesecg.cli import main

def interrupt(*_):
    gc.callbacks.clear()
    raise KeyboardInterrupt

@main.cli.command()
def work():
    gc.callbacks.append(interrupt)
    gc.collect()
    for _ in range(3000):
        time.sleep(0.01)

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell ignores it in what runs in the background
main._cache_compilations = lambda: None
main.main()
"""
    process = subprocess.run([sys.executable, "-c", code, "work"], capture_output=True, text=True)
    assert (process.returncode, process.stderr.strip()) == (130, "Interrupted.")
