"""The one loop that every engine runs in.

It computes once, before the loop, whatever does not change from step to step, and writes products
of small matrices out as multiplications and sums. Its trip count is a run-time value, so a record
of a new length compiles nothing.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesecg.inference.compiling.compiled import fusable
from bayesecg.inference.compiling.packing import Packed, layout_of
from bayesecg.inference.compiling.tape import Tape


def loop(
    step: Callable[[Any, Array], tuple[Any, Any]], carry: Any, count: Any, size: int, reverse: bool = False
) -> tuple[Any, Packed]:
    """`lax.scan` of `step(carry, index)` over the first `count` of `size` rows. Not differentiable."""
    tape = Tape(step, carry, jnp.zeros((), int))
    layout, pinned = layout_of(tape.shapes[1]), fusable(tape.equations)

    def body(turn: Array, both: tuple[Any, Array]) -> tuple[Any, Array]:
        index = count - 1 - turn if reverse else turn
        carry, output = tape.play(both[0], index, pinned=pinned)
        return carry, layout.put(both[1], index, output)

    carry, matrix = lax.fori_loop(0, jnp.asarray(count, int), body, (carry, jnp.zeros((size, layout.width))))
    return carry, Packed(matrix, layout)


def each(function: Callable[..., Any], count: int, *batches: Any) -> Any:
    """`jax.vmap` as a loop, which keeps one item's matrices in the processor's cache.

    An item that equals the one before, as resampled particles often do, is not computed again.
    """
    tape = Tape(function, *at(batches, 0))

    def one(last: Any, index: Array) -> tuple[Any, Any]:
        item, before = at(batches, index), at(batches, jnp.maximum(index - 1, 0))
        equal = jax.tree.leaves(jax.tree.map(lambda a, b: (a == b).all(), item, before))
        same = jnp.stack([index > 0, *equal]).all()
        result = lax.cond(same, lambda: last, lambda: tape.play(*item, pinned=fusable(tape.equations)))
        return result, result

    blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), tape.shapes)
    results = loop(one, blank, count, count)[1]
    return results.layout.unpack(results.matrix)


def at(tree: Any, index: Array | int) -> Any:
    """One row of every leaf."""
    return jax.tree.map(
        lambda a: lax.dynamic_index_in_dim(a, index, keepdims=False, allow_negative_indices=False), tree
    )
