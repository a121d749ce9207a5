"""A second heart, smaller and faster, that adds to the first."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bayesecg.models.heart import Heart
from bayesecg.statespace.model import Model, Values

TIME_SCALE = 0.5  # a fetus's waves last about half as long as an adult's
PREFIX = "fetal_"
INPUTS = (
    *("template", "gain_wave", "timing_wave", "shape_wave"),
    *("new_beat", "same_type", "residual_level", "detail_level"),
)


@dataclass(frozen=True)
class FetalHeart(Model):
    """`Heart` played twice as fast, with inputs of its own: each of `Heart`'s, with `fetal_` in front.

        Heart(fs).named("maternal") + FetalHeart(fs).named("fetal") + Wander(fs) + WhiteNoise()

    Its parameters are `Heart`'s, with their times and frequencies on an adult's scale.
    """

    fs: float

    @property
    def heart(self) -> Heart:
        return Heart(self.fs * TIME_SCALE)

    def priors(self) -> Values:
        return self.heart.priors()

    def initial(self, params: Values, inputs: Values) -> Values:  # type: ignore[override]
        return self.heart.initial(params, _own(inputs))

    def transition(self, params: Values, state: Values, inputs: Values) -> Values:
        return self.heart.transition(params, state, _own(inputs))

    def observe(self, params: Values, state: Values, inputs: Values) -> None:
        self.heart.observe(params, state, _own(inputs))

    def inputs(self, beat: ArrayLike, r_index: int, r_peaks: ArrayLike, steps: int) -> dict[str, np.ndarray]:
        """As `Heart.inputs`, under this block's names."""
        return {
            PREFIX + name: each for name, each in self.heart.inputs(beat, r_index, r_peaks, steps).items()
        }


def _own(inputs: Values) -> Values:
    return {name: inputs[PREFIX + name] for name in INPUTS}
