"""`measure` and `rhythm` as commands, in reports, and in a batch's table."""

import io
import json
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import wfdb
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from inline_batches import run_inline

import bayesecg
from bayesecg.cli import summarising
from bayesecg.cli.main import run
from bayesecg.io.summary_tables import plain_lead_names
from bayesecg.plots import report
from bayesecg.recording import blocks

TRUTH = bayesecg.simulate_ecg(8, fs=125, snr=25, leads=2)
SIGNAL = TRUTH["signal"].assign_coords(lead=["I", "aVF"])
SAMPLES = 250 + np.cumsum(np.where(np.arange(60) == 40, 750, 200 + np.arange(60) % 3))  # with a pause of 3 s


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_inline(monkeypatch)
    Path("in").mkdir()
    bayesecg.save(SIGNAL, "in/a.nc")


@pytest.fixture(scope="module")
def measured():
    return bayesecg.measure(SIGNAL)


def command(words):
    return run(words.split())


def summary():
    return pd.read_csv("out/summary.csv")


def test_measure_prints_its_intervals_in_ms_degrees_and_microvolts(measured, capsys):
    assert command("measure in/a.nc") == 0
    text = capsys.readouterr().out

    def numbers(label):
        return [float(word) for word in re.findall(r"-?\d+", re.search(rf"^{label}(.*)", text, re.M)[1])]

    for label, name, factor in ((r"QT \(ms\)", "qt", 1000), (r"QRS axis \(degrees\)", "qrs_axis", 1)):
        value, own, total = (factor * float(measured[name + end]) for end in ("", "_own_sd", "_sd"))
        expected = value + 1.96 * np.array([0, -own, own, -total, total])
        np.testing.assert_allclose(numbers(label), expected, atol=0.51)
    lead = 1000 * measured[["r_amplitude", "r_amplitude_sd"]].sel(lead="aVF").to_dataarray() * [1, 1.96]
    np.testing.assert_allclose(numbers("aVF")[6:8], lead, atol=0.51)
    assert "Lead (µV)" in text and "Blank: spatial_qrs_t_angle" in text


def test_a_measurement_is_saved_as_one_row(measured):
    bayesecg.save(measured, "m.tsv")
    (row,) = pd.read_csv("m.tsv", sep="\t").to_dict("records")
    assert row["qt"] == pytest.approx(float(measured["qt"])) and row["amplitude_units"] == "mV"
    assert row["st_level_aVF_own_sd"] == pytest.approx(float(measured["st_level_own_sd"].sel(lead="aVF")))
    assert row["blanks"] == measured["blanks"].item() and np.isnan(row["spatial_qrs_t_angle"])
    bayesecg.save(xr.concat([measured] * 2, pd.Index(["=x", "y"], name="who")).isel(lead=0), "both.csv")
    both = pd.read_csv("both.csv")
    assert list(both["who"]) == ["'=x", "y"] and both["st_level"][1] == pytest.approx(row["st_level_I"])


def test_measure_reads_a_pipe_and_gives_a_row_for_each_window(monkeypatch, capsys):
    text = SIGNAL.to_pandas().to_csv(index=False)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    np.savetxt("beats.txt", TRUTH["r_sample"][:-1], "%d")
    assert (
        command("measure - --fs 125 --lead aVF --start 1 --window 4 --r-peaks beats.txt --draws 2 -o -") == 0
    )
    out, error = capsys.readouterr()
    table = pd.read_csv(io.StringIO(out))
    assert table[["window", "window_stop"]].values.tolist() == [[1, 5], [5, 8]]
    assert list(table["beat_count"]) == list(np.histogram(TRUTH["r_peak"][:-1], [1, 5, 8])[0])
    assert "st_level_aVF" in table and "st_level_I" not in table and "no room for the draws" in error


def test_a_long_record_is_measured_once_and_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(blocks, "WHOLE_SECONDS", 40)
    monkeypatch.setattr(blocks, "BLOCK_SECONDS", 40)
    bayesecg.save(truth := bayesecg.simulate_ecg(60, fs=100, snr=25), "long.nc")
    assert command("measure long.nc --start 0.4 --window 0:30") == 0
    out, error = capsys.readouterr()
    counts = re.findall(r"^0:00:[03]0 +(\d+) +[\d.]+ ±.*±", out, re.M)
    assert sum(map(int, counts)) == truth.sizes["beat"] and "2/2" in error


@given(
    st.lists(
        st.text("aI0 _=é\n", max_size=3) | st.sampled_from(["AVR", "ECG avr", "0", "1", "aVR_1"]), max_size=5
    )
)
@settings(max_examples=40)
def test_any_leads_give_distinct_plain_names(leads):
    names = plain_lead_names(leads)
    assert len(set(names)) == len(leads) and all(re.fullmatch(r"\w+", name, re.ASCII) for name in names)


def test_a_batch_gives_one_table_whatever_the_leads_and_units(measured):
    other = (1000 * SIGNAL).assign_coords(lead=["V2-V1", "AVF"]).assign_attrs(fs=125, units="uV")
    bayesecg.save(other.where((other["time"] < 7) | (other["lead"] == "AVF")), "in/b.nc")
    Path("in/c.edf").write_text("not an EDF file")
    Path("in/labels.csv").write_text("record,group\n")
    assert command("batch measure in -o out --match ?.*") == 1
    a, b, c = (row for _, row in summary().iterrows())
    for name in ("qt", "qt_sd", "qt_own_sd", "rr", "qrs_axis", "averaged_beats"):
        assert a[name] == pytest.approx(float(measured[name]))
    assert b["r_amplitude_aVF"] == pytest.approx(a["r_amplitude_aVF"], rel=0.05)
    assert np.isnan([a["st_level_V2_V1"], b["st_level_I"], b["qrs_axis"], c["qt"]]).all()
    assert "qrs_axis" in b["blanks"] and "limb leads" in b["blanks"]
    assert (a["flagged"], b["flagged"], b["flags"]) == (0, 6.25, "missing")
    assert c["status"] == "failed" and "EDF" in c["blanks"] and "EDF" in c["notes"]
    units = json.loads(Path("out/summary.units.json").read_text())
    assert [units[name] for name in ("qt_sd", "t_axis", "st_level_V2_V1")] == ["s", "degrees", "mV"]
    assert all(re.fullmatch(r"[a-z]\w*", name) for name in summary())


def test_a_rerun_restores_the_table_and_redoes_what_is_stale():
    batch = "batch measure in -o out --lead I --window 4"
    assert command(batch) == 0
    first = summary().drop(columns=["status", "elapsed", "notes"])
    assert list(first["window"]) == [0, 4] and list(first["record"]) == ["a.nc"] * 2

    def rerun():
        assert command(batch) == 0
        pd.testing.assert_frame_equal(summary()[first.columns], first, check_dtype=False)
        return summary()["status"][0]

    summary().assign(qt=1.0, status="waiting").to_csv("out/summary.csv", index=False)  # edited, or a kill
    assert rerun() == "kept" and rerun() == "kept"
    provenance = Path("out/provenance/a.csv.json")
    provenance.write_text(provenance.read_text().replace("0,4,", "0,5,"))
    assert rerun() == "done"
    provenance.unlink()
    assert rerun() == "done" and "provenance" in summary()["notes"][0]
    bayesecg.save((2 * SIGNAL).assign_attrs(SIGNAL.attrs), "in/a.nc", force=True)
    assert command(batch) == 0
    np.testing.assert_allclose(summary()["r_amplitude_I"], 2 * first["r_amplitude_I"], rtol=0.02)
    assert command("batch measure in -o out --lead I") == 1


def test_tasks_combine_and_one_that_fails_does_not_cost_the_others(measured, monkeypatch):
    batch = "batch rhythm,measure,mains in -o out"
    with monkeypatch.context() as patch:
        patch.setattr(bayesecg, "rhythm", lambda *_, **__: 1 / 0)
        assert command(batch) == 1
    assert "ZeroDivisionError" in summary()["notes"][0]
    kept = {path: path.stat().st_mtime_ns for path in (Path("out/a.nc"), Path("out/a.measure.csv"))}
    assert command(batch) == 0 and command(batch) == 0
    assert kept == {path: path.stat().st_mtime_ns for path in kept} and Path("out/a.rhythm.nc").exists()
    row = summary().iloc[0]
    assert row["status"] == "kept" and row["qt"] == pytest.approx(float(measured["qt"]))
    assert row["beat_count"] == TRUTH.sizes["beat"] and row["v_count_high"] <= 1
    assert "spatial_qrs_t_angle" in row["blanks"] and "lf" in row["blanks"]


@pytest.mark.parametrize(
    "beats", ["in/b.qrs", "in/b --r-peaks in/b.qrs", "--r-peaks list.txt --fs 250"], ids=lambda x: x[:6]
)
def test_rhythm_needs_no_signal(beats, capsys):
    wfdb.wrann("b", "qrs", SAMPLES, ["N"] * len(SAMPLES), write_dir="in")
    Path("in/b.hea").write_text("b 0 250\n")
    np.savetxt("list.txt", SAMPLES, "%d")
    assert command(f"rhythm {beats} --start 10") == 0
    text = capsys.readouterr().out
    assert re.search(rf"^Beats +{np.sum(SAMPLES >= 2500)} ", text, re.M)
    assert re.search(r"^Pause, from.*\n0:00:33 +3.0 s", text, re.M)


def test_rhythm_writes_annotations_and_a_batch_follows_each_records_beats():
    Path("in/b.hea").write_text("b 0 250\n")
    batch = "batch rhythm in -o out --r-peaks qrs --match *.hea --format csv --window 30"
    for count in (60, 50):
        wfdb.wrann("b", "qrs", SAMPLES[:count], ["N"] * count, write_dir="in")
        assert command(batch) == 0
        assert list(summary()["status"]) == ["done"] * 2 and summary()["beat_count"].sum() == count
    assert list(pd.read_csv("out/b.csv")["pause_count"]) == list(summary()["pause_count"]) == [0, 1]
    assert command("rhythm in/b.qrs -o b.rhy") == 0
    marks = wfdb.rdann("b", "rhy")
    np.testing.assert_array_equal(marks.sample[np.array(marks.symbol) == "N"], SAMPLES[:50])


def test_a_long_records_report_gets_trends_and_survives_a_failure(monkeypatch):
    shown = {}

    def page(title, result, record, notes, fit, **summaries):
        shown.update(summaries, result=result)
        return " ".join(notes)

    monkeypatch.setattr(report, "report", page)
    monkeypatch.setattr(summarising, "SHORTEST_TREND", 8)
    monkeypatch.setattr(summarising, "TREND_WINDOWS", (4,))
    monkeypatch.setattr(bayesecg, "rhythm", lambda *_, **__: 1 / 0)
    assert command("measure in/a.nc --lead I -o m.csv --report m.html") == 0
    assert list(shown["result"]["window"]) == [0, 4] and len(pd.read_csv("m.csv")) == 1
    assert "rhythm" not in shown and "does not show the rhythm: unexpected Zero" in Path("m.html").read_text()


def test_trends_have_a_readable_number_of_windows():
    assert summarising.trend_window(60) is None
    for seconds in np.geomspace(120, 14 * 86_400, 50):
        assert 6 <= seconds / summarising.trend_window(seconds) <= 100


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("measure in/a.nc -o m.hea", 1, ".nc, .csv or .tsv"),
        ("measure in/a.nc -o in/a.nc --force", 1, "is the input"),
        ("measure in/a.nc --window 1", 1, "at least 2 s"),
        ("rhythm", 2, "--r-peaks"),
        ("rhythm b.hea", 1, "--r-peaks"),
        ("rhythm b.qrs -o b.qrs --force", 1, "is the input"),
        ("rhythm b.qrs --start 1:00", 1, "no beats in that range"),
        ("rhythm --r-peaks list.txt", 1, "--fs"),
        ("batch denoise in -o out --window 5", 1, "does not apply"),
        ("batch measure in -o out --model heart", 1, "does not apply"),
        ("batch measure in -o out --window 0", 1, "positive"),
        ("batch rhythm in -o out --r-peaks in/a.atr", 1, "extension"),
        ("batch mains,denoise in -o out", 2, "cannot run together"),
    ],
)
def test_bad_input_is_named(capsys, arguments, status, message):
    Path("b.hea").write_text("b 0 250\n")
    Path("list.txt").write_text("100\n300\n")
    wfdb.wrann("b", "qrs", SAMPLES[:3], ["N"] * 3)
    assert command(arguments) == status
    assert message in capsys.readouterr().err.splitlines()[-1] and not Path("out").exists()
