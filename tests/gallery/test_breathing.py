"""models/breathing.py, on signals and tables of beats that are made without it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(Path(__file__).parents[2])
    from benchmarks.breathing import BREATHING, by_minute, simulated


def interval(rate):
    """The 2.5, 50 and 97.5% points of each minute's mean rate."""
    return np.percentile(by_minute(rate), (2.5, 50, 97.5), axis=0)


def beats(rate, depth, channels=6, memory=0.5, seed=0):
    """Two minutes of irregular beats. Each channel has autoregressive noise and its own phase of breath."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.normal(0.6, 0.02, 198))
    noise = lfilter([1], [1, -memory], rng.standard_t(5, (len(times), channels)), axis=0)
    breath = np.cos(2 * np.pi * (rate / 60 * times[:, None] + rng.random(channels)))
    return pd.DataFrame(noise + depth * breath, times)


def from_beats(table):
    return interval(BREATHING["rates"](BREATHING["periodograms"](table))["rate"])


@settings(max_examples=6)
@given(st.floats(6, 40))
def test_any_rate_is_found(rate):
    low, median, high = from_beats(beats(rate, 2.0))
    assert abs(median - rate).max() < 0.7 and (high - low).max() < 4
    assert (low - 0.2 < rate).all() and (rate < high + 0.2).all()


@pytest.mark.parametrize(("channels", "memory"), [(6, 0.0), (6, 0.9), (61, 0.8)])
def test_noise_alone_gives_a_wide_interval(channels, memory):
    low, _, high = from_beats(beats(15, 0.0, channels, memory))
    assert (high - low).min() > 8


def test_repeated_leads_add_no_certainty():
    table = beats(15, 0.0)
    low, _, high = from_beats(pd.concat([table, *[table.iloc[:, 1:]] * 11], axis=1, ignore_index=True))
    assert (high - low).min() > 8


def test_mayer_waves_are_not_breathing():
    table = beats(24, 1.0)
    table[0] += 8 * np.sin(2 * np.pi * 0.1 * table.index)
    assert abs(from_beats(table)[1] - 24).max() < 1


def test_a_changing_rate_is_followed_and_the_next_record_compiles_nothing(compilations):
    from_beats(beats(15, 1.0))
    compilations.clear()
    ecg, truth = simulated((10, 26), 180)
    rate = BREATHING["estimate"](ecg)["rate"]
    assert rate.dims == ("draw", "time") and rate.attrs["units"] == "1/min"
    assert abs(interval(rate)[1] - by_minute(truth)).max() < 0.7
    assert not compilations


def test_ectopy_gaps_and_units_do_not_mislead():
    ecg, truth = simulated(12, 120, ectopy=4, leads=2)
    volts = ecg.values / 1000
    volts[5000:5600] = volts[:8000, 1] = np.nan
    assert abs(interval(BREATHING["estimate"](volts, fs=ecg.fs)["rate"])[1] - by_minute(truth)).max() < 1


def test_bigeminy_is_not_taken_for_breathing():
    low, _, high = interval(BREATHING["estimate"](simulated(12, 60, depth=0, ectopy=2)[0])["rate"])
    assert (high - low).min() > 8
