"""Fit the weights of the delineator's rules to cardiologists' marks, by penalised maximum likelihood."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bayesecg.waves.grid import RATE
from bayesecg.waves.rules import Question, Rules
from bayesecg.waves.survey import Survey
from benchmarks.waves_data import TOLERANCE, Excerpt

RIDGE = 0.1
ABSENT_WEIGHT = 0.7
"""LUDB was collected for its arrhythmias, and one beat in six has no P wave: more than users will meet."""


@dataclass(frozen=True)
class Lesson:
    """A question put to a rule, and the cardiologists' votes for each of its positions."""

    record: str
    question: Question
    votes: np.ndarray


def _offsets(excerpt: Excerpt, anchors: np.ndarray, mark: str) -> np.ndarray:
    """For each beat the cardiologist's mark as an offset from its anchor, or NaN."""
    marks, offsets = excerpt.marks[mark] * RATE, np.full(len(anchors), np.nan)
    if mark.startswith("qrs"):
        beats = np.abs(np.subtract.outer(marks, anchors)).argmin(axis=1)
    else:
        beats = np.searchsorted(anchors, marks) - mark.startswith("t")
    inside = (beats >= 0) & (beats < len(anchors))
    offsets[beats[inside]] = marks[inside] - anchors[beats[inside]]
    return offsets


def lessons(excerpt: Excerpt, survey: Survey) -> Iterator[Lesson]:
    """An excerpt has one vote in all for each rule; two in the QT database, which has half the records."""
    anchors = survey.families.anchors
    offsets = {mark: _offsets(excerpt, anchors, mark) for mark in excerpt.marks}
    read = np.abs(offsets["qrs_peak"]) < TOLERANCE * RATE
    weight = (2 if excerpt.database == "qtdb" else 1 if excerpt.is_scored else 0.4) / max(read.sum(), 1)
    if excerpt.database == "ludb" and read.any():  # marks run from one QRS to another, not from P to T
        read[np.flatnonzero(read)[[0, -1]]] = False
    for wave, outlines in survey.outlines.items():
        unmarked = excerpt.database == "qtdb" and not len(excerpt.marks[f"{wave}_peak"])
        absent = 0 if unmarked else ABSENT_WEIGHT
        for beats, outline, borrows in zip(survey.families.members, outlines, survey.borrowers, strict=True):
            for question in () if borrows and wave == "p" else outline.questions:
                if question.rule.endswith("present"):
                    answers = np.isfinite(offsets[f"{wave}_peak"][beats[read[beats]]])
                else:
                    answers = offsets[question.rule][beats]
                spacing = abs(question.positions[1] - question.positions[0])
                votes = (np.abs(answers[:, None] + 1e-6 - question.positions) < spacing / 2).sum(axis=0)
                if question.rule.endswith("present"):
                    votes = votes * [absent, 1]
                if votes.any():
                    yield Lesson(excerpt.record, question, weight * question.weight * votes)


def _fit_rule(taught: Sequence[Lesson], start: dict[str, float]) -> dict[str, float]:
    """Newton's method; the log likelihood of a conditional logit is concave."""
    names = list(taught[0].question.cues)
    cues = np.concatenate([np.column_stack(list(lesson.question.cues.values())) for lesson in taught])
    votes = np.concatenate([lesson.votes for lesson in taught])
    sizes = [len(lesson.votes) for lesson in taught]
    firsts = np.cumsum([0, *sizes[:-1]])
    totals = np.add.reduceat(votes, firsts)

    def judged(weights: np.ndarray) -> tuple[float, np.ndarray]:
        odds = cues @ weights
        logs = odds - np.repeat(np.logaddexp.reduceat(odds, firsts), sizes)
        return votes @ logs - RIDGE * weights @ weights / 2, np.exp(logs)

    weights = np.array([start.get(name, 0.0) for name in names])
    (score, chances), gain = judged(weights), np.inf
    while gain > 1e-3:
        expected = chances * np.repeat(totals, sizes)
        means = np.add.reduceat(cues * chances[:, None], firsts)
        curvature = (cues.T * expected) @ cues - (means.T * totals) @ means + RIDGE * np.eye(len(names))
        step = np.linalg.solve(curvature, cues.T @ (votes - expected) - RIDGE * weights)
        while (trial := judged(weights + step))[0] < score - 1e-9:
            step /= 2
        weights, gain = weights + step, trial[0] - score
        score, chances = trial
    return {name: round(float(weight), 3) for name, weight in zip(names, weights, strict=True)}


def fit_rules(taught: Sequence[Lesson], start: Rules) -> Rules:
    by_rule = defaultdict(list)
    for lesson in taught:
        by_rule[lesson.question.rule].append(lesson)
    return {rule: _fit_rule(by_rule[rule], start.get(rule, {})) for rule in sorted(by_rule)}
