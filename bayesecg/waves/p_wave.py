"""Where a P wave may lie, what is known of its timing, and the signs that there is none.

`last_t` holds the usual offsets of the previous T wave's peak and end.
"""

import numpy as np

from bayesecg.waves import cues
from bayesecg.waves.cues import Cues
from bayesecg.waves.outlines import Outline, Rhythm, Search
from bayesecg.waves.rules import Question, Rules
from bayesecg.waves.templates import Template

SCALE = 1.3
CLEAR_OF_T = 5
"""A P wave's peak lies this far past the last T wave's end, which keeps it out of the dip between them."""


def _timing(at: np.ndarray, qrs: Outline, rhythm: Rhythm, last_t: np.ndarray) -> Cues:
    """The time to the QRS is about 1 at a normal P peak."""
    return {
        "lead time": (qrs.marks[0] - at) / (30 * rhythm.pace),
        "within the last T": 0.5 - 0.5 * np.tanh((at - last_t[1]) / (10 * rhythm.pace)),
    }


def _search(template: Template, qrs: Outline, rhythm: Rhythm, last_t: np.ndarray) -> Search:
    last, scale = int(min(qrs.marks[0], 0)) - max(2, round(5 * rhythm.pace**2)), SCALE * rhythm.pace
    first = max(last - 90, last_t[0] + 5, min(last_t[1] + CLEAR_OF_T, last - 32 * rhythm.pace**2))
    at = np.arange(min(last - 4, int(first)), last)
    context = _timing(at, qrs, rhythm, last_t)
    context["log lead time"] = np.log(context["lead time"])
    likely = np.exp(-0.5 * (context["log lead time"] / 0.6) ** 2)
    indices, clarity = template.index(at), template.clarity(at[0], at[-1])
    seen = template.consult(
        clarity, lambda y, lead: cues.wave_peak(y, indices, scale, likely, {"QRS": qrs.polarity[lead]})
    )
    return Search("p", template, clarity, scale, Question("p_peak", at, seen | context))


def p_polarity(template: Template, qrs: Outline, rhythm: Rhythm, rules: Rules) -> np.ndarray:
    """Which way the P wave points in each lead, judged before the T wave is known, from a normal QT."""
    search = _search(template, qrs, rhythm, qrs.marks[0] - rhythm.rr + np.array([0.33, 0.42]) * rhythm.bazett)
    at = search.peak.positions
    pointing = np.array(
        [cues.pointing(shape, template.index(at), search.scale) for shape in template.shape.T]
    )
    coherence = template.coherence(at[0], at[-1], int(search.clarity.argmax()))
    return np.tanh(3 * pointing @ search.peak.answer(rules)) * np.clip((coherence - 1) / 3, 0, 1)


def outline_p(template: Template, qrs: Outline, rhythm: Rhythm, last_t: np.ndarray, rules: Rules) -> Outline:
    start, pace = min(qrs.marks[0], 0), rhythm.pace

    def ends(peak: int) -> tuple[np.ndarray, Cues]:
        at = np.arange(peak + 1, min(int(start) + 1, peak + 35))
        return at, {"lead time": (start - at) / (30 * pace), "near QRS": np.exp((at - start) / (5 * pace))}

    def onsets(peak: int) -> tuple[np.ndarray, Cues]:
        at = np.arange(peak - 1, peak - 35, -1)
        return at, _timing(at, qrs, rhythm, last_t)

    def signs(onset: float, end: float, lead: int) -> dict[str, float]:
        """Of flutter, of fibrillation, and of a ventricular or paced beat."""
        flutter = template.activity(onset - 45, onset - 5, lead) / template.activity(onset, end, lead)
        return {
            "waves before it": np.log(np.clip(flutter, 0.2, 1)),
            "irregular rhythm": np.log(rhythm.irregularity / 0.03 + 1),
            "wide QRS": max(qrs.marks[2] - qrs.marks[0] - 28, 0) / 10,
        }

    return _search(template, qrs, rhythm, last_t).outline(onsets, ends, signs, rules)
