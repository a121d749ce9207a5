"""Delineate beats as their samples arrive.

Every half second the R peaks of the latest `MEMORY` seconds are found again. A peak is settled once it is
`SETTLING` seconds old, and a beat's row is given out when the next peak has settled, since that bounds its
T wave. Nothing depends on how the signal was cut into chunks.
"""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from bayesecg.beats.detect import find_r_peaks
from bayesecg.beats.rhythm import REFRACTORY
from bayesecg.hum.remove import without_hum
from bayesecg.io import limits
from bayesecg.models.lin import Lin2012
from bayesecg.recording.chunks import checked_chunk
from bayesecg.recording.intake import prepare
from bayesecg.waves.default import delineate_default
from bayesecg.waves.grid import believed
from bayesecg.waves.lin import LinFilter
from bayesecg.waves.marks import Beats, no_beats
from bayesecg.waves.options import checked
from bayesecg.waves.rules import shipped_rules
from bayesecg.waves.table import tabulate

HOP, WARM_UP, MEMORY, SETTLING, PAUSE = 0.5, 4.0, 20.0, 0.5, 2.5  # seconds


class LiveDelineator:
    """`delineate` for a signal that comes in chunks of any sizes, in constant memory.

    A beat's row comes out within a second of the next R peak, or 3 s into a pause; none in the first 4 s.
    "lin2012" takes one step of its filters for each beat, on the first lead. The default learns its average
    beats from the last 20 s. The other arguments are those of `delineate`.
    """

    def __init__(
        self,
        fs: float,
        *,
        model: Any = None,
        method: str = "auto",
        params: Any = None,
        particles: int | None = None,
        seed: int = 0,
    ) -> None:
        self._fs, self._options = limits.checked_rate(fs), checked(model, method, params, particles, seed)
        chosen = self._options
        self._lin = None
        if isinstance(chosen.model, Lin2012):
            self._lin = LinFilter(chosen.model, shipped_rules(), chosen.params, **chosen.engine)
        self._leads: tuple[int, ...] | None = None  # a chunk's shape after its first axis
        self._window = np.zeros((0, 1))
        self._peaks = np.zeros(0, np.int64)  # settled, counted from the first sample
        self._received = self._waiting = self._given = 0
        self._last_mark = -np.inf
        self._nothing: xr.Dataset | None = None
        self._ended = False

    def push(self, samples: Any) -> xr.Dataset:
        """Take `(time,)` or `(time, lead)` samples, NaN where missing; return the beats now complete.

        The rows are those of `delineate`, with times from the first sample, and join with `xarray.concat`.
        """
        self._check_open()
        chunk = checked_chunk(samples, self._leads)
        if self._leads is None:
            self._leads = chunk.shape[1:]
            self._window = np.zeros((0, 1 if self._lin else int(np.prod(self._leads))))
        chunk = (chunk if chunk.ndim == 2 else chunk[:, None])[:, : self._window.shape[1]]
        hop, rows = round(HOP * self._fs), []
        while len(chunk):
            taken, chunk = np.split(chunk, [hop - self._received % hop])
            self._window = np.concatenate([self._window, taken])[-round(MEMORY * self._fs) :]
            self._received += len(taken)
            if self._received % hop == 0 and self._received >= WARM_UP * self._fs:
                rows += self._advance()
        return self._joined(rows)

    def flush(self) -> xr.Dataset:
        """End the signal, and return the beats that were held back."""
        self._check_open()
        self._ended = True
        return self._joined(self._advance() if self._received else [])

    def _check_open(self) -> None:
        if self._ended:
            raise ValueError("this signal was ended by flush: start a new LiveDelineator")

    def _advance(self) -> list[xr.Dataset]:
        """Settle new peaks, and delineate the beats that they complete."""
        try:
            recording = prepare(xr.DataArray(self._window, dims=("time", "lead")), self._fs)
        except ValueError as refusal:  # the electrodes are off, say: a live signal goes on regardless
            warnings.warn(f"a stretch has no beats: {refusal}", stacklevel=3)
            return []
        values, start = believed(without_hum(recording)[0]), self._received - len(self._window)
        found = find_r_peaks(values, self._fs) + start
        self._peaks = self._peaks[self._peaks >= start]
        earliest = max(
            self._peaks.max(initial=-len(values)) + REFRACTORY * self._fs, (self._last_mark + 0.1) * self._fs
        )
        settled = found[
            (found >= earliest) & (found < self._received - SETTLING * self._fs * (not self._ended))
        ]
        self._peaks = np.append(self._peaks, settled)
        self._waiting = min(self._waiting + len(settled), len(self._peaks))
        if not self._waiting:
            return []
        held = not self._ended and self._received - self._peaks[-1] < PAUSE * self._fs
        first, stop = len(self._peaks) - self._waiting, len(self._peaks) - held
        if first == stop:
            return []
        self._waiting = int(held)
        return [self._table(self._delineate(values, self._peaks - start, first, stop), start / self._fs)]

    def _delineate(self, values: np.ndarray, peaks: np.ndarray, first: int, stop: int) -> Beats:
        if self._lin:
            skipped = max(first - 1, 0)
            return self._lin.advance(
                values[:, 0], self._fs, peaks[skipped:], slice(first - skipped, stop - skipped)
            )
        chosen = self._options
        beats = delineate_default(values, self._fs, peaks, shipped_rules(), chosen.params, **chosen.engine)
        return beats.rows(slice(first, stop))

    def _table(self, beats: Beats, start: float) -> xr.Dataset:
        """Label the rows, and keep their marks clear of those already given and of the next QRS."""
        whole = self._leads and not self._lin
        leads = [str(lead) for lead in range(self._window.shape[1])] if whole else "0"
        following = self._peaks[-1] / self._fs - start - 0.04 if self._waiting else np.inf
        rows = tabulate(
            beats, start, leads, "", self._options.attrs(self._fs), (self._last_mark - start, following)
        )
        self._last_mark = np.nanmax([self._last_mark, *rows["r_peak"].values, *rows["t_end"].values])
        self._given += len(beats.r_peaks)
        return rows.assign_coords(beat=np.arange(self._given - len(beats.r_peaks), self._given))

    def _joined(self, rows: list[xr.Dataset]) -> xr.Dataset:
        if rows:
            return rows[0] if len(rows) == 1 else xr.concat(rows, "beat")
        if self._nothing is None:
            self._nothing = self._table(no_beats(self._window.shape[1], typed=not self._lin), 0.0)
        return self._nothing.copy()
