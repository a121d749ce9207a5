"""Carry what was learned of a heart over to the seconds that follow, without learning it again.

The leads' mixing, the templates, their changes and the noise's parameters stay. Only what belongs to the
moment is worked out: the beats' types and times, the noise that leads share, and the levels.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayesecg.beats.found import FoundBeats
from bayesecg.beats.matching import Matcher, whitening
from bayesecg.beats.sorting import Beats
from bayesecg.beats.types import WITHIN_TYPE
from bayesecg.heart.estimation import Estimate, Estimator
from bayesecg.heart.leads import Components
from bayesecg.heart.selection import Scene, Selection, Signal, reselect, select
from bayesecg.recording.filters import bridged
from bayesecg.recording.spectra import Fourier

MATCHED = 2  # signals in which beats are typed and aligned
EXCUSED = 2.25  # times the noise nearby, by which a beat may differ from its type


@dataclass(frozen=True)
class Lesson:
    """The estimate of an earlier piece with beats, and its scene."""

    scene: Scene
    found: Estimate

    def suits(self, values: np.ndarray) -> bool:
        """Whether the same leads are alive in `values`, and have their gaps in common."""
        alive, known = np.isfinite(self.found.components.offset), np.isfinite(values)
        is_alike = (known[:, alive] == known[:, alive][:, :1]).all() and not known[:, ~alive].any()
        return bool(is_alike and known[:, alive].mean() > 0.5 and self.found.selections[0].templates)

    def typed(self, values: np.ndarray, peaks: np.ndarray, fs: float) -> Beats:
        """Each beat with the nearest learned type and its time under that, or no type if none is near."""
        assert self.scene.layout is not None
        if len(peaks) < 2:
            return Beats(peaks.astype(float), np.full(len(peaks), -1))
        fourier, bumps, components = Fourier(len(values), fs), self.scene.layout.bumps, self.found.components
        middle, white, laid = len(values) // 2, [], []
        signals = components.unmixed(values)[components.has_heart]
        for signal, selection in zip(signals[:MATCHED], self.found.selections, strict=False):
            if selection.templates:
                gain, alone = (
                    whitening(bridged(signal), np.isfinite(signal), peaks, fourier),
                    np.array([middle]),
                )
                white.append(np.isfinite(signal) * fourier.back(fourier.forward(bridged(signal)) * gain))
                rows = (
                    bumps.windows(alone, len(values)).repeat(t.shape(bumps))
                    for t in selection.templates.types
                )
                laid.append([fourier.back(fourier.forward(row) * gain) for row in rows])
        matcher = Matcher(np.stack(white), peaks, fs)
        shapes = np.swapaxes(laid, 0, 1)[..., middle + matcher.offsets]
        matches = [matcher.match(shape, matcher.everyone) for shape in shapes]
        shifts, _, distances = np.stack(matches, axis=1)
        noise, counts = matcher.noise(shapes[0], matches[0])[0], np.bincount(self.scene.layout.beats.kind + 1)
        # A shape learned from few beats holds their noise.
        kind = (distances + EXCUSED * noise / counts[1:, None]).argmin(axis=0)
        allowed = EXCUSED * noise + WITHIN_TYPE * np.sum(shapes**2, axis=(1, 2))[kind]
        is_like = distances[kind, matcher.everyone] < allowed
        position = (peaks + is_like * shifts[kind, matcher.everyone]).clip(0, len(values) - 1)
        order = np.argsort(position, kind="stable")
        return Beats(position[order], np.where(is_like, kind, -1)[order])


@dataclass(frozen=True)
class Follower(Estimator):
    """The estimator of one short piece, whose `beats` have the types of the `lesson`."""

    lesson: Lesson
    beats: FoundBeats

    def components(self, values: np.ndarray, scene: Scene) -> Components:
        if scene.layout is None:
            return super().components(values, scene)
        return self.lesson.found.components.of(values, scene.layout, scene.fourier)

    def selections(self, components: Components, scene: Scene) -> Iterator[Selection]:
        if scene.layout is None:
            yield from super().selections(components, scene)
            return
        kinds = self.beats.kinds_of(scene.layout.beats, 0)
        for values, earlier in zip(
            components.signals[components.has_heart], self.lesson.found.selections, strict=True
        ):
            if earlier.templates:
                yield reselect(values, scene, earlier, kinds)
            else:
                yield select(Signal(values), dataclasses.replace(scene, layout=None))
