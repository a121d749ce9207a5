"""An engine's compiled passes over one chunk of packed steps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesecg.inference.engine import Clock, Engine
from bayesecg.inference.loops import Compiled, loop
from bayesecg.inference.packing import Packed, layout_of


class Kernels:
    """Parameters, carries and hindsights pass as flat vectors; `counts` is (steps, first step, seed or lag)."""

    def __init__(self, engine: Engine) -> None:
        self.engine, program = engine, engine.program
        data = {
            name: jax.ShapeDtypeStruct(site.like.shape, np.float64) for name, site in program.observed.items()
        }
        self.params, self.rows = layout_of(dict(program.params)), layout_of({**program.inputs, **data})
        with jax.enable_x64(True):
            self.carry = layout_of(jax.eval_shape(engine.blank))
        self.width = engine.record_size + self.rows.width + 2 * program.structure.derived.size
        self.filter = Compiled(self._filter, engine.fuse)
        self.record = Compiled(self._record, engine.fuse)
        self.backward = Compiled(self._backward, engine.fuse)
        self.lagged = Compiled(self._lagged, engine.fuse)

    def _forward(
        self, vector: Array, carry: Array, matrix: Array, counts: Array, output: Any
    ) -> tuple[Array, Packed]:
        params, rows = self.params.unpack(vector), Packed(matrix, self.rows)
        opening = self.engine.opening(params, rows.at(jnp.zeros((), int)))

        def step(carry: Any, index: Array) -> tuple[Any, Any]:
            row = rows.at(index)
            taken = self.engine.step(params, carry, row, Clock(counts[1] + index, counts[2]), opening)
            return taken.carry, output(params, taken, row)

        last, outputs = loop(step, self.carry.unpack(carry), counts[0], len(matrix))
        return self.carry.flat(last), outputs

    def _filter(self, *arguments: Array) -> tuple[Array, Packed]:
        """The carry after the chunk, and the filtered description and notes of each step."""

        def described(params: Any, taken: Any, row: Any) -> Any:
            return (
                self.engine.describe(params, taken.record, row, self.engine.end(taken.record)) | taken.notes
            )

        return self._forward(*arguments, output=described)  # type: ignore[misc]

    def _record(self, *arguments: Array) -> tuple[Array, Packed]:
        """The carry after the chunk, and the record and notes of each step."""
        return self._forward(*arguments, output=lambda _, taken, __: (taken.record, taken.notes))  # type: ignore[misc]

    def hindsight_width(self, stored: Packed) -> int:
        if not hasattr(self, "_hindsight"):
            with jax.enable_x64(True):
                like = jax.eval_shape(
                    lambda row: self.engine.end(stored.layout.unpack(row)[0]), np.zeros(stored.layout.width)
                )
            self._hindsight = layout_of(like)
        return self._hindsight.width

    def _backward(
        self, vector: Array, later: Array, stored: Packed, matrix: Array, counts: Array
    ) -> tuple[Array, Packed]:
        """The hindsight before the chunk, and each step's description. counts[1] marks the record's last chunk."""
        params, rows = self.params.unpack(vector), Packed(matrix, self.rows)
        final = self.engine.end(stored.at(counts[0] - 1)[0])
        layout = layout_of(final)

        def step(hindsight: Any, index: Array) -> tuple[Any, Any]:
            record, _ = stored.at(index)
            return self.engine.back(record, hindsight), self.engine.describe(
                params, record, rows.at(index), hindsight
            )

        start = layout.unpack(jnp.where(counts[1] == 1, layout.flat(final), later))
        earliest, outputs = loop(step, start, counts[0], len(matrix), reverse=True)
        return layout.flat(earliest), outputs

    def _lagged(self, vector: Array, stored: Packed, matrix: Array, counts: Array) -> Packed:
        records = _Records(stored.matrix, stored.layout)
        return self.engine.lagged(
            self.params.unpack(vector), records, Packed(matrix, self.rows), counts[0], counts[2]
        )


class _Records(Packed):
    def at(self, index: Array) -> Any:
        return super().at(index)[0]
