"""The default model on a live signal: learn from the last minute now and then, and follow in between.

A lesson depends only on the samples before the moment at which it was learned, so a saved state holds those
and that moment, and the lesson is learned again when it is next needed.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from bayesecg.beats.analysis import find_beats, listed_beats
from bayesecg.beats.detect import detect
from bayesecg.beats.found import FoundBeats
from bayesecg.heart.analysis import Analysis, analyse
from bayesecg.heart.choosing import declare
from bayesecg.heart.denoise import LAGS
from bayesecg.heart.following import Lesson
from bayesecg.hum.remove import without_hum
from bayesecg.io import limits
from bayesecg.recording.intake import Quality, Recording, screened
from bayesecg.recording.threads import one_blas_thread
from bayesecg.statespace.model import Values

STUDIED = 60.0  # s that a lesson is learned from
GROWTH, OLDEST = 1.6, 20.0  # it serves until the signal has grown by this factor, and for at most so many s
KEPT = STUDIED + OLDEST + 5.0  # s; lessons are renewed only as pieces are given out, up to 5 s apart
HISTORY = 4.5  # s before the samples to be given out that are denoised with them
UNTYPED, PATIENCE = 3, 3.0  # so many beats of no known type there call for a new lesson, this many s apart
HUM_SOUGHT = 3  # where there was no hum, it is sought only at every so many pieces


class Denoised(NamedTuple):
    traces: np.ndarray  # (time, trace, lead): the ECG, its SD, the baseline and the hum
    quality: np.ndarray
    peaks: np.ndarray


class Progress(NamedTuple):
    learned_at: int = 0  # in samples from the first
    learned_from: int = 0
    due: int = 0  # when the next lesson is
    since_hum: int = 0  # pieces given out


class Tutor:
    def __init__(self, fs: float, method: str, params: Sequence[Values], heart_rate: Any) -> None:
        self._fs, self._lag, self._params, self._heart_rate = fs, LAGS[method], params, heart_rate
        self.progress = Progress()
        self._learned: tuple[Lesson | None, float] | None = None  # with the heart's time scale

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_learned": None}

    @one_blas_thread()
    def latest(self, window: np.ndarray, received: int, waiting: int) -> tuple[Denoised, int] | None:
        """The end of the `window`, with at least the samples that are `waiting`, and its length.

        None if the lesson does not suit it, or there is too little usable signal.
        """
        with suppress(ValueError):  # the caller's own attempt says why
            if received >= self.progress.due:
                studied = window[-round(STUDIED * self._fs) :]
                due = min(round(GROWTH * len(studied)) - len(studied), round(OLDEST * self._fs)) + received
                self.progress = Progress(received, received - len(studied), due, self.progress.since_hum)
                return self._learn(studied), len(studied)
            if self._learned is None:
                first, progress = received - len(window), self.progress
                self._learn(window[progress.learned_from - first : progress.learned_at - first])
                self.progress = progress
            tail = window[-waiting - round(HISTORY * self._fs) :]
            return (found, len(tail)) if (found := self._follow(tail)) else None
        return None

    def _recording(self, values: np.ndarray) -> Recording:
        if len(values) < limits.MIN_SECONDS * self._fs:
            raise ValueError("too short")
        leads, time = tuple(map(str, range(values.shape[1]))), np.arange(len(values)) / self._fs
        return screened(Recording(values, self._fs, leads, "", time, np.zeros(values.shape, np.uint16)))

    def _learn(self, values: np.ndarray) -> Denoised:
        self._learned = None, 1.0
        recording, hum = without_hum(self._recording(values))
        beats = find_beats(recording, None, self._heart_rate)
        declaration = declare(self._fs, beats.time_scale, None, None, self._params)
        found = analyse(recording, beats, declaration=declaration, lag=self._lag, params=self._params)
        self._learned = found.lesson, beats.time_scale
        self.progress = self.progress._replace(since_hum=int(not hum.any()))
        return _denoised(recording, hum, beats, found)

    def _follow(self, values: np.ndarray) -> Denoised | None:
        lesson, scale = self._learned or (None, 1.0)
        recording, hum, progress = self._recording(values), np.zeros(values.shape), self.progress
        if lesson is None or not lesson.suits(recording.values):
            self._hurry()
            return None
        if progress.since_hum % HUM_SOUGHT == 0:
            recording, hum = without_hum(recording)
        self.progress = progress._replace(since_hum=0 if hum.any() else progress.since_hum + 1)
        beats = listed_beats(recording, detect(recording.values, self._fs * scale), scale, typed=lesson.typed)
        if np.sum(beats.kind < 0) >= UNTYPED or not np.any(beats.kind >= 0):
            self._hurry()
            return None
        found = analyse(recording, beats, lag=self._lag, params=self._params, following=lesson)
        return _denoised(recording, hum, beats, found)

    def _hurry(self) -> None:
        soon = self.progress.learned_at + round(PATIENCE * self._fs)
        self.progress = self.progress._replace(due=min(self.progress.due, soon))


def _denoised(recording: Recording, hum: np.ndarray, beats: FoundBeats, found: Analysis) -> Denoised:
    quality = recording.quality | beats.quality | (found.restored[:, None] * np.uint16(Quality.QRS_RESTORED))
    return Denoised(np.stack([found.ecg, found.ecg_sd, found.baseline, hum], axis=1), quality, beats.peaks)
