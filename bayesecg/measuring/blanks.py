"""Which measurements rest on which wave, and the reason that is given when one is left blank."""

from collections.abc import Iterable, Mapping

import numpy as np

from bayesecg.measuring.axes import LeadTransforms
from bayesecg.measuring.definitions import SPANS
from bayesecg.measuring.marks import WAVE_OF
from bayesecg.waves.table import CORRECTIONS

NO_WAVE = "no beat shows a whole wave"
ABSENT = {
    "p": "no P wave at a fixed PR interval, as in fibrillation, flutter or complete block",
    "t": "no T wave can be made out",
}
NO_INTERVAL = "no two beats are consecutive"


def waves_of(name: str) -> set[str]:
    """The waves, of "p", "qrs" and "t", without which a measurement cannot be made."""
    name = "qt" if name in CORRECTIONS else name.removeprefix("lead_")
    if name in SPANS:
        return {mark.split("_")[0] for mark in SPANS[name]}
    if name.endswith("qrs_t_angle"):
        return {"qrs", "t"}
    first = name.split("_")[0]
    return {"qrs"} if first in ("q", "r", "s", "st") else {first} & set(WAVE_OF)


def blanks_of(
    names: Iterable[str], is_absent: np.ndarray, transforms: LeadTransforms, lacks_rate: bool
) -> dict[str, str]:
    """The reason for each of `names` that cannot be measured. `is_absent` (mark,) is over all leads."""
    blanks = {}
    for name in names:
        transform = transforms.spatial if name.startswith("spatial") else transforms.frontal
        # A flat T wave has no marks and no axis, but its amplitude of about zero is a finding.
        absent = waves_of(name) & set(WAVE_OF[is_absent]) if name != "t_amplitude" else set()
        if name.endswith(("_axis", "_angle")) and isinstance(transform, str):
            blanks[name] = transform
        elif absent:
            blanks[name] = ABSENT[min(absent)]
        elif lacks_rate and name in ("heart_rate", "rr", *CORRECTIONS):
            blanks[name] = NO_INTERVAL
    return blanks


def in_words(blanks: Mapping[str, str]) -> str:
    """One line, such as "pr, p_axis: no P wave ...; lead V3: flat". The marks themselves are not listed."""
    by_reason: dict[str, list[str]] = {}
    for name, reason in blanks.items():
        if not name.endswith(("_onset", "_peak", "_end")):
            by_reason.setdefault(reason, []).append(name or "the dominant beat")
    return "; ".join(f"{', '.join(names)}: {reason}" for reason, names in by_reason.items())
