"""The rhythm as a hidden Markov model over beats: regimes, and a label for each beat, inferred together.

The likelihood of the intervals is a pseudo-likelihood (Besag 1975), because the local cycle length is
estimated from both sides. The constants are learned from annotated records, by the conditional likelihood of
the labels (`training/rhythm_priors.py`).
"""

import dataclasses
import json
from functools import cache
from importlib import resources
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesecg.statespace.model import Model, Values

REGIMES = ("sinus", "frequent S", "frequent V", "brief fibrillation", "sustained fibrillation")
FIBRILLATION = REGIMES.index("brief fibrillation")  # the regimes from here on are fibrillation
EVENTS = ("N", "S", "V", "false", "missed")
"""A candidate is a beat with one of three labels, a false detection, or a normal beat after a missed one."""
INTERVALS = ("NN", "NS", "NV", "SN", "SS", "VN", "VV", "to false", "from false", "missed")
"""The kind of interval that ends at a candidate, by the events at its two ends."""
ANCHORS = ("previous", "cycle", "double", "compensatory", "remainder", "half", "broad")
"""The centres of the components of an interval's density. See `Rhythm.interval_density`."""
SCORES = ("fibrillation", "S", "S run", "aberrant", "V", "false", "missed")
"""What each element of `evidence` speaks for. An S beat is first, in a run, or in fibrillation (aberrant)."""
TYPES = 16
"""The number of beat types that have an effect of their own."""

EVENT_OF = np.array(
    [EVENTS.index(name) for name in ("N", "S", "V", "N", "S", "N", "V", "false", "N", "missed")]
)
_FOLLOWING = {
    "S": ("SN", "SS", "NV", "to false", "missed"),
    "V": ("VN", "NS", "VV", "to false", "missed"),
    "false": ("from false", "NS", "NV", "to false", "missed"),
}
NEXT_INTERVAL = np.array(
    [
        [
            INTERVALS.index(name)
            for name in _FOLLOWING.get(EVENTS[event], ("NN", "NS", "NV", "to false", "missed"))
        ]
        for event in EVENT_OF
    ]
)
"""(interval, event): the kind of the next interval."""
FREEDOM = 4.0  # of the Student's t components
WIDEST_SINUS = 0.08  # the most that an organised rhythm's local spread can add to a scale
SCORE_SD = 3.0  # of each element of `evidence`
ARREST_CYCLES, ARREST_SCALE = 4.0, 0.25  # a sinus arrest's usual length, and the scale of its logarithm
LEAST_REMAINDER = 0.1  # of a cycle


@cache
def learned() -> dict[str, Any]:
    """The contents of the shipped file of constants."""
    return json.loads(resources.files("bayesecg").joinpath("learned", "rhythm_priors.json").read_bytes())


@dataclasses.dataclass(frozen=True)
class Rhythm(Model):
    """Organised rhythm or atrial fibrillation, and normal, supraventricular or ventricular beats.

    A step is a beat. The states are the `regime`, an index into `REGIMES`, and the kind of `interval` that
    ends at the beat, an index into `INTERVALS`::

        regime[n]   ~ Categorical(switching[regime[n-1]])
        event[n]    ~ Categorical(softmax(event_logits[regime[n]] + succession[interval[n-1]]))
        interval[n] = the pair (event[n-1], event[n])
        log_rr[n]   ~ Σ over anchors a of weight[a] StudentT(4, anchor[a] + offset[a], scale[a])
        evidence[n] ~ Normal(σ² (holds[n] - 1/2) - effects, σ)

    The weights, offsets and scales depend on the kind of interval, and on whether the regime is fibrillation.
    Three organised regimes differ only in how common ectopic beats are. So bigeminy and compensatory pauses
    have an explanation other than fibrillation. Two regimes of fibrillation differ only in how long they
    last, which gives the duration of an episode a heavy tail.

    `evidence` holds a log likelihood ratio for each of `SCORES`, from the beat's shape, its P wave, the
    detector and the pattern of intervals around it. `holds` is 1 for the scores that the state makes true,
    and 0 for the others. A Gaussian score with these means and variance σ² is its own log likelihood ratio.
    The `effects` are errors of those ratios that a whole record, or a whole type of beat, has in common.
    They cannot be fitted to one record, so `bayesecg.rhythm` averages over them.

    The inputs are `cycle`, the log of the local sinus cycle length; `previous`, the log of the previous
    interval; `spread`, the local size of changes in log RR; `arrest`, the log odds of a sinus arrest; and
    `beat_type`, from 0 to `TYPES` - 1. `bayesecg.rhythm(..., infer=False)` gives them, with the observations.
    The derived value `fibrillating` is 0 or 1, and `event` is one-hot.
    """

    dims = {
        "evidence": ("score",),
        "event": ("label",),
        "record_effect": ("score",),
        "type_effect": ("type",),
    }
    coords = {"score": list(SCORES), "label": list(EVENTS)}

    def priors(self) -> Values:
        """The population's constants, among which are the effects' SDs. The effects are at their mean."""
        constants = {name: np.array(value) for name, value in learned()["model"].items()}
        return constants | {"record_effect": np.zeros(len(SCORES)), "type_effect": np.zeros(TYPES)}

    def initial(self, params: Values) -> Values:
        regime = numpyro.sample("first_regime", dist.Categorical(logits=params["first_regime_logits"]))
        return self._next(params, regime, INTERVALS.index("NN"), "first_event")

    def transition(self, params: Values, state: Values, inputs: Values) -> Values:
        regime = numpyro.sample("next_regime", dist.Categorical(logits=params["switching"][state["regime"]]))
        return self._next(params, regime, state["interval"], "next_event")

    def _next(self, params: Values, regime: Any, last: Any, site: str) -> Values:
        event = numpyro.sample(site, dist.Categorical(logits=self.event_logits(params, regime, last)))
        return {"regime": regime, "interval": jnp.asarray(NEXT_INTERVAL)[last, event]}

    def observe(self, params: Values, state: Values, inputs: Values) -> None:
        regime, interval = state["regime"], state["interval"]
        numpyro.deterministic("fibrillating", 1.0 * (regime >= FIBRILLATION))
        numpyro.deterministic("event", jax.nn.one_hot(jnp.asarray(EVENT_OF)[interval], len(EVENTS)))
        numpyro.sample("log_rr", self.interval_density(params, regime, interval, inputs))
        is_ventricular = np.array(SCORES) == "V"
        effects = params["record_effect"] + is_ventricular * params["type_effect"][inputs["beat_type"]]
        mean = SCORE_SD**2 * (self.holds(regime, interval) - 0.5) - effects
        numpyro.sample("evidence", dist.Normal(mean, SCORE_SD))

    @staticmethod
    def event_logits(params: Values, regime: Any, last: Any) -> Array:
        """(event,) the log odds of what comes after an interval of the kind `last`."""
        return params["event_logits"][regime] + params["succession"][1 * (regime >= FIBRILLATION), last]

    @staticmethod
    def holds(regime: Any, interval: Any) -> Array:
        """(score,) 1 for each of `SCORES` that is true of a state."""
        is_fibrillating = regime >= FIBRILLATION
        _, atrial, *others = jnp.asarray(EVENT_OF)[interval] == jnp.arange(len(EVENTS))
        in_run, organised = interval == INTERVALS.index("SS"), atrial & ~is_fibrillating
        kinds = organised & ~in_run, organised & in_run, atrial & is_fibrillating
        return 1.0 * jnp.stack([is_fibrillating, *kinds, *others])

    @staticmethod
    def interval_density(params: Values, regime: Any, interval: Any, inputs: Values) -> dist.Distribution:
        """The mixture for log RR. With c the cycle length and p the previous interval, its `ANCHORS` are:

        - previous: c (p / c)^memory, an autoregression, for sinus rhythm and for runs of ectopic beats;
        - cycle: c, whose offset makes a beat premature or late;
        - double: 2 c, after a blocked or a missed beat;
        - compensatory: 2 c - p, since a ventricular beat leaves the sinus node's timing alone;
        - remainder: c - p, after an interpolated beat or a false detection;
        - half: c / 2, where most P waves around it are blocked, so that c is two cycles;
        - broad: c again, with a wide scale, for anything else.

        The records hold too few sinus arrests to learn from, so one more component is fixed, with the log
        odds of the input `arrest`. From times alone, the beat before an arrest would otherwise be taken for
        ventricular, to explain the pause.
        """
        own = 1 * (regime >= FIBRILLATION), interval
        cycle, change = inputs["cycle"], inputs["previous"] - inputs["cycle"]
        left = jnp.log(jnp.maximum(jnp.array([2.0, 1.0]) - jnp.exp(change), LEAST_REMAINDER))
        remembered = params["memory"][own] * change
        anchors = cycle + jnp.stack([remembered, 0.0, np.log(2), left[0], left[1], -np.log(2), 0.0])
        spread = jnp.stack([WIDEST_SINUS * jnp.tanh(inputs["spread"] / WIDEST_SINUS), inputs["spread"]])
        scales = params["scale"][own] + (params["spread_gain"] * spread)[own[0]]
        logits = jnp.append(jax.nn.log_softmax(params["weight_logits"][own]), inputs["arrest"])
        centres = jnp.append(anchors + params["offset"][own], cycle + np.log(ARREST_CYCLES))
        return dist.MixtureSameFamily(
            dist.Categorical(logits=logits), dist.StudentT(FREEDOM, centres, jnp.append(scales, ARREST_SCALE))
        )
