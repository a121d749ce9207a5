"""The time scale of a heart. A small heart is, near enough, an adult human's played faster."""

import math
from numbers import Real
from typing import Any

import numpy as np

ADULT_RATE = 75.0  # beats a minute, at which the time scale is 1
SLOWEST, FASTEST = 5.0, 1500.0  # beats a minute; from a diving whale to a shrew

HeartRate = tuple[float, float]


def checked_heart_rate(heart_rate: Any) -> HeartRate | None:
    """None, or the lowest and highest rate in beats a minute."""
    if heart_rate is None:
        return None
    try:
        low, high = heart_rate
    except (TypeError, ValueError):
        low = high = None
    if not (
        isinstance(low, Real) and isinstance(high, Real) and SLOWEST <= float(low) < float(high) <= FASTEST
    ):
        raise ValueError(
            f"heart_rate must be (low, high) in beats a minute, between {SLOWEST:g} and {FASTEST:g}, "
            f"such as (300, 800) for a mouse; not {heart_rate!r}"
        )
    return float(low), float(high)


def time_scale(heart_rate: HeartRate | None) -> float:
    """How long the waves last beside an adult's: about 0.5 for a fetus, 0.35 a rabbit, 0.15 a mouse."""
    return 1.0 if heart_rate is None else min(1.0, ADULT_RATE / math.sqrt(heart_rate[0] * heart_rate[1]))


def check_plausible(values: np.ndarray, fs: float, scale: float) -> None:
    """Refuse leads (time, lead) that plainly show regular beats which no heart of this `scale` could make."""
    leads = values.T[np.isfinite(values).any(axis=0)][:3]
    rate = None
    for lead in leads:
        if (rate := _implausible_rate(lead, fs * scale)) is None:
            return
    if rate is not None:
        advice = (
            "for an animal, give its range (heart_rate=, --heart-rate)" if scale == 1 else "heart_rate is off"
        )
        raise ValueError(
            f"at a sampling rate of {fs:g} Hz this heart would beat {rate / scale:.0f} times a minute: "
            f"{advice}; or else the rate must be wrong (fs=, --fs)"
        )


def _implausible_rate(lead: np.ndarray, fs: float) -> float | None:
    x = lead[np.isfinite(lead)][:100_000]
    rhythm = _rhythm(x)
    if rhythm is None and fs >= 1000:  # hum or noise may hide the slopes, and these are samples to spare
        rhythm = _rhythm(np.convolve(x, np.hanning(round(0.005 * fs) + 2), "valid"))
    if rhythm is None:
        return None
    period, width = rhythm[0] / fs, rhythm[1] / fs
    too_fast = 0.021 < period < 0.145  # anything shorter may be the spikes of a mains-driven device
    return 60 / period if too_fast or (period > 3.5 and width > 0.12) else None


def _rhythm(x: np.ndarray) -> tuple[float, float] | None:
    """The period and width, in samples, of clear and regular beats.

    They are found with no time constant, as bursts of steep slope, since the rate is what is in doubt.
    """
    slope = np.abs(np.diff(x))
    if len(slope) < 500:
        return None
    usual, steepest = np.percentile(slope, [50, 99.5])
    if not steepest > 6 * usual > 0:
        return None
    steep = np.flatnonzero(slope > 0.5 * steepest)
    gaps = np.diff(steep)
    if len(gaps) == 0:
        return None
    ordered = np.sort(gaps)
    quiet = ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)]  # the gap at a typical moment
    ends = np.flatnonzero(gaps > 0.4 * quiet)
    periods = np.diff(steep[ends + 1])
    if len(periods) < 5 or np.mean(np.abs(periods / np.median(periods) - 1) < 0.25) < 0.8:
        return None
    return float(np.median(periods)), float(np.median(steep[ends[1:]] - steep[ends[:-1] + 1]))
