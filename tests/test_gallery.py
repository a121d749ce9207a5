"""Each file in models/ gives back the parameters it was simulated with, and runs by `--model FILE`."""

import ast
import json
from pathlib import Path

import numpy as np
import pytest

import bayesecg
from bayesecg.cli import main
from bayesecg.cli.arguments import load_model
from bayesecg.heart.inputs import clock, rhythm

GALLERY = Path(__file__).parents[1] / "models"
FS = 100
# Each parameter's true value, away from its prior's median, and the factor within which it must come back.
BLOCKS = {
    "alternans": {"alternans": (0.03, 1.1), "t_peak": (0.31, 1.03), "t_width": (0.04, 1.15)},
    "breathing": {"rate": (21.0, 1.1), "depth": (0.12, 1.5)},
}
PARTICLE = {
    "heavy_tails": {"variation": (0.15, 1.6), "noise": (0.06, 1.15), "freedom": (3.0, 1.3)},
    "beat_types": {
        "share": (0.45, 1.6),
        "usual_change": (0.06, 1.4),
        "odd_change": (0.7, 1.2),
        "noise": (0.015, 1.3),
    },
}


def run(*arguments):
    assert main.run(list(map(str, arguments))) == 0


def stored(truth, folder):
    (folder / "params.json").write_text(json.dumps({key: value for key, (value, _) in truth.items()}))
    return folder / "params.json"


def assert_recovered(fit, truth):
    for key, (value, factor) in truth.items():
        assert value / factor < abs(fit["posterior"][key].item()) < value * factor, key


@pytest.mark.parametrize("name", BLOCKS)
def test_a_block_is_recovered_from_its_file(name, tmp_path):
    model, record, out = ("--model", GALLERY / f"{name}.py"), tmp_path / "record.nc", tmp_path / "out.nc"
    run("simulate", *model, "--params", stored(BLOCKS[name], tmp_path), "--seconds", 40, "-o", record)
    run("denoise", record, *model, "-o", out)
    result, truth = bayesecg.load(out).squeeze(), bayesecg.load(record)
    found = json.loads(result.attrs["parameters"])
    for key, (value, factor) in BLOCKS[name].items():
        assert value / factor < abs(found[key]) < value * factor, key
    assert np.corrcoef(result[name], truth[name])[0, 1] > 0.9
    assert np.std(result["ecg"].values - truth["clean"].values) < 0.008  # the block's share is in the ECG


@pytest.mark.filterwarnings("ignore:the particle filter's log likelihood")
@pytest.mark.parametrize("name", PARTICLE)
def test_a_particle_model_is_recovered_and_runs_from_its_file(name, tmp_path):
    file, truth, steps = GALLERY / f"{name}.py", PARTICLE[name], 10 * FS
    peaks = np.arange(25, steps, 60)
    inputs = clock(np.arange(steps) / FS, FS) | rhythm(peaks, steps, FS)
    inputs["template"] = inputs["usual_template"] = np.exp(-0.5 * (inputs["since_r"] / 0.015) ** 2)
    model, params = load_model(str(file)), stored(truth, tmp_path)
    data = bayesecg.simulate(model, json.loads(params.read_text()), steps=steps, inputs=inputs, seed=1)
    assert_recovered(bayesecg.fit(model, data, method="map", particles=32), truth)

    np.save(tmp_path / "record.npy", data["y"].values)
    np.savetxt(tmp_path / "peaks.txt", peaks, "%d")
    given = ("--fs", FS, "--model", file, "--params", params, "--r-peaks", tmp_path / "peaks.txt")
    run("denoise", tmp_path / "record.npy", *given, "-o", tmp_path / "out.nc")
    result = bayesecg.load(tmp_path / "out.nc").squeeze()
    if name == "beat_types":
        assert np.mean((result["odd"].values[peaks] > 0.5) == data["odd"].values[peaks]) > 0.75
    else:
        assert np.corrcoef(result["gain"].values[peaks], data["gain"].values[peaks])[0, 1] > 0.8


def test_every_file_is_tested_short_and_on_the_public_api():
    files = sorted(GALLERY.glob("*.py"))
    assert {file.stem for file in files} == {*BLOCKS, *PARTICLE}
    for file in files:
        assert len(file.read_text().splitlines()) < 60
        for node in ast.walk(ast.parse(file.read_text())):
            assert not isinstance(node, ast.ImportFrom)
            if isinstance(node, ast.Import):
                assert not any(alias.name.startswith("bayesecg.") for alias in node.names)
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "bayesecg":
                assert node.attr in bayesecg.__all__
