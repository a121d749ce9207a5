"""From the options of `filter`, `smooth`, `stream` and `fit` to a compiled engine."""

import threading
from collections.abc import Sequence
from functools import lru_cache
from numbers import Integral

from bayesecg.inference.engines.adaptation import Adaptation
from bayesecg.inference.engines.adjoint import Adjoint
from bayesecg.inference.engines.kalman import Kalman
from bayesecg.inference.engines.moments import Unscented
from bayesecg.inference.kernels import Kernels
from bayesecg.statespace.program import Program

Adapt = Adaptation | Sequence[Adaptation] | None
PARTICLES = {"pf": 1000, "mpf": 200}
MOST_PARTICLES = 1_000_000
_lock = threading.Lock()


def whole(name: str, value: object, least: int, most: float = float("inf")) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        bounds = f"of at least {least}" if most == float("inf") else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number {bounds}, not {value!r}")
    return int(value)


def kernels_for(
    program: Program,
    method: str = "auto",
    *,
    adapt: Adapt = None,
    particles: int | None = None,
    resample_below: float = 0.5,
    alpha: float = 1.0,
    beta: float = 2.0,
    kappa: float = 0.0,
) -> tuple[str, Kernels]:
    """The method that `method` stands for, and its kernels, which equal calls share."""
    method = program.structure.choose(method)
    rules = () if adapt is None else tuple(adapt) if isinstance(adapt, Sequence) else (adapt,)
    if not all(isinstance(rule, Adaptation) for rule in rules):
        raise ValueError(f"adapt takes bayesecg.Adaptation(site), or a list of them; got {adapt!r}")
    with _lock:
        if method not in PARTICLES:
            return method, _kernels(
                Kalman, program, Unscented(alpha, beta, kappa) if method == "ukf" else None, rules
            )
        if rules:
            raise ValueError(
                f"adapt needs kf, ekf or ukf; under {method}, declare the noise level as a state"
            )
        if not 0 <= resample_below <= 1:
            raise ValueError(
                f"resample_below is a share of the particles, from 0 to 1; got {resample_below!r}"
            )
        count = whole("particles", PARTICLES[method] if particles is None else particles, 1, MOST_PARTICLES)
        from bayesecg.inference.engines.bootstrap import Bootstrap
        from bayesecg.inference.engines.marginalized import Marginalized

        return method, _kernels(Bootstrap if method == "pf" else Marginalized, program, count, resample_below)


def quick_smoother(program: Program) -> Kernels | None:
    """For a model that kf fits, with no adaptation."""
    with _lock:
        return _kernels(Adjoint, program) if Adjoint.suits(program) else None


@lru_cache(maxsize=64)
def _kernels(engine: type, *arguments: object) -> Kernels:
    return Kernels(engine(*arguments))
