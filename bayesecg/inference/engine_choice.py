"""Choose an engine from a model's structure.

"auto" takes the first of `kf`, `hmm`, `ekf`, `adf`, `kim`, `mpf` and `pf` that accepts the model (`obstacle`)
and can learn every state from the data (`structural_limitation`). `kim` is considered only when a gradient is
wanted. `approximation_checks.py` then tests the choice on the data. `bk` runs only if asked for.
"""

from typing import NamedTuple

from bayesecg.inference.engines.quadrature import MOST_SIGNALS
from bayesecg.statespace.independence import Independence, find_independence
from bayesecg.statespace.linear_predictors import LogDensityTerm, find_terms
from bayesecg.statespace.program import Program, cached_on_program
from bayesecg.statespace.regimes import Regimes, find_regimes
from bayesecg.statespace.sites import DeclarationError

METHODS = ("kf", "hmm", "ekf", "ukf", "ipls", "adf", "kim", "bk", "mpf", "pf")
EXACT = ("kf", "hmm")
LINEARISING = ("ekf", "ukf", "ipls")
GAUSSIAN_PREDICTIVE = ("kf", *LINEARISING)  # the engines whose one-step predictive is a Gaussian
_MOST_PIECES = 64
_MOST_MATCHES = 2**21  # branches times regimes
_PRACTICAL_BRANCHES = 256  # Kalman updates a step

_REASONS = {
    "kf": "the model is linear and Gaussian, so this is exact",
    "hmm": "the states take finitely many values, so this is exact",
    "ekf": "every site is Gaussian but the model is not linear, so this approximates it by its tangent",
    "adf": "only an observation is not Gaussian, so this approximates the state by a Gaussian",
    "kim": "the model is linear in each regime, and this approximation has a gradient",
    "mpf": "the model is linear given its discrete sites, and this is exact as the particles grow",
    "pf": "this is exact as the particles grow",
}


class EngineChoice(NamedTuple):
    """An engine, why it was chosen, and its `structural_limitation` on this model, if any."""

    method: str
    reason: str
    limitation: str = ""


def choose(
    program: Program,
    method: str = "auto",
    *,
    gradient: bool = False,
    particles: bool = False,
    adapt: bool = False,
) -> EngineChoice:
    """Validate `method`, or for "auto" choose the most exact engine that is practical.

    Args:
        program: The traced model.
        method: An engine's name, or "auto".
        gradient: Whether the likelihood must be differentiated, which puts `kim` before `mpf`.
        particles: Whether the user gave a number of particles, which skips `adf` and `kim`.
        adapt: Whether noise levels adapt. Then `ekf` is kept despite a structural limitation.

    Raises:
        DeclarationError: If the engine does not accept the model.
    """
    if method != "auto" and method not in METHODS:
        raise ValueError(f"method must be one of auto, {', '.join(METHODS)}; not {method!r}")
    best = _best(program, gradient, particles, adapt) if method == "auto" else method
    if why := obstacle(program, best):
        if method == "auto" and program.structure.diffuse.size:
            raise DeclarationError(f"no engine fits {program.model}: {why}")
        other = _best(program, gradient, particles, adapt)
        other = "kim" if best == "bk" and other == "mpf" and not obstacle(program, "kim") else other
        advice = "" if obstacle(program, other) else f"; use method={other!r}"
        raise DeclarationError(f"method={best!r} does not fit {program.model}: {why}{advice}")
    reason = _REASONS[best] if method == "auto" else "it was asked for"
    if method == "auto" and best == "pf":
        reason += f", and {_why_particles(program, particles)}"
    return EngineChoice(best, reason, structural_limitation(program, best))


def _best(program: Program, gradient: bool, particles: bool, adapt: bool) -> str:
    def suits(method: str) -> bool:
        if method == "adf" and particles:
            return False
        if method == "kim" and (particles or not gradient):
            return False
        if obstacle(program, method) or (structural_limitation(program, method) and not adapt):
            return False
        return (
            method != "kim"
            or regimes(program).size * program.structure.count_configurations("transition")
            <= _PRACTICAL_BRANCHES
        )

    order = ("kf", "hmm", "ekf", "adf", "kim", "mpf", "pf")
    return next(filter(suits, order), "pf" if obstacle(program, "ekf") else "ekf")


def _why_particles(program: Program, asked: bool) -> str:
    if not obstacle(program, "adf"):
        return (
            "particles were asked for"
            if asked
            else f"a Gaussian filter would be blind: {structural_limitation(program, 'adf')}"
        )
    discrete = (
        program.structure.count_configurations("initial")
        * program.structure.count_configurations("transition")
        > 1
    )
    return f"no other engine fits: {obstacle(program, 'mpf' if discrete else 'adf')}"


@cached_on_program
def obstacle(program: Program, method: str) -> str:
    """Why an engine cannot run this model, or an empty string if it can."""
    structure = program.structure
    if method == "bk":
        return obstacle(program, "kim") or _why_coupled(program)
    if why := structure.obstacle(method):
        return why
    if method in ("hmm", "kim"):
        found = _regimes(program)
        if isinstance(found, str):
            return found
        if found.size**2 * structure.count_configurations("transition") > _MOST_MATCHES:
            return f"its discrete states take {found.size} joint values, which is too many"
        if method == "kim" and structure.random.circular.any():
            return "a random state is an angle"
    for name, pieces, signals in terms(program) if method == "adf" else ():
        if signals > MOST_SIGNALS:
            return (
                f"{name!r} reads the state in {signals} ways at once, and a quadrature covers {MOST_SIGNALS}"
            )
        if pieces > _MOST_PIECES:
            return f"the site {name!r} has more than {_MOST_PIECES} elements"
        if name in program.observed and program.observed[name].family == "Delta":
            return f"the site {name!r} is observed without noise, and is not linear"
    return ""


@cached_on_program
def structural_limitation(program: Program, method: str) -> str:
    """Why a Gaussian filter that accepts this model cannot learn one of its states, or an empty string.

    A linearised filter learns only through the derivative of the observations' mean. So it misses a state
    that only sets a noise level, or that acts only through a step function.
    """
    structure = program.structure
    if method in LINEARISING and (sites := structure.random_scales()):
        return f"the scale of {sites[0]!r} depends on a state, which it cannot learn from that"
    if method in (*LINEARISING, "adf") and (
        states := structure.missed_by_linearisation(scales=method == "adf")
    ):
        return f"the state {states[0]!r} reaches the data only through steps, or through the size of a noise"
    return ""


@cached_on_program
def _regimes(program: Program) -> Regimes | str:
    return find_regimes(program)


def regimes(program: Program) -> Regimes:
    """The joint values of the discrete states, for a model that `hmm` or `kim` accepts."""
    found = _regimes(program)
    assert not isinstance(found, str)
    return found


@cached_on_program
def _independence(program: Program) -> Independence | str:
    return find_independence(program)


def _why_coupled(program: Program) -> str:
    if program.structure.observed.circular.any():
        return "an observed site is an angle"
    found = _independence(program)
    return f"it needs independent state elements, but {found}" if isinstance(found, str) else ""


def independence(program: Program) -> Independence:
    """How the data read the state elements, for a model that `bk` accepts."""
    found = _independence(program)
    assert not isinstance(found, str)
    return found


@cached_on_program
def terms(program: Program) -> tuple[LogDensityTerm, ...]:
    """The sites and factors that `adf` integrates by quadrature."""
    linear = program.structure.linear_sites()
    return tuple(
        find_terms(
            program, [n for n in program.observed if n not in linear] + program.structure.random_factors()
        )
    )
