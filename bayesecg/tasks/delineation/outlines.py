"""Place the onset, peak and end of the QRS, T and P waves on one family's average beat.

Each function says where a mark may lie and adds what is known of timing (QT grows with RR; a P wave follows
the last T wave) to the cues of shape. Positions are offsets from the beats' anchors.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesecg.tasks.delineation import cues
from bayesecg.tasks.delineation.cues import TINY, Cues
from bayesecg.tasks.delineation.grid import RATE, blurred
from bayesecg.tasks.delineation.rules import Question, Rules, lobes, mean_and_spread
from bayesecg.tasks.delineation.templates import Template

OFFSETS = {"qrs": np.arange(-75, 76), "t": np.arange(-20, 240), "p": np.arange(-170, 21)}
SCALES = {"p": 1.3, "t": 2.5}
USUAL_QRS = 22
Limits = Callable[[int], tuple[np.ndarray, Cues]]
"""From a peak to the candidates for one of its limits, with their cues of timing."""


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


def outline_qrs(template: Template, rhythm: Rhythm, rules: Rules) -> Outline:
    clarity = template.clarity(-25, 25)
    activity = (
        blurred(template.shape, 1.5, order=1) ** 2 @ clarity * np.exp(-0.5 * (template.offsets / 15) ** 2)
    )
    centre = int(np.clip(round(activity @ template.offsets / (activity.sum() + TINY)), -20, 20))

    def ask(rule: str, steps: np.ndarray) -> Question:
        origin, at = int(template.index(centre)), template.index(centre + steps)
        return Question(
            rule, centre + steps, template.consult(clarity, lambda y, _: cues.qrs_limit(y, origin, at))
        )

    reach = int(min(52, 0.3 * rhythm.rr))
    questions = [ask("qrs_onset", -np.arange(1, reach)), ask("qrs_end", np.arange(1, reach))]
    (onset, early), (end, late) = (mean_and_spread([question], rules) for question in questions)
    crest = (
        centre
        + int(np.argmax(np.abs(template.shape[template.index(centre + np.arange(-8, 9))]) @ clarity))
        - 8
    )
    return Outline(
        template, np.array([onset, centre, end]), np.array([early, 0, late]), crest, clarity, questions
    )


def outline_t(
    template: Template, qrs: Outline, rhythm: Rhythm, p_polarity: np.ndarray, rules: Rules
) -> Outline:
    start, _, junction = qrs.marks
    bazett = np.sqrt(rhythm.rr * RATE)

    def timing(at: np.ndarray) -> Cues:
        """The corrected time since QRS onset, less half of any QRS widening: about 1 at a normal T peak."""
        corrected = np.maximum(3 * (at - (start + junction - USUAL_QRS) / 2) / bazett, 0.05)
        return {
            "log time": np.log(corrected),
            "time squared": corrected**2,
            "near the next beat": np.exp(-(((rhythm.room - at) / 40) ** 2)),
        }

    def ends(peak: int) -> tuple[np.ndarray, Cues]:
        at = np.arange(peak + 2, max(peak + 6, int(min(rhythm.room, peak + 70, OFFSETS["t"][-1]))))
        return at, timing(at)

    def onsets(peak: int) -> tuple[np.ndarray, Cues]:
        at = np.arange(peak - 2, max(int(junction) - 2, peak - 80), -1)
        along = (at - junction) / (peak - junction)
        return at, {"along ST": along, "along ST squared": along**2, "near QRS": np.exp((junction - at) / 8)}

    first = int(junction) + 8
    at = np.arange(first, max(first + 4, int(min(rhythm.room - 10, start + 0.62 * bazett, 200))))
    context = timing(at) | {"near QRS": np.exp((junction - at) / 15)}
    likely = np.exp(-0.5 * (context["log time"] / 0.3) ** 2)
    indices, clarity = template.index(at), template.clarity(at[0], at[-1])

    def seen(shape: np.ndarray, lead: int) -> Cues:
        st = np.abs(shape[template.index(junction + np.arange(12, 19))].mean()) / (
            np.ptp(shape[indices]) + TINY
        )
        found = cues.wave_peak(
            shape, indices, SCALES["t"], likely, {"QRS": qrs.polarity[lead], "P": p_polarity[lead]}
        )
        return found | {"log time if ST is displaced": np.tanh(2 * st) * context["log time"]}

    peak = Question("t_peak", at, template.consult(clarity, seen) | context)
    return _outline("t", template, peak, clarity, (onsets, ends), {}, rules)


def _p_timing(at: np.ndarray, qrs: Outline, rhythm: Rhythm, last_t: np.ndarray) -> Cues:
    """The time to the QRS is about 1 at a normal P peak, which comes closer in a fast heart."""
    usual = 30 * min(1, rhythm.rr / (0.6 * RATE))
    return {
        "lead time": (qrs.marks[0] - at) / usual,
        "within the last T": 0.5 - 0.5 * np.tanh((at - last_t[1]) / 10),
    }


def _p_peak(
    template: Template, qrs: Outline, rhythm: Rhythm, last_t: np.ndarray
) -> tuple[Question, np.ndarray]:
    last = int(min(qrs.marks[0], 0)) - 5
    at = np.arange(min(last - 4, int(max(last - 90, last_t[0] + 5))), last)
    context = _p_timing(at, qrs, rhythm, last_t)
    context["log lead time"] = np.log(context["lead time"])
    likely = np.exp(-0.5 * (context["log lead time"] / 0.6) ** 2)
    indices, clarity = template.index(at), template.clarity(at[0], at[-1])
    found = template.consult(
        clarity, lambda shape, _: cues.wave_peak(shape, indices, SCALES["p"], likely, {})
    )
    return Question("p_peak", at, found | context), clarity


def p_polarity(template: Template, qrs: Outline, rhythm: Rhythm, rules: Rules) -> np.ndarray:
    """Which way the P wave points in each lead, judged before the T wave is known, from a normal QT."""
    last_t = qrs.marks[0] - rhythm.rr + np.array([0.33, 0.42]) * np.sqrt(rhythm.rr * RATE)
    peak, clarity = _p_peak(template, qrs, rhythm, last_t)
    pointing = [
        cues.pointing(shape, template.index(peak.positions), SCALES["p"]) for shape in template.shape.T
    ]
    coherence = template.coherence(peak.positions[0], peak.positions[-1], int(clarity.argmax()))
    return np.tanh(3 * np.array(pointing) @ peak.answer(rules)) * np.clip((coherence - 1) / 3, 0, 1)


def outline_p(template: Template, qrs: Outline, rhythm: Rhythm, last_t: np.ndarray, rules: Rules) -> Outline:
    """`last_t` holds the usual offsets of the previous T wave's peak and end."""
    start = min(qrs.marks[0], 0)

    def ends(peak: int) -> tuple[np.ndarray, Cues]:
        at = np.arange(peak + 1, min(int(start) + 1, peak + 35))
        return at, {"lead time": (start - at) / 30, "near QRS": np.exp((at - start) / 5)}

    def onsets(peak: int) -> tuple[np.ndarray, Cues]:
        at = np.arange(peak - 1, peak - 35, -1)
        return at, _p_timing(at, qrs, rhythm, last_t)

    doubts = {
        "irregular rhythm": np.log(rhythm.irregularity / 0.03 + 1),
        "wide QRS": max(qrs.marks[2] - qrs.marks[0] - 28, 0) / 10,
    }
    return _outline("p", template, *_p_peak(template, qrs, rhythm, last_t), (onsets, ends), doubts, rules)


def _outline(
    wave: str,
    template: Template,
    peak: Question,
    clarity: np.ndarray,
    limits: tuple[Limits, Limits],
    doubts: dict[str, float],
    rules: Rules,
) -> Outline:
    """Find the limits of each lobe that the peak may be; then ask whether there is a wave at all."""
    crests = lobes(peak, rules)

    def ask(rule: str, candidates: Limits, crest: int) -> Question:
        at, context = candidates(crest)
        origin, indices = int(template.index(crest)), template.index(at)
        found = template.consult(
            clarity, lambda shape, _: cues.wave_limit(shape, origin, indices, SCALES[wave])
        )
        return Question(rule, at, found | context, crests[crest])

    onsets = [ask(f"{wave}_onset", limits[0], crest) for crest in crests]
    ends = [ask(f"{wave}_end", limits[1], crest) for crest in crests]
    marks, spreads = np.array([mean_and_spread(group, rules) for group in (onsets, [peak], ends)]).T
    (onset, _, end), lead = marks, int(clarity.argmax())
    evidence = {
        "constant": 1,
        "repeats": np.log(np.clip(template.coherence(onset - 4, end + 4, lead), 1, 10)),
    }
    if wave == "p":
        flutter = template.activity(onset - 45, onset - 5, lead) / template.activity(onset, end, lead)
        evidence["waves before it"] = np.log(np.clip(flutter, 0.2, 1))
    yes = np.arange(2)
    exists = Question(f"{wave}_present", yes, {name: yes * x for name, x in (evidence | doubts).items()})
    questions = [peak, *onsets, *ends, exists]
    return Outline(template, marks, spreads, next(iter(crests)), clarity, questions, exists.answer(rules)[1])
