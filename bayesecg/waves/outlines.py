"""Place a wave's onset, peak and end on one family's average beat: the QRS, and what P and T waves share.

Positions are offsets from the beats' anchors.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesecg.waves import cues
from bayesecg.waves.cues import TINY, Cues
from bayesecg.waves.grid import RATE, blurred, windows
from bayesecg.waves.rules import Question, Rules, lobes, mean_and_spread
from bayesecg.waves.templates import Template

OFFSETS = {"qrs": np.arange(-75, 76), "t": np.arange(-20, 240), "p": np.arange(-170, 21)}
USUAL_BREADTH = 3.0
"""The RMS distance from the middle of an adult QRS to its steepest slopes."""
Limits = Callable[[int], tuple[np.ndarray, Cues]]
"""From a peak to the candidates for one of its limits, with their cues of timing."""
Signs = Callable[[float, float, int], dict[str, float]]
"""From a wave's onset, end and clearest lead to further cues for whether it exists."""


@dataclass(frozen=True)
class Outline:
    """One wave of one family. `marks` and `spreads` are for its onset, peak and end."""

    template: Template
    marks: np.ndarray
    spreads: np.ndarray
    crest: int  # the top of the likeliest lobe, where the amplitude is measured
    clarity: np.ndarray
    questions: list[Question]
    present: float = 1.0

    @property
    def polarity(self) -> np.ndarray:
        """For each lead, the wave's signed area over its unsigned area."""
        wave = self._wave()
        return (wave - wave[0]).sum(axis=0) / (np.abs(wave - wave[0]).sum(axis=0) + TINY)

    @property
    def height(self) -> np.ndarray:
        return np.ptp(self._wave(), axis=0)

    def _wave(self) -> np.ndarray:
        onset, _, end = self.template.index(self.marks)
        return self.template.shape[onset : end + 1]


@dataclass(frozen=True)
class Rhythm:
    """A family's usual RR interval, the offset of the next QRS onset, and a large relative change in RR."""

    rr: float
    room: float
    irregularity: float

    @property
    def pace(self) -> float:
        """How long P and T waves last, against their length at rest: 1 up to 90 beats a minute."""
        return min(1.0, self.rr / (0.67 * RATE)) ** 0.8

    @property
    def bazett(self) -> float:
        """The QT interval whose corrected value is one second."""
        return float(np.sqrt(self.rr * RATE))


def outline_qrs(template: Template, rhythm: Rhythm, rules: Rules) -> Outline:
    """The limits are sought outwards from the middle of the complex's slopes, which stands for its peak."""
    clarity, nearness = template.clarity(-25, 25), np.exp(-0.5 * (template.offsets / 15) ** 2)
    activity = blurred(template.shape, 1.5, order=1) ** 2 @ clarity * nearness
    centre = int(np.clip(round(activity @ template.offsets / (activity.sum() + TINY)), -20, 20))

    breadth = np.sqrt(activity**2 @ (template.offsets - centre) ** 2 / (activity @ activity + TINY))
    zoom = np.clip(breadth / USUAL_BREADTH, rhythm.pace**1.25, 1)  # a small, fast heart is read magnified
    middle = len(template.offsets) // 2
    rows = np.clip(template.index(centre) + zoom * template.offsets, 0, 2 * middle)

    def ask(rule: str, steps: np.ndarray) -> Question:
        seen = template.consult(
            clarity, lambda y, _: cues.qrs_limit(windows(y, rows), middle, middle + steps)
        )
        return Question(rule, centre + zoom * steps, seen)

    steps = np.arange(1, int(min(52, 0.3 * rhythm.rr / zoom)))
    questions = [ask("qrs_onset", -steps), ask("qrs_end", steps)]
    (onset, early), (end, late) = (mean_and_spread([question], rules) for question in questions)
    marks, spreads = np.array([onset, centre, end]), np.array([early, 0, late])
    return Outline(template, marks, spreads, centre, clarity, questions)


@dataclass(frozen=True)
class Search:
    """The search for a P or T wave about `20 * scale` samples wide, once its `peak` has been asked for."""

    wave: str
    template: Template
    clarity: np.ndarray
    scale: float
    peak: Question

    def outline(self, onsets: Limits, ends: Limits, signs: Signs, rules: Rules) -> Outline:
        """Find the limits of each lobe that the peak may be; then ask whether there is a wave at all."""
        crests = lobes(self.peak, rules)
        early = [self._ask("onset", onsets, crest, chance) for crest, chance in crests.items()]
        late = [self._ask("end", ends, crest, chance) for crest, chance in crests.items()]
        marks, spreads = np.array([mean_and_spread(group, rules) for group in (early, [self.peak], late)]).T
        (onset, _, end), lead, yes = marks, int(self.clarity.argmax()), np.arange(2)
        repeats = np.log(np.clip(self.template.coherence(onset - 4, end + 4, lead), 1, 10))
        evidence = {"constant": 1, "repeats": repeats} | signs(onset, end, lead)
        exists = Question(f"{self.wave}_present", yes, {name: yes * cue for name, cue in evidence.items()})
        questions, present = [self.peak, *early, *late, exists], exists.answer(rules)[1]
        return Outline(self.template, marks, spreads, next(iter(crests)), self.clarity, questions, present)

    def _ask(self, part: str, candidates: Limits, crest: int, chance: float) -> Question:
        at, timing = candidates(crest)
        origin, indices = int(self.template.index(crest)), self.template.index(at)
        seen = self.template.consult(
            self.clarity, lambda y, _: cues.wave_limit(y, origin, indices, self.scale)
        )
        return Question(f"{self.wave}_{part}", at, seen | timing, chance)
