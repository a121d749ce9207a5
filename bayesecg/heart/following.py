"""Follow a heart through the seconds after a lesson, without learning it again.

The leads' mixing and the noise's colours stay. For each new stretch the beats are found, the noise that leads
share is taken out, and each signal goes on in its `Strand`, which refreshes its templates and its levels.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from bayesecg.beats.live import LiveBeats
from bayesecg.beats.recognising import Recogniser
from bayesecg.beats.sorting import SAME_BEAT, Beats
from bayesecg.heart import calibration
from bayesecg.heart.analysis import Lesson
from bayesecg.heart.defence import defended, restored_quality
from bayesecg.heart.estimation import Posterior, heartless, in_leads
from bayesecg.heart.layout import Layout
from bayesecg.heart.spatial import BANDS, LeadNoise
from bayesecg.heart.strands import Laying, Strand, Stretch
from bayesecg.recording.intake import Recording
from bayesecg.recording.screening import runs
from bayesecg.recording.spectra import FLOOR, Fourier, around
from bayesecg.statespace.model import Values

MATCHED = 2  # signals in which beats are recognised
UNSEEN = 0.1  # s before the last sample, in which an R peak may have come unnoticed
JUDGED = 0.35  # s beyond the samples that are given out, in which a beat's P wave reaches them
LONGEST_GAP = 0.16  # s; a longer one may hide a beat
BLUR = 0.02  # s over which the band's factor is smoothed along the beat


class Followed(NamedTuple):
    """(time, lead) from the first sample that is given out, to a little before the last that has come."""

    ecg: np.ndarray
    ecg_sd: np.ndarray
    baseline: np.ndarray
    quality: np.ndarray
    peaks: np.ndarray


class Follower:
    """Takes the latest `length` samples whenever `hop` more have come, and gives out the last hop but one.

    The `lesson` was learned from a part of `values`.
    """

    def __init__(
        self,
        lesson: Lesson,
        values: np.ndarray,
        length: int,
        hop: int,
        scale: float,
        given: Sequence[Values],
        lag: int | None,
    ) -> None:
        scene, found, layout = lesson.scene, lesson.found, lesson.scene.layout
        assert layout is not None
        self._components, self._bumps = found.components, layout.bumps
        self._fourier, self._count = Fourier(length, scene.fourier.fs), len(layout.beats)
        self._alive = np.isfinite(found.components.offset)
        self._unmixing = np.linalg.pinv(found.components.mixing[self._alive])
        hearty = np.flatnonzero(found.components.has_heart).tolist()
        self._strands = {
            index: Strand(selection, scene, self._fourier, given, lag)
            for index, selection in zip(hearty, found.selections, strict=True)
        }
        known = {
            index: each.templates
            for index, each in zip(hearty, found.selections, strict=True)
            if each.templates
        }
        self._matched = list(known)[:MATCHED]
        shapes = np.swapaxes(
            [[each.shape(self._bumps) for each in known[index].types] for index in self._matched], 0, 1
        )
        signals = self._signals(values[lesson.span])[self._matched]
        first, last = layout.windows.offsets[[0, -1]]
        self.rhythm = LiveBeats(
            Recogniser(signals, layout.beats, shapes, -first, self._fourier), layout.beats, scale
        )
        self.rhythm.move(len(values) - lesson.span.start - length)
        self._learned = float(length - last)  # the templates have seen the beats before this
        self._lesson, self._widening, self._posterior = lesson, _widening(lesson), np.zeros(0)
        self._stretch = Stretch(
            length - 2 * hop, length - hop, length - round(UNSEEN * scene.fourier.fs), False
        )
        self._is_running, self._is_lost = False, False

    @property
    def unrest(self) -> float:
        """The clearest signal's noise in the last stretch, as a variance over the learned one."""
        return self._strands[self._matched[0]].unrest

    def _signals(self, values: np.ndarray) -> np.ndarray:
        return self._unmixing @ (values - self._components.offset)[:, self._alive].T

    def follow(self, recording: Recording | None) -> Followed | None:
        """None if the lesson does not suit the `recording`."""
        stretch = self._stretch._replace(goes_on=self._is_running)
        self.rhythm.move(stretch.hop)
        self._learned -= stretch.hop
        reach = min(stretch.stop + round(JUDGED * self._fourier.fs), stretch.seen)
        judged = slice(0 if self._is_lost else stretch.start, reach)
        self._is_running, self._is_lost = False, True
        if recording is None or not self._suits(recording.values, stretch.start):
            return None
        signals = self._signals(recording.values)
        if not self.rhythm.renew(recording, signals[self._matched], judged, stretch.start):
            return None
        self._is_running, self._is_lost = True, False
        return self._followed(recording, signals, stretch)

    def _suits(self, values: np.ndarray, start: int) -> bool:
        """Whether the same leads are alive, and have only brief gaps from `start` on, and those in common."""
        known = np.isfinite(values)
        if known.all():
            return bool(self._alive.all())
        own = known[:, self._alive]
        if (own != own[:, :1]).any() or known[:, ~self._alive].any():
            return False
        longest = np.diff(runs(~own[start:, 0])).max(initial=0)
        return bool(longest <= LONGEST_GAP * self._fourier.fs and own.mean() > 0.4)

    def _laying(self, seen: int) -> Laying:
        """The rhythm is taken to go on, since the recorder's coupling depends on the beats to come."""
        fourier, beats = self._fourier, self.rhythm.beats
        margin, interval = (fourier.size - fourier.length) // 2, min(beats.interval, 2 * fourier.fs)
        near = beats.position > -margin
        next_ = max(beats.position[-1] + interval, seen + UNSEEN * fourier.fs)
        expected = np.arange(next_, fourier.length + margin, interval)
        kinds = np.r_[beats.kind[near], np.zeros(len(expected), int)]
        return Laying(Beats(np.r_[beats.position[near], expected], kinds), self._bumps, fourier)

    def _followed(self, recording: Recording, signals: np.ndarray, stretch: Stretch) -> Followed:
        laying, shown = self._laying(stretch.seen), slice(stretch.start, stretch.seen)
        waveforms = np.zeros(signals.shape)
        for index, strand in self._strands.items():
            waveforms[index] = strand.waveform(laying)
        signals = self._apart(signals, waveforms, laying.beats, stretch.seen)
        position, kind = laying.beats.position, laying.beats.kind
        ended = position + laying.windows.offsets[-1] < stretch.seen
        whole = np.flatnonzero(
            ended & (kind >= 0) & (position > max(self._learned + SAME_BEAT * self._fourier.fs, 0))
        )
        self._learned = position[whole].max(initial=self._learned)
        parts = np.empty((len(Posterior._fields), len(signals), stretch.seen - stretch.start))
        for index, signal in enumerate(signals):
            if index in self._strands:
                parts[:, index] = self._strands[index].follow(
                    signal, waveforms[index], laying, stretch, whole
                )
            else:
                parts[:, index] = np.array(heartless(signal, self._fourier, self._count))[:, shown]
        mixing = self._components.mixing.T * np.where(self._alive, 1.0, np.nan)
        self._remember(in_leads(parts, mixing), stretch, waveforms.T @ mixing)
        own, quality = Posterior(*self._posterior), recording.quality
        ecg, variance = own.ecg, (own.state_variance + own.template_variance) * laying.read(self._widening).T
        if (doubts := self.rhythm.doubts) is not None:
            variance = np.maximum(variance, self._calibrated(recording.values, own))
            ecg, variance, restored = defended(recording.values, ecg, variance, doubts, own.template)
            quality = quality | doubts.quality | restored_quality(restored)
        peaks = np.round(self.rhythm.beats.position).astype(int) - stretch.start
        baseline = own.baseline + self._components.offset
        return Followed(ecg[shown], np.sqrt(variance[shown]), baseline[shown], quality[shown], peaks)

    def _remember(self, new: np.ndarray, stretch: Stretch, laid: np.ndarray) -> None:
        """Keep the stretch's posterior. Where there is none, the templates that were `laid` stand in."""
        whole = np.stack([laid, laid, *(np.broadcast_to(each.mean(axis=0), laid.shape) for each in new[2:])])
        if stretch.goes_on:
            whole[:, : stretch.start] = self._posterior[:, stretch.hop : stretch.stop]
        whole[:, stretch.start : stretch.seen], self._posterior = new, whole

    def _calibrated(self, values: np.ndarray, own: Posterior) -> np.ndarray:
        """The variance by the cues of this stretch, for one that is unlike those of the lesson."""
        fourier, (position, kind) = self._fourier, (self.rhythm.beats.position, self.rhythm.beats.kind)
        inside = (position >= 0) & (position <= fourier.length - 1)
        if not inside.any():
            return np.zeros(values.shape)
        layout = Layout(
            Beats(position[inside], kind[inside]), fourier.length, fourier.fs, None, bumps=self._bumps
        )
        scene = replace(self._lesson.scene, fourier=fourier, layout=layout)
        state, template = calibration.factors(values, own, self._lesson.found.hypothesis, scene) ** 2
        return state * own.state_variance + template * own.template_variance

    def _apart(self, signals: np.ndarray, waveforms: np.ndarray, beats: Beats, seen: int) -> np.ndarray:
        """The signals, less the noise that they share."""
        if not self._components.together:
            return signals
        (back, patterns), fourier = self._components.together, self._fourier
        fast = fourier.back(
            np.stack([fourier.forward(each) for each in waveforms]) * (1 - fourier.below(BANDS[0].low))
        )
        shown = ~around(
            beats.position[beats.kind < 0],
            self._bumps.start * fourier.fs,
            self._bumps.end * fourier.fs,
            fourier.length,
        )
        shown[seen:] = False
        noise = LeadNoise(back @ signals, patterns, fourier, lambda _, known: (back @ fast, known & shown))
        return signals - self._components.has_heart[:, None] * noise.shared(back, fourier.length)


def _widening(lesson: Lesson) -> np.ndarray:
    """(lead, type, offset): the factor that calibration put on each lead's variance, along the beat."""
    layout, own = lesson.scene.layout, lesson.found.posterior
    assert layout is not None
    variances = np.nan_to_num([own.state_variance, own.template_variance])
    rows = np.array(
        [
            [layout.windows.cut(lead) for lead in each.sum(axis=0).T]
            for each in (lesson.factors**2 * variances, variances)
        ]
    )
    sums = np.stack(
        [rows[:, :, who].sum(axis=2) for who in (*layout.beats.members(), np.arange(len(layout.beats)))],
        axis=2,
    )
    calibrated, plain = (
        ndimage.gaussian_filter1d(sums, BLUR * layout.bumps.fs) + FLOOR * sums.max() + FLOOR**4
    )
    return calibrated / plain
