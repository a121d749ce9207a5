"""`estimate` in models/alternans.py returns a known alternans at its size, and none as none."""

import runpy
from pathlib import Path

import numpy as np
import pytest

estimate = runpy.run_path(str(Path(__file__).parents[2] / "models" / "alternans.py"))["estimate"]
FS = 125


def record(sizes, beats=70, ectopic=(), reversals=(), biphasic=False, seed=0):
    """A lead for each of `sizes`, in mV. The alternans is earlier and narrower than the T wave."""
    rng, beat = np.random.default_rng(seed), np.arange(beats)
    odd = np.isin(beat, ectopic)
    peaks = 0.5 + np.cumsum(0.7 + 0.01 * rng.standard_normal(beats)) - 0.22 * odd
    lag = np.arange(round((peaks[-1] + 0.7) * FS))[:, None] / FS - peaks

    def bell(centre, width):
        return np.exp(-0.5 * ((lag - centre) / width) ** 2)

    normal = (
        0.12 * bell(-0.16, 0.022) + 1.2 * bell(0, 0.011) - 0.3 * bell(0.03, 0.01) + 0.3 * bell(0.27, 0.05)
    )
    ecg = np.where(odd, 0.5 * bell(0.26, 0.06) - 1.3 * bell(0, 0.03), normal).sum(axis=1)
    shape = bell(0.21, 0.035) - biphasic * bell(0.3, 0.035)
    signs = ~odd * (-1) ** (beat + np.searchsorted(reversals, beat, "right")) / 2
    wander = 0.1 * np.sin(1.1 * lag[:, :1] + np.arange(len(sizes)))
    noise = wander + 0.01 * rng.standard_normal(wander.shape)
    return (
        np.outer(ecg, 1 - 0.3 * np.arange(len(sizes))) + np.outer(shape @ signs / shape.max(), sizes) + noise
    )


def assert_size(result, size):
    low, high = result["size"].quantile([0.005, 0.995]).values
    assert 0.65 * size < low < size < high < 1.35 * size


@pytest.mark.parametrize("biphasic", [False, True])
def test_the_size_survives_an_ectopic_beat_and_reversals(biphasic):
    signal = record([0.03], ectopic=[20], reversals=[20, 48], biphasic=biphasic)[:, 0]
    assert_size(estimate(signal, FS), 0.03)


def test_frequent_reversals_are_not_taken_for_noise():
    assert_size(estimate(record([0.02], reversals=range(9, 70, 12), seed=1), FS), 0.02)


def test_alternans_in_one_lead_of_several_is_found_there_in_millivolts():
    signal = np.c_[record([0.0, 0.0, -0.025], reversals=[35]), np.full(len(record([0])), np.nan)]
    result = estimate(signal / 1000, FS)
    assert_size(result, 0.025)
    profile = abs(result["wave"]).median("draw")
    assert profile.isel(lead=[0, 1]).max() < 0.005
    assert profile.isel(lead=2).idxmax().item() == pytest.approx(0.21, abs=0.02)


def test_visible_alternans_is_not_lost_in_beat_types():
    assert estimate(record([0.4]), FS)["size"].values == pytest.approx(0.4, rel=0.1)


def test_none_comes_out_as_none_and_another_length_does_not_compile(compilations):
    results = [estimate(record([0.0, 0.0], ectopic=[25]), FS)]
    compilations.clear()
    results.append(estimate(record([0.0], beats=140, seed=1), FS))
    assert not compilations
    for result in results:
        assert result["size"].quantile(0.025) < 0.001
        assert result["size"].quantile(0.975) < 0.007


def test_in_bigeminy_the_posterior_is_wide_and_finds_nothing():
    with pytest.warns(UserWarning, match="only 0 beats are in regular rhythm"):
        low, high = estimate(record([0.03], ectopic=range(1, 70, 2)), FS)["size"].quantile([0.025, 0.975])
    assert low < 0.002
    assert high > 0.06


@pytest.mark.parametrize("options", [{"beats": 20}, {"ectopic": range(3, 70, 5)}], ids=["short", "ectopy"])
def test_few_regular_beats_give_a_warning_and_an_interval_that_holds(options):
    with pytest.warns(UserWarning, match="beats are in regular rhythm"):
        low, high = estimate(record([0.03], **options), FS)["size"].quantile([0.025, 0.975])
    assert low < 0.03 < high


def test_leads_that_repeat_one_another_are_no_evidence_against_alternans():
    lead = record([0.008], seed=2)
    alone, repeated = (estimate(lead * gains, FS)["size"].median() for gains in (1, [1, 0.8, 0.5, 0.3]))
    assert repeated == pytest.approx(alone.item(), rel=0.15)
