"""The constants that calibrate the measurements' errors. `training.measurement_calibration` learns them.

The error of a mark has two parts. Its own error is what a draw of the beat gives, times a factor. The other
part is one of interpretation: how far a cardiologist would place the mark from ours on the same beat::

    shared_sd = 10 ms · exp(constant + slope · log(spread / 10 ms))

The spread is the SD of the networks' distribution. The marks' shared errors are taken to be independent.
"""

import json
from dataclasses import dataclass
from functools import cache

import numpy as np

from bayesecg.learned.files import FOLDER
from bayesecg.waves.error_bars import FLOOR, UNIT, WIDEST

CONSTANTS = FOLDER / "measurement_calibration.json"


@dataclass(frozen=True)
class MeasurementCalibration:
    """Each list has one number for each of the `FIDUCIALS`.

    Attributes:
        beat_factor: multiplies the error of each draw of the beat.
        mark_factors: multiply the amounts by which those draws move the marks.
        constants, slopes: the regression for the shared SD.
    """

    beat_factor: float
    mark_factors: list[float]
    constants: list[float]
    slopes: list[float]

    def shared_sd(self, spreads: np.ndarray) -> np.ndarray:
        """(..., mark), in seconds like the `spreads`."""
        return np.minimum(UNIT * np.exp(self.constants + self.slopes * log_spread(spreads)), WIDEST)


def log_spread(spreads: np.ndarray) -> np.ndarray:
    return np.log((spreads + FLOOR) / UNIT)


@cache
def shipped_calibration() -> MeasurementCalibration:
    return MeasurementCalibration(**json.loads(CONSTANTS.read_bytes()))
