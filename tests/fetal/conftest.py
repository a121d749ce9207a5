from types import SimpleNamespace

import numpy as np
import pytest

import bayesecg

FS = 250.0


def _pregnancy(seconds=20.0, size=0.15, noise=0.02, leads=2, rate=141.0, seed=0):
    """A mother at 72 beats a minute, and a heart `size` times as large that is played twice as fast."""
    mother = bayesecg.simulate_ecg(seconds, fs=FS, heart_rate=72, snr=None, leads=3, seed=seed)
    fetus = bayesecg.simulate_ecg(
        2 * seconds, fs=FS / 2, heart_rate=rate / 2, variability=0.03, snr=None, leads=3, seed=seed + 1
    )
    hers, its = mother["clean"].values[:, :leads], size * fetus["clean"].values[:, ::-1][:, :leads]
    hiss = noise * np.random.default_rng(seed).standard_normal(hers.shape)
    return SimpleNamespace(
        signal=hers + its + hiss,
        fs=FS,
        mother=hers,
        fetus=its,
        her_beats=mother["r_peak"].values,
        beats=fetus["r_peak"].values / 2,
    )


@pytest.fixture(scope="session")
def pregnancy():
    return _pregnancy


@pytest.fixture(scope="session")
def missed():
    """The share of the true beats with none found within 30 ms, and of those found with no true one."""

    def shares(truth, found):
        near = np.abs(truth[:, None] - np.asarray(found)) < 0.03
        return 1 - near.any(axis=1).mean(), 1 - near.any(axis=0).mean()

    return shares
