"""Group a record's beats, and place the fiducial points on each group's mean beat by neural networks."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

from bayesecg.beatwise.average import average_beat
from bayesecg.waves.context import DelineationContext
from bayesecg.waves.grid import TINY
from bayesecg.waves.groups import QRS_REACH, group_mean, grouped, qrs_centre
from bayesecg.waves.learned import DelineatorWeights
from bayesecg.waves.localisation import WaveFiducials, locate_qrs, locate_wave, network_log_weights
from bayesecg.waves.network import OFFSETS
from bayesecg.waves.p_presence import PresenceEvidence, presence_evidence

CONSULTED_LEADS = 4
GROUPS_AT_ONCE = 16
USUAL_PLACES = {"p": (-65, -15), "qrs": (-20, 20), "t": (30, 110)}
"""The offsets between which the leads are compared, to choose those that show each wave best."""


@dataclass(frozen=True)
class Group:
    """Some beats, and each wave's fiducial points on their mean, as offsets from their anchors + `centre`."""

    beats: np.ndarray
    centre: float
    fiducials: dict[str, WaveFiducials]
    evidence: PresenceEvidence

    @property
    def predictors(self) -> dict[str, float]:
        return self.evidence.predictors


def delineate_groups(context: DelineationContext, learned: DelineatorWeights) -> list[Group]:
    """The groups, the commonest type's first."""
    members = grouped(context.kinds, context.rhythm, context.ecg)
    batches = (members[start : start + GROUPS_AT_ONCE] for start in range(0, len(members), GROUPS_AT_ONCE))
    return [group for batch in batches for group in _delineate_batch(context, batch, learned)]


def _delineate_batch(
    context: DelineationContext, members: list[np.ndarray], learned: DelineatorWeights
) -> list[Group]:
    rhythm = context.rhythm
    centres = [
        qrs_centre(average_beat(rhythm.views(context.ecg, beats, QRS_REACH)).mean) for beats in members
    ]
    views = [
        [rhythm.views(values, beats, OFFSETS + centre) for values in (context.ecg, context.measured)]
        for beats, centre in zip(members, centres, strict=True)
    ]
    means = np.array([group_mean(*pair) for pair in views])
    weights = [
        {name: _lead_weights(mean, seen, *place) for name, place in USUAL_PLACES.items()}
        for mean, (_, seen) in zip(means, views, strict=True)
    ]
    consulted = np.array([sum(shares.values()) for shares in weights]) > 0  # (group, lead)
    before, after = np.repeat([rhythm.around(beats) for beats in members], consulted.sum(axis=1), axis=0).T
    read = network_log_weights(means.transpose(0, 2, 1)[consulted], before, after, learned.networks)
    readings = np.zeros(consulted.shape + read.shape[1:], read.dtype)
    readings[consulted] = read
    groups = []
    for beats, centre, (_, seen), mean, shares, reading in zip(
        members, centres, views, means, weights, readings, strict=True
    ):
        qrs = locate_qrs(reading, shares["qrs"])
        p, t = (locate_wave(name, reading, shares[name], mean, qrs) for name in "pt")
        evidence = presence_evidence(p, qrs, mean, seen, rhythm, beats)
        p = replace(p, log_odds=evidence.log_odds(learned))
        groups.append(Group(beats, centre, {"qrs": qrs, "t": t, "p": p}, evidence))
    return groups


def _lead_weights(mean: np.ndarray, seen: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Weights that sum to 1 over the clearest leads: the mean's size between two offsets, shrunk by noise."""
    if mean.shape[1] == 1:
        return np.ones(1)
    part = slice(start - OFFSETS[0], stop - OFFSETS[0])
    power = (signal.detrend(mean[part], axis=0) ** 2).mean(axis=0)
    noise = (signal.detrend(np.nan_to_num(seen[:, part] - mean[part]), axis=1) ** 2).mean(axis=(0, 1))
    clarity = np.sqrt(power) * power / (power + noise + TINY) + TINY
    clarity[np.argsort(-clarity)[CONSULTED_LEADS:]] = 0
    return clarity / clarity.sum()
