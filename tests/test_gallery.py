"""Each file in models/ gives back the parameters it was simulated with, and runs by `--model FILE`."""

import ast
import json
import runpy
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
def test_a_file_with_several_classes_gives_its_block(name, tmp_path):
    assert type(load_model(str(GALLERY / f"{name}.py"))).__name__ == name.title()
    run("simulate", "--model", GALLERY / f"{name}.py", "--seconds", 4, "-o", tmp_path / "record.nc")
    assert bayesecg.load(tmp_path / "record.nc")[name].std() > 0


def test_the_blocks_are_recovered_together(tmp_path):
    """One record holds both, so that the default model is compiled once."""
    parts = " + ".join(f"load_model({str(GALLERY / f'{name}.py')!r})" for name in BLOCKS)
    (tmp_path / "both.py").write_text(f"from bayesecg.cli.arguments import load_model\nmodel = {parts}\n")
    model, record, out = ("--model", tmp_path / "both.py"), tmp_path / "record.nc", tmp_path / "out.nc"
    params = BLOCKS["alternans"] | BLOCKS["breathing"]
    run("simulate", *model, "--params", stored(params, tmp_path), "--seconds", 30, "--fs", FS, "-o", record)
    run("denoise", record, *model, "-o", out)
    result, truth = bayesecg.load(out).squeeze(), bayesecg.load(record)
    found = json.loads(result.attrs["parameters"])
    for key, (value, factor) in params.items():
        assert value / factor < abs(found[key]) < value * factor, key
    for name in BLOCKS:
        assert np.corrcoef(result[name], truth[name])[0, 1] > 0.9
    assert np.std(result["ecg"].values - truth["clean"].values) < 0.008  # the blocks' shares are in the ECG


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


def test_st_episodes_are_found_among_outliers():
    file, rng = runpy.run_path(str(GALLERY / "over_beats" / "st_episodes.py")), np.random.default_rng(0)
    record = bayesecg.simulate_ecg(120, fs=125, snr=20)
    time, peaks = record["time"].values, record["r_peak"].values
    signs = 1 * ((peaks > 85) & (peaks < 105)) - 1 * ((peaks > 20) & (peaks < 45))
    outliers = 0.3 * rng.choice([0, -1, 1], len(peaks), p=[0.94, 0.03, 0.03])
    added = np.exp(-(((time[:, None] - peaks - 0.16) / 0.12) ** 8)) @ (0.15 * signs + outliers)
    model, data = file["StEpisodes"](), file["series"](record["signal"].values + added, fs=125)
    fit = bayesecg.fit(model, data, method="map", init={"usual": 0.0})
    levels = np.interp(peaks, data["time"], data["st_level"].fillna(0))
    measured = (np.median(levels[signs == 1]) - np.median(levels[signs == -1])) / 2  # given the true episodes
    assert_recovered(fit, {"shift": (measured, 1.08)})
    assert_recovered(fit, {"shift": (0.15, 1.25)})  # which also holds the error of `beat_series`
    found = np.interp(peaks, data["time"], bayesecg.smooth(model, data, fit)["deviation"])
    assert np.mean(abs(found - 0.15 * signs) < 0.05) > 0.96


def test_every_file_is_tested_short_and_on_the_public_api():
    files = sorted(GALLERY.glob("*.py"))
    assert {file.stem for file in files} == {*BLOCKS, *PARTICLE}
    for file in [*files, *GALLERY.glob("over_beats/*.py")]:
        is_estimator = "def estimate(" in file.read_text()  # which holds a block and a model over beats
        assert len(file.read_text().splitlines()) < (200 if is_estimator else 60), file.name
        for node in ast.walk(ast.parse(file.read_text())):
            assert not isinstance(node, ast.ImportFrom)
            if isinstance(node, ast.Import):
                assert not any(alias.name.startswith("bayesecg.") for alias in node.names)
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "bayesecg":
                assert node.attr in bayesecg.__all__
