"""Rules calibrated on cardiologists' marks: where on a clean waveform they would put each one.

A rule is a distribution over candidate positions t, P(t) ∝ exp(Σ_k w_k cue_k(t)). Its mean is the mark. Its
spread is wide where the waveform leaves a choice, such as a T wave with two lobes or a slurred QRS end.
`python -m benchmarks.waves_calibration` regenerates the weights in rules.json.
"""

import json
from dataclasses import dataclass
from functools import cache
from importlib import resources

import numpy as np
from scipy import special

from bayesecg.waves.cues import Cues
from bayesecg.waves.grid import blurred

Rules = dict[str, dict[str, float]]
"""For each rule, the weight of each cue."""
MAX_LOBES = 3
LEAST_LOBE = 0.1


@cache
def shipped_rules() -> Rules:
    return json.loads(resources.files(__package__).joinpath("rules.json").read_text(encoding="utf-8"))


@dataclass(frozen=True)
class Question:
    """Candidate `positions` for one rule, with their cues. `weight` is the chance that its premise holds."""

    rule: str
    positions: np.ndarray
    cues: Cues
    weight: float = 1.0

    def answer(self, rules: Rules) -> np.ndarray:
        """The probability of each position."""
        weights = rules[self.rule]
        return special.softmax(np.sum([weights[name] * cue for name, cue in self.cues.items()], axis=0))


def mean_and_spread(questions: list[Question], rules: Rules) -> tuple[float, float]:
    """The mean and SD of a mark, over the positions and the premises of `questions`."""
    positions = np.concatenate([question.positions for question in questions])
    chances = np.concatenate([question.weight * question.answer(rules) for question in questions])
    mean = np.average(positions, weights=chances)
    return float(mean), float(np.sqrt(np.average((positions - mean) ** 2, weights=chances)))


def lobes(question: Question, rules: Rules) -> dict[int, float]:
    """The separate places where a peak may be, likeliest first, with their probabilities."""
    chances = question.answer(rules)
    smooth = np.pad(blurred(chances, 2.0), 1, constant_values=-1)
    tops = np.flatnonzero((smooth[1:-1] > smooth[:-2]) & (smooth[1:-1] >= smooth[2:]))
    nearest = np.abs(np.arange(len(chances))[:, None] - tops).argmin(axis=1)
    masses = np.bincount(nearest, chances, len(tops))
    kept = [i for i in np.argsort(-masses)[:MAX_LOBES] if masses[i] >= LEAST_LOBE * masses.max()]
    return {int(question.positions[tops[i]]): float(masses[i] / masses[kept].sum()) for i in kept}
