"""Fixed-lag smoothing of data that arrive piece by piece, for a batch call and a stream alike."""

import numpy as np

from bayesecg.inference.packing import Packed
from bayesecg.inference.passes import Collector, Columns, Forward, length, notes, on_host


class FixedLag:
    """A smoother that gives out each step once `lag` later ones have come. Its memory is constant."""

    def __init__(self, forward: Forward, lag: int) -> None:
        self.forward, self.lag = forward, lag
        self.capacity = max(forward.size, 2 ** int(np.ceil(np.log2(max(2 * lag, 1)))))
        if lag:
            rows = np.zeros((forward.size, forward.kernels.rows.width))
            layout = forward.advance(rows, 0, record=True).layout
            self.stored = Packed(np.zeros((self.capacity, layout.width)), layout)
            self.rows = np.zeros((self.capacity, rows.shape[1]))
        self.waiting = 0

    def push(self, data: Columns) -> Columns:
        if not self.lag:
            return self.forward.filter(data)
        result, done = Collector(max(self.waiting + length(data) - self.lag, 0)), 0
        taken = 0
        while True:
            room = min(self.capacity - self.waiting, self.forward.size)
            self._take({name: column[taken : taken + room] for name, column in data.items()})
            taken += room
            if taken >= length(data) or self.waiting == self.capacity:
                ready = self._release()
                result.put(done, ready)
                done += length(ready)
            if taken >= length(data):
                return result.columns

    def _take(self, data: Columns) -> None:
        rows, count = self.forward.rows(data, 0)
        new = slice(self.waiting, self.waiting + count)
        self.stored.matrix[new] = np.asarray(self.forward.advance(rows, count, record=True).matrix)[:count]
        self.rows[new] = rows[:count]
        self.waiting += count

    def _release(self) -> Columns:
        ready = max(self.waiting - self.lag, 0)
        counts = np.array([self.waiting if ready else 0, 0, self.lag])
        outputs = self.forward.kernels.lagged(self.forward.params, self.stored, self.rows, counts)
        columns = on_host(outputs, ready) | {
            name: note.copy() for name, note in notes(self.stored, ready).items()
        }
        self.waiting -= ready
        for matrix in (self.stored.matrix, self.rows):
            matrix[: self.waiting] = matrix[ready : ready + self.waiting]
        return columns

    def flush(self) -> Columns:
        """The steps still waiting, given all that has come."""
        if not self.lag:
            rows = np.zeros((self.forward.size, self.forward.kernels.rows.width))
            return on_host(self.forward.advance(rows, 0, record=False), 0)
        count, self.waiting = self.waiting, 0
        columns = self.forward.smooth_chunk(None, self.stored, self.rows, count)[1]
        return {name: column.copy() for name, column in columns.items()}

    def newest(self, count: int) -> Columns:
        """The notes of the last `count` steps taken, or of as many as still wait."""
        return {
            name: note[max(self.waiting - count, 0) :]
            for name, note in notes(self.stored, self.waiting).items()
        }

    def mark(self) -> Columns:
        """A copy of the position, for `rewind`."""
        mark = {"carry": np.asarray(self.forward.carry), "step": np.array(self.forward.step)}
        if self.lag:
            mark |= {
                "records": self.stored.matrix[: self.waiting].copy(),
                "rows": self.rows[: self.waiting].copy(),
            }
        return mark

    def rewind(self, mark: Columns) -> None:
        if mark["carry"].shape != self.forward.carry.shape:
            raise ValueError("the saved stream has other states than this model")
        self.forward.carry, self.forward.step = mark["carry"], int(mark["step"])
        if self.lag:
            self.waiting = len(mark["rows"])
            self.stored.matrix[: self.waiting], self.rows[: self.waiting] = mark["records"], mark["rows"]
