"""The constants that calibrate the measurements' errors. `training.measurement_calibration` learns them.

The error of a mark has two parts. Its own error is what a draw of the beat gives, times a factor, plus a
little jitter, since the networks do not follow a moving T wave exactly. The other part is one of
interpretation: how far a cardiologist would place the mark from ours on the same beat::

    shared_sd = 10 ms · exp(constant + slope · log(spread / 10 ms))

The spread is the SD of the networks' distribution. The marks' shared errors are taken to be independent.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from bayesecg.learned.files import FOLDER
from bayesecg.measuring.marks import WAVE_OF
from bayesecg.waves.error_bars import FLOOR, UNIT, WIDEST
from bayesecg.waves.fiducials import FIDUCIALS

CONSTANTS = FOLDER / "measurement_calibration.json"


@dataclass(frozen=True)
class MeasurementCalibration:
    """The default values leave the draws as they are, and take a mark's spread for its shared SD.

    Attributes:
        beat_factor: multiplies the error of each draw of the beat.
        mark_factors: for each wave, multiplies the amounts by which those draws move its marks.
        jitter: the share of its spread by which a T mark errs when the wave moves in time, with no noise.
        constants, slope: the regression for the shared SD, with a constant for each of the `FIDUCIALS`.
    """

    beat_factor: float = 1.0
    mark_factors: Mapping[str, float] = field(default_factory=lambda: dict.fromkeys(WAVE_OF.tolist(), 1.0))
    jitter: float = 0.0
    constants: Sequence[float] = (0.0,) * len(FIDUCIALS)
    slope: float = 1.0

    def own_errors(self, errors: np.ndarray, spreads: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Calibrate `errors` (draw, ..., mark), which the draws of the beat gave."""
        jitter = self.jitter * (WAVE_OF == "t") * (spreads + FLOOR) * rng.choice([-1.0, 1.0], errors.shape)
        return np.array([self.mark_factors[wave] for wave in WAVE_OF]) * errors + jitter

    def shared_sd(self, spreads: np.ndarray) -> np.ndarray:
        """(..., mark), in seconds like the `spreads`."""
        logs = np.asarray(self.constants) + self.slope * np.log((spreads + FLOOR) / UNIT)
        return np.minimum(UNIT * np.exp(logs), WIDEST)


@cache
def shipped_calibration() -> MeasurementCalibration:
    return MeasurementCalibration(**json.loads(CONSTANTS.read_bytes()))
