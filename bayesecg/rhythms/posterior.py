"""Run `models.Rhythm` on a table of beats: exact probabilities, and joint draws.

The effects that a record, or a type of beat, has in common are drawn from the model's prior by Latin
hypercube sampling. The results under each draw are averaged with equal weights. That is a cut posterior:
a thousand beats of one shape repeat one piece of evidence, and must not be allowed to settle its error.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from bayesecg.inference.paths import draw_paths
from bayesecg.inference.problem import Problem
from bayesecg.models.rhythm import EVENT_OF, EVENTS, FIBRILLATION, SCORES, TYPES, Rhythm
from bayesecg.rhythms.draws import LABELS, NORMAL, NOT_A_BEAT, RhythmDraws
from bayesecg.rhythms.timing import Columns

EFFECT_DRAWS = 5  # odd, or draws that disagree would leave a probability hovering about one half
FALSE, MISSED = EVENTS.index("false"), EVENTS.index("missed")
LABEL_OF = np.array([*range(len(LABELS)), NOT_A_BEAT, NORMAL], np.int8)  # for each of the model's events


@dataclasses.dataclass(frozen=True)
class RhythmPosterior:
    """`fibrillation` (beat,) and `events` (beat, event) are probabilities."""

    fibrillation: np.ndarray
    events: np.ndarray
    draws: RhythmDraws


def parameter_sets(
    params: Mapping[str, Any] | None, seed: int, has_signal: bool = True
) -> list[dict[str, np.ndarray]]:
    """`EFFECT_DRAWS` sets of the model's parameters, with the caller's values in place of the prior's."""
    fixed = {name: np.asarray(value, float) for name, value in Rhythm().priors().items()}
    if not isinstance(params or {}, Mapping):
        raise ValueError(f"params must be a dict of values by name, not a {type(params).__name__}")
    given = {name: np.asarray(value, float) for name, value in (params or {}).items()}
    for name, value in given.items():
        if name not in fixed:
            raise ValueError(f"the rhythm has no parameter {name!r}: it has {', '.join(fixed)}")
        if value.shape != fixed[name].shape:
            raise ValueError(f"the parameter {name!r} must have shape {fixed[name].shape}, not {value.shape}")
    return [fixed | effects | given for effects in effect_draws(fixed | given, seed, has_signal)]


def effect_draws(params: Mapping[str, Any], seed: int, has_signal: bool) -> list[dict[str, np.ndarray]]:
    """`EFFECT_DRAWS` draws of the shared errors, whose SDs are in `params`.

    The errors of the labels' scores are those of judging shapes. With no signal they are zero, or a draw
    that favoured every ectopic label would explain fibrillation away.
    """
    rng, effects = np.random.default_rng(seed), {}
    quantiles = special.ndtri((np.arange(EFFECT_DRAWS) + 0.5) / EFFECT_DRAWS)
    for name, size in {"record_effect": len(SCORES), "type_effect": TYPES}.items():
        strata = rng.permuted(np.tile(quantiles / quantiles.std(), (size, 1)), axis=1)
        effects[name] = strata.T * params[f"{name}_sd"]
    if not has_signal:
        effects["type_effect"] *= 0
        effects["record_effect"] *= np.isin(SCORES, ("fibrillation", "missed"))
    return [{name: each[draw] for name, each in effects.items()} for draw in range(EFFECT_DRAWS)]


def posterior(
    table: xr.Dataset, data: Columns, params: list[dict[str, np.ndarray]], draws: int, seed: int
) -> RhythmPosterior:
    """Smooth by the forward-backward algorithm, and draw paths by backward sampling."""
    count = table.sizes["beat"]
    fibrillating, events = np.zeros((draws, count), bool), np.zeros((draws, count), np.int8)
    smoothed: Columns = {"fibrillating": np.zeros(0), "event": np.zeros((0, len(EVENTS)))}
    if count:
        smoothed = Problem(Rhythm(), data, params, "hmm", seed, wanted=smoothed).estimate(None)
        for turn, own in enumerate(params[:draws]):  # in turn, to keep only small integers in memory
            rows = slice(turn, None, len(params))
            problem = Problem(Rhythm(), data, own, "hmm", (seed * len(params) + turn) % 2**32)
            paths = draw_paths(problem, len(events[rows]), ("regime", "interval"))
            fibrillating[rows], events[rows] = (
                paths["regime"] >= FIBRILLATION,
                EVENT_OF[paths["interval"].astype(int)],
            )
    interrupted = (events == MISSED) | table["follows_gap"].values
    joint = RhythmDraws(
        table["r_peak"].values, table["time_sd"].values, LABEL_OF[events], fibrillating, interrupted
    )
    return RhythmPosterior(smoothed["fibrillating"].clip(0, 1), smoothed["event"].clip(0, 1), joint)
