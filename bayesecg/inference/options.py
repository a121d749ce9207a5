"""From the options of `filter`, `smooth`, `stream` and `fit` to a compiled engine."""

import dataclasses
import threading
from collections.abc import Sequence
from functools import lru_cache
from numbers import Integral
from typing import Any, Literal

from bayesecg.inference.choice import LINEARISING, choose, regimes, terms
from bayesecg.inference.engines.adaptation import Adaptation
from bayesecg.inference.engines.adjoint import Adjoint
from bayesecg.inference.engines.algebra import information
from bayesecg.inference.engines.assumed import Assumed
from bayesecg.inference.engines.bootstrap import Bootstrap
from bayesecg.inference.engines.dying import Dying, is_noiseless
from bayesecg.inference.engines.engine import Wanted
from bayesecg.inference.engines.finite import Finite
from bayesecg.inference.engines.iterated import Iterated
from bayesecg.inference.engines.kalman import Kalman
from bayesecg.inference.engines.marginalized import Marginalized
from bayesecg.inference.engines.moments import Unscented
from bayesecg.inference.engines.rejoining import RejoiningBootstrap, RejoiningMarginalized
from bayesecg.inference.engines.sketch import Sketcher, gains
from bayesecg.inference.engines.switching import Switching
from bayesecg.inference.kernels import Kernels
from bayesecg.statespace.program import Program

Adapt = Adaptation | Sequence[Adaptation] | None
PARTICLES = {"pf": 1000, "mpf": 200}
MOST_PARTICLES = 1_000_000
_STANDS_FOR = {"hmm": "mpf", "kim": "mpf", "adf": "pf"}  # the particle engine that is exact where each fits
_lock = threading.Lock()

# An engine has a form for each job: "steps" filters and smooths with a lag, "whole" smooths a whole record,
# "quick" does so in the adjoint form, "lines" draws backward, and "gains" and "information" sketch.
Role = Literal["steps", "whole", "quick", "lines", "gains", "information"]


def whole(name: str, value: object, least: int, most: float = float("inf")) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        bounds = f"of at least {least}" if most == float("inf") else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number {bounds}, not {value!r}")
    return int(value)


@dataclasses.dataclass(frozen=True)
class Setup:
    """A program, its engine and that engine's options. Get one from `set_up`."""

    program: Program
    method: str
    reason: str
    doubt: str
    automatic: bool
    rules: tuple[Adaptation, ...]
    unscented: Unscented
    particles: int | None
    resample_below: float

    @property
    def exact_method(self) -> str:
        """The particle engine against which this one can be checked."""
        return _STANDS_FOR.get(self.method, self.method if self.method in PARTICLES else "pf")

    @property
    def count(self) -> int:
        return self.particles or PARTICLES[self.exact_method]

    def by_particles(self, reason: str) -> "Setup":
        return dataclasses.replace(self, method=self.exact_method, reason=reason, doubt="")

    def kernels(self, role: Role = "steps", wanted: Wanted = None) -> Kernels:
        """Equal calls share them."""
        with _lock:
            engine = self._engine(role, wanted)
            if role in ("gains", "information"):
                return _sketches(role, *engine)
            return _kernels(wanted, *engine)

    def _engine(self, role: Role, wanted: Wanted) -> tuple[Any, ...]:
        """A class and its arguments."""
        program, method = self.program, self.method
        if role == "quick":
            is_plain = Adjoint.suits(program) and not is_noiseless(program)
            return (Adjoint, program, wanted) if is_plain else (Dying, program)
        if method == "adf":
            return _assumed, program
        if role == "information" or (role == "gains" and method in ("kim", "mpf")):
            return Kalman, program, None, ()
        if method == "ipls":
            return Iterated, program, role != "steps"
        if method == "hmm":
            return _finite, program, role == "whole"
        if method == "kim":
            return _switching, program
        if method == "pf":
            return (
                Bootstrap if role == "steps" else RejoiningBootstrap,
                program,
                self.count,
                self.resample_below,
            )
        if method == "mpf":
            return (
                RejoiningMarginalized if role == "lines" else Marginalized,
                program,
                self.count,
                self.resample_below,
            )
        return Kalman, program, self.unscented if method == "ukf" else None, self.rules


def set_up(
    program: Program,
    method: str = "auto",
    gradient: bool = False,
    /,
    *,
    adapt: Adapt = None,
    particles: int | None = None,
    resample_below: float = 0.5,
    alpha: float = 1.0,
    beta: float = 2.0,
    kappa: float = 0.0,
) -> Setup:
    """`gradient` makes "auto" prefer an engine that has one."""
    rules = () if adapt is None else tuple(adapt) if isinstance(adapt, Sequence) else (adapt,)
    if not all(isinstance(rule, Adaptation) for rule in rules):
        raise ValueError(f"adapt takes bayesecg.Adaptation(site), or a list of them; got {adapt!r}")
    choice = choose(program, method, gradient=gradient, particles=particles is not None, adapt=bool(rules))
    if rules and choice.method not in ("kf", "ekf", "ukf"):
        raise ValueError(
            f"adapt needs kf, ekf or ukf; under {choice.method}, declare the noise level as a state"
        )
    if choice.method not in ("kf", *LINEARISING):
        if not 0 <= resample_below <= 1:
            raise ValueError(
                f"resample_below is a share of the particles, from 0 to 1; got {resample_below!r}"
            )
        particles = None if particles is None else whole("particles", particles, 1, MOST_PARTICLES)
    return Setup(
        program, *choice, method == "auto", rules, Unscented(alpha, beta, kappa), particles, resample_below
    )


def _assumed(program: Program) -> Assumed:
    return Assumed(program, terms(program))


def _finite(program: Program, paths: bool) -> Finite:
    return Finite(program, regimes(program), paths)


def _switching(program: Program) -> Switching:
    return Switching(program, regimes(program))


@lru_cache(maxsize=128)
def _kernels(wanted: Wanted, engine: Any, *arguments: object) -> Kernels:
    return Kernels(engine(*arguments), wanted)


@lru_cache(maxsize=64)
def _sketches(role: Role, engine: Any, *arguments: object) -> Kernels:
    def reduced(taken: Any) -> Any:
        if role == "gains":
            return gains(taken)
        return taken.seen if engine is _assumed else information(taken.seen)

    return Kernels(Sketcher(engine(*arguments), reduced))  # type: ignore[arg-type]
