"""Where each lead goes on ECG paper, and at what speed and gain."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesecg.heart.electrodes import STANDARD, standard_names
from bayesecg.io.channels import VOLTS, voltage

SPEEDS = (25.0, 12.5, 5.0, 2.5, 1.0, 0.5, 0.25, 0.1, 0.025, 0.01, 0.001)  # mm/s; the first that fits is used
ROW_LENGTH, PULSE_HEIGHT = 250.0, 10.0  # mm
MOST_ROWS = 24
SHORTEST_COLUMN = 50.0  # mm
COLUMN_GAP = 5.0  # mm between columns that show the same time, so that they are not read as one rhythm
GAIN = 10.0  # mm/mV
FURTHEST = 40.0  # mm from its baseline that a trace may reach before the gain is halved
SMALLEST_ECG, LARGEST_ECG = 0.01, 12.0  # mV from peak to peak; beyond these no standard gain can show it
RHYTHM_LEADS = ("ii", "v1", "v5")
_SPELLINGS = {name: name.upper().replace("AV", "aV") for name in STANDARD}


class LeadSlot(NamedTuple):
    """A channel's stretch from `start` to `stop` seconds, placed `indent` seconds along its row.

    Of the slots that show the same time, the `top` one names the beats and the `bottom` one has the clock.
    """

    channel: int
    start: float
    stop: float
    indent: float = 0.0
    top: bool = False
    bottom: bool = False


class PaperLayout(NamedTuple):
    rows: list[list[LeadSlot]]
    speed: float = SPEEDS[0]


class PaperGain(NamedTuple):
    """Millimetres for each of the signal's units, the calibration pulse's height in mm, and both in words."""

    scale: float
    pulse: float
    words: str
    is_voltage: bool = True


def display_name(lead: str) -> str:
    """The lead's name as a cardiologist writes it."""
    return _SPELLINGS.get(lead.lower(), lead)


def standard_positions(leads: Sequence[str]) -> list[int]:
    """The positions of I to V6 among `leads`, or none unless all twelve are there."""
    names = standard_names(leads)
    return [names.index(name) for name in STANDARD] if set(STANDARD) <= set(names) else []


def rhythm_leads(leads: Sequence[str], flagged: np.ndarray) -> list[int]:
    """All positions, from the best lead for a rhythm strip. `flagged` is each lead's share of bad samples."""
    names = standard_names(leads)
    ranks = [RHYTHM_LEADS.index(name) if name in RHYTHM_LEADS else len(RHYTHM_LEADS) for name in names]
    return sorted(range(len(names)), key=lambda lead: (round(float(flagged[lead]), 1), ranks[lead]))


def arrange(leads: Sequence[str], start: float, stop: float, rhythm_lead: int = 0) -> PaperLayout:
    """Blocks of 10 s, one under another. The paper slows down only if they would take too many rows."""
    for speed in SPEEDS:
        seconds = ROW_LENGTH / speed
        count = max(math.ceil((stop - start) / seconds - 0.005), 1)
        if count > MOST_ROWS and speed != SPEEDS[-1]:
            continue
        edges = [*(start + seconds * np.arange(count)), stop]
        rows = [
            row
            for block in range(count)
            for row in _block(leads, edges[block], edges[block + 1], speed, rhythm_lead, is_first=not block)
        ]
        if len(rows) <= MOST_ROWS or count == 1:
            break
    return PaperLayout(rows, speed)


def _block(
    leads: Sequence[str], start: float, stop: float, speed: float, rhythm_lead: int, is_first: bool
) -> list[list[LeadSlot]]:
    """Twelve leads go in columns, above a rhythm strip and any further leads. Others get a row each."""
    if not (standard := standard_positions(leads)):
        return _stacked(range(len(leads)), start, stop)
    others, length = [lead for lead in range(len(leads)) if lead not in standard], (stop - start) * speed
    if length < 4 * SHORTEST_COLUMN and not is_first:
        return _stacked([rhythm_lead], start, stop)
    if length <= ROW_LENGTH / 2 + 0.1:  # there is room to show every lead for the whole time
        columns = 4 if 4 * (length + COLUMN_GAP) <= ROW_LENGTH else 2
        return side_by_side([*standard, *others], start, stop, columns, COLUMN_GAP / speed)
    columns = 4 if length >= 4 * SHORTEST_COLUMN else 2
    edges = np.linspace(start, stop, columns + 1)
    rows = [
        [LeadSlot(lead, edges[k], edges[k + 1], edges[k] - start) for k, lead in enumerate(row)]
        for row in np.reshape(standard, (columns, -1)).T.tolist()
    ]
    return rows + _stacked(list(dict.fromkeys([rhythm_lead, *others])), start, stop)


def _stacked(channels: Sequence[int], start: float, stop: float) -> list[list[LeadSlot]]:
    return side_by_side(channels, start, stop, 1)


def side_by_side(
    channels: Sequence[int], start: float, stop: float, columns: int, gap: float = 0.0
) -> list[list[LeadSlot]]:
    """Every channel over the same time, filling each column from the top. `gap` is in seconds."""
    height = math.ceil(len(channels) / columns)
    rows: list[list[LeadSlot]] = [[] for _ in range(height)]
    for place, channel in enumerate(channels):
        column, row = divmod(place, height)
        rows[row].append(
            LeadSlot(channel, start, stop, column * (stop - start + gap), row == 0, row == height - 1)
        )
    return rows


def choose_gain(deflections: Sequence[np.ndarray], units: str) -> PaperGain:
    """One gain for all of `deflections`, which are the finite samples of each slot less its baseline.

    It is 10 mm/mV, or half that if a trace would reach too far. A signal in no unit of voltage, or of a size
    that no ECG has, gets the round gain that suits it.
    """
    drawn = [each for each in deflections if len(each)] or [np.zeros(1)]
    reach = max(float(np.quantile(np.abs(each), 0.997)) for each in drawn)
    if unit := voltage(units):
        millivolts = VOLTS[unit] / VOLTS["mV"]
        # One artefact must not set the gain, so the size is the median over parts of a slot.
        size = max(np.median([np.ptp(part) for part in np.array_split(x, min(3, len(x)))]) for x in drawn)
        if size * millivolts <= LARGEST_ECG and not 0 < reach * millivolts < SMALLEST_ECG:
            if reach * millivolts * GAIN <= FURTHEST:
                return PaperGain(GAIN * millivolts, GAIN, f"{GAIN:g} mm/mV")
            return PaperGain(GAIN / 2 * millivolts, GAIN / 2, f"{GAIN / 2:g} mm/mV (HALF GAIN in all leads)")
    pulse = _round_up(reach / 2) if reach > 0 else 1.0
    amount = f"{pulse:g} {units.replace('uV', 'µV') or ('unit' if pulse == 1 else 'units')}"
    caution = "NOT THE STANDARD GAIN: check the units" if unit else "NOT CALIBRATED: the voltage is unknown"
    return PaperGain(PULSE_HEIGHT / pulse, PULSE_HEIGHT, f"10 mm = {amount} ({caution})", is_voltage=False)


def _round_up(value: float) -> float:
    """The next of 1, 2, 5, 10, 20, 50 and so on."""
    decade = 10.0 ** math.floor(math.log10(value))
    return next(step * decade for step in (1, 2, 5, 10, 20) if step * decade >= value)
