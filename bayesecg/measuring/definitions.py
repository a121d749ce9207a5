"""The definition of each measurement, as a function of a beat's waveform and marks.

Every function works on many rows at once, which are the estimate and its draws. Times are an adult's seconds.
"""

import numpy as np

from bayesecg.heart.wave_changes import ST_DELAY
from bayesecg.measuring.average import PeriodicWaveforms
from bayesecg.waves.error_bars import INTERVALS
from bayesecg.waves.fiducials import FIDUCIALS

SPANS = {
    "p_duration": ("p_onset", "p_end"),
    **INTERVALS,
    "j_tpeak": ("qrs_end", "t_peak"),
    "tpeak_tend": ("t_peak", "t_end"),
}
LIMITS = {"p": ("p_onset", "p_end"), "qrs": ("qrs_onset", "qrs_end"), "t": ("qrs_end", "t_end")}
AMPLITUDES = ("st_level", "p_amplitude", "q_amplitude", "r_amplitude", "s_amplitude", "t_amplitude")
PQ_SEGMENT = np.linspace(-0.016, -0.004, 7)  # s from the QRS onset; its mean is the isoelectric level
ST_SEGMENT = ST_DELAY + np.linspace(-0.01, 0.01, 5)  # s from the J point
T_TOP = np.linspace(-0.02, 0.02, 9)  # s from the T peak
POINTS = 100  # at which a wave is sampled
SMALLEST_WAVE = 0.01  # of the largest QRS in any lead, from peak to peak: about 20 µV in twelve leads
Marks = dict[str, np.ndarray]


def by_name(times: np.ndarray) -> tuple[Marks, Marks]:
    """From (row, column, mark), the marks over all leads as (row,), and each lead's own as (row, lead)."""
    named = dict(zip(FIDUCIALS, np.moveaxis(times, -1, 0), strict=True))
    return {name: each[:, 0] for name, each in named.items()}, {
        name: each[:, 1:] for name, each in named.items()
    }


def durations(marks: Marks, own: Marks) -> dict[str, np.ndarray]:
    """The intervals and marks over all leads, and each lead's marks and QT interval."""
    found = {name: marks[last] - marks[first] for name, (first, last) in SPANS.items()} | marks
    found |= {f"lead_{name}": times for name, times in own.items()}
    return found | {"lead_qt": own["t_end"] - own["qrs_onset"]}


def isoelectric_level(waveforms: PeriodicWaveforms, marks: Marks) -> np.ndarray:
    """(row, 1, lead): the mean of the PQ segment."""
    return _mean_around(waveforms, marks["qrs_onset"], PQ_SEGMENT)[:, None]


def _mean_around(waveforms: PeriodicWaveforms, mark: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    return waveforms.at((mark[:, None] + offsets)[..., None]).mean(axis=1)


def amplitudes_and_areas(
    waveforms: PeriodicWaveforms, marks: Marks
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The `AMPLITUDES`, each wave's area, and the height of the T peak, as (row, lead)."""
    level = isoelectric_level(waveforms, marks)
    waves = {
        wave: waveforms.at(np.linspace(marks[first], marks[last], POINTS, axis=1)[..., None]) - level
        for wave, (first, last) in LIMITS.items()
    }
    found = {"st_level": _mean_around(waveforms, marks["qrs_end"], ST_SEGMENT) - level[:, 0]}
    for wave in "pt":
        times = np.linspace(marks[f"{wave}_onset"], marks[f"{wave}_end"], POINTS, axis=1)
        at_peak = waveforms.at(marks[f"{wave}_peak"][:, None, None]) - level
        found[f"{wave}_amplitude"] = _largest_lobe(waveforms.at(times[..., None]) - level, at_peak)
    found |= _qrs_amplitudes(waves["qrs"])
    # The P wave may ride on the last T wave, so its area is taken above the line that joins its ends.
    waves["p"] = waves["p"] - np.linspace(waves["p"][:, 0], waves["p"][:, -1], POINTS, axis=1)
    areas = {
        wave: waves[wave].mean(axis=1) * (marks[last] - marks[first])[:, None]
        for wave, (first, last) in LIMITS.items()
    }
    top = _mean_around(waveforms, marks["t_peak"], T_TOP) - level[:, 0]
    return {name: found[name] for name in AMPLITUDES}, areas | {"t_peak": top}


def _largest_lobe(wave: np.ndarray, at_peak: np.ndarray) -> np.ndarray:
    """(row, lead): the turning point that is furthest from zero, or `at_peak` if that is further."""
    steps = np.diff(wave, axis=1)
    heights = np.concatenate([wave[:, 1:-1] * (steps[:, 1:] * steps[:, :-1] <= 0), at_peak], axis=1)
    return np.take_along_axis(heights, np.abs(heights).argmax(axis=1)[:, None], axis=1)[:, 0]


def _qrs_amplitudes(qrs: np.ndarray) -> dict[str, np.ndarray]:
    """R is the highest point. Q is the lowest before the first upward wave, and S the lowest after it.

    A wave that is not there has amplitude 0, so a QS complex has only a Q wave.
    """
    smallest = SMALLEST_WAVE * np.nanmax(np.ptp(qrs, axis=1), axis=1)[:, None, None]
    is_peak = np.pad((qrs[:, 1:-1] >= qrs[:, :-2]) & (qrs[:, 1:-1] > qrs[:, 2:]), ((0, 0), (1, 1), (0, 0)))
    upward = is_peak & (qrs > smallest)
    after = np.cumsum(upward, axis=1) > 0
    return {
        "q_amplitude": np.minimum((qrs * ~after).min(axis=1), 0),
        "r_amplitude": (qrs * upward).max(axis=1),
        "s_amplitude": np.minimum((qrs * after).min(axis=1), 0),
    }
