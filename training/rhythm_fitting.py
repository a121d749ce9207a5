"""Maximise the conditional likelihood of the annotators' labels under `models.Rhythm`.

    log p(labels | data) = log p(data, states that the labels allow) - log p(data)

Both terms are forward recursions over short pieces of the records, with the model's own densities. They are
batched here, and in single precision, since the gradient is needed for millions of beats. The constants have
Gaussian priors about values that physiology suggests, and are found by Adam.
"""

from collections.abc import Mapping
from collections.abc import Sequence as Listed
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.optim import Adam

from bayesecg.models.rhythm import (
    ANCHORS,
    EVENT_OF,
    FIBRILLATION,
    INTERVALS,
    NEXT_INTERVAL,
    REGIMES,
    SCORES,
    Rhythm,
)
from training.rhythm_sequences import Sequence

PIECE, BATCH, STEPS = 64, 64, 450  # beats in a piece, pieces in a batch, and batches
SHARES = {
    "afdb": 0.28,
    "mitdb times": 0.16,
    "simulated": 0.2,
    "simulated signal": 0.12,
    "strip times": 0.06,
    "mitdb": 0.22,
    "noisy mitdb": 0.1,
    "handheld": 0.09,
    "ptbxl": 0.06,
    "ludb": 0.03,
}
"""Of the pieces, by source. Within a source, every sequence is as likely as another."""
DOUBT = {"handheld": 0.05, "strip times": 0.02, "ptbxl": 0.005, "ludb": 0.005}
"""The chance that a whole strip's label is wrong. Some handheld strips labelled fibrillation are regular."""
PIECES_WORTH = 300.0  # the number of independent pieces that the data count as, against the priors
WEIGHT_SD, CONSTANT_SD, OFFSET_SD = 2.5, 0.6, 0.05
DETECTOR_DROPOUT, DETECTOR_NOISE = 0.3, 0.35
"""The detector was trained on these records. So its opinion is often withheld, and otherwise disturbed."""
ONSET = (1e-4, 1e-6)
ENDING = ((0.008, 0.003, 0.001, 1, 0.004), (1e-5, 1e-5, 3e-6, 1e-6, 1))
"""The odds of entering and leaving brief and sustained fibrillation. `rhythm_calibration` scales them."""
NEVER = -40.0
LEAST_CHANCE = 1e-15  # of a state; its square must not underflow in single precision
BROAD = {"broad": (0.03, 0.0, 0.5)}
Components = dict[str, dict[str, tuple[float, float, float]]]
ORGANISED: Components = {
    "NN": {
        "previous": (1, 0, 0.012),
        "cycle": (0.2, 0, 0.02),
        "double": (0.003, -0.05, 0.06),
        "compensatory": (0.002, 0, 0.04),
        "half": (0.002, 0.07, 0.06),
        "broad": (0.01, 0.2, 0.2),
    },
    "NS": {"previous": (0.5, -0.3, 0.1), "cycle": (0.5, -0.3, 0.12)},
    "NV": {"previous": (0.3, -0.3, 0.15), "cycle": (0.7, -0.35, 0.15), **BROAD},
    "SN": {"cycle": (0.8, 0.12, 0.08), "compensatory": (0.2, -0.03, 0.03), **BROAD},
    "SS": {"previous": (0.7, 0, 0.03), "cycle": (0.3, -0.35, 0.15), **BROAD},
    "VN": {"compensatory": (0.7, 0, 0.02), "remainder": (0.1, 0.1, 0.12), "cycle": (0.2, 0.2, 0.12), **BROAD},
    "VV": {"previous": (0.5, 0, 0.06), "cycle": (0.5, -0.35, 0.2), **BROAD},
    "to false": {"broad": (1, -0.7, 0.4)},
    "from false": {"remainder": (0.8, 0, 0.04), "broad": (0.2, -0.6, 0.4)},
    "missed": {"double": (0.7, 0, 0.03), "broad": (0.3, 0.7, 0.3)},
}
FIBRILLATING: Components = {
    "NN": {"previous": (1, 0, 0.08), **BROAD},
    "NS": {"cycle": (1, -0.45, 0.12)},
    "NV": {"cycle": (1, -0.35, 0.12), **BROAD},
    "SN": {"cycle": (1, 0, 0.15)},
    "SS": {"cycle": (1, -0.45, 0.15)},
    "VN": {"cycle": (1, 0.15, 0.12), **BROAD},
    "VV": {"cycle": (1, -0.4, 0.15), **BROAD},
    "to false": {"broad": (1, -0.7, 0.4)},
    "from false": {"broad": (1, -0.6, 0.4)},
    "missed": {"double": (1, -0.04, 0.12)},
}
"""For each kind of interval, the priors' centres of each component's (weight, offset, scale)."""
REGIME, INTERVAL = (each.ravel() for each in np.indices((len(REGIMES), len(INTERVALS))))
Tree = dict[str, Any]


def prior_centres() -> Tree:
    """The model's constants, with those that are positive as logarithms."""
    components = np.array(
        [
            [[table[kind].get(a, (0, 0, 1)) for a in ANCHORS] for kind in INTERVALS]
            for table in (ORGANISED, FIBRILLATING)
        ]
    )
    weight, offset, scale = np.moveaxis(components, -1, 0)
    succession, memory = np.zeros((2, len(INTERVALS), 5)), np.zeros((2, len(INTERVALS)))
    for kind, event, change in (
        ("SS", 1, 3.0),
        ("VV", 2, 2.0),
        ("SN", 1, 0.7),
        ("VN", 2, 0.7),
        ("NV", 2, -1.0),
    ):
        succession[:, INTERVALS.index(kind), event] = change
    memory[0] = [{"NN": 0.7, "NS": 0.7, "NV": 0.5, "SS": 1.0, "VV": 1.0}.get(kind, 0) for kind in INTERVALS]
    switching = np.where(np.eye(len(REGIMES)), 1, 0.002)
    switching[:FIBRILLATION, FIBRILLATION:] = ONSET
    switching[FIBRILLATION:] = ENDING
    rates = [[1, 0.003, 0.003], [1, 0.2, 0.01], [1, 0.01, 0.25], [1, 0.003, 0.02], [1, 0.003, 0.02]]
    return {
        "first_regime_logits": np.log([0.65, 0.08, 0.08, 0.02, 0.17]),
        "switching": np.log(switching),
        "event_logits": np.log(np.column_stack([rates, np.full((len(REGIMES), 2), 0.002)])),
        "succession": succession,
        "memory": memory,
        "weight_logits": np.where(weight > 0, np.log(weight.clip(min=1e-9)), NEVER),
        "offset": offset,
        "log_scale": np.log(scale),
        "log_spread_gain": np.log([0.7, 0.7]),
    }


def constants(free: Mapping[str, Any]) -> Tree:
    return {
        name.removeprefix("log_"): jnp.exp(x) if name.startswith("log_") else x for name, x in free.items()
    }


def transition_matrix(params: Tree) -> jax.Array:
    """(state, state), where a state is a regime and a kind of interval."""
    logits = jax.vmap(Rhythm.event_logits, (None, 0, 0))(params, REGIME, INTERVAL).reshape(
        len(REGIMES), len(INTERVALS), -1
    )
    arrives = NEXT_INTERVAL[..., None] == np.arange(len(INTERVALS))
    moves = jnp.einsum(
        "rs,sie,iej->risj", jax.nn.softmax(params["switching"]), jax.nn.softmax(logits), 1.0 * arrives
    )
    return moves.reshape(len(REGIME), -1)


def first_state(params: Tree) -> jax.Array:
    stay = transition_matrix(params | {"switching": -NEVER * jnp.eye(len(REGIMES))})
    return jax.nn.softmax(params["first_regime_logits"]) @ stay[INTERVALS.index("NN") == INTERVAL]


def log_emissions(params: Tree, row: Tree) -> jax.Array:
    """(2, interval) the log density of one beat's data, up to a constant, if organised and if not."""

    def density(regime: Any, interval: Any) -> jax.Array:
        timing = Rhythm.interval_density(params, regime, interval, row).log_prob(
            jnp.nan_to_num(row["log_rr"])
        )
        return (
            jnp.where(jnp.isnan(row["log_rr"]), 0, timing) + Rhythm.holds(regime, interval) @ row["evidence"]
        )

    kinds = np.arange(len(INTERVALS))
    return jnp.stack([jax.vmap(density, (None, 0))(regime, kinds) for regime in (0, FIBRILLATION)])


def log_normaliser(params: Tree, emissions: jax.Array, restarts: Any = None) -> jax.Array:
    """(...,) the forward algorithm's log likelihood of `emissions` (beat, ..., 2, interval).

    A new sequence begins wherever `restarts` (beat, ...) is True.
    """
    moves, first = transition_matrix(params), first_state(params)
    largest = jax.lax.stop_gradient(emissions.max(axis=(-2, -1)))
    densities = jnp.exp(emissions - largest[..., None, None])

    def step(ahead: jax.Array, beat: tuple[jax.Array, Any]) -> tuple[jax.Array, jax.Array]:
        density, restart = beat
        ahead = ahead if restart is None else jnp.where(restart[..., None], first, ahead)
        by_regime = [density[..., int(regime >= FIBRILLATION), :] for regime in range(len(REGIMES))]
        joint = (ahead + LEAST_CHANCE) * jnp.concatenate(by_regime, axis=-1)
        total = joint.sum(axis=-1)
        return (joint / total[..., None]) @ moves, total

    start = jnp.broadcast_to(first, (*largest.shape[1:], len(first)))
    return (jnp.log(jax.lax.scan(step, start, (densities, restarts))[1]) + largest).sum(axis=0)


class Pieces:
    """Every sequence's rows end to end, from which batches of pieces are cut."""

    def __init__(self, sequences: Listed[Sequence]) -> None:
        self.sequences, made = sequences, [sequence.data() for sequence in sequences]
        self.names = sorted({(s, name) for _, by_score in made for s in SCORES for name in by_score[s]})
        self.lengths = np.array([len(sequence.events) for sequence in sequences])
        self.starts = np.cumsum(self.lengths) - self.lengths
        self.rows = {
            name: np.concatenate([data[name] for data, _ in made], dtype=np.float32) for name in made[0][0]
        }
        self.rows["regimes"] = np.concatenate([sequence.allowed_regimes() for sequence in sequences])
        self.rows["events"] = np.concatenate([sequence.allowed_events() for sequence in sequences])
        self.rows["predictors"] = predictors = np.zeros((self.lengths.sum(), len(self.names)), np.float32)
        for start, (_, by_score) in zip(self.starts, made, strict=True):
            for column, (score, name) in enumerate(self.names):
                if name in by_score[score]:
                    predictors[start : start + len(by_score[score][name]), column] = by_score[score][name]
        self.owners = np.array([[score == each for each in SCORES] for score, _ in self.names], np.float32)

    def batch(self, chances: np.ndarray, rng: np.random.Generator) -> Tree:
        """Arrays (beat, piece, ...). `inside` is False beyond the end of a short sequence."""
        chosen = rng.choice(len(chances), BATCH, p=chances)
        places = rng.integers((self.lengths[chosen] - PIECE).clip(min=0) + 1) + np.arange(PIECE)[:, None]
        index = self.starts[chosen] + np.minimum(places, self.lengths[chosen] - 1)
        rows = {name: column[index] for name, column in self.rows.items()}
        rows["log_rr"][0] = np.nan
        is_detector = np.array([name.endswith("detector") for _, name in self.names])
        opinion = rows["predictors"][..., is_detector]
        noise = rng.normal(0, DETECTOR_NOISE, (BATCH, 1)) * (opinion != 0)
        rows["predictors"][..., is_detector] = (opinion + noise) * (rng.random((BATCH, 1)) > DETECTOR_DROPOUT)
        doubts = [DOUBT.get(self.sequences[index].source, 0.0) for index in chosen]
        return rows | {"doubt": np.tile(doubts, (PIECE, 1)), "inside": places < self.lengths[chosen]}

    def chances(self, used: np.ndarray) -> np.ndarray:
        sources = np.array([sequence.source for sequence in self.sequences])
        chances = sum(
            share * (own := used & (sources == name)) / max(own.sum(), 1) for name, share in SHARES.items()
        )
        return chances / np.sum(chances)


class Learner:
    """Fits the constants and the predictors' weights to any subset of the sequences, with one compilation."""

    def __init__(self, pieces: Pieces) -> None:
        self.pieces, centres = pieces, prior_centres() | {"weights": np.zeros(len(pieces.names))}
        self.centres = {name: jnp.asarray(value, jnp.float32) for name, value in centres.items()}
        self.sds: Tree = dict.fromkeys(centres, CONSTANT_SD) | {
            "weights": WEIGHT_SD,
            "offset": OFFSET_SD,
            "memory": 0.15,
        }
        self.sds["switching"] = CONSTANT_SD * (np.indices(centres["switching"].shape) < FIBRILLATION).all(
            axis=0
        )
        self.optimiser = Adam(lambda step: 0.06 * (1 - step / STEPS))
        self.update = jax.jit(
            lambda state, rows: self.optimiser.update(
                jax.grad(self.loss)(self.optimiser.get_params(state), rows), state
            )
        )

    def free(self, standard: Tree) -> Tree:
        return {name: self.centres[name] + self.sds[name] * value for name, value in standard.items()}

    def loss(self, standard: Tree, rows: Tree) -> jax.Array:
        params = constants(self.free(standard))
        evidence = rows["evidence"] + (rows["predictors"] * params["weights"]) @ self.pieces.owners
        emissions = jax.vmap(jax.vmap(log_emissions, (None, 0)), (None, 0))(
            params, rows | {"evidence": evidence}
        )
        allowed = rows["regimes"][..., None] & rows["events"][..., None, EVENT_OF]
        both = jnp.stack([emissions, emissions + NEVER * ~allowed], axis=1)
        both *= rows["inside"][:, None, :, None, None]
        every, labelled = log_normaliser(params, both)
        doubt = rows["doubt"][0]
        chance = jnp.logaddexp(labelled - every, jnp.log(doubt))
        return -chance.mean() + sum(jnp.sum(x**2) for x in standard.values()) / 2 / PIECES_WORTH

    def fit(self, used: np.ndarray) -> Tree:
        """The `model`'s constants and the `weights`, from the sequences that are `used`."""
        rng, chances = np.random.default_rng(0), self.pieces.chances(used)
        state = self.optimiser.init(jax.tree.map(jnp.zeros_like, self.centres))
        for _ in range(STEPS):
            state = self.update(state, self.pieces.batch(chances, rng))
        found = {
            name: np.asarray(x, float).round(4)
            for name, x in constants(self.free(self.optimiser.get_params(state))).items()
        }
        weights: Tree = {score: {} for score in SCORES}
        for (score, name), weight in zip(self.pieces.names, found.pop("weights"), strict=True):
            weights[score][name] = float(weight)
        return {"model": {name: value.tolist() for name, value in found.items()}, "weights": weights}
