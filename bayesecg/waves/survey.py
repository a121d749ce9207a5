"""A first look at the whole record: the families of beats, their average waves, and the marks on those."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from bayesecg.waves.families import Families, sort_beats
from bayesecg.waves.grid import RATE, levelled, without_drift
from bayesecg.waves.marks import intervals_before
from bayesecg.waves.outlines import OFFSETS, Outline, Rhythm, outline_qrs
from bayesecg.waves.p_wave import outline_p, p_polarity
from bayesecg.waves.rules import Rules
from bayesecg.waves.t_wave import outline_t
from bayesecg.waves.templates import Stretches, Template

ENOUGH_FOR_P = 3
"""Fewer beats cannot tell a P wave from whatever else lies before them, and look for their neighbours' P."""


@dataclass(frozen=True)
class Survey:
    """By wave ("qrs", "t", "p"): where each beat may have it, and its outline in each family."""

    families: Families
    rr: np.ndarray  # the interval before each beat
    stretches: dict[str, Stretches]
    outlines: dict[str, list[Outline]]
    borrowers: list[bool]  # for each family, whether its P wave is another's


def survey(values: np.ndarray, peaks: np.ndarray, rules: Rules) -> Survey:
    """Outline the QRS, which gives the baseline; then the T wave, which bounds the search for the P wave."""
    steady = without_drift(values)
    families = sort_beats(steady, peaks)
    anchors, members = families.anchors, families.members
    before, after = _intervals(anchors, intervals_before(peaks, np.isnan(values).all(axis=1), RATE))
    usual = (before + ndimage.median_filter(before, 9, mode="reflect")) / 2
    change = np.abs(after - before) / usual

    def rhythms(next_onsets: np.ndarray) -> list[Rhythm]:
        return [
            Rhythm(np.median(usual[beats]), np.median(next_onsets[beats]), np.quantile(change[beats], 0.8))
            for beats in members
        ]

    def templates(wave: str) -> list[Template]:
        return [Template(OFFSETS[wave], stretches[wave].held(beats, OFFSETS[wave])) for beats in members]

    def by_beat(outlines: list[Outline]) -> np.ndarray:
        marks = np.empty((len(anchors), 3))
        for beats, outline in zip(members, outlines, strict=True):
            marks[beats] = outline.marks
        return marks

    stretches = {"qrs": Stretches(steady, anchors, anchors - before + 30, anchors + after - 25)}
    qrs = [outline_qrs(*pair, rules) for pair in zip(templates("qrs"), rhythms(after), strict=True)]
    onsets, _, ends = by_beat(qrs).T
    room = after + np.append(onsets[1:], onsets[-1]) - 2
    level = levelled(values, anchors + onsets)
    stretches["t"] = Stretches(level, anchors, anchors + ends, anchors + room)
    stretches["p"] = Stretches(
        level, anchors, anchors - before + np.append(ends[0], ends[:-1]), anchors + onsets
    )
    paces = rhythms(room)
    lenders, p_templates = _lenders(members), templates("p")
    polarities = {n: p_polarity(p_templates[n], qrs[n], paces[n], rules) for n in set(lenders)}
    t = [
        outline_t(template, qrs[n], paces[n], polarities[lenders[n]], rules)
        for n, template in enumerate(templates("t"))
    ]
    last_t = by_beat(t)[np.maximum(np.arange(len(anchors)) - 1, 0), 1:] - before[:, None]
    own = {
        n: outline_p(p_templates[n], qrs[n], paces[n], np.median(last_t[members[n]], axis=0), rules)
        for n in set(lenders)
    }
    p = [_moved(own[lender], qrs[n].marks[0] - qrs[lender].marks[0]) for n, lender in enumerate(lenders)]
    borrowers = [lender != number for number, lender in enumerate(lenders)]
    return Survey(families, before, stretches, {"qrs": qrs, "t": t, "p": p}, borrowers)


def _intervals(anchors: np.ndarray, seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The RR before and after each beat. Where it is hidden (`seconds` is NaN), its neighbours'."""
    around, known = np.diff(anchors, prepend=np.nan, append=np.nan), np.append(np.isfinite(seconds), False)
    if known.any():
        usual = ndimage.median_filter(around[known], 5, mode="reflect")
        around[~known] = np.fmin(
            around[~known], np.interp(np.flatnonzero(~known), np.flatnonzero(known), usual)
        )
    around = np.clip(np.nan_to_num(around, nan=0.8 * RATE), 0.2 * RATE, 2.5 * RATE)
    return around[:-1], around[1:]


def _lenders(members: list[np.ndarray]) -> list[int]:
    """For each family, itself if it is large enough, or else the nearest large one in time."""
    largest = max(map(len, members))
    lenders = []
    for number, beats in enumerate(members):
        if len(beats) >= min(ENOUGH_FOR_P, largest):
            lenders.append(number)
        else:
            far = [
                np.abs(other - beats[0]).min() if 2 * len(other) > largest else np.inf for other in members
            ]
            lenders.append(int(np.argmin(far)))
    return lenders


def _moved(outline: Outline, by: float) -> Outline:
    if not (step := round(by)):
        return outline
    template = replace(outline.template, offsets=outline.template.offsets + step)
    return replace(outline, template=template, marks=outline.marks + step, crest=outline.crest + step)
