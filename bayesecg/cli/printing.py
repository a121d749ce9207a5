"""The results of `measure` and `rhythm` as text for a terminal: ms, degrees and µV, with 95% intervals."""

import textwrap
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from bayesecg.cli.facts import variability_blanks
from bayesecg.cli.outputs import printable
from bayesecg.io.channels import VOLTS, voltage
from bayesecg.measuring.labels import NAMES

Z95, BLANK, WIDTH, MOST_EVENTS = 1.96, "-", 100, 10
# For each of a result's units: the unit that is shown, the factor to it, and the number of decimals.
SHOWN = {
    "s": ("ms", 1e3, 0),
    "s2": ("ms²", 1e6, 0),
    "1/min": ("/min", 1.0, 1),
    "degrees": ("degrees", 1.0, 0),
    "%": ("%", 1.0, 1),
    **{unit: ("µV", volts * 1e6, 0) for unit, volts in VOLTS.items()},
}
AMPLITUDES = {"st_level": "ST"} | {f"{wave}_amplitude": wave.upper() for wave in "pqrst"}
TRENDS = ("heart_rate", "pr", "qrs", "qt", "qtc_fridericia", "qrs_axis")
RHYTHM = {
    "beat_count": "Beats",
    "mean_heart_rate": "Mean heart rate",
    "fibrillation_burden": "Fibrillation",
    "episode_count": "Episodes of fibrillation",
    **{
        f"{letter}_{name}": f"{word} {text}"
        for letter, word in (("s", "Supraventricular"), ("v", "Ventricular"))
        for name, text in (("count", "beats"), ("couplets", "couplets"), ("runs", "runs"))
    },
    "pause_count": "Pauses",
    "longest_rr": "Longest RR",
    "sdnn": "SDNN",
    "rmssd": "RMSSD",
    "pnn50": "pNN50",
    "lf": "LF power",
    "hf": "HF power",
}
RHYTHM_TRENDS = {
    "beat_count": "Beats",
    "mean_heart_rate": "Rate",
    "fibrillation_burden": "Fibrillation",
    "s_count": "S beats",
    "v_count": "V beats",
    "pause_count": "Pauses",
    "sdnn": "SDNN",
    "rmssd": "RMSSD",
}
Rows = Sequence[Sequence[str]]


def readable(task: str, result: xr.Dataset) -> str:
    """The tables of a result of `measure` or `rhythm`, with the reason for each blank."""
    if task == "measure":
        parts = [*(_trends if "window" in result.dims else _measurements)(result)]
        blanks = list(np.atleast_1d(result["blanks"].values))
    else:
        parts, blanks = [*_rhythm(result), *_events(result)], variability_blanks(result)
    for reason in dict.fromkeys(filter(None, blanks)):
        where = f" in {blanks.count(reason)} of {len(blanks)} windows" if "window" in result.dims else ""
        parts.append(textwrap.fill(f"Blank{where}: {printable(reason)}.", WIDTH))
    return "\n\n".join(parts)


def _measurements(result: xr.Dataset) -> Iterator[str]:
    rows = [
        [
            _heading(result, name, label),
            *_numbers(result, name),
            *_range(result, name, "_own_sd"),
            *_range(result, name, "_sd"),
        ]
        for name, label in NAMES.items()
    ]
    yield f"The average of {int(result['averaged_beats']):,} of the {int(result['beat_count']):,} beats."
    yield _aligned([["", "", "95% from noise", "95% with the reader's part"], *rows])
    columns = [[label, *_with_error(result, name, "_sd")] for name, label in AMPLITUDES.items()]
    leads = [_heading(result, "st_level", "Lead"), *(printable(str(lead)) for lead in result["lead"].values)]
    yield _aligned(list(zip(leads, *columns, strict=True)))
    yield "ST is 60 ms after the J point. ± is the 95% interval, with the reader's part."


def _trends(result: xr.Dataset) -> Iterator[str]:
    starts = ["From", *map(_clock, result["window"].values)]
    columns = [["Beats", *map(str, result["beat_count"].values)]]
    columns += [
        [_heading(result, name, NAMES[name]), *_with_error(result, name, "_own_sd")] for name in TRENDS
    ]
    yield _aligned(list(zip(starts, *columns, strict=True)))
    levels = result[["st_level", "st_level_own_sd"]]
    columns = [
        [printable(str(lead)), *_with_error(levels.isel(lead=index), "st_level", "_own_sd")]
        for index, lead in enumerate(result["lead"].values)
    ]
    starts[0] = _heading(result, "st_level", "ST")
    yield _aligned(list(zip(starts, *columns, strict=True)))
    yield "± is the 95% interval from noise. The reader's part, which a change cancels, is in -o FILE."


def _rhythm(result: xr.Dataset) -> Iterator[str]:
    if "window" not in result.dims:
        rows = [
            [_heading(result, name, label), *_numbers(result, name), *_range(result, name, "_sd")]
            for name, label in RHYTHM.items()
        ]
        yield _aligned([["", "", "95% interval"], *rows])
        return
    columns = [["From", *map(_clock, result["window"].values)]]
    for name, label in RHYTHM_TRENDS.items():
        values, ranges = _numbers(result, name), _range(result, name, "_sd")
        cells = [
            value if span in ("", f"{value} to {value}") else f"{value} ({span})"
            for value, span in zip(values, ranges, strict=True)
        ]
        columns.append([_heading(result, name, label), *cells])
    yield _aligned(list(zip(*columns, strict=True)))
    yield "In brackets is the 95% interval."


def _events(result: xr.Dataset) -> Iterator[str]:
    """The longest episodes, runs and pauses, in order of time."""
    for dim, title, size, unit in (
        ("episode", "Fibrillation", "episode_duration", "s"),
        ("run", "Run of ectopic beats", "run_length", "beats"),
        ("pause", "Pause", "pause_duration", "s"),
    ):
        sizes, chances = result[size].values, result[f"{dim}_probability"].values
        rows = []
        for row in np.sort(np.argsort(-sizes, kind="stable")[:MOST_EVENTS]):
            label = f"{result['label'].values[result['run_label'].values[row]]} " if dim == "run" else ""
            length = f"{sizes[row]:,.{int(unit == 's')}f} {label}{unit}"
            rows.append([_clock(result[f"{dim}_start"].values[row]), length, f"{chances[row]:.2f}"])
        if rows:
            more = f"\nThese are the longest {len(rows)} of {len(sizes):,}." if len(rows) < len(sizes) else ""
            yield _aligned([[f"{title}, from", "Length", "Probability"], *rows]) + more


def _scale(result: xr.Dataset, name: str) -> tuple[str, float, int]:
    """As `SHOWN`. Values in any other unit, such as a converter's counts, get about three digits."""
    units = str(result[name].attrs.get("units", ""))
    if name in AMPLITUDES and not voltage(units):
        largest = np.nanmax(np.abs(result.get("r_amplitude", result[name]).values), initial=0.0) or 1.0
        return printable(units) or "no units", 1.0, max(3 - int(np.floor(np.log10(largest))), 0)
    return SHOWN.get(voltage(units) or units, ("", 1.0, 0))


def _heading(result: xr.Dataset, name: str, label: str) -> str:
    unit = _scale(result, name)[0]
    return f"{label} ({unit})" if unit else label


def _numbers(result: xr.Dataset, name: str, values: np.ndarray | None = None) -> list[str]:
    """The variable `name`, or other `values` in its units, as they are shown."""
    _, factor, decimals = _scale(result, name)
    shown = factor * np.atleast_1d(result[name].values if values is None else values)
    return [f"{value:z.{decimals}f}" if np.isfinite(value) else BLANK for value in shown]


def _range(result: xr.Dataset, name: str, error: str) -> list[str]:
    """The 95% interval: the result's own if it has one, and otherwise from the SD."""
    if f"{name}_low" in result:
        low, high = result[f"{name}_low"].values, result[f"{name}_high"].values
    else:
        low, high = (result[name].values + sign * Z95 * result[name + error].values for sign in (-1, 1))
        low = low if name.endswith("_axis") else np.maximum(low, 0)
    ends = zip(_numbers(result, name, low), _numbers(result, name, high), strict=True)
    return ["" if BLANK in pair else " to ".join(pair) for pair in ends]


def _with_error(result: xr.Dataset, name: str, error: str) -> list[str]:
    errors = _numbers(result, name, Z95 * result[name + error].values)
    width = max(map(len, errors))
    return [
        f"{value}{'':{width + 3}}" if half == BLANK else f"{value} ± {half:{width}}"
        for value, half in zip(_numbers(result, name), errors, strict=True)
    ]


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(abs(seconds)), 60)
    return f"{'-' if round(seconds) < 0 else ''}{minutes // 60}:{minutes % 60:02}:{rest:02}"


def _aligned(rows: Rows) -> str:
    """The first column to the left, and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([label.ljust(first), *map(str.rjust, cells, widths)]).rstrip() for label, *cells in rows
    )
