"""Walk through a record of any length, window by window, holding one block of samples at a time."""

import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from bayesecg.beats.analysis import find_beats
from bayesecg.beats.found import FoundBeats
from bayesecg.beats.segments import SEGMENT
from bayesecg.beats.species import checked_heart_rate, time_scale
from bayesecg.hum.remove import without_mains_by_regression
from bayesecg.io.reading import RecordReader
from bayesecg.measuring.pooling import pooled
from bayesecg.measuring.segment import SegmentMeasurements, SegmentMeter
from bayesecg.recording.blocks import MARGIN_SECONDS, boundaries
from bayesecg.recording.intake import Recording, prepare
from bayesecg.recording.stretch import cut


@dataclass
class RecordWalk:
    """Measures the windows of a record. Each is cut into segments of at most two minutes, which are pooled.

    Attributes:
        r_peaks: the caller's beats, in seconds, or None.
        refusals: the start in seconds of each block in which no beats could be sought, and the reason.
    """

    record: RecordReader
    meter: SegmentMeter
    r_peaks: xr.DataArray | None
    heart_rate: Any
    refusals: list[tuple[float, str]] = field(default_factory=list)

    def windows(self, edges: np.ndarray, rng: np.random.Generator) -> Iterator[SegmentMeasurements]:
        """The measurements between each pair of `edges`, which are in seconds."""
        samples = np.rint((edges - edges[0]) * self.record.fs).astype(int)
        longest = SEGMENT * self.record.fs * time_scale(checked_heart_rate(self.heart_rate))
        cuts = [
            np.linspace(first, last, 1 + max(math.ceil((last - first) / longest), 1)).astype(int)[:-1]
            for first, last in itertools.pairwise(samples)
        ]
        segments = self._segments(np.r_[np.concatenate(cuts), samples[-1]], rng)
        for own in cuts:
            yield pooled(list(itertools.islice(segments, len(own))))
        for time, reason in self.refusals:
            warnings.warn(f"the block from {time:.0f} s has no result: {reason}", stacklevel=2)

    def _segments(self, cuts: np.ndarray, rng: np.random.Generator) -> Iterator[SegmentMeasurements]:
        """Each block is made of whole segments, and has a margin in which beats are sought too."""
        blocks, margin = (
            np.unique(np.searchsorted(cuts, boundaries(self.record))),
            round(MARGIN_SECONDS * self.record.fs),
        )
        for first, last in itertools.pairwise(blocks):
            start, spans = max(cuts[first] - margin, 0), list(itertools.pairwise(cuts[first : last + 1]))
            try:
                recording, found = self._beats(self.record.read(start, cuts[last] + margin))
            except ValueError as error:
                self.refusals.append((float(self.record.time(cuts[first])), str(error)))
                if len(self.refusals) == len(blocks) - 1:
                    raise ValueError(self.refusals[0][1]) from None
                yield from [SegmentMeasurements({}, {"": str(error)})] * len(spans)
                continue
            for left, right in spans:
                span = slice(left - start, right - start)
                yield self.meter(cut(recording, span), found.cut(span), rng)

    def _beats(self, signal: xr.DataArray) -> tuple[Recording, FoundBeats]:
        recording = without_mains_by_regression(prepare(signal))
        return recording, find_beats(recording, self.r_peaks, self.heart_rate)
