"""The denoiser's model bound to one signal, and the results that the engine is asked for.

The engine is compiled for each set of results, so backfitting and the final estimate ask for the same.
"""

from collections.abc import Sequence

from bayesecg.heart.declaration import HeartDeclaration
from bayesecg.heart.inputs import Columns
from bayesecg.heart.model_arguments import DECLARED, RESERVED_NAMES
from bayesecg.inference.problem import Problem
from bayesecg.models.noise import WhiteNoise
from bayesecg.statespace.model import Values

# The first samples of a very clean record shrink a variance too much for the engine's eight digits, and would
# have a second smoother compiled. This keeps about four digits there, which is enough for a band.
MOST_SHRINKAGE = 1e6


def engine_problem(
    declaration: HeartDeclaration, data: Columns, draws: Sequence[Values], seed: int = 0
) -> Problem:
    """The problem that gives the ECG and its SD, the heart, the wander, and what is `reported`."""
    wanted = {
        *(declaration.ecg, f"{declaration.ecg}_sd", declaration.heart_share),
        *map(declaration.share, (*declaration.wander, *declaration.blocks)),
        *(label for label, _ in reported(declaration).values()),
    }
    params = [{**draw, **declaration.rates} for draw in draws]
    return Problem(
        declaration.at_any_rate, data, params, seed=seed, wanted=wanted, most_shrinkage=MOST_SHRINKAGE
    )


def reported(declaration: HeartDeclaration) -> dict[str, tuple[str, bool]]:
    """The results of the user's parts: the engine's name for each, and whether it is part of the signal."""
    if declaration.is_default:
        return {}
    program, shapes = declaration.program, {**declaration.program.states, **declaration.program.derived}
    names = {
        label: (label, False)
        for key, label in program.labels.items()
        if key.partition("/")[0] in declaration.blocks and not key.endswith("/ecg") and not shapes[key].shape
    }
    parts = (
        declaration.parts.keys() - {declaration.heart}
        if DECLARED in declaration.candidates
        else declaration.blocks
    )
    names |= {
        part: (declaration.share(part), True)
        for part in sorted(parts)
        if not isinstance(declaration.parts[part], WhiteNoise)
    }
    return {
        name + suffix: (label + suffix, is_share)
        for name, (label, is_share) in names.items()
        if name not in RESERVED_NAMES
        for suffix in ("", "_sd")
    }
