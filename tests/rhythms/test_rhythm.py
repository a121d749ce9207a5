"""`rhythm` on beats and signals whose labels are known by construction, and its model against enumeration."""

import itertools

import numpy as np
import pandas as pd
import pytest
import wfdb
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import bayesecg
from bayesecg.models import rhythm as declared
from bayesecg.recording import blocks
from bayesecg.rhythms import beat_table, summaries
from bayesecg.rhythms.beat_table import signal_table
from bayesecg.rhythms.draws import RhythmDraws

FS = 250


def seconds(intervals):
    return xr.DataArray(1 + np.cumsum(intervals), dims="beat")


def labels_of(result):
    return result["label"].values[result["label_probability"].values.argmax(axis=1)]


def ecg(times, ventricular, p_wave=0.15):
    time = np.arange(round((times[-1] + 1) * FS)) / FS
    normal = [
        (-0.16, 0.02, p_wave),
        (-0.025, 0.008, -0.1),
        (0, 0.01, 1.1),
        (0.028, 0.009, -0.25),
        (0.26, 0.05, 0.3),
    ]
    wide = [(0, 0.032, -1.4), (0.27, 0.06, 0.55)]
    signal = np.random.default_rng(0).normal(0, 0.01, len(time))
    for at, is_wide in zip(times, ventricular, strict=True):
        for centre, width, height in wide if is_wide else normal:
            signal += height * np.exp(-0.5 * ((time - at - centre) / width) ** 2)
    return signal


@pytest.fixture(scope="module")
def paroxysm():
    """Sinus rhythm with a premature beat and a pause, fibrillation from beat 120 to 220, and bigeminy."""
    rng = np.random.default_rng(0)
    sinus = 0.8 * rng.lognormal(0, 0.015, 120)
    sinus[[40, 41, 80]] = 0.5, 0.88, 2.9
    bigeminy = np.tile([0.5, 1.1], 50) * rng.lognormal(0, 0.015, 100)
    times = seconds(np.r_[sinus, rng.lognormal(-0.5, 0.22, 100), bigeminy])
    return times, bayesecg.rhythm(r_peaks=times.assign_coords(beat=np.arange(320) + 7), draws=16)


@pytest.fixture(scope="module")
def holter():
    """A minute in which every third beat is ventricular, with one pause and one gap."""
    intervals = np.tile([0.8, 0.5, 1.1], 25) * np.random.default_rng(1).lognormal(0, 0.01, 75)
    intervals[30] = 2.7
    times, ventricular = seconds(intervals).values, np.arange(75) % 3 == 1
    signal = ecg(times, ventricular)
    signal[round((times[50] + 0.4) * FS) : round((times[56] - 0.4) * FS)] = np.nan
    kept = np.r_[:51, 56:75]
    return signal, times[kept], ventricular[kept], bayesecg.rhythm(signal, fs=FS, window=30, draws=16)


def test_an_episode_is_found_and_bigeminy_is_not_one(paroxysm):
    times, found = paroxysm
    chance = found["fibrillation_probability"].values
    assert chance[:112].max() < 0.1 and chance[128:212].min() > 0.9 and chance[228:].max() < 0.1
    assert found.sizes["episode"] == 1
    assert found["episode_start"].item() == pytest.approx(times[119], abs=3)
    assert found["episode_stop"].item() == pytest.approx(times[219], abs=3)
    burden = 100 * float((times[219] - times[119]) / (times[-1] - times[0]))
    assert found["fibrillation_burden"] == pytest.approx(burden, abs=2)
    assert (labels_of(found)[230::2] != "N").all() and (labels_of(found)[231::2] == "N").all()
    assert np.flatnonzero(labels_of(found)[:112] != "N").tolist() == [40]


def test_varied_ventricular_beats_on_a_steady_sinus_clock_are_not_fibrillation():
    rng = np.random.default_rng(0)
    clock = np.cumsum(0.6 * rng.lognormal(0, 0.015, 320))
    is_ventricular = (np.arange(320) % 3 > 0) & (rng.random(320) < 0.6)
    times = clock - is_ventricular * rng.uniform(0.02, 0.2, 320)
    found = bayesecg.rhythm(r_peaks=xr.DataArray(times, dims="beat"), draws=16)
    assert found.sizes["episode"] == 0


def test_beats_between_blocked_p_waves_are_no_run():
    rng = np.random.default_rng(0)
    intervals = np.where(rng.random(75) < 0.25, 1.53, 0.85) * rng.lognormal(0, 0.012, 75)
    found = bayesecg.rhythm(ecg(seconds(intervals).values, np.zeros(75, bool)), fs=FS, draws=16)
    assert (labels_of(found) == "N").all()


@pytest.mark.parametrize("pause", [3.0, 5.0])
def test_the_beat_before_a_sinus_arrest_is_normal(pause):
    intervals = np.where(np.arange(60) == 40, pause, 0.8 + 0.004 * (np.arange(60) % 3))
    found = bayesecg.rhythm(r_peaks=seconds(intervals))
    assert found["label_probability"].sel(label="N").min() > 0.8 and found["pause_count"] == 1


def test_given_times_keep_their_rows_and_their_pause(paroxysm):
    times, found = paroxysm
    np.testing.assert_array_equal(found["r_peak"], times)
    np.testing.assert_array_equal(found["beat"], np.arange(320) + 7)
    np.testing.assert_allclose(found["label_probability"].sum("label"), 1)
    assert found["pause_duration"].values == pytest.approx([2.9]) and found["pause_count"] == 1


def test_ventricular_beats_are_labelled_and_a_gap_is_no_pause(holter):
    _, times, ventricular, found = holter
    np.testing.assert_allclose(found["r_peak"], times, atol=0.02)
    np.testing.assert_array_equal(labels_of(found), np.where(ventricular, "V", "N"))
    assert found["pause_duration"].values == pytest.approx([2.7], abs=0.02)
    np.testing.assert_array_equal(found["v_count"], np.bincount((times // 30).astype(int), ventricular))
    assert found["fibrillation_probability"].max() < 0.1


def test_blocks_give_the_beats_of_the_whole_record(holter, monkeypatch):
    signal, times = holter[:2]
    for name, value in {"WHOLE_SECONDS": 20, "BLOCK_SECONDS": 20}.items():
        monkeypatch.setattr(blocks, name, value)
    table = signal_table(signal, FS, None, None)
    np.testing.assert_allclose(table["r_peak"], times, atol=0.02)
    assert np.flatnonzero(table["follows_gap"]).tolist() == [0, 51]


def test_a_block_with_no_signal_is_a_gap(monkeypatch):
    signal = ecg(seconds(np.full(178, 0.8)).values, np.zeros(178, bool))
    read = beat_table._block_table

    def refusing(block, **options):
        if block["time"][0] < 70 < block["time"][-1] - 15:
            raise ValueError("unusable")
        return read(block, **options)

    monkeypatch.setattr(blocks, "WHOLE_SECONDS", 20)
    monkeypatch.setattr(blocks, "BLOCK_SECONDS", 50)
    monkeypatch.setattr(beat_table, "_block_table", refusing)
    with pytest.warns(UserWarning, match="no result"):
        table = signal_table(signal, FS, None, None)
    is_long = np.diff(table["r_peak"], prepend=-np.inf) > 1
    assert is_long.sum() == 2 and (table["follows_gap"] == is_long).all()


def test_a_regular_rhythm_with_no_p_waves_gets_a_warning():
    times = seconds(np.full(25, 0.9)).values
    with pytest.warns(UserWarning, match="no P wave"):
        bayesecg.rhythm(ecg(times, np.zeros(25, bool), p_wave=0), fs=FS, draws=16)


def test_results_are_saved_and_exported(paroxysm, holter, tmp_path):
    for name, found in {"times": paroxysm[1], "signal": holter[3]}.items():
        bayesecg.save(found, tmp_path / f"{name}.nc")
        xr.testing.assert_equal(bayesecg.load(tmp_path / f"{name}.nc"), found)
    with pytest.warns(UserWarning, match="no room"):
        for name in ("times.csv", "times.rhy"):
            bayesecg.save(paroxysm[1], tmp_path / name)
    written = pd.read_csv(tmp_path / "times.csv")["label_probability_V"]
    np.testing.assert_allclose(written, paroxysm[1]["label_probability"].sel(label="V"), rtol=1e-6)
    notes = wfdb.rdann(str(tmp_path / "times"), "rhy")
    assert [note for note in notes.aux_note if note] == ["(N", "(AFIB", "(N"]
    assert [symbol for symbol in notes.symbol if symbol != "+"] == list(labels_of(paroxysm[1]))


def test_a_delineation_does_not_call_other_types_normal(tmp_path):
    marks = xr.Dataset(
        {"r_peak": ("beat", [1.0, 2, 3, 4]), "beat_type": ("beat", [0, 1, -1, 0])}, attrs={"fs": FS}
    )
    with pytest.warns(UserWarning, match="no room"):
        bayesecg.save(marks, tmp_path / "a.wave")
    assert wfdb.rdann(str(tmp_path / "a"), "wave").symbol == list("NQQN")


@pytest.mark.parametrize("count", [1, 3])
def test_a_few_beats_will_do(count):
    found = bayesecg.rhythm(r_peaks=200 * np.arange(count), fs=FS, draws=16)
    assert found["beat_count"] == count and np.isfinite(found["label_probability"]).all()


def test_noise_has_no_rhythm():
    with pytest.warns(UserWarning) as caught:
        found = bayesecg.rhythm(np.random.default_rng(0).normal(size=5000), fs=FS, window=10, draws=2)
    assert any("no heartbeats" in str(each.message) for each in caught)
    assert found["beat_count"].values.tolist() == [0, 0]


def test_no_beats_give_a_warning():
    with pytest.warns(UserWarning, match="no heartbeats"):
        found = bayesecg.rhythm(r_peaks=[], fs=FS, draws=2)
    assert found.sizes["beat"] == 0 and np.isnan(found["sdnn"]) and np.isnan(found["fibrillation_burden"])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "give a signal"),
        ({"r_peaks": [100, 300]}, "need fs"),
        ({"r_peaks": [1.0, 1.8, 2.6], "fs": FS}, "seconds"),
        ({"r_peaks": xr.DataArray([1.0, 3.0, 2.0])}, "must increase"),
        ({"r_peaks": xr.DataArray([1.0, np.nan])}, "sample indices"),
        ({"r_peaks": xr.DataArray([1.0, 2.0]), "window": 0}, "positive"),
        ({"r_peaks": xr.DataArray([1.0, 2.0]), "params": {"stickiness": 1}}, "no parameter"),
    ],
)
def test_bad_input_is_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        bayesecg.rhythm(**arguments)


def test_the_probabilities_are_those_of_an_enumeration():
    """Every path of three beats, with the densities written out from the declaration's equations."""
    times, fixed = (
        seconds([0.8, 0.5, 1.0]),
        {"record_effect_sd": np.zeros(len(declared.SCORES)), "type_effect_sd": 0},
    )
    data, p = bayesecg.rhythm(r_peaks=times, infer=False), declared.Rhythm().priors()
    rows = [{name: column.values[beat] for name, column in data.items()} for beat in range(3)]

    def log_density(row, regime, kind):
        chaotic, event = int(regime >= declared.FIBRILLATION), declared.EVENTS[declared.EVENT_OF[kind]]
        atrial = "aberrant" if chaotic else "S run" if declared.INTERVALS[kind] == "SS" else "S"
        holds = np.isin(declared.SCORES, ["fibrillation" * chaotic, atrial if event == "S" else event])
        if np.isnan(row["log_rr"]):
            return row["evidence"] @ holds
        c, last = np.exp([row["cycle"], row["previous"]])
        left = np.maximum([2 * c - last, c - last], 0.1 * c)
        centres = (
            np.log([c * (last / c) ** p["memory"][chaotic, kind], c, 2 * c, *left, c / 2, c])
            + p["offset"][chaotic, kind]
        )
        spread = row["spread"] if chaotic else 0.08 * np.tanh(row["spread"] / 0.08)
        densities = stats.t.pdf(
            row["log_rr"], 4, centres, p["scale"][chaotic, kind] + p["spread_gain"][chaotic] * spread
        )
        usual = special.softmax(p["weight_logits"][chaotic, kind]) @ densities
        arrest = 1e-4 * stats.t.pdf(row["log_rr"], 4, np.log(4 * c), 0.25)
        return row["evidence"] @ holds + np.log((usual + arrest) / (1 + 1e-4))

    states = list(itertools.product(range(len(declared.REGIMES)), range(len(declared.INTERVALS))))
    likelihood = [{state: np.exp(log_density(row, *state)) for state in states} for row in rows]
    switching = special.softmax(np.vstack([p["switching"], p["first_regime_logits"]]), axis=1)
    events = special.softmax(p["event_logits"][:, None] + p["succession"][[0, 0, 0, 1, 1]], axis=2)
    total = np.zeros((len(declared.REGIMES), len(declared.EVENTS)))
    for path in itertools.product(list(np.ndindex(total.shape)), repeat=3):
        chance, before, kind = 1.0, -1, 0
        for beat, (regime, event) in enumerate(path):
            chance *= switching[before, regime] * events[regime, kind, event]
            before, kind = regime, declared.NEXT_INTERVAL[kind, event]
            chance *= likelihood[beat][regime, kind]
        total[path[1]] += chance
    found, total = bayesecg.rhythm(r_peaks=times, params=fixed, draws=16).isel(beat=1), total / total.sum()
    assert found["fibrillation_probability"] == pytest.approx(total[declared.FIBRILLATION :].sum())
    np.testing.assert_allclose(found["label_probability"][1:], total.sum(axis=0)[1:3], rtol=1e-6)


@settings(max_examples=25)
@given(
    st.lists(
        st.tuples(st.sampled_from("NSVVx"), st.sampled_from([False, False, False, True])),
        min_size=1,
        max_size=25,
    )
)
def test_runs_are_those_of_the_text_of_the_labels(beats):
    labels, gaps = (
        np.array([["xNSV".index(label) - 1 for label, _ in beats]]),
        np.array([[gap for _, gap in beats]]),
    )
    draws = RhythmDraws(np.arange(len(beats), dtype=float), np.zeros(len(beats)), labels, 0 * gaps > 0, gaps)
    text = "".join("|" * gap + label.replace("x", "") for label, gap in beats)
    lengths = [len(list(run)) for label, run in itertools.groupby(text) if label == "V"]
    found = summaries.summaries(draws, None, 2.0)
    expected = sum(lengths), lengths.count(2), sum(length >= 3 for length in lengths), max(lengths, default=0)
    assert tuple(found[f"v_{name}"] for name in ("count", "couplets", "runs", "longest_run")) == expected
