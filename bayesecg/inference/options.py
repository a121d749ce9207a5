"""Validate the options of `filter`, `smooth`, `stream` and `fit`, and build and cache the compiled engine."""

import dataclasses
import threading
from collections.abc import Sequence
from numbers import Integral
from typing import Any, Literal

from bayesecg.inference.engine_choice import LINEARISING, choose, independence, regimes, terms
from bayesecg.inference.engines.adaptation import Adaptation
from bayesecg.inference.engines.algebra import information
from bayesecg.inference.engines.assumed_density import AssumedDensityFilter
from bayesecg.inference.engines.backward_simulation import (
    BootstrapBackwardSimulator,
    RaoBlackwellisedBackwardSimulator,
)
from bayesecg.inference.engines.bootstrap import BootstrapFilter
from bayesecg.inference.engines.boyen_koller import BoyenKollerFilter
from bayesecg.inference.engines.bryson_frazier import BrysonFrazier, is_noiseless
from bayesecg.inference.engines.bryson_frazier_scalar import ScalarBrysonFrazier
from bayesecg.inference.engines.diffuse import DiffuseKalmanFilter
from bayesecg.inference.engines.engine import Wanted
from bayesecg.inference.engines.forward_backward import ForwardBackward
from bayesecg.inference.engines.kalman import KalmanFilter
from bayesecg.inference.engines.kim import KimFilter
from bayesecg.inference.engines.linearised_step import LinearisationRecorder, gains
from bayesecg.inference.engines.moments import Unscented
from bayesecg.inference.engines.posterior_linearisation import PosteriorLinearisation
from bayesecg.inference.engines.rao_blackwellised import RaoBlackwellisedFilter
from bayesecg.inference.kernels import Kernels
from bayesecg.statespace.program import Program, cached_on_program

Adapt = Adaptation | Sequence[Adaptation] | None
PARTICLES = {"pf": 1000, "mpf": 200}
MOST_PARTICLES = 1_000_000
_PARTICLE_COUNTERPART = {
    "hmm": "mpf",
    "kim": "mpf",
    "bk": "mpf",
    "adf": "pf",
}  # the particle engine that is asymptotically exact for the same models
_lock = threading.Lock()

# The job that an engine is built for:
#   "steps"              filtering and fixed-lag smoothing
#   "whole"              fixed-interval smoothing
#   "bryson_frazier"     fixed-interval smoothing of a linear model, by the Bryson-Frazier smoother
#   "backward_sampling"  drawing paths backward
#   "gains"              recording linearised steps with their Kalman gains, for the simulation smoother
#   "information"        recording them in information form, for the twisted particle filter
Role = Literal["steps", "whole", "bryson_frazier", "backward_sampling", "gains", "information"]


def whole_number(name: str, value: object, least: int, most: float = float("inf")) -> int:
    """`value` as an int from `least` to `most`, or a ValueError that names the argument."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        bounds = f"of at least {least}" if most == float("inf") else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number {bounds}, not {value!r}")
    return int(value)


@dataclasses.dataclass(frozen=True)
class Setup:
    """A traced model, its engine and that engine's options. `set_up` makes one.

    `automatic` says that the engine was chosen by "auto". `limitation` is as in `EngineChoice`.
    """

    program: Program
    method: str
    reason: str
    limitation: str
    automatic: bool
    rules: tuple[Adaptation, ...]
    unscented: Unscented
    particles: int | None
    resample_below: float

    @property
    def exact_method(self) -> str:
        """The particle engine against which this one can be checked."""
        return _PARTICLE_COUNTERPART.get(self.method, self.method if self.method in PARTICLES else "pf")

    @property
    def count(self) -> int:
        """The number of particles."""
        return self.particles or PARTICLES[self.exact_method]

    def by_particles(self, reason: str) -> "Setup":
        return dataclasses.replace(self, method=self.exact_method, reason=reason, limitation="")

    def kernels(self, role: Role = "steps", wanted: Wanted = None) -> Kernels:
        """The compiled engine for one role. It is cached, so equal setups share it."""
        with _lock:
            engine, program, *arguments = self._engine(role, wanted)
            if role in ("gains", "information") and not self.program.structure.diffuse.size:
                return _recording_kernels(program, role, engine, *arguments)
            return _kernels(program, wanted, engine, *arguments)

    def _engine(self, role: Role, wanted: Wanted) -> tuple[Any, ...]:
        """The engine's constructor, followed by the program and its other arguments."""
        program, method = self.program, self.method
        if program.structure.diffuse.size:
            return DiffuseKalmanFilter, program
        if role == "bryson_frazier":
            is_plain = ScalarBrysonFrazier.suits(program) and not is_noiseless(program)
            return (ScalarBrysonFrazier, program, wanted) if is_plain else (BrysonFrazier, program)
        if method == "adf":
            return _assumed_density, program
        if role == "information" or (role == "gains" and method in ("kim", "mpf")):
            return KalmanFilter, program, None, ()
        if method == "ipls":
            return PosteriorLinearisation, program, role != "steps"
        if method == "hmm":
            return _forward_backward, program, role == "whole"
        if method == "kim":
            return _kim, program
        if method == "bk":
            return _boyen_koller, program
        if method == "pf":
            return (
                BootstrapFilter if role == "steps" else BootstrapBackwardSimulator,
                program,
                self.count,
                self.resample_below,
            )
        if method == "mpf":
            return (
                RaoBlackwellisedBackwardSimulator if role == "backward_sampling" else RaoBlackwellisedFilter,
                program,
                self.count,
                self.resample_below,
            )
        return KalmanFilter, program, self.unscented if method == "ukf" else None, self.rules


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
    """Choose an engine and validate its options. With `gradient`, "auto" prefers a differentiable one."""
    rules = () if adapt is None else tuple(adapt) if isinstance(adapt, Sequence) else (adapt,)
    if not all(isinstance(rule, Adaptation) for rule in rules):
        raise ValueError(f"adapt takes bayesecg.Adaptation(site), or a list of them; got {adapt!r}")
    choice = choose(program, method, gradient=gradient, particles=particles is not None, adapt=bool(rules))
    if rules and program.structure.diffuse.size:
        raise ValueError("adapt cannot be used with a diffuse start: give the first state a proper prior")
    if rules and choice.method not in ("kf", "ekf", "ukf"):
        raise ValueError(
            f"adapt needs kf, ekf or ukf; under {choice.method}, declare the noise level as a state"
        )
    if choice.method not in ("kf", *LINEARISING):
        if not 0 <= resample_below <= 1:
            raise ValueError(
                f"resample_below is a share of the particles, from 0 to 1; got {resample_below!r}"
            )
        particles = None if particles is None else whole_number("particles", particles, 1, MOST_PARTICLES)
    return Setup(
        program, *choice, method == "auto", rules, Unscented(alpha, beta, kappa), particles, resample_below
    )


def _assumed_density(program: Program) -> AssumedDensityFilter:
    return AssumedDensityFilter(program, terms(program))


def _forward_backward(program: Program, paths: bool) -> ForwardBackward:
    return ForwardBackward(program, regimes(program), paths)


def _kim(program: Program) -> KimFilter:
    return KimFilter(program, regimes(program))


def _boyen_koller(program: Program) -> BoyenKollerFilter:
    return BoyenKollerFilter(program, regimes(program), independence(program))


@cached_on_program
def _kernels(program: Program, wanted: Wanted, engine: Any, *arguments: object) -> Kernels:
    return Kernels(engine(program, *arguments), wanted)


@cached_on_program
def _recording_kernels(program: Program, role: Role, engine: Any, *arguments: object) -> Kernels:
    def reduced(stepped: Any) -> Any:
        if role == "gains":
            return gains(stepped)
        return stepped.evidence if engine is _assumed_density else information(stepped.evidence)

    return Kernels(LinearisationRecorder(engine(program, *arguments), reduced))  # type: ignore[arg-type]
