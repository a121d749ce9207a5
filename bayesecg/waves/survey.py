"""A first look at the whole record: the groups of beats, and the marks on each one's posterior mean."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

from bayesecg.waves.atrial import most_log_odds, signs_of_p
from bayesecg.waves.grid import TINY
from bayesecg.waves.groups import QRS_REACH, group_mean, grouped, mean_view, qrs_centre
from bayesecg.waves.learned import Learned
from bayesecg.waves.network import OFFSETS
from bayesecg.waves.outlines import Outline, outline_qrs, outline_wave, readings
from bayesecg.waves.scene import Scene

CONSULTED_LEADS = 4
GROUPS_AT_ONCE = 16
USUAL_PLACES = {"p": (-65, -15), "qrs": (-20, 20), "t": (30, 110)}
"""The offsets between which the leads are compared, to choose those that show each wave best."""


@dataclass(frozen=True)
class Group:
    """Some beats, and by wave the outline on their mean, from `centre` past their anchors."""

    beats: np.ndarray
    centre: float
    outlines: dict[str, Outline]
    signs: dict[str, float]  # of whether they have P waves


def survey(scene: Scene, learned: Learned) -> list[Group]:
    """The groups, the commonest type's first."""
    members = grouped(scene.kinds, scene.rhythm, scene.ecg)
    batches = (members[start : start + GROUPS_AT_ONCE] for start in range(0, len(members), GROUPS_AT_ONCE))
    return [group for batch in batches for group in _outlined(scene, batch, learned)]


def _outlined(scene: Scene, members: list[np.ndarray], learned: Learned) -> list[Group]:
    rhythm, leads = scene.rhythm, scene.ecg.shape[1]
    centres = [qrs_centre(mean_view(rhythm.views(scene.ecg, beats, QRS_REACH))) for beats in members]
    views = [
        [rhythm.views(values, beats, OFFSETS + centre) for values in (scene.ecg, scene.measured)]
        for beats, centre in zip(members, centres, strict=True)
    ]
    means = np.array([group_mean(*pair) for pair in views])
    before, after = np.repeat([rhythm.around(beats) for beats in members], leads, axis=0).T
    read = readings(np.concatenate(means.transpose(0, 2, 1)), before, after, learned.networks)
    groups = []
    for beats, centre, (_, seen), mean, reading in zip(
        members, centres, views, means, np.split(read, len(members)), strict=True
    ):
        shares = {name: _shares(mean, seen, *place) for name, place in USUAL_PLACES.items()}
        qrs = outline_qrs(reading, shares["qrs"])
        p, t = (outline_wave(name, reading, shares[name], mean, qrs) for name in "pt")
        clearest = seen[..., p.lead]
        signs = signs_of_p(p, clearest, rhythm, beats)
        p = replace(
            p, log_odds=min(float(learned.weighed("p_present", signs)), most_log_odds(p, clearest, signs))
        )
        groups.append(Group(beats, centre, {"qrs": qrs, "t": t, "p": p}, signs))
    return groups


def _shares(mean: np.ndarray, seen: np.ndarray, start: int, stop: int) -> np.ndarray:
    """The clearest leads' votes: how large the mean is between two offsets, discounted by the scatter."""
    if mean.shape[1] == 1:
        return np.ones(1)
    part = slice(start - OFFSETS[0], stop - OFFSETS[0])
    power = (signal.detrend(mean[part], axis=0) ** 2).mean(axis=0)
    noise = (signal.detrend(np.nan_to_num(seen[:, part] - mean[part]), axis=1) ** 2).mean(axis=(0, 1))
    clarity = np.sqrt(power) * power / (power + noise + TINY) + TINY
    clarity[np.argsort(-clarity)[CONSULTED_LEADS:]] = 0
    return clarity / clarity.sum()
