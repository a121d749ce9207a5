"""Flutter waves that look like P waves, and P waves that must not be taken for flutter."""

import numpy as np
import pytest

from bayesecg.waves.context import DelineationContext
from bayesecg.waves.flutter import CYCLES, recurrence_evidence
from bayesecg.waves.grid import RATE
from bayesecg.waves.group_delineation import delineate_groups
from bayesecg.waves.groups import BeatTiming
from bayesecg.waves.learned import shipped
from bayesecg.waves.localisation import WaveFiducials
from bayesecg.waves.network import OFFSETS

TIME = np.arange(10 * RATE) / RATE
DIRECTIONS = {"p": [0.12, 0.15, -0.05], "qrs": [1.0, 0.6, -0.8], "t": [0.25, -0.05, 0.3]}


def bumps(time, centres, width):
    return (np.cos(np.pi * np.clip((time[:, None] - centres) / width, -0.5, 0.5)) ** 2).sum(axis=1)


def p_probability(cycle, ratio, lag=0.15):
    """With the same atrial wave every `cycle` seconds, and a beat `lag` after every `ratio`-th."""
    p = np.arange(0.1, 10.3, cycle)
    r, pace = p[::ratio] + lag, min(np.sqrt(cycle * ratio), 1)
    waves = bumps(TIME, p, 0.09), bumps(TIME, r, 0.07), bumps(TIME, r + 0.27 * pace, 0.22 * pace)
    x = np.column_stack(waves) @ np.array(list(DIRECTIONS.values()))
    x += np.random.default_rng(0).normal(0, 0.005, x.shape)
    anchors = RATE * r[r < 9.8]
    rhythm, zeros = BeatTiming.of(anchors, anchors > anchors[0]), np.zeros(len(anchors), int)
    context = DelineationContext(x, x, x, 1.0, RATE, rhythm, zeros, anchors / RATE, zeros, zeros, zeros)
    (group,) = delineate_groups(context, shipped())
    return group.fiducials["p"].present


@pytest.mark.parametrize(("cycle", "ratio"), [(0.25, 2), (0.27, 2), (0.25, 3), (0.28, 3), (0.24, 4)])
def test_discrete_flutter_waves_are_not_p_waves(cycle, ratio):
    assert p_probability(cycle, ratio, lag=0.14) < 0.5


@pytest.mark.parametrize(
    ("cycle", "ratio", "lag"),
    [(0.8, 1, 0.15), (0.5, 1, 0.14), (0.42, 1, 0.12), (0.8, 1, 0.3), (0.55, 2, 0.15)],
    ids=["sinus", "120 a minute", "143 a minute", "first-degree block", "two-to-one block"],
)
def test_the_same_wave_at_a_sinus_rate_is_a_p_wave(cycle, ratio, lag):
    assert p_probability(cycle, ratio, lag) > 0.9


def evidence(mean):
    p, qrs = (WaveFiducials(np.array(marks), np.ones(3)) for marks in ([-50, -40, -30], [-9, 0, 9]))
    return recurrence_evidence(mean, p, qrs, np.array([280, 280]))


def test_the_evidence_peaks_at_the_true_cycle_whatever_the_leads_axes_and_scale():
    rng = np.random.default_rng(0)
    atria, t_wave = bumps(OFFSETS, -40 + 70 * np.arange(-3, 5), 20), bumps(OFFSETS, np.array([65]), 50)
    mean = np.outer(atria, DIRECTIONS["p"]) + np.outer(t_wave, DIRECTIONS["t"])
    assert CYCLES[evidence(mean).argmax()] == 70 and evidence(mean).max() > 2
    rotation = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    np.testing.assert_allclose(evidence(1e-6 * mean @ rotation + 1), evidence(mean), atol=1e-5)
    assert not evidence(0 * mean).any()
