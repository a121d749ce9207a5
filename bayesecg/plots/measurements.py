"""The names and units under which the measurements of `measure` are shown."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesecg.io.channels import VOLTS, voltage
from bayesecg.measuring.labels import NAMES
from bayesecg.plots.style import Z95

LEAD_NAMES = {
    "st_level": "ST at J + 60 ms",
    **{f"{wave}_amplitude": wave.upper() for wave in "pqrst"},
    "lead_qt": "QT",
}
HEADLINE = ("heart_rate", "pr", "qrs", "qt", "qtc_fridericia", "qtc_bazett", "p_axis", "qrs_axis", "t_axis")
BLANK = "–"


class MeasurementText(NamedTuple):
    value: str
    interval: str
    own_interval: str


def unit_of(name: str, units: str = "") -> tuple[float, str]:
    """The factor to the unit in which a measurement is shown, and that unit. `units` are the signal's."""
    if name.endswith(("_level", "_amplitude")):
        unit = voltage(units)
        return (VOLTS[unit] / VOLTS["uV"], "µV") if unit else (1.0, units or "unknown units")
    if name.endswith(("_axis", "_angle")):
        return 1.0, "°"
    return (1.0, "/min") if name == "heart_rate" else (1000.0, "ms")


def heading(name: str, units: str = "") -> str:
    return f"{(NAMES | LEAD_NAMES)[name]} ({unit_of(name, units)[1]})"


def number(value: float, decimals: int = 0) -> str:
    return f"{round(value, decimals) + 0:,.{decimals}f}".replace("-", "−") if np.isfinite(value) else BLANK


def span(low: float, high: float, decimals: int = 0) -> str:
    return f"{number(low, decimals)} to {number(high, decimals)}" if np.isfinite(low + high) else BLANK


def cells(result: xr.Dataset, name: str) -> MeasurementText:
    """One of `NAMES` with its two 95% intervals, in the unit of its `heading`."""
    value, sd, own = (unit_of(name)[0] * float(result[name + end]) for end in ("", "_sd", "_own_sd"))
    least, most = (0, 180) if name.endswith("_angle") else (-np.inf if name.endswith("_axis") else 0, np.inf)

    def interval(half: float) -> str:
        if name.endswith("_axis") and half >= 180:
            return "any"
        return span(*np.clip([value - half, value + half], least, most))

    return MeasurementText(number(value), interval(Z95 * sd), interval(Z95 * own))
