import numpy as np

import bayesecg
from bayesecg.beats.phase import wrap
from bayesecg.models import Sameni2007
from bayesecg.models.given_phase import SameniGivenPhase

FS, STEPS = 128, 300


def test_it_is_the_papers_filter_when_the_phase_is_certain():
    paper = Sameni2007(FS)
    params = paper.typical() | {"omega_jitter": 1e-9, "phase_noise": 1e-9, "centre_jitter": 0.2}
    phase = wrap(0.3 + params["omega"] * np.arange(STEPS) / FS)
    y = np.random.default_rng(0).normal(0, 0.1, STEPS)
    extended = bayesecg.filter(paper, {"y": y, "phase_observed": phase}, params, method="ekf")
    inputs = {"phase": phase, "velocity": np.full(STEPS, params["omega"])}
    exact = bayesecg.filter(SameniGivenPhase(FS), {"y": y} | inputs, params, method="kf")
    for name in ("z", "z_sd", "y_innovation", "y_innovation_sd"):
        np.testing.assert_allclose(exact[name], extended[name], atol=1e-7)
