"""Arrhythmias that few annotated records have, simulated in stretches of real sinus rhythm.

A ventricular beat leaves the sinus node's timing alone, and blocks the sinus beats that come while the
ventricles are refractory. An atrial beat resets the node. Each simulation draws its own foci and patterns.
"""

from dataclasses import dataclass

import numpy as np

from training.rhythm_examples import Annotation

KINDS = {"S": 0.24, "V": 0.28, "arrhythmia": 0.09, "block": 0.1, "bradycardia": 0.04, "episode": 0.25}
"""The share of each kind of simulation."""
CYCLES = (0.5, 1.2)  # s; the range of the mean sinus cycle
SHORTEST = 0.27  # s between beats
Beats = list[tuple[float, str]]  # the interval that ends at each beat, and its label


@dataclass(frozen=True)
class Focus:
    """A source of ectopic beats. `coupling`, and `pace` within a run, are fractions of the sinus cycle."""

    label: str
    coupling: float
    pace: float
    scatter: float  # the SD of the logs of both
    again: float  # the chance that a run goes on

    @classmethod
    def drawn(cls, label: str, rng: np.random.Generator) -> "Focus":
        coupling = rng.uniform(0.55, 0.98) if label == "V" else rng.uniform(0.5, 0.88)
        pace = rng.uniform(0.5, 1.0) if label == "V" else min(coupling * rng.uniform(0.8, 1.1), 0.8)
        again = rng.choice([0, 0, 0.1, 0.25, 0.5])
        return cls(label, coupling, pace, rng.uniform(0.01, 0.09), again)


def simulated(sinus: np.ndarray, episode: np.ndarray, rng: np.random.Generator) -> Annotation:
    """The intervals `sinus` with sinus arrhythmia, ectopy, AV block, or the `episode` of fibrillation."""
    kind = rng.choice(list(KINDS), p=list(KINDS.values()))
    depth = rng.uniform(0.04, 0.18) if kind == "arrhythmia" else rng.exponential(0.018)
    breaths = np.cumsum(rng.lognormal(0, 0.25, len(sinus))) * 2 * np.pi / rng.uniform(3.5, 12)
    sinus = sinus * np.exp(depth * np.sin(breaths) + rng.normal(0, depth / 5, len(sinus)))
    sinus = sinus / sinus.mean() * np.exp(rng.uniform(*np.log(CYCLES)))
    beats = [(interval, "N") for interval in sinus]
    if kind == "block":
        beats = _with_block(sinus, rng)
    elif kind == "bradycardia":
        beats = _bradycardia_with_runs(len(sinus), rng)
    elif kind == "episode":
        beats = _with_ectopy(sinus, [Focus.drawn("S", rng)], np.full(4, rng.uniform(0, 0.04)), rng)
    elif kind != "arrhythmia":
        beats = _with_ectopy(sinus, *_foci_and_hazards(kind, rng), rng)
    rhythms = ["N"] * len(beats)
    if kind == "episode":
        at = rng.integers(30, len(beats) - 30)
        beats[at:at], rhythms[at:at] = [(interval, "") for interval in episode], ["AFIB"] * len(episode)
    intervals, labels = zip(*beats, strict=True)
    fs = rng.choice([128, 200, 250, 360])
    times = np.round((np.cumsum(intervals) + rng.normal(0, 0.002, len(beats))) * fs) / fs
    return Annotation(times, np.array(labels), np.array(rhythms))


def fibrillation_with_ectopy(intervals: np.ndarray, rng: np.random.Generator) -> Annotation:
    """Real `intervals` of fibrillation, with ventricular beats whenever a focus fires before the AV node."""
    intervals = intervals / intervals.mean() * rng.uniform(0.6, 1.0)
    coupling, scatter, hazard = rng.uniform(0.42, 0.6), rng.uniform(0.02, 0.08), rng.uniform(0.05, 0.6)
    concealment = rng.uniform(1.0, 1.35)  # the ventricular beat enters the AV node, and delays the next
    beats: Beats = []
    for interval, following in zip(intervals, rng.permutation(intervals), strict=True):
        early = coupling * rng.lognormal(0, scatter)
        fires = early < interval and rng.random() < hazard
        beats += [(early, "V"), (following * concealment, "")] if fires else [(interval, "")]
    lengths, labels = zip(*beats, strict=True)
    return Annotation(np.cumsum(lengths), np.array(labels), np.full(len(beats), "AFIB"))


def _foci_and_hazards(label: str, rng: np.random.Generator) -> tuple[list[Focus], np.ndarray]:
    """One to three foci, and the chance of an ectopic beat after 1, 2, 3 or more sinus beats."""
    if rng.random() < (0.15 if label == "S" else 0.05):  # paroxysms of tachycardia
        coupling = rng.uniform(0.45, 0.72)
        return [Focus(label, coupling, coupling * 0.95, rng.uniform(0.01, 0.05), 0.95)], np.full(4, 0.04)
    foci = [Focus.drawn(label, rng) for _ in range(rng.choice([1, 1, 2, 3]))]
    if label == "V" and rng.random() < 0.2:
        foci = [*foci, *foci, Focus.drawn("S", rng)]
    hazards = rng.uniform(0.02, 0.6) * rng.uniform(0.5, 1.5, 4)
    if rng.random() < 0.5:  # bigeminy, trigeminy or quadrigeminy, more or less strict
        period = rng.choice([0, 0, 1, 1, 2])
        hazards[:period] *= 0.2
        hazards[period] = rng.uniform(0.5, 1)
    return foci, hazards


def _with_ectopy(
    sinus: np.ndarray, foci: list[Focus], hazards: np.ndarray, rng: np.random.Generator
) -> Beats:
    refractory, suppression = rng.uniform(0.36, 0.6), rng.uniform(1.0, 1.3)
    retrograde, turbulence = rng.choice([0, 0, 0, 0.5]), rng.uniform(0, 0.05)
    beats: Beats = []
    since = 0  # sinus beats, beyond the first after an ectopic beat
    for cycle in sinus:
        if rng.random() >= hazards[min(since, len(hazards) - 1)]:
            beats.append((cycle * rng.lognormal(0, turbulence * (since == 0)), "N"))
            since += 1
            continue
        focus, since = foci[rng.integers(len(foci))], 0
        run = [min(focus.coupling * rng.lognormal(0, focus.scatter), 1.0 if focus.label == "V" else 0.9)]
        while rng.random() < focus.again:
            run.append(focus.pace * rng.lognormal(0, focus.scatter))
        early = np.maximum(cycle * np.array(run), SHORTEST)
        if focus.label == "S" or rng.random() < retrograde:
            pause = min(2 * cycle - early[0], cycle * suppression * rng.lognormal(0, 0.05))
        else:
            pause = cycle * np.ceil((early.sum() + refractory) / cycle) - early.sum()
            pause *= rng.lognormal(0, turbulence)
        beats += [*((interval, focus.label) for interval in early), (pause, "N")]
    return beats


def _bradycardia_with_runs(count: int, rng: np.random.Generator) -> Beats:
    """Sinus node disease: slow, unsteady sinus or escape beats, between runs of atrial beats."""
    fast, again = rng.uniform(0.45, 0.8), rng.uniform(0.5, 0.88)
    slow, unsteadiness = max(fast * rng.uniform(2.2, 3.0), 1.3), rng.uniform(0.05, 0.2)
    scatter = rng.uniform(0.015, 0.05)
    return [
        (fast * rng.lognormal(0, scatter), "S")
        if rng.random() < again
        else (slow * rng.lognormal(0, unsteadiness), "N")
        for _ in range(count)
    ]


def _with_block(sinus: np.ndarray, rng: np.random.Generator) -> Beats:
    """Blocked premature P waves, sinus pauses, or second-degree AV block with a lengthening or fixed PR."""
    kind = rng.choice(["premature", "pauses", "AV"], p=[0.55, 0.1, 0.35])
    if kind != "AV":
        share = rng.uniform(0.03, 0.75) if kind == "premature" else rng.uniform(0.01, 0.06)
        stretch = rng.uniform(1.55, 2.0) if kind == "premature" else rng.uniform(1.8, 3.5, len(sinus))
        is_blocked = np.repeat(rng.random(len(sinus)) < share, rng.geometric(rng.uniform(0.3, 1), len(sinus)))
        return [(interval, "N") for interval in sinus * np.where(is_blocked[: len(sinus)], stretch, 1)]
    lengthening, ratio = rng.choice([0, rng.uniform(0.05, 0.2)]), rng.integers(2, 9)
    times, conducted = [], 0
    for p_wave in np.cumsum(sinus):
        if conducted >= ratio + rng.integers(-1, 2):
            conducted = 0
        else:
            times.append(p_wave + lengthening * (1 - 0.5**conducted))
            conducted += 1
    return [(interval, "N") for interval in np.diff(times)]
