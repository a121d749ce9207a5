"""A dipole whose waves have exact limits, axes and heights, seen in the twelve standard leads."""

import numpy as np
import pytest
import xarray as xr

FS = 500
LEADS = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6"]
LIMB_ANGLES, CHEST_ANGLES = np.radians([0, 60, 120, -150, -30, 90]), np.radians([115, 95, 75, 55, 30, 0])
LIMB_GAINS = np.repeat([1, np.sqrt(3) / 2], 3)[:, None]
VECTORS = np.vstack(
    [
        LIMB_GAINS * np.c_[np.cos(LIMB_ANGLES), np.sin(LIMB_ANGLES), np.zeros(6)],
        1.3 * np.c_[np.cos(CHEST_ANGLES), np.zeros(6), np.sin(CHEST_ANGLES)],
    ]
)


def bump(time, onset, end):
    return np.sin(np.pi * np.clip((time - onset) / (end - onset), 0, 1)) ** 2


def direction(degrees, forward=0.0):
    return np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), forward])


def beat(time, *, qrs_axis=50, t_axis=30, p=0.15, t=0.35, qt=0.4, st=0.0):
    """(time, lead) about an R peak at 0. P is from -0.2 to -0.1 s, and the QRS from -0.045 to 0.045 s."""
    t_end = qt - 0.045
    plateau = np.interp(time, [0.01, 0.045, t_end - 0.14, t_end - 0.02], [0, 1, 1, 0])
    waves = [
        (p * bump(time, -0.2, -0.1), direction(60, 0.2)),
        (-0.12 * bump(time, -0.045, -0.02), direction(qrs_axis, -1.5)),
        (1.2 * bump(time, -0.025, 0.025), direction(qrs_axis, -0.3)),
        (-0.3 * bump(time, 0.02, 0.045), direction(qrs_axis, 1.5)),
        (t * bump(time, t_end - 0.2, t_end), direction(t_axis, 0.4)),
        (st * plateau, direction(90)),
    ]
    return sum(np.outer(wave, VECTORS @ dipole) for wave, dipole in waves)


def ventricular(time):
    return np.outer(
        1.6 * bump(time, -0.08, 0.08) - 0.6 * bump(time, 0.1, 0.38), VECTORS @ direction(-80, 0.8)
    )


class Dipole:
    beat, ventricular, bump, leads, fs = (
        staticmethod(beat),
        staticmethod(ventricular),
        staticmethod(bump),
        LEADS,
        FS,
    )

    @staticmethod
    def strip(shape=beat, *, seconds=10, peaks=None, noise=0.01, seed=0, leads=LEADS, **settings):
        """`shape` is a function of time, or a list with one for each beat. The noise is on the electrodes."""
        rng, time = np.random.default_rng(seed), np.arange(seconds * FS) / FS
        peaks = np.arange(0.5, seconds, 0.9) if peaks is None else peaks
        shapes = shape if isinstance(shape, list) else [lambda time: shape(time, **settings)] * len(peaks)
        x = np.zeros((len(time), 12))
        for each, peak in zip(shapes, peaks, strict=True):
            near = np.abs(time - peak) < 0.8
            x[near] += each(time[near] - peak)
        errors = noise * rng.standard_normal((len(time), 8))
        x += np.hstack([errors[:, :2] @ VECTORS[:6, :2].T, errors[:, 2:]])
        whole = xr.DataArray(x, {"lead": LEADS}, ("time", "lead"), attrs={"fs": FS, "units": "mV"})
        return whole.sel(lead=leads)


@pytest.fixture(scope="session")
def dipole():
    return Dipole
