"""The hum in a few seconds of signal whose lines are known, at a fraction of the cost of finding them."""

from collections.abc import Sequence

import numpy as np

from bayesecg.hum.envelope import BANDWIDTHS, JUMP_SPAN, choose_roughness, envelope_data, tracked
from bayesecg.hum.frames import Demodulator, Frames, padded_slice
from bayesecg.hum.jumps import jump_sizes
from bayesecg.hum.lines import Line
from bayesecg.inference.passes import joined

STUDIED = 8.0  # s from which a line's smoothness is chosen
LEAD_IN = 1.5  # s that the smoother takes to find a line
NARROWEST = 2  # of `BANDWIDTHS`; the others need more than a few seconds


class KnownLines:
    """Each lead's `lines`, with the smoothness that they have at the end of `values` (time, lead)."""

    def __init__(self, values: np.ndarray, fs: float, lines: Sequence[Sequence[Line]]) -> None:
        self._lead_in = round(LEAD_IN * fs)
        self._lines: list[tuple[int, Demodulator, float]] = []
        for lead, own in enumerate(lines):
            for line in own:
                demodulator = Demodulator(line.frequency, fs, line.frequency / line.harmonic)
                if read := _read(values[-round(STUDIED * fs) :, lead], demodulator):
                    self._lines.append(
                        (lead, demodulator, choose_roughness(*read, BANDWIDTHS[NARROWEST:])[0][-1])
                    )

    def hum(self, values: np.ndarray, settled: np.ndarray) -> np.ndarray:
        """(time, lead), of which the first samples are `settled` already."""
        first = max(len(settled) - self._lead_in, 0)
        return np.concatenate([settled, self._smoothed(values[first:])[len(settled) - first :]])

    def _smoothed(self, values: np.ndarray) -> np.ndarray:
        """The lines go one after another in one run, each starting with a leap."""
        hum, pieces, seen = np.zeros(values.shape), [], []
        for lead, demodulator, roughness in self._lines:
            if read := _read(values[:, lead], demodulator):
                (frames, jumps), size = read, read[0].size()
                jumps[0] = 3 * size
                pieces.append(envelope_data(frames, roughness, jumps, size))
                seen.append((lead, demodulator, len(jumps)))
        if pieces:
            envelopes = tracked(joined(pieces))["envelope"] @ [1, 1j]
            for lead, demodulator, count in seen:
                own, envelopes = envelopes[:count], envelopes[count:]
                hum[:, lead] += demodulator.samples(own, np.zeros((count, 2)), 0)[0][: len(hum)]
        return hum


def _read(lead: np.ndarray, demodulator: Demodulator) -> tuple[Frames, np.ndarray] | None:
    """A line's frames and its jumps, unless the lead shows nothing of it."""
    count = (len(lead) - 1) // demodulator.hop + 2
    frames = demodulator.frames(padded_slice(lead, *demodulator.samples_for(0, count)), 0)
    if not np.nan_to_num(frames.envelope).any():
        return None
    frames = frames.floored(frames.quiet_noise())
    return frames, jump_sizes(frames, JUMP_SPAN, frames.size())
