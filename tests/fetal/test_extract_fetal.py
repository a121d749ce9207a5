"""The whole task, on mixtures whose truth is known."""

import numpy as np
import pytest
import wfdb
from scipy import signal

import bayesecg
from bayesecg.cli import main
from bayesecg.plots.report import report


@pytest.fixture(scope="module")
def made(pregnancy):
    return pregnancy(rate=131.0)


@pytest.fixture(scope="module")
def result(made):
    return bayesecg.extract_fetal(made.signal, fs=made.fs)


def error_of(estimate, truth):
    error = np.asarray(estimate) - truth
    return error - error.mean(axis=0)


def test_both_hearts_beats_are_found_with_those_that_coincide(made, result, missed):
    assert max(missed(made.her_beats, result["r_peak"])) < 0.05
    assert max(missed(made.beats, result["fetal_r_peak"])) < 0.03
    coinciding = made.beats[np.abs(made.beats[:, None] - made.her_beats).min(axis=1) < 0.04]
    assert len(coinciding) >= 3
    assert missed(coinciding, result["fetal_r_peak"])[0] == 0
    assert (result["fetal_probability"] > 0.5).all() and result["fetal_probability"].mean() > 0.98
    assert float(result["fetal_heart_rate"].median()) == pytest.approx(131, abs=3)
    assert result["fetal_found"].all()


@pytest.mark.parametrize(("name", "part", "least"), [("fetal", "fetus", 13), ("maternal", "mother", 22)])
def test_each_waveform_is_near_its_truth_and_within_its_band(made, result, name, part, least):
    truth = getattr(made, part)
    error, sd = error_of(result[name], truth), result[f"{name}_sd"].values
    assert 10 * np.log10(truth.var(axis=0).sum() / error.var(axis=0).sum()) > least
    assert np.mean(np.abs(error) < 1.96 * sd) > 0.9
    assert np.sqrt(np.mean(sd**2)) < 3 * error.std()


def test_the_average_beat_is_the_true_hearts(made, result):
    time = np.arange(len(made.fetus)) / made.fs
    at = result["fetal_r_peak"].values[1:-1, None] + result["offset"].values
    truth = np.interp(at, time, made.fetus[:, 0]).mean(axis=0)
    beat = result[["fetal_template", "fetal_template_sd"]].isel(lead=0)
    error = error_of(beat["fetal_template"], truth)
    assert error.std() < 0.2 * truth.std()
    assert np.mean(np.abs(error) < 1.96 * beat["fetal_template_sd"].values) > 0.8


def test_one_fast_lead_in_volts_with_hum_wander_and_a_gap(pregnancy, missed):
    made = pregnancy(leads=1, size=0.25, seed=3)
    lead, time = signal.resample_poly(made.signal[:, 0], 4, 1), np.arange(20_000) / 1000
    lead = 1e-3 * (lead + 0.3 * np.sin(2 * np.pi * 50 * time) + np.sin(2 * np.pi * 0.25 * time) + 40)
    lead[8000:11000] = np.nan
    with pytest.warns(UserWarning, match="fetal heart could not be followed .*: [78]-1[12] s"):
        found = bayesecg.extract_fetal(lead, fs=1000)
    assert found["fetal"].shape == lead.shape and found["fetal_template"].dims == ("offset",)
    assert all(np.isfinite(found[name]).all() for name in ("fetal", "fetal_sd", "maternal", "maternal_sd"))
    assert max(missed(made.beats[(made.beats < 8) | (made.beats > 11)], found["fetal_r_peak"])) < 0.06
    assert not found["fetal_found"][8500:10500].any()
    assert found["fetal_sd"][8500:10500].mean() > 3 * found["fetal_sd"][:7000].mean()
    assert found["fetal_heart_rate"].min() > 120  # none is read across the gap
    assert float(found["mains"][:7000].std()) == pytest.approx(0.3e-3 / 2**0.5, rel=0.05)


def test_a_dead_lead_is_nan_and_spoils_no_other(made, missed):
    found = bayesecg.extract_fetal(np.c_[np.zeros(len(made.signal)), made.signal[:, 0]], fs=made.fs)
    assert found["fetal"][:, 0].isnull().all() and found["fetal"][:, 1].notnull().all()
    assert max(missed(made.beats, found["fetal_r_peak"])) < 0.05


def test_with_no_fetus_it_says_so(made, missed, tmp_path):
    with pytest.warns(UserWarning, match="no fetal heart was found"):
        found = bayesecg.extract_fetal(made.signal - made.fetus, fs=made.fs)
    assert found.sizes["fetal_beat"] == 0 and not found["fetal_found"].any()
    assert (found["fetal"] == 0).all() and (found["fetal_sd"] > 0).all()
    assert found["fetal_template"].isnull().all()
    assert max(missed(made.her_beats, found["r_peak"])) < 0.05
    bayesecg.save(found, tmp_path / "none.nc")
    assert "no fetal heart was found" in report("none", bayesecg.load(tmp_path / "none.nc"), None)


@pytest.mark.parametrize(
    ("length", "fs", "words"), [(2000, 64.0, "too low for a fetal QRS"), (500, 250.0, "less than 3 s")]
)
def test_what_cannot_show_a_fetus_is_refused(made, length, fs, words):
    with pytest.raises(ValueError, match=words):
        bayesecg.extract_fetal(made.signal[:length], fs=fs)


def test_the_command_joins_blocks_and_draws(pregnancy, missed, tmp_path, monkeypatch, capsys):
    made = pregnancy(seconds=100.0, leads=1, size=0.25)
    np.save(tmp_path / "belly.npy", made.signal)
    monkeypatch.setattr("bayesecg.recording.blocks.WHOLE_SECONDS", 60.0)
    monkeypatch.setattr("bayesecg.recording.blocks.BLOCK_SECONDS", 50.0)
    monkeypatch.chdir(tmp_path)
    assert main.run(["fetal", "belly.npy", "--fs", "250", "-o", "out.nc", "--plot", "out.png"]) == 0
    found = bayesecg.load("out.nc")
    assert found.sizes["block"] == 2 and (tmp_path / "out.png").stat().st_size > 20_000
    assert abs(found.sizes["fetal_beat"] - len(made.beats)) <= 1
    assert max(missed(made.beats, found["fetal_r_peak"])) < 0.01
    at_seam = np.abs(found["fetal_r_peak"].values - 50) < 5
    assert (np.abs(found["fetal_heart_rate"].values[at_seam] - 141) < 20).all()
    assert error_of(found["fetal"], made.fetus).std() < 0.2 * made.fetus.std()
    assert "fetal beats" in "".join(capsys.readouterr())


def test_a_real_pregnancy_with_bursts_of_noise(shared_data, missed):
    path = str(shared_data / "fetal" / "a11")
    truth = wfdb.rdann(path, "fqrs").sample / 1000
    found = bayesecg.extract_fetal(bayesecg.read(path, stop=30))
    assert max(missed(truth[truth < 30], found["fetal_r_peak"])) < 0.04


def test_a_fetus_that_fades_is_reported_only_where_it_is(pregnancy, missed):
    made = pregnancy(seconds=130.0, leads=1, size=0.25)
    lead, time = made.signal[:, 0].copy(), np.arange(len(made.signal)) / made.fs
    lead[time > 30] -= made.fetus[time > 30, 0]
    lead[time > 80] = np.nan
    with pytest.warns(UserWarning, match="could not be followed .*: 3[01]-130 s"):
        found = bayesecg.extract_fetal(lead, fs=made.fs)
    assert max(missed(made.beats[made.beats < 30], found["fetal_r_peak"])) < 0.03
    assert np.isfinite(found[["fetal", "fetal_sd", "maternal", "maternal_sd"]].to_array()).all()
    assert np.abs(found["fetal"][(time > 32) & (time < 80)]).max() < 0.2 * np.abs(made.fetus).max()
