"""Turn annotated records into sequences of the model's data, each with the states that its labels allow.

Few annotated records have frequent ectopy, AV block, marked sinus arrhythmia or short episodes of
fibrillation. So these are also simulated (`rhythm_simulations`).
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from bayesecg.models.rhythm import EVENTS
from bayesecg.rhythms.beat_table import LONGEST_PAUSE, measured_beats
from bayesecg.rhythms.evidence import inputs_and_predictors
from bayesecg.rhythms.timing import Columns
from training.rhythm_examples import Annotation, SignalExample, annotated, partners, records
from training.rhythm_simulations import fibrillation_with_ectopy, simulated

UNSCORED = ("AFL", "AFLT", "PACE", "P", "VFL", "")  # rhythms that teach nothing about fibrillation
VENTRICULAR_RHYTHMS = ("B", "T", "VT")  # these are marked within fibrillation too
SIMULATED_BEATS, SIMULATED_EACH = 128, 100  # in a sequence; and sequences from each patient
ECTOPIC_FIBRILLATIONS = 5  # more from each patient


@dataclass(frozen=True)
class Sequence:
    """`table` is as in `beat_table`. `events` (beat,) holds names from `EVENTS`, or "" where unknown."""

    source: str
    patient: str
    table: Columns
    rhythms: np.ndarray
    events: np.ndarray

    def data(self) -> tuple[Columns, dict[str, Columns]]:
        return inputs_and_predictors(self.table)

    def allowed_regimes(self) -> np.ndarray:
        """(beat, 2) whether the rhythm may be organised, and whether it may be fibrillation."""
        is_fibrillating = self.rhythms == "AFIB"
        unknown = np.isin(self.rhythms, UNSCORED)
        unknown |= np.isin(self.rhythms, VENTRICULAR_RHYTHMS) & ndimage.maximum_filter1d(is_fibrillating, 41)
        unknown |= ndimage.maximum_filter1d(is_fibrillating, 3) & ~ndimage.minimum_filter1d(
            is_fibrillating, 3
        )
        return np.column_stack([~is_fibrillating | unknown, is_fibrillating | unknown])

    def allowed_events(self) -> np.ndarray:
        """(beat, event)"""
        allowed = (self.events[:, None] == np.array(EVENTS)) | (self.events == "")[:, None]
        if self.source in ("handheld", "ptbxl", "ludb") or "qrs_distance" not in self.table:
            allowed[:, EVENTS.index("missed")] |= (self.events == "N") & (
                self.source not in ("mitdb times", "simulated")
            )
        allowed[:, EVENTS.index("false")] |= self.source in ("handheld", "ptbxl", "ludb")
        return allowed


def from_times(source: str, patient: str, truth: Annotation) -> Sequence:
    table = {"r_peak": truth.times, "follows_gap": np.diff(truth.times, prepend=-np.inf) > LONGEST_PAUSE}
    return Sequence(source, patient, table, truth.rhythms, truth.labels)


def from_signals(examples: Iterable[SignalExample]) -> Iterator[Sequence]:
    """A sequence for each example, and for each strip another from its beats' times alone."""
    for example in examples:
        if len(example.beats.found) < 4:
            continue
        table, truth = measured_beats(example.beats), example.annotation
        times = table["r_peak"]
        if truth is None:
            rhythms, events = np.full(len(times), example.rhythm), np.full(len(times), example.label)
            yield from_times("strip times", example.patient, Annotation(times, events, rhythms))
        else:
            partner = partners(times, truth.times)
            rhythms = truth.rhythms[np.searchsorted(truth.times, times - 0.15).clip(max=len(truth.times) - 1)]
            events = np.where(partner < 0, "false", truth.labels[partner]).astype("U6")
            skipped = np.diff(np.maximum.accumulate(partner), prepend=partner[0] - 1) > 1
            events[skipped & (events == "N")] = "missed"
            events[(skipped & (events != "missed")) | (rhythms == "VFL")] = ""
            events[(events == "missed") & table["follows_gap"]] = ""
        yield Sequence(example.source, example.patient, table, rhythms, events)


def from_annotations() -> Iterator[Sequence]:
    """The annotated beats' times, and the simulations that are built on them."""
    for record in records("mitdb"):
        yield from_times("mitdb times", record.name, annotated(record))
    truths = {record.name: annotated(record, "qrs") for record in records("afdb")}
    for number, (name, truth) in enumerate(truths.items()):
        yield from_times("afdb", name, truth)
        rng, intervals = np.random.default_rng(number), np.diff(truth.times, prepend=0)
        is_steady = np.abs(np.diff(np.log(intervals), prepend=0)) < 0.12
        sinus = np.flatnonzero(
            ndimage.minimum_filter1d(is_steady & (truth.rhythms == "N"), SIMULATED_BEATS + 1)
        )
        fibrillation = np.flatnonzero(ndimage.minimum_filter1d(truth.rhythms == "AFIB", 101))
        sinus = sinus[(sinus > SIMULATED_BEATS) & (sinus < len(intervals) - SIMULATED_BEATS)]
        for middle in rng.choice(sinus, SIMULATED_EACH) if len(sinus) else ():
            base = intervals[middle - SIMULATED_BEATS // 2 : middle + SIMULATED_BEATS // 2]
            episode = intervals[rng.choice(fibrillation) - 50 :][: rng.integers(12, 80)]
            if rng.random() < 0.3:  # a renewal process, as the AV node's simplest model gives
                episode = rng.uniform(0.42, 0.9) * rng.lognormal(
                    0, rng.uniform(0.13, 0.27), rng.integers(20, 120)
                )
            yield from_times("simulated", name, simulated(base, episode, rng))
        for middle in rng.choice(fibrillation, ECTOPIC_FIBRILLATIONS):
            stretch = intervals[max(middle - 50, 1) : middle + 50]
            yield from_times("simulated", name, fibrillation_with_ectopy(stretch, rng))


def with_borrowed_shapes(sequences: list[Sequence]) -> list[Sequence]:
    """Give half of the simulations with no ventricular beat the measurements of a handheld strip's beats.

    Supraventricular beats get an unlike P wave in most, and episodes the P waves of a strip in fibrillation.
    """
    rng, strips = np.random.default_rng(0), [each for each in sequences if each.source == "handheld"]
    sinus = [
        each.table for each in strips if each.rhythms[0] == "N" and each.table["detector_ectopic"].max() < 0
    ]
    chaotic = [
        each.table for each in strips if each.rhythms[0] == "AFIB" and np.median(each.table["p_before"]) < 0.3
    ]

    def rows(tables: list[Columns], count: int) -> Columns:
        table = tables[rng.integers(len(tables))]
        index = rng.integers(len(table["r_peak"]), size=count)
        return {name: column[index] for name, column in table.items()}

    def dressed(sequence: Sequence) -> Sequence:
        count = len(sequence.events)
        table, other = rows(sinus, count) | sequence.table, rows(chaotic, count)
        # Where most beats are supraventricular, theirs is the P wave that the others are compared with.
        least = 0.7 if np.mean(sequence.events == "S") > 0.5 else -0.6
        likeness = np.minimum(rng.uniform(least, 1.3) + rng.normal(0, 0.2, count), 1)
        for name in ("p_cosine", "p_before", "p_after"):
            own = table[name] * np.where(sequence.events == "S", likeness, 1)
            table[name] = np.where(sequence.rhythms == "AFIB", other[name.replace("cosine", "after")], own)
        return replace(sequence, source="simulated signal", table=table)

    return [
        dressed(each)
        if each.source == "simulated" and "V" not in each.events and rng.random() < 0.5
        else each
        for each in sequences
    ]
