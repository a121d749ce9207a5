"""`FoundBeats`: the list of a record's beats, which every task builds on and reports."""

from dataclasses import dataclass, replace

import numpy as np

from bayesecg.beats.classification import SAME_BEAT, Beats, ranked_by_frequency
from bayesecg.recording.screening import Quality

Variable = tuple[str, np.ndarray, dict[str, str]]


@dataclass(frozen=True, eq=False)
class FoundBeats:
    """The beats whose probability is over 0.5, in time order, and masks of the signal's quality.

    Positions are in fractional samples from the recording's first sample.

    Attributes:
        fs: the sampling rate in Hz.
        position: (beat,) the R peak, adjusted so that beats of one type are aligned.
        kind: (beat,) the type over the whole record: 0 is the commonest, and -1 means unclassified.
        probability: (beat,) the probability that this is a heartbeat; 1 for the caller's own beats.
        rejected_position: the candidates whose probability is 0.5 or less.
        rejected_probability: their probabilities.
        beatless: (time,) True in flutter, in pauses, and wherever else no beat was found for seconds.
        too_noisy: (time,) True where noise hides the beats.
        not_ecg: (time,) True where the signal is something else, such as a pulse wave or motion.
        time_scale: the duration of this heart's waves relative to an adult human's. Its signal looks like
            an adult's that was sampled at `fs * time_scale`.
        given: (beat,) the caller's own R peaks, which are reported in place of `position`; or None.
    """

    fs: float
    position: np.ndarray
    kind: np.ndarray
    probability: np.ndarray
    rejected_position: np.ndarray
    rejected_probability: np.ndarray
    beatless: np.ndarray
    too_noisy: np.ndarray
    not_ecg: np.ndarray
    time_scale: float = 1.0
    given: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.position)

    @property
    def peaks(self) -> np.ndarray:
        """(beat,) the whole sample of each reported R peak."""
        return np.round(self.position).astype(np.int64) if self.given is None else self.given

    @property
    def unusable(self) -> np.ndarray:
        """(time,) True where nothing should be measured without a warning."""
        return self.too_noisy | self.not_ecg

    @property
    def quality(self) -> np.ndarray:
        """(time, 1) `Quality` bits, to be joined with a recording's by `|`."""
        masks = {
            Quality.NO_BEATS: self.beatless,
            Quality.TOO_NOISY: self.too_noisy,
            Quality.NOT_ECG: self.not_ecg,
        }
        bits = np.stack([flag.value * mask for flag, mask in masks.items()], axis=1)
        return bits.sum(axis=1, keepdims=True).astype(np.uint16)

    def variables(self, start: float) -> dict[str, Variable]:
        """`r_peak`, `beat_type` and `beat_probability`, for a recording whose clock begins at `start` s."""
        samples = self.position if self.given is None else self.given
        return {
            "r_peak": ("beat", start + samples / self.fs, {"units": "s"}),
            "beat_type": ("beat", self.kind, {}),
            "beat_probability": ("beat", self.probability, {}),
        }

    def kinds_of(self, own: Beats, start: int) -> np.ndarray:
        """Map the types of `own`, which `within` gave for a segment from `start`, to the record's types."""
        first = own.position[np.array([members[0] for members in own.members()], int)] + start
        return self.kind[np.searchsorted(self.position, first - 0.5).clip(max=len(self) - 1)]

    def within(self, span: slice) -> Beats:
        """The beats in `span`, with positions counted from its start and types renumbered by frequency."""
        distinct = np.diff(self.position, prepend=-np.inf) > SAME_BEAT * self.fs * self.time_scale
        inside = distinct & (self.position >= span.start) & (self.position <= span.stop - 1)
        return Beats(self.position[inside] - span.start, ranked_by_frequency(self.kind[inside]))

    def cut(self, span: slice) -> "FoundBeats":
        """The beats of the stretch `span`, with positions counted from its start. They keep their types."""
        own, rejected = (
            (each >= span.start) & (each <= span.stop - 1) for each in (self.position, self.rejected_position)
        )
        return replace(
            self,
            position=self.position[own] - span.start,
            kind=self.kind[own],
            probability=self.probability[own],
            rejected_position=self.rejected_position[rejected] - span.start,
            rejected_probability=self.rejected_probability[rejected],
            beatless=self.beatless[span],
            too_noisy=self.too_noisy[span],
            not_ecg=self.not_ecg[span],
            given=None if self.given is None else self.given[own] - span.start,
        )
