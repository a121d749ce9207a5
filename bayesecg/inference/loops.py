"""The one loop that every engine runs in.

It computes once, before the loop, whatever does not change from step to step, and writes products
of small matrices out as multiplications and sums. Its trip count is a run-time value, so a record
of a new length compiles nothing.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from bayesecg.inference.compiled import fusable
from bayesecg.inference.packing import Packed, layout_of
from bayesecg.inference.tape import Tape


def loop(
    step: Callable[[Any, Array], tuple[Any, Any]], carry: Any, count: Any, size: int, reverse: bool = False
) -> tuple[Any, Packed]:
    """`lax.scan` of `step(carry, index)` over the first `count` of `size` rows. Not differentiable."""
    tape = Tape(step, carry, jnp.zeros((), int))
    layout, pinned = layout_of(tape.shapes[1]), fusable(tape.equations)

    def body(turn: Array, both: tuple[Any, Array]) -> tuple[Any, Array]:
        index = count - 1 - turn if reverse else turn
        # XLA recomputes a cheap value for each of its readers, but not a quotient. So shared values
        # are divided by a 1 that XLA cannot recognise and LLVM, which comes after it, can.
        one = ((turn | 1) & 1).astype(float)
        carry, output = tape.play(both[0], index, shared=(lambda value: value / one) if pinned else None)
        return carry, layout.put(both[1], index, output)

    carry, matrix = lax.fori_loop(0, jnp.asarray(count, int), body, (carry, jnp.zeros((size, layout.width))))
    return carry, Packed(matrix, layout)
