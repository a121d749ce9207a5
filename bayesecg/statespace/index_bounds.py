"""Find array indices that are out of bounds. JAX does not report them: it clamps the index, or drops a write.

Only an index that is a function of plain data can be checked, that is of inputs, parameters and constants. An
explicit `mode="clip"` or fill value is respected, and so is a `jnp.where` that discards the element read.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayesecg.statespace.canonical_form import STATE_METHODS
from bayesecg.statespace.flat_jaxpr import FlatJaxpr, Node
from bayesecg.statespace.program import Program, cached_on_program
from bayesecg.statespace.sites import DeclarationError

_BATCH = 1024  # rows in a compiled call


class Lookup(NamedTuple):
    """One indexing operation.

    `indices` are the numbers of its index values. `lengths` and `windows` give, for each indexed axis, its
    length and the number of elements that are read from the index on.
    """

    node: Node
    indices: list[int]
    lengths: np.ndarray
    windows: np.ndarray


def _lookup(flat: FlatJaxpr, node: Node) -> Lookup | None:
    params, operands = node.eqn.params, node.operands
    if params.get("mode") == lax.GatherScatterMode.CLIP:
        return None
    if node.name == "gather":
        fill = params["fill_value"]
        if fill is not None and not np.isnan(fill) and abs(float(fill)) < 2**31 - 1:
            return None
        axes, indices = list(params["dimension_numbers"].start_index_map), operands[1:2]
        windows = [params["slice_sizes"][axis] for axis in axes]
    elif node.name.startswith("scatter"):
        axes, indices = list(params["dimension_numbers"].scatter_dims_to_operand_dims), operands[1:2]
        windows = [1] * len(axes)
    elif node.name == "dynamic_slice":
        indices, windows = operands[1:], params["slice_sizes"]
        axes = list(range(len(indices)))
    elif node.name == "dynamic_update_slice":
        indices, windows = operands[2:], flat.avals[operands[1]].shape
        axes = list(range(len(indices)))
    else:
        return None
    lengths = np.array(flat.avals[operands[0]].shape, int)[axes]
    return (
        Lookup(node, indices, lengths, np.array(windows, int))
        if axes and flat.avals[indices[0]].size
        else None
    )


class IndexBounds:
    """The checkable lookups of `function(unknown, params, row)`, whose arguments are dicts of arrays.

    `known` names the parameters and inputs whose values will be given.
    """

    def __init__(
        self, function: Callable[..., Any], examples: Any, known: frozenset[tuple[int, str]]
    ) -> None:
        flat = self._flat = FlatJaxpr(function, *examples)
        keys = [(place, name) for place, example in enumerate(examples) for name in sorted(example)]
        self._sources = {n: key for n, key in zip(flat.inputs, keys, strict=True) if key in known}
        self._unknown = flat.reached(set(flat.inputs) - self._sources.keys())
        found = (_lookup(flat, node) for node in flat.nodes)
        self._lookups = [each for each in found if each and not self._unknown.intersection(each.indices)]

    def fault(self, params: Mapping[str, Any], rows: Mapping[str, Any], steps: range, first: int = 0) -> str:
        """The first index out of bounds in these `steps` of the `rows`, as a phrase; or ""."""
        for start in steps[::_BATCH] if self._lookups else ():
            some = np.minimum(start + np.arange(_BATCH), steps[-1])
            given = {
                n: params[key] if place == 1 else rows[key][some] for n, (place, key) in self._sources.items()
            }
            for lookup, (outside, index, length) in zip(self._lookups, self._run(given), strict=True):
                if (outside := np.asarray(outside)).any():
                    row = int(outside.argmax())
                    index, length = int(np.asarray(index)[row]), int(np.asarray(length)[row])
                    # JAX has already added the length to a negative index.
                    about = f"an axis of length {length} with {index - length if index < 0 else index}"
                    return about + self._origin(lookup, first + some[row])
        return ""

    def _origin(self, lookup: Lookup, step: int) -> str:
        read = {*lookup.indices, *(n for node in self._flat.needed(lookup.indices) for n in node.operands)}
        sources = [source for number, source in self._sources.items() if number in read]
        names = " and ".join(
            f"the {'parameter' if place == 1 else 'input'} {key!r}" for place, key in sources
        )
        return (f", from {names}" if names else "") + (f" at step {step}" * any(p == 2 for p, _ in sources))

    @cached_property
    def _run(self) -> Callable[..., Any]:
        axes = {number: None if place == 1 else 0 for number, (place, _) in self._sources.items()}
        return jax.jit(jax.vmap(self._one_row, (axes,), axis_size=_BATCH))

    def _one_row(self, given: dict[int, Array]) -> list[tuple[Array, Array, Array]]:
        """For each lookup: whether a used index is out of bounds, that index, and the length of its axis."""
        flat, found = self._flat, []
        choices = [
            n.operands[0] for n in flat.nodes if n.name == "select_n" and n.operands[0] not in self._unknown
        ]
        wanted = [*choices, *(number for lookup in self._lookups for number in lookup.indices)]
        values = dict(zip(wanted, flat.compute(wanted, given), strict=True))
        for lookup in self._lookups:
            parts = [jnp.asarray(values[number]) for number in lookup.indices]
            index = parts[0] if parts[0].ndim else jnp.stack(parts)
            outside = (index < 0) | (index + lookup.windows > lookup.lengths)
            outside &= self._is_used(lookup.node, outside.any(-1), values)[..., None]
            worst, lengths = outside.argmax(), jnp.broadcast_to(lookup.lengths, index.shape)
            found.append((outside.any(), index.ravel()[worst], lengths.ravel()[worst]))
        return found

    def _is_used(self, source: Node, each: Array, values: dict[int, Any]) -> Array:
        """Whether what `source` read at `each` index reaches an output, past every known `where`."""
        used = {source.results[0]: jnp.ones(each.shape, bool)}
        for node in self._flat.nodes:
            reaching = []
            for place, number in enumerate(node.operands):
                if number in used:
                    chosen: Any = np.True_
                    if node.name == "select_n" and place and node.operands[0] in values:
                        chosen = jnp.asarray(values[node.operands[0]]) == place - 1
                        chosen = chosen if chosen.shape == each.shape else chosen.any()
                    reaching.append(used[number] & chosen)
            if reaching:
                used |= dict.fromkeys(node.results, jnp.stack(reaching).any(0))
        return jnp.stack([used[number] for number in self._flat.outputs if number in used]).any(0)


@cached_on_program
def _bounds(program: Program, method: str, known: frozenset[tuple[int, str]]) -> IndexBounds:
    function, *examples = program.structure.graphs[method].traced
    return IndexBounds(function, examples, known)


def check_indices(
    program: Program, params: Mapping[str, Any], rows: Mapping[str, Any], steps: int, first: int = 0
) -> None:
    """Raise a `DeclarationError` if the model indexes out of bounds in `steps` rows, from step `first` on.

    Values that are traced or not given are unknown, and an index that depends on one is not checked.
    """
    arguments = {(1, n): params.get(n) for n in program.params} | {(2, n): rows[n] for n in program.inputs}
    known = frozenset(key for key, value in arguments.items() if isinstance(value, np.ndarray))
    opening = min(steps, int(first == 0))
    spans = dict(zip(STATE_METHODS, (range(opening), range(opening, steps)), strict=True))
    with jax.enable_x64(True), jax.core.eval_context():
        for method, span in (spans | {"observe": range(steps)}).items():
            if fault := _bounds(program, method, known).fault(params, rows, span, first):
                raise out_of_bounds(program.model, method, fault)


def out_of_bounds(model: object, method: str, fault: str) -> DeclarationError:
    return DeclarationError(f"{type(model).__name__}.{method} indexes {fault}; indices count from 0")
