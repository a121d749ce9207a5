"""The report's part on `measure`: the measurements, the average beats, each lead's values, and the blanks."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import xarray as xr

from bayesecg.plots import average_beats, style, trends
from bayesecg.plots.excerpts import lead_names
from bayesecg.plots.layouts import display_name
from bayesecg.plots.markup import image, paragraph, table
from bayesecg.plots.measurements import BLANK, LEAD_NAMES, NAMES, cells, heading, number, span, unit_of

MOST_REASONS = 12
BOTH_INTERVALS = (
    "The first interval includes the difference to be expected from a cardiologist's reading. "
    "The second holds only noise and beat-to-beat change."
)
_WORDS = NAMES | {f"{wave}_amplitude": f"{wave.upper()} amplitude" for wave in "pqrst"}
_WORDS |= {"lead_qt": "each lead's QT", "st_level": "ST level"}


def measurements(result: xr.Dataset) -> Iterator[str]:
    if result.sizes.get("window", 1) == 1:
        yield "<h2>Measurements</h2>"
        yield from _one_window(result.isel(window=0, missing_dims="ignore"))
        return
    yield "<h2>Trends</h2>"
    yield paragraph(f"{_averaged(result)} There are {result.sizes['window']:,} windows.")
    yield from map(image, trends.of_measurements(result))
    yield from _ranges(result)
    yield from _blanks(result)
    if result["averaged_beats"].values.any():
        typical = result.isel(window=_typical_window(result))
        start, stop = (style.clock(float(typical[name])) for name in ("window", "window_stop"))
        yield f"<h2>Measurements in a typical window, {start} to {stop}</h2>"
        yield from _one_window(typical)


def _averaged(result: xr.Dataset) -> str:
    averaged, total = (int(result[name].sum()) for name in ("averaged_beats", "beat_count"))
    return (
        f"These are of the dominant beat, the average of {averaged:,} of {total:,} beats. Ectopic beats and "
        "beats with an unlike wave are left out of it. The heart rate counts all beats."
    )


def _typical_window(result: xr.Dataset) -> int:
    """Of the windows with at least half as many averaged beats as any, the one with the median rate."""
    counts = result["averaged_beats"].values
    full = np.flatnonzero(2 * counts >= counts.max())
    return int(full[np.argsort(result["heart_rate"].values[full])[(len(full) - 1) // 2]])


def _one_window(result: xr.Dataset) -> Iterator[str]:
    rows = [[heading(name), *cells(result, name)] for name in NAMES if np.isfinite(float(result[name]))]
    if result["averaged_beats"]:
        yield paragraph(_averaged(result))
    if rows:
        yield table(["Measurement", "Value", "95% interval", "95% interval, noise only"], rows)
        yield paragraph(BOTH_INTERVALS)
    yield from _blanks(result)
    yield from map(image, average_beats.sections(result, with_table=False))
    if result["averaged_beats"]:
        yield "<h3>Lead by lead</h3>"
        yield _by_lead(result)
        yield paragraph("Each value is ± its 95% error, with the part from noise only in brackets.")


def _by_lead(result: xr.Dataset) -> str:
    units, columns = result.attrs.get("units", ""), []
    names = [name for name in LEAD_NAMES if np.isfinite(result[name].values).any()]
    for name in names:
        factor, unit = unit_of(name, units)
        value, sd, own = (factor * np.ravel(result[name + end]) for end in ("", "_sd", "_own_sd"))
        decimals = 0 if unit in ("µV", "ms") else _decimals(result)
        columns.append([_with_errors(*each, decimals) for each in zip(value, sd, own, strict=True)])
    header = [f"{LEAD_NAMES[name]} ({unit_of(name, units)[1]})" for name in names]
    leads = ["ECG"] if lead_names(result) == ["0"] else map(display_name, lead_names(result))
    return table(["Lead", *header], zip(leads, *columns, strict=True))


def _decimals(result: xr.Dataset) -> int:
    """Enough to give the largest wave three digits, in units that are no voltage."""
    largest = np.abs(np.nan_to_num(result["average_beat"].values)).max()
    return max(2 - int(np.floor(np.log10(largest))), 0) if largest > 0 else 0


def _with_errors(value: float, sd: float, own: float, decimals: int) -> str:
    if value == sd == 0:  # a Q, R or S wave that is not there
        return "none"
    whole, noise = (number(style.Z95 * each, decimals) for each in (sd, own))
    return f"{number(value, decimals)} ± {whole} ({noise})" if np.isfinite(value) else BLANK


def _ranges(result: xr.Dataset) -> Iterator[str]:
    """Each measurement across the windows. Angles have no median or extremes, since they go round."""
    units, rows = result.attrs.get("units", ""), []
    named = {heading(name): (name, result) for name in NAMES if unit_of(name)[1] != "°"}
    for index, lead in enumerate(lead_names(result)):
        label = f"{heading('st_level', units)}, {display_name(lead)}"
        named[label] = "st_level", result.isel(lead=index, missing_dims="ignore")
    for label, (name, own) in named.items():
        factor, unit = unit_of(name, units)
        values, decimals = factor * own[name].values, 0 if unit in ("µV", "ms", "/min") else _decimals(result)
        if (known := np.isfinite(values)).any():
            rows.append([label, f"{known.sum():,}", number(np.nanmedian(values), decimals)])
            for window in (np.nanargmin(values), np.nanargmax(values)):
                value, half = values[window], factor * style.Z95 * own[f"{name}_sd"].values[window]
                interval = span(
                    max(value - half, 0) if unit == "ms" else value - half, value + half, decimals
                )
                time = style.clock(float(result["window"][window]), exact=True)
                rows[-1] += [f"{number(value, decimals)} ({interval})", time]
    if rows:
        extremes = ["Lowest (95% interval)", "from", "Highest (95% interval)", "from"]
        yield table(["Measurement", "Windows", "Median", *extremes], rows)


def _blanks(result: xr.Dataset) -> Iterator[str]:
    lines = np.ravel(result["blanks"].values)
    reasons = Counter(reason for line in lines for reason in str(line).split("; ") if reason)
    if reasons:
        yield "<h3>Not measured</h3>"
    for reason, count in reasons.most_common(MOST_REASONS):
        names, _, why = reason.partition(": ")
        subject = "; ".join(_WORDS.get(name, name) for name in names.split(", "))
        where = f" (in {count:,} of {len(lines):,} windows)" * (len(lines) > 1)
        yield paragraph(f"{subject[:1].upper()}{subject[1:]}: {why}{where}.")
    if len(reasons) > MOST_REASONS:
        yield paragraph(f"The result's variable blanks has {len(reasons) - MOST_REASONS:,} rarer reasons.")
