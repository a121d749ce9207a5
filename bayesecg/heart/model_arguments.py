"""Validate the arguments `model`, `add` and `params`, and build the `HeartDeclaration` that they describe."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesecg.heart.declaration import HeartDeclaration, beatless, default, example, has_heart, parts_of
from bayesecg.models.heart import Heart
from bayesecg.models.hypotheses import NO_BEATS
from bayesecg.models.noise import ColouredNoise, WhiteNoise
from bayesecg.models.sampling_rate import at_any_rate
from bayesecg.statespace.model import Model, Sum, Values

# The variables and dimensions of every result, which no part or state may take the name of.
RESERVED_NAMES = frozenset(
    [
        "ecg",
        "ecg_sd",
        "ecg_draws",
        "baseline",
        "mains",
        "quality",
        "r_peak",
        "beat_type",
        "beat_probability",
        "unlike_probability",
        "time",
        "lead",
        "beat",
        "draw",
    ]
)
DECLARED = "declared"  # the one hypothesis of a model of the user's


def declare(
    fs: float, time_scale: float, model: Model | None, add: Model | None, draws: Sequence[Values]
) -> HeartDeclaration:
    """The default model, or a `model` that has a Heart, plus the components in `add`.

    `draws` are the parameters that the user gave. `time_scale` converts an animal's rate to the human scale.
    """
    usual = default(fs * time_scale)
    if model is None and add is None:
        _check_parameters(usual, draws)
        return usual
    added = parts_of(add) if add is not None else {}
    for name, part in (added | (parts_of(model) if model else {})).items():
        if not np.isclose(own := getattr(part, "fs", None) or fs, fs, rtol=0.01):
            raise ValueError(f"{name} is declared for {own:g} Hz, and the signal is at {fs:g} Hz")
    candidates = usual.candidates if model is None else {DECLARED: model, NO_BEATS: beatless(model)}
    parts = parts_of(next(iter(candidates.values())))
    blocks = [
        name for name, part in parts.items() if not isinstance(part, Heart | ColouredNoise | WhiteNoise)
    ]
    if clash := sorted(added.keys() & parts.keys() | {*added, *blocks} & RESERVED_NAMES):
        raise ValueError(
            f"the name {clash[0]!r} is taken: give the block another, as in Block().named('other')"
        )
    if len(parts) + len(added) < 2:
        raise ValueError(
            "a Heart alone explains no noise: add some, as in Heart(fs) + Wander(fs) + WhiteNoise()"
        )
    candidates = {
        name: Sum(candidate, *(part.named(n) for n, part in added.items()))
        for name, candidate in candidates.items()
    }
    blocks += added
    # The components' given parameters are fixed during estimation. Any others override the estimates later.
    others = example(
        usual.at_any_rate
        if model is None
        else at_any_rate(Sum(*(p.named(n) for n, p in parts.items() if n not in blocks)))
    )
    held = {name: np.mean([draw[name] for draw in draws], axis=0) for name in draws[0] if name not in others}
    declaration = HeartDeclaration(candidates, blocks, held)
    _check_parameters(declaration, draws)
    return declaration


def is_block(model: Any) -> bool:
    """Whether every part of a model sets `is_block`, and so is meant to be added to the default model."""
    return isinstance(model, Model) and all(
        getattr(part, "is_block", False) for part in parts_of(model).values()
    )


def with_addition(model: Any, add: Any) -> tuple[Any, Model | None]:
    """`model`, which is None for the default, and `add`. A model that is only a block moves to `add`."""
    if add is None:
        return (None, model) if is_block(model) else (model, None)
    if not isinstance(add, Model):
        hint = f": call it, as in {add.__name__}()" if isinstance(add, type) else ""
        raise ValueError(f"add must be an instance of bayesecg.Model, or a sum of them, not {add!r}{hint}")
    if model is not None and not has_heart(model):
        raise ValueError(f"add= adds to the default model, not to {model}: write your own sum as model=")
    return model, add


def keeps_interference(model: Any, add: Model | None) -> bool:
    """Whether a user's component might model periodic interference, so that only mains should be removed."""
    parts = parts_of(model).values() if has_heart(model) else ()
    return add is not None or not all(isinstance(part, Heart | ColouredNoise | WhiteNoise) for part in parts)


def _check_parameters(declaration: HeartDeclaration, draws: Sequence[Values]) -> None:
    """Refuse unknown names and values out of range. Only a user's component may read a name with no prior."""
    if not draws[0]:
        return
    names = declaration.parameters(declaration.parts)
    if unknown := [name for name in sorted(draws[0].keys() - set(names)) if not declaration.reads(name)]:
        raise ValueError(
            f"the model has no parameter {unknown[0]!r}; it has {', '.join(names)}. "
            "If these were fitted with a block added, give the same add="
        )
    own = set(declaration.parameters(name for name in declaration.parts if name not in declaration.blocks))
    for name, value in ((name, draw[name]) for draw in draws for name in own & draw.keys()):
        suffix = name.rpartition("_")[2]
        low, high = {"memory": (-1, 1), "tilt": (0, 1)}.get(suffix, (np.finfo(float).tiny, 1e6))
        is_known = suffix in ("memory", "tilt", "scale", "frequency", "damping")
        if is_known and (value.ndim or not low <= value <= high):
            wanted = f"number from {low} to {high}" if high == 1 else "positive number, of at most 1e6"
            raise ValueError(f"the parameter {name!r} must be one {wanted}")
