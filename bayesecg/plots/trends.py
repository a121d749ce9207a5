"""Trends of a result over `window`: each value as a step across its window, inside its 95% bands."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bayesecg.plots import layouts, measurements, style
from bayesecg.plots.excerpts import lead_names
from bayesecg.plots.sections import Section

MOST_ST_LEADS = 3  # in one panel
# The least range of an axis, so that a steady value does not look unsteady.
LEAST_RANGES = {"/min": 20.0, "ms": 60.0, "µV": 200.0}


def steps(axes: Axes, result: xr.Dataset, name: str, factor: float, colour: str, label: str = "") -> None:
    """Draw `name` (window,). Where it has an `_own_sd`, that band is drawn darker inside the whole one."""
    time = np.column_stack([result["window"].values, result["window_stop"].values]).ravel()
    values = factor * np.repeat(result[name].values, 2)
    axes.plot(time, values, color=colour, linewidth=1.2, label=label or f"_{name}")
    for suffix, alpha in (("_sd", 0.1 if f"{name}_own_sd" in result else 0.25), ("_own_sd", 0.3)):
        if name + suffix in result:
            half = factor * style.Z95 * np.repeat(result[name + suffix].values, 2)
            axes.fill_between(time, values - half, values + half, color=colour, alpha=alpha, linewidth=0)


def of_measurements(result: xr.Dataset) -> list[Section]:
    """Rate, PR and QRS, QT and QTc, and the ST level of each lead. What was never measured has no panel."""
    panels = [
        *_panel(result, "heart rate", {"heart_rate": style.ESTIMATE}),
        *_panel(result, "PR, QRS", {"pr": style.WAVES["p"], "qrs": style.WAVES["qrs"]}),
        *_panel(result, "QT, QTc", {"qt": style.WAVES["t"], "qtc_fridericia": style.TRUTH}),
    ]
    leads = lead_names(result)[: style.MOST_LEADS]
    own = [result.isel(lead=lead, missing_dims="ignore") for lead in range(len(leads))]
    known = [lead for lead in range(len(leads)) if np.isfinite(own[lead]["st_level"].values).any()]
    for first in range(0, len(known), MOST_ST_LEADS):
        panels.append(_st_panel({leads[lead]: own[lead] for lead in known[first : first + MOST_ST_LEADS]}))
    note = (
        "Dark band: 95% interval from noise and beat-to-beat change. Light band: with the reader's error too."
    )
    return style.panels("Trends of the dominant beat", panels, note)


def _panel(result: xr.Dataset, label: str, colours: Mapping[str, str]) -> list[style.Panel]:
    if not (names := [name for name in colours if np.isfinite(result[name].values).any()]):
        return []
    factor, unit = measurements.unit_of(names[0])

    def paint(axes: Axes) -> None:
        for name in names:
            steps(axes, result, name, factor, colours[name], measurements.NAMES[name] * (len(names) > 1))
        style.at_least(axes, LEAST_RANGES[unit])

    return [style.Panel(f"{label if len(names) > 1 else measurements.NAMES[names[0]]}\n({unit})", paint)]


def _st_panel(by_lead: Mapping[str, xr.Dataset]) -> style.Panel:
    factor, unit = measurements.unit_of("st_level", next(iter(by_lead.values())).attrs.get("units", ""))

    def paint(axes: Axes) -> None:
        axes.axhline(0, color=style.INPUT, linewidth=0.8)
        for (lead, result), colour in zip(by_lead.items(), style.lead_colours(len(by_lead)), strict=True):
            label = "" if list(by_lead) == ["0"] else layouts.display_name(lead)[:24].replace("$", r"\$")
            steps(axes, result, "st_level", factor, colour, label)
        style.at_least(axes, LEAST_RANGES.get(unit, 0))

    return style.Panel(f"ST, J + 60 ms\n({unit})".replace("$", r"\$"), paint)
