"""What a train of P waves that keeps no one lag from the beats means for them.

If nearly every beat follows one of its waves, the PR interval varies, as in Wenckebach's block: the waves are
then lined up on themselves, and marked like any others. If not, atria and ventricles are dissociated, and no
beat has a P wave of its own.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from bayesecg.waves.grid import windows
from bayesecg.waves.groups import mean_view
from bayesecg.waves.learned import Learned
from bayesecg.waves.network import OFFSETS
from bayesecg.waves.outlines import outline_wave, readings
from bayesecg.waves.tracking import Stretches, Track
from bayesecg.waves.trains import REACH
from bayesecg.waves.unconducted import Stretch, answerable, blocked, free_train, stretches

FOLLOWING = 0.85  # the share of beats that follow a wave of a train which is conducted
USUAL_LEAD, USUAL_RR = 32, 250  # samples: where a P peak lies before the QRS, and the RR, of a model beat


@dataclass
class Conduction:
    """`relined` are tracks that replace some beats' P waves; `free` are stretches with their own trains."""

    relined: list[Track] = field(default_factory=list)
    free: list[tuple[Stretch, np.ndarray]] = field(default_factory=list)
    tied: list[Stretch] = field(default_factory=list)

    def dissociated(self) -> np.ndarray:
        """The beats that have no P wave of their own."""
        return np.concatenate([np.zeros(0, int), *(stretch.beats for stretch, _ in self.free)])

    def unconducted(self, p_peaks: np.ndarray, onsets: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """(wave, 3): each one's peak and SD on the grid, and the row of the next beat, or of the last."""
        waves = np.concatenate([np.zeros((0, 2)), *(blocked(stretch, p_peaks) for stretch in self.tied)])
        waves = np.concatenate([waves[answerable(waves[:, 0], missing)], *(train for _, train in self.free)])
        waves = waves[np.argsort(waves[:, 0])]
        return np.column_stack([waves, np.minimum(np.searchsorted(onsets, waves[:, 0]), len(onsets) - 1)])


def conduction(tracks: dict[str, list[Track]], plain: np.ndarray, learned: Learned) -> Conduction:
    """`plain` says of each beat whether a P wave clearly repeats before it, which spares the search."""
    result = Conduction()
    for stretch in stretches(tracks):
        train = free_train(stretch) if plain[stretch.beats].mean() < 0.5 else np.zeros((0, 2))
        leaders = stretch.leaders(train[:, 0])
        if len(train) and np.mean(leaders >= 0) < FOLLOWING:
            result.free.append((stretch, train))
            continue
        result.tied.append(stretch)
        if len(train):
            beats, peaks = stretch.beats[leaders >= 0], train[leaders[leaders >= 0], 0]
            result.relined.append(_relined(tracks["qrs"][0], stretch, beats, peaks, learned))
    return result


def _relined(qrs: Track, stretch: Stretch, beats: np.ndarray, peaks: np.ndarray, learned: Learned) -> Track:
    """The network reads the waves' mean as if it came at a usual time before the commonest beat."""
    wave = mean_view(windows(stretch.atria, peaks[:, None] - stretch.start + REACH))
    wave, place = wave - np.linspace(wave[0], wave[-1], len(wave)), round(qrs.outline.marks[0]) - USUAL_LEAD
    beat = np.where(OFFSETS[:, None] >= qrs.outline.marks[0], qrs.average, 0.0)
    beat[place + REACH - OFFSETS[0]] += wave
    rr, sizes = np.full(beat.shape[1], USUAL_RR), np.ptp(wave, axis=0) ** 2
    outline = outline_wave(
        "p", readings(beat.T, rr, rr, learned.networks), sizes / sizes.sum(), beat, qrs.outline
    )
    anchors = np.zeros(len(qrs.stretches.anchors))
    anchors[beats] = peaks - place
    around = Stretches(
        stretch.atria, anchors, anchors + OFFSETS[0], anchors + place + REACH[-1], stretch.start
    )
    return Track("p", beats, replace(outline, log_odds=np.inf), around, beat, len(beats))
