"""Where a T wave may lie, and what is known of its timing: QT grows with RR and with the QRS."""

from dataclasses import replace

import numpy as np

from bayesecg.waves import cues
from bayesecg.waves.cues import TINY, Cues
from bayesecg.waves.grid import blurred
from bayesecg.waves.outlines import OFFSETS, Outline, Rhythm, Search
from bayesecg.waves.rules import Question, Rules
from bayesecg.waves.templates import Template

SCALE = 2.5
USUAL_QRS = 22
FLAT = 0.01
"""A T wave this small beside the QRS is as likely absent as not. The databases have too few to learn from."""


def outline_t(
    template: Template, qrs: Outline, rhythm: Rhythm, p_polarity: np.ndarray, rules: Rules
) -> Outline:
    """A T wave tends to point the way of the lead's P wave and QRS, which helps to choose between lobes."""
    (start, _, junction), pace = qrs.marks, rhythm.pace

    def timing(at: np.ndarray) -> Cues:
        """The corrected time since QRS onset, less half of any QRS widening: about 1 at a normal T peak."""
        corrected = np.maximum(3 * (at - (start + junction - USUAL_QRS * pace) / 2) / rhythm.bazett, 0.05)
        crowded = np.exp(-(((rhythm.room - at) / (40 * pace)) ** 2))
        return {"log time": np.log(corrected), "time squared": corrected**2, "near the next beat": crowded}

    def ends(peak: int) -> tuple[np.ndarray, Cues]:
        at = np.arange(peak + 2, max(peak + 6, int(min(rhythm.room, peak + 70 * pace, OFFSETS["t"][-1]))))
        return at, timing(at)

    def onsets(peak: int) -> tuple[np.ndarray, Cues]:
        at = np.arange(peak - 2, max(int(junction) - 2, peak - 80), -1)
        along, near = (at - junction) / (peak - junction), np.exp((junction - at) / (8 * pace))
        return at, {"along ST": along, "along ST squared": along**2, "near QRS": near}

    first = int(junction) + max(4, round(8 * pace))
    at = np.arange(first, max(first + 4, int(min(rhythm.room - 10, start + 0.62 * rhythm.bazett, 200))))
    context = timing(at) | {"near QRS": np.exp((junction - at) / (15 * pace))}
    likely = np.exp(-0.5 * (context["log time"] / 0.3) ** 2)
    indices, st_segment = template.index(at), template.index(junction + pace * np.arange(12, 19))

    def seen(shape: np.ndarray, lead: int) -> Cues:
        displaced = np.tanh(2 * np.abs(shape[st_segment].mean()) / (np.ptp(shape[indices]) + TINY))
        polarities = {"QRS": qrs.polarity[lead], "P": p_polarity[lead]}
        found = cues.wave_peak(shape, indices, SCALE * pace, likely, polarities)
        return found | {"log time if ST is displaced": displaced * context["log time"]}

    clarity = template.clarity(at[0], at[-1])
    peak = Question("t_peak", at, template.consult(clarity, seen) | context)
    outline = Search("t", template, clarity, SCALE * pace, peak).outline(onsets, ends, lambda *_: {}, rules)
    size = np.ptp(blurred(template.shape, SCALE)[indices], axis=0).max() / (qrs.height.max() + TINY)
    return replace(outline, present=outline.present * size**4 / (size**4 + FLAT**4))
