"""What kind of model a program is: which states are random, what is linear, which engines fit."""

import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from bayesecg.statespace.dependence import Dependence, joined, propagate
from bayesecg.statespace.distributions import gaussian
from bayesecg.statespace.sites import DeclarationError
from bayesecg.statespace.vector import Vector

if TYPE_CHECKING:
    from bayesecg.statespace.program import Program

METHODS = ("kf", "ekf", "ukf", "pf", "mpf")
MOST_OPTIONS = 4096
MOVES = ("initial", "transition")


class _Graph:
    """One method of a declaration as a graph from named sources to named outputs."""

    def __init__(self, function: Callable[..., dict[str, Any]], sources: dict[str, Any], *rest: Any) -> None:
        self.jaxpr, outputs = jax.make_jaxpr(function, return_shape=True)(sources, *rest)
        self.sources, self.outputs = sorted(sources), sorted(outputs)

    def on(self, chosen: Iterable[str]) -> dict[str, Dependence]:
        inputs = [Dependence(frozenset({name}) & set(chosen)) for name in self.sources]
        inputs += [Dependence()] * (len(self.jaxpr.in_avals) - len(inputs))
        return dict(zip(self.outputs, propagate(self.jaxpr, inputs), strict=True))


def _state(name: str) -> str:
    return f"the state {name!r}"


def _site(name: str) -> str:
    return f"the site {name!r}"


def _scale(name: str) -> str:
    return f"the scale of {name!r}"


_ODDS = "the probability of a discrete site"


class Structure:
    """Facts about a program that hold for all values of its parameters.

    Attributes:
        random: the states that continuous noise reaches, as a vector.
        known: the names of the other states.
        nonlinear: for each method, why it is not linear in the random states and the noise, if so.
    """

    def __init__(self, program: "Program") -> None:
        self.program = program
        self._graphs = {method: self._move_graph(method) for method in MOVES} | {
            "observe": self._look_graph()
        }
        self._noise = {
            m: [_site(n) for n, s in program.sites[m].items() if s.kind != "enumerable"] for m in MOVES
        }
        random = self._reached(self._noise)
        self.random = Vector({n: like for n, like in program.states.items() if n in random}, program.angles)
        self.known = [name for name in program.states if name not in random]
        self.observed = Vector({name: site.like for name, site in program.observed.items()}, program.angles)
        self.derived = Vector(program.derived, program.angles)
        self.nonlinear = {method: self._why_nonlinear(method) for method in self._graphs}

    def _move_graph(self, method: str) -> _Graph:
        program, sites = self.program, self.program.sites[method]

        def move(sources: dict[str, Any], params: Any, row: Any) -> dict[str, Any]:
            state = {name: sources[_state(name)] for name in program.states}
            moved, odds = program.move(
                method, params, state, row, {name: sources[_site(name)] for name in sites}
            )
            return {_state(name): value for name, value in moved.items()} | {_ODDS: odds}

        sources = {_state(name): like for name, like in program.states.items()}
        sources |= {_site(name): site.like for name, site in sites.items()}
        return _Graph(move, sources, dict(program.params), dict(program.inputs))

    def _look_graph(self) -> _Graph:
        program = self.program

        def look(sources: dict[str, Any], params: Any, row: Any) -> dict[str, Any]:
            trace = program.look(params, {name: sources[_state(name)] for name in program.states}, row)
            outputs: dict[str, Any] = {}
            for name, fn in trace.sites.items():
                if (normal := gaussian(fn)) is not None:
                    outputs |= {_site(name): normal.loc, _scale(name): normal.scale}
            return outputs

        sources = {_state(name): like for name, like in program.states.items()}
        return _Graph(look, sources, dict(program.params), dict(program.inputs))

    def _reached(self, sites: dict[str, list[str]]) -> set[str]:
        """The states that these sites influence, at any later step."""
        reached: set[str] = set()
        while True:
            found = [self._graphs[m].on([*sites[m], *map(_state, reached)]) for m in MOVES]
            now = {name for name in self.program.states if any(each[_state(name)].on for each in found)}
            if now == reached:
                return reached
            reached = now

    def _why_nonlinear(self, method: str) -> str:
        sources = [*map(_state, self.random.shapes), *self._noise.get(method, [])]
        constant = {_ODDS, *map(_scale, self.program.observed)}
        for output, dependence in self._graphs[method].on(sources).items():
            if output in constant and dependence.on:
                return f"in {method}, {output} depends on {min(dependence.on)}"
            if dependence.nonlinear:
                return f"in {method}, {output} is not linear in {' and '.join(sorted(dependence.nonlinear))}"
        return ""

    def pattern(self, method: str) -> np.ndarray:
        """Which entries of the random states can depend on which of theirs, and of the Gaussian noise."""
        columns = {_state(name): self.program.states[name].size for name in self.random.shapes}
        sites = self.program.sites[method]
        columns |= {_site(name): site.like.size for name, site in sites.items() if site.kind == "gaussian"}
        found = self._graphs[method].on(columns)
        blocks = [[source in found[_state(name)].on for source in columns] for name in self.random.shapes]
        sizes = np.array([*columns.values()], int)
        square = np.array(blocks, bool).reshape(len(blocks), len(columns))
        return square.repeat(sizes[: len(blocks)], 0).repeat(sizes, 1)

    def options(self, method: str) -> int:
        """How many joint values the discrete sites of a method have."""
        sites = self.program.sites[method].values()
        return math.prod(len(site.values) ** site.like.size for site in sites if site.kind == "enumerable")

    def past_only_sets_odds(self) -> bool:
        """Whether the last step's known states matter to this step only through discrete probabilities."""
        moved = self._graphs["transition"].on(map(_state, self.known))
        carried = [name for name in self.known if moved[_state(name)].on]
        seen = self._graphs["observe"].on(map(_state, carried))
        return not joined([*seen.values(), *(moved[_state(name)] for name in self.random.shapes)]).on

    def categories(self) -> dict[str, tuple[int, ...]]:
        """The values of each discrete state: as declared in `coords`, or those of the sites it comes from."""
        program, found = self.program, dict[str, set[int]]()
        for method in MOVES:
            for name, site in program.sites[method].items():
                if site.kind == "enumerable":
                    for state in self._reached({m: [_site(name)] * (m == method) for m in MOVES}):
                        found.setdefault(state, set()).update(site.values)
        return {
            name: tuple(
                program.model.coords.get(name, (0, 1) if like.dtype == bool else sorted(found.get(name, ())))
            )
            for name, like in program.states.items()
            if like.dtype.kind != "f" and (name in found or name in program.model.coords)
        }

    def obstacle(self, method: str) -> str:
        """Why an engine does not fit; empty if it does."""
        if method == "pf":
            exact = [name for name, site in self.program.observed.items() if site.family == "Delta"]
            return f"{_site(exact[0])} is observed without noise" if exact else ""
        for part, sites in self.program.sites.items():
            for name, site in sites.items():
                enumerated = method == "mpf" and site.kind == "enumerable" and part != "observe"
                if site.kind != "gaussian" and not enumerated:
                    return f"{_site(name)} in {part} is {site.family}, not Gaussian"
        for name in self.random.shapes:
            if self.program.states[name].dtype.kind != "f":
                return f"{_state(name)} is an integer that depends on Gaussian noise"
        if (options := max(map(self.options, MOVES))) > MOST_OPTIONS:
            return (
                f"its discrete sites have {options} joint values, and at most {MOST_OPTIONS} are enumerated"
            )
        return next(filter(None, self.nonlinear.values()), "") if method in ("kf", "mpf") else ""

    def choose(self, method: str) -> str:
        """The engine to run: the most exact that fits for "auto", else `method` if it fits."""
        if method != "auto" and method not in METHODS:
            raise ValueError(f"method must be one of auto, {', '.join(METHODS)}; not {method!r}")
        best = next((name for name in ("kf", "ekf", "mpf") if not self.obstacle(name)), "pf")
        method = best if method == "auto" else method
        if why := self.obstacle(method):
            advice = f"; use method={best!r}" if best != method else ""
            raise DeclarationError(f"method={method!r} does not fit {self.program.model}: {why}{advice}")
        return method
