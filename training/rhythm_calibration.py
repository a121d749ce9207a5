"""Choose the constants that short pieces of records cannot teach, on patients who were held out.

They are the SDs of the errors that a record or a type of beat shares, and the rates of entering and leaving
fibrillation. Each in turn takes the candidate with the best log score, averaged over sources.
"""

import itertools
from collections import defaultdict
from collections.abc import Mapping
from collections.abc import Sequence as Listed
from typing import Any, NamedTuple

import jax
import numpy as np

from bayesecg.models.rhythm import EVENT_OF, EVENTS, FIBRILLATION, REGIMES, SCORES, Rhythm
from bayesecg.rhythms.draws import LABELS
from bayesecg.rhythms.posterior import MISSED, effect_draws
from training.rhythm_fitting import Pieces, Tree, log_emissions, log_normaliser
from training.rhythm_sequences import Sequence

LANE, LANES = 2048, 24  # records are laid end to end, and smoothed in batches of this shape
START = {"penalty": 1.5, "fibrillation": 0.12, "S": 0.3, "S run": 0.2, "V": 0.3, "type": 1.0}
START |= dict.fromkeys(("aberrant", "false", "missed"), 0.5)  # too few patients have these to choose theirs
PENALTY_CANDIDATES, RHYTHM_CANDIDATES = {"penalty": (0.0, 3.0)}, {"fibrillation": (0.06, 0.2)}
LABEL_CANDIDATES = {"S": (0.8, 1.5), "S run": (0.5, 1.0), "V": (0.8, 1.5), "type": (0.5, 2.0)}
"""The values that are tried besides those of `START`."""
LEAST_PROBABILITY = 1e-4  # so that a few wrong annotations cannot decide a log score
HOLDS = np.array(
    [[Rhythm.holds(regime, kind) for kind in range(len(EVENT_OF))] for regime in (0, FIBRILLATION)],
    np.float32,
)


class Scored(NamedTuple):
    """A sequence with its probabilities of `fibrillation` (beat,) and of each of `events` (beat, event)."""

    sequence: Sequence
    fibrillation: np.ndarray
    events: np.ndarray

    @property
    def labels(self) -> np.ndarray:
        labels = self.events[:, : len(LABELS)] + np.outer(self.events[:, MISSED], [1, 0, 0]) + 1e-30
        return labels / labels.sum(axis=1, keepdims=True)


def calibrated(model: Tree, settings: Mapping[str, float]) -> Tree:
    """The `model` with the SDs in `settings`, and the log odds of switching less their `penalty`."""
    is_fibrillation = np.arange(len(REGIMES)) >= FIBRILLATION
    switching = model["switching"] - settings["penalty"] * (is_fibrillation[:, None] != is_fibrillation)
    return model | {
        "switching": switching.round(4).tolist(),
        "record_effect_sd": [settings[score] for score in SCORES],
        "type_effect_sd": settings["type"],
    }


@jax.jit
def _emissions(params: Tree, rows: Tree) -> jax.Array:
    return jax.vmap(log_emissions, (None, 0))(params, rows)


@jax.jit
def _smoothed(params: Tree, emissions: jax.Array, effects: jax.Array, restarts: jax.Array) -> jax.Array:
    """(beat, 2, interval) probabilities: the log likelihood's gradient with respect to the emissions."""
    lanes = (emissions + jax.numpy.einsum("bs,ris->bri", effects, HOLDS)).reshape(
        LANES, LANE, *HOLDS.shape[:2]
    )
    starts = restarts.reshape(LANES, LANE).T
    found = jax.grad(lambda each: log_normaliser(params, each, starts).sum())(lanes.swapaxes(0, 1))
    return found.swapaxes(0, 1).reshape(emissions.shape)


def _single(tree: Mapping[str, Any]) -> Tree:
    return {name: np.asarray(value, np.float32) for name, value in tree.items()}


class HeldOut:
    """Some of the sequences, to be smoothed many times with constants that were `learned` without them."""

    def __init__(self, pieces: Pieces, which: np.ndarray, learned: Tree) -> None:
        self.sequences, self.model = list(itertools.compress(pieces.sequences, which)), learned["model"]
        self.lengths, size = pieces.lengths[which], LANE * LANES
        index = np.flatnonzero(np.repeat(which, pieces.lengths))
        index = np.resize(index, (-(-len(index) // size), size))
        weights = np.array([learned["weights"][score][name] for score, name in pieces.names], np.float32)
        self.emissions = []
        for batch in index:
            rows = {name: column[batch] for name, column in pieces.rows.items()}
            rows["evidence"] = rows["evidence"] + (rows.pop("predictors") * weights) @ pieces.owners
            self.emissions.append(_emissions(_single(self.model), rows))
        self.restarts, self.types = np.isin(index, pieces.starts), pieces.rows["beat_type"][index].astype(int)
        has_signal = ["qrs_distance" in sequence.table for sequence in pieces.sequences]
        self.has_signal = np.repeat(has_signal, pieces.lengths)[index].astype(int)

    def scored(self, settings: Mapping[str, float]) -> list[Scored]:
        """The probabilities that `rhythm` would give, averaged over its draws of the shared errors."""
        model = calibrated(self.model, settings)
        draws = list(zip(effect_draws(model, 0, False), effect_draws(model, 0, True), strict=True))
        found = np.zeros((*self.types.shape, *HOLDS.shape[:2]), np.float32)
        for both in draws:
            effects = np.array(
                [
                    own["record_effect"] + np.outer(own["type_effect"], np.array(SCORES) == "V")
                    for own in both
                ],
                np.float32,
            )
            for batch, emissions in enumerate(self.emissions):
                own = effects[self.has_signal[batch], self.types[batch]]
                found[batch] += _smoothed(_single(model), emissions, own, self.restarts[batch]) / len(draws)
        found = found.reshape(-1, *HOLDS.shape[:2])
        events = found.sum(axis=1) @ np.eye(len(EVENTS), dtype=np.float32)[EVENT_OF]
        parts = (np.split(each, np.cumsum(self.lengths))[:-1] for each in (found[:, 1].sum(axis=1), events))
        return [Scored(*each) for each in zip(self.sequences, *parts, strict=True)]


def _rhythm_chances(result: Scored) -> np.ndarray:
    both = np.column_stack([1 - result.fibrillation, result.fibrillation])
    return np.sum(both * result.sequence.allowed_regimes(), axis=1)


def _label_chances(result: Scored) -> np.ndarray:
    return result.labels[result.sequence.events[:, None] == np.array(LABELS)]


def chosen_settings(pieces: Pieces, folds: np.ndarray, fits: Listed[Tree]) -> dict[str, float]:
    """The best of the candidates. `fits[k]` was learned without the sequences whose fold is k."""
    settings, sources = dict(START), np.array([sequence.source for sequence in pieces.sequences])
    for candidates, used, chances in (
        (PENALTY_CANDIDATES, ("afdb", "mitdb times"), _rhythm_chances),  # simulations have no natural rate
        (RHYTHM_CANDIDATES, ("afdb", "mitdb times", "simulated"), _rhythm_chances),
        (LABEL_CANDIDATES, ("mitdb", "noisy mitdb"), _label_chances),
    ):
        parts = [HeldOut(pieces, (folds == k) & np.isin(sources, used), fit) for k, fit in enumerate(fits)]
        best = _log_loss(parts, settings, chances)
        for name, values in candidates.items():
            for value in values:
                if (loss := _log_loss(parts, settings | {name: value}, chances)) < best:
                    best, settings[name] = loss, value
    return settings


def _log_loss(parts: list[HeldOut], settings: Mapping[str, float], chances: Any) -> float:
    """The mean over sources of the mean over beats of minus the log probability of the annotation."""
    losses = defaultdict(list)
    for part in parts:
        for result in part.scored(settings):
            losses[result.sequence.source].append(-np.log(chances(result).clip(min=LEAST_PROBABILITY)))
    return float(np.mean([np.concatenate(own).mean() for own in losses.values()]))
