"""Examples for the regression that decides whether a group of beats has P waves, and its fit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesecg.beats.analysis import find_beats
from bayesecg.beatwise.average import average_beat
from bayesecg.beatwise.windows import windows
from bayesecg.recording.filters import interpolate_gaps, zero_phase
from bayesecg.recording.intake import prepare
from bayesecg.waves.grid import RATE, on_grid
from bayesecg.waves.group_delineation import delineate_groups
from bayesecg.waves.network import OFFSETS
from bayesecg.waves.p_presence import ENOUGH, PresenceEvidence
from benchmarks import waves_data as data
from benchmarks.waves_data import Strip
from training.wave_cases import Case, Regressions
from training.wave_flutter import SinusBeat, plain_context, simulated
from training.wave_regressions import fit_presence

PRESENT_SHARE = 0.9
"""The prior probability of P waves in a group of beats, against each alternative."""
SIMULATED = "simulated"
WANDER = 0.5  # Hz


class PresenceExample(NamedTuple):
    """One labelled group of beats. Its `weight` is its share of the record."""

    database: str
    fold: int
    leads: int
    evidence: PresenceEvidence
    present: bool
    flutter: bool
    weight: float


def presence_examples(case: Case) -> Iterator[PresenceExample]:
    source, times, leads = case.source, case.context.r_peaks, case.context.ecg.shape[1]
    flutter = isinstance(source, Strip) and source.rhythm == "flutter"
    for group in delineate_groups(case.context, case.learned({})):
        if isinstance(source, Strip):
            known = len(group.beats) * (source.rhythm != "sinus" or case.context.kinds[group.beats[0]] == 0)
            present, total = source.rhythm == "sinus", len(times)
        else:
            truth = data.by_beat(source.marks, times)
            known, total = np.isfinite(truth["t_peak"][group.beats]).sum(), len(source.marks["qrs_peak"])
            present = np.isfinite(truth["p_peak"][group.beats]).sum() > known / 2
        if known and len(group.beats) >= ENOUGH:
            yield PresenceExample(
                source.database, source.fold, leads, group.evidence, present, flutter, known / total
            )


def without_p(case: Case, dissociated: bool) -> Case:
    """The same beats without their P waves, to stand in for rhythms that are rare in the databases.

    The P waves are cut out. If `dissociated`, they are put back at a rate of their own, as in AV block.
    """
    context, truth = case.context, data.by_beat(case.source.marks, case.context.r_peaks)
    start, stop = (np.nanmedian(truth[mark] - context.r_peaks) for mark in ("p_onset", "qrs_onset"))
    since = np.arange(len(context.ecg))[:, None] / context.rate - context.r_peaks
    ecg = interpolate_gaps(
        np.where(((since > start - 0.02) & (since < stop)).any(axis=1)[:, None], np.nan, context.ecg)
    )
    ecg += dissociated * np.nan_to_num(
        windows(context.ecg - ecg, np.arange(len(ecg)) * 1.17 % (len(ecg) - 1))
    )
    source = replace(case.source, marks=case.source.marks | {"p_peak": np.zeros(0)})
    return Case(source, replace(context, ecg=ecg, measured=context.measured - context.ecg + ecg))


def flutter_cases(strips: Sequence[Strip]) -> Iterator[Case]:
    """Each 12-lead strip. From those in sinus rhythm, also simulated ones with one, two and 12 leads."""
    rng = np.random.default_rng(0)
    for strip in strips:
        found = find_beats(prepare(strip.signal, strip.fs))
        values = zero_phase(on_grid(strip.signal, strip.fs), RATE, low=WANDER)
        yield (case := Case(strip, plain_context(values, found.position * RATE / strip.fs, found.kind)))
        group, rhythm = delineate_groups(case.context, case.learned({}))[0], case.context.rhythm
        if strip.rhythm != "sinus" or len(group.beats) < ENOUGH:
            continue
        p, qrs, t = (group.fiducials[name].marks for name in ("p", "qrs", "t"))
        mean = average_beat(rhythm.views(values, group.beats, OFFSETS + group.centre)).mean
        beat = SinusBeat(mean, np.r_[p, qrs[::2], t], rhythm.around(group.beats)[0])
        for name in ("sinus", "flutter") * 2:
            made, anchors = simulated(beat, name == "flutter", rng)
            for count in (rng.choice([1, 1, 2]), made.shape[1]):
                leads = made[:, rng.permutation(made.shape[1])[:count]]
                source = replace(strip, database=SIMULATED, signal=leads, fs=RATE, rhythm=name)
                yield Case(source, plain_context(leads, anchors, np.zeros(len(anchors), int)))


def _with_prior(examples: Sequence[PresenceExample]) -> tuple[np.ndarray, np.ndarray]:
    """The labels, and weights under which P waves have their prior probability."""
    present, weights = np.array([x.present for x in examples]), np.array([x.weight for x in examples])
    shares = PRESENT_SHARE / weights[present].sum(), (1 - PRESENT_SHARE) / weights[~present].sum()
    return present, weights * np.where(present, *shares)


def presence(examples: Sequence[PresenceExample]) -> Regressions:
    """Fit the odds against no wave on real single leads; then against flutter, where a wave is seen."""
    real = [x for x in examples if x.database != SIMULATED and x.leads == 1]
    wave = fit_presence([x.evidence.predictors for x in real], *_with_prior(real))
    atrial = [x for x in examples if x.present or x.flutter]
    seen = special.expit([sum(wave[k] * v for k, v in x.evidence.predictors.items()) for x in atrial])
    present, weights = _with_prior(atrial)
    not_flutter = fit_presence([x.evidence.against_flutter for x in atrial], present, weights * seen)
    return {"p_present": wave, "p_not_flutter": not_flutter}


def presence_rows(
    cases: Sequence[Case], examples: Sequence[list[PresenceExample]], held_out: Sequence[Regressions]
) -> list[list]:
    """For each database, rhythm and number of leads: its strips, and the percentage given P waves."""
    shares: dict[tuple, list[float]] = {}
    for case, groups in zip(cases, examples, strict=True):
        weights, source = case.learned(held_out[case.source.fold]), case.source
        if groups and isinstance(source, Strip):
            given = max(groups, key=lambda x: x.weight).evidence.log_odds(weights) > 0
            shares.setdefault((source.database, source.rhythm, groups[0].leads), []).append(given)
    return [[*key, len(each), 100 * float(np.mean(each))] for key, each in sorted(shares.items())]
