"""The search for beats, pass by pass.

A first pass takes bursts of QRS-band energy for beats. Later passes learn the record's usual beat,
noise spectrum and rhythm from the pass before, and weigh each candidate as a usual beat (by a matched
filter) or as a beat of another shape (by its energy). Every pass picks the best whole sequence.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

from bayesecg.beats.evidence import Evidence, burst_evidence, lead_trust, template_evidence
from bayesecg.beats.marks import LONE, SECOND, USUAL, aligned, centred, is_usual, is_usual_wave
from bayesecg.beats.rhythm import REFRACTORY, Candidates, Rhythm, best_sequence, period
from bayesecg.beats.second import with_second_kind
from bayesecg.recording.filters import zero_phase

QRS_BAND = (5.0, 28.0)  # Hz
WIDE_QRS_BAND = (2.5, 12.0)  # a second start, for wide complexes in heavy noise
PASSES = 6
CLEAR = 7.5  # a contrast that noise alone does not reach
FLUTTER = 1.3  # and one that a continuous oscillation does not
EVEN = 1.8  # the most unrest that Gaussian noise shows


@dataclass(frozen=True)
class Beats:
    times: np.ndarray  # s
    shape: np.ndarray  # of each: USUAL, SECOND or LONE
    contrast: float  # a typical beat's QRS-band amplitude over that between beats
    height: float = 0.0  # a typical beat's matched-filter output, in standard deviations of the noise
    cost: float = 0.0  # of a typical interval, in nats: about 2 in a steady rhythm, 4.5 for random times

    @property
    def usual(self) -> np.ndarray:
        return self.shape == USUAL

    @property
    def evidence(self) -> float:
        """Roughly the log likelihood ratio of the whole sequence against Gaussian noise."""
        return len(self.times) * (self.height**2 / 2 - self.cost)


class Search:
    """One record: `leads` (time, lead) without baseline at 100-240 Hz, and where they were `seen`."""

    def __init__(self, leads: np.ndarray, seen: np.ndarray, fs: float) -> None:
        self.leads, self.seen, self.valid, self.fs = leads, seen, seen.max(axis=1), fs
        self.band = zero_phase(leads, fs, *QRS_BAND)
        self.trust = lead_trust(self.band, seen, fs)
        self.bursts = burst_evidence(self.band, self.trust, fs)

    def run(self) -> Beats | None:
        found = self.from_loudest()
        if found.contrast < CLEAR and (found.height < 5 or not self.is_heart(found)):
            bands = self.band, zero_phase(self.leads, self.fs, *WIDE_QRS_BAND)
            found = max(found, *map(self.from_period, bands), key=lambda beats: beats.evidence)
        if not self.is_heart(found):
            return None
        return self.completed(found) if found.contrast < 5.5 and self.unrest() < EVEN else found

    def completed(self, found: Beats) -> Beats:
        """With the beats of a second shape, which even noise hides from all but their own template."""
        usual = self.samples(found.times[found.usual])
        more = with_second_kind(self.leads, self.band, self.trust, self.bursts, self.fs, usual) / self.fs
        if not len(more):
            return found
        at = self.samples(found.times)  # a lone burst now needs to stand well clear of the noise
        loud = (self.bursts.output[at] > 4.5 * self.bursts.noise[at]) & (
            _distance(found.times, more) > REFRACTORY
        )
        kept = found.usual | loud
        order = np.argsort(times := np.concatenate([found.times[kept], more]))
        shape = np.concatenate([found.shape[kept], np.full(len(more), SECOND)])
        return replace(found, times=times[order], shape=shape[order])

    def is_heart(self, beats: Beats) -> bool:
        """Noise too has peaks like their own average: few if it is even, and at random times if not."""
        plausible = beats.cost < 3.7 or beats.height > 5.5 or self.unrest() < EVEN
        return beats.contrast > CLEAR or (beats.evidence > 55 and plausible and beats.contrast > FLUTTER)

    def unrest(self) -> float:
        """How many times louder the noise is in its loud seconds than in its quiet ones."""
        quiet, loud = np.quantile(self.bursts.noise[self.valid], [0.1, 0.9])
        return float(loud / quiet)

    def from_loudest(self) -> Beats:
        """A start that assumes no rhythm: the bursts that stand out."""
        at, size = self.maxima(self.bursts), self.bursts.output / self.bursts.level
        at = at[best_sequence(Candidates(at / self.fs, self.bursts.score[at], size[at]), Rhythm.unknown())]
        large = at[size[at] >= 0.45]  # so that P waves with no beat after them never become the template
        return self.refine(self.band, at, large if len(large) >= 4 else at)

    def from_period(self, band: np.ndarray) -> Beats:
        """A start for beats too faint to stand out one by one: the best train at the energy's own period."""
        energy = burst_evidence(band, self.trust, self.fs).output ** 2
        excess = np.minimum(energy / (np.median(energy[self.valid]) + 1e-18), 8.0) * self.valid
        rhythm = Rhythm.steady(period(excess[self.valid], self.fs))
        at = signal.find_peaks(excess)[0]
        at = at[best_sequence(Candidates(at / self.fs, 1.5 + 0.8 * excess[at], np.ones(len(at))), rhythm)]
        return self.refine(band, at, at)

    def refine(self, band: np.ndarray, at: np.ndarray, examples: np.ndarray) -> Beats:
        """Improve on the beats `at` until they settle. The first template is learned from the `examples`."""
        found = Beats(at / self.fs, np.full(len(at), LONE), self.contrast(at))
        if len(at) < 4:
            return found
        anchors = aligned(band, self.fs, examples)
        for _ in range(PASSES):
            earlier, found = found, self.improve(anchors, Rhythm.of(found.times))
            if found.usual.sum() < 4 or (earlier.height and _agree(earlier.times, found.times)):
                break
            anchors = self.samples(found.times[found.usual])
        return found

    def improve(self, anchors: np.ndarray, rhythm: Rhythm) -> Beats:
        """One pass, with the template learned from the beats at `anchors`."""
        anchors = centred(self.band, self.fs, anchors)
        bursts, matches = (
            self.bursts,
            template_evidence(self.leads, self.trust, self.fs, anchors, rhythm.typical),
        )
        as_usual, as_other = self.maxima(matches), self.maxima(bursts)
        # A burst counts in full where the record is quiet. In noise it is more often an artefact.
        doubt = 12 * bursts.noise[as_other] / bursts.level[as_other]
        doubt += 10 * is_usual_wave(bursts.output, self.fs, as_other, anchors)
        doubt += 20 * (bursts.output[as_other] < 0.25 * np.median(bursts.output[anchors]))
        score = np.concatenate([matches.score[as_usual], bursts.score[as_other] - doubt])
        at = np.concatenate([as_usual, as_other])
        order = np.argsort(at, kind="stable")
        at, size = at[order], (bursts.output / bursts.level)[at[order]]
        at = at[best_sequence(Candidates(at / self.fs, score[order], size), rhythm)]
        if len(at) < 2:
            return Beats(at / self.fs, np.full(len(at), LONE), self.contrast(at))

        reach = round(0.06 * self.fs)
        nearby = (at[:, None] + np.arange(-reach, reach + 1)).clip(1, len(self.leads) - 2)
        best = nearby[np.arange(len(at)), matches.output[nearby].argmax(axis=1)]
        usual = is_usual(self.leads, self.seen, self.fs, best, anchors)
        times = np.where(usual, best + _vertex(matches.output, best), at) / self.fs
        height = np.median((matches.output[best] / matches.noise[best])[usual if usual.any() else ~usual])
        cost = np.mean(Rhythm.of(times).cost(times[1:], np.diff(times)))
        return Beats(times, np.where(usual, USUAL, LONE), self.contrast(at), float(height), float(cost))

    def maxima(self, evidence: Evidence) -> np.ndarray:
        peaks = signal.find_peaks(evidence.output)[0]
        return peaks[(evidence.score[peaks] > -4) & self.valid[peaks]]

    def contrast(self, at: np.ndarray) -> float:
        return float(np.median(self.bursts.output[at] / self.bursts.noise[at])) if len(at) else 0.0

    def samples(self, times: np.ndarray) -> np.ndarray:
        return np.round(times * self.fs).astype(int).clip(0, len(self.leads) - 1)


def _vertex(curve: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The fraction of a sample by which a parabola moves each maximum."""
    left, middle, right = curve[at - 1], curve[at], curve[at + 1]
    return (0.5 * (left - right) / np.minimum(left - 2 * middle + right, -1e-12)).clip(-0.5, 0.5)


def _agree(old: np.ndarray, new: np.ndarray) -> bool:
    """Whether two passes found the same beats, but for one in a hundred."""
    return int(np.sum(_distance(new, old) > 0.06)) + abs(len(new) - len(old)) <= 0.01 * len(old)


def _distance(times: np.ndarray, others: np.ndarray) -> np.ndarray:
    """From each time to the nearest of two or more `others`."""
    after = np.searchsorted(others, times).clip(1, len(others) - 1)
    return np.minimum(np.abs(times - others[after]), np.abs(times - others[after - 1]))
