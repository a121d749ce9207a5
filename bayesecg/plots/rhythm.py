"""Plots of `rhythm`: the tachogram by label, the probability of fibrillation, and heart rate variability."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bayesecg.plots import style, trends
from bayesecg.plots.paper import PaperCell
from bayesecg.plots.sections import Section
from bayesecg.recording.screening import runs

LABELS = {
    "N": ("normal", "#444444"),
    "S": ("supraventricular", style.WAVES["p"]),
    "V": ("ventricular", style.REMOVED),
}
FIBRILLATION = "#8a4fb8"
SURE = 0.9  # a label with a lower probability gets a question mark
LABELS_NOTE = f"Above: RR in ms, and each beat's label, with ? if its probability is under {SURE:g}"
SHORTEST_WRITTEN = 0.33  # s; a shorter RR interval has no room for its length
MOST_LARGE_DOTS = 400
LONGEST_JOINED = 10.0  # s between beats
# Each panel's label and factor, and the colour of each index in it.
VARIABILITY = (
    ("SDNN, RMSSD\n(ms)", 1e3, {"sdnn": style.ESTIMATE, "rmssd": style.REMOVED}),
    ("LF, HF by\nwindow (ms²)", 1e6, {"lf": style.ESTIMATE, "hf": style.REMOVED}),
)


def likely_beats(result: xr.Dataset) -> xr.Dataset:
    """The beats that are probably real, in order of time, over `beat`.

    Each has its `time`, its most probable `label` and that label's `probability`, whether it is
    `fibrillating`, the `rr` that ends at it, which is NaN after a gap or a missed beat, and whether that
    `is_pause`.
    """
    order = np.argsort(result["r_peak"].values, kind="stable")
    real = np.flatnonzero(result["beat_probability"].values[order] > 0.5)
    time, chances = result["r_peak"].values[order[real]], result["label_probability"].transpose("beat", ...)
    breaks = np.cumsum(result["interrupted_probability"].values[order] > 0.5)[real]
    columns = {
        "time": time,
        "rr": np.where(np.diff(breaks, prepend=0) > 0, np.nan, np.diff(time, prepend=np.nan)),
        "label": result["label"].values.astype(str)[chances.values[order[real]].argmax(axis=1)],
        "probability": chances.values[order[real]].max(axis=1),
        "is_pause": np.isin(
            np.roll(time, 1), result["pause_start"].values[result["pause_probability"].values > 0.5]
        ),
        "fibrillating": result["fibrillation_probability"].values[order[real]] > 0.5,
    }
    return xr.Dataset({name: ("beat", column) for name, column in columns.items()})


def label_beats(cell: PaperCell, beats: xr.Dataset) -> None:
    """Above a strip, write the `likely_beats`' labels and RR intervals, and draw a bar over fibrillation."""
    time, rr = beats["time"].values, beats["rr"].values
    for beat in np.flatnonzero(cell.holds(time)):
        label, is_sure = str(beats["label"].values[beat]), beats["probability"].values[beat] >= SURE
        look = {"color": LABELS[label][1], "fontweight": "normal" if label == "N" else "bold", "fontsize": 9}
        cell.write(time[beat], cell.above - 3.5, label + "?" * (not is_sure), **look)
    for beat in np.flatnonzero(cell.holds(time - rr / 2) & (rr >= SHORTEST_WRITTEN)):
        cell.write(time[beat] - rr[beat] / 2, cell.above - 3.5, f"{1000 * rr[beat]:.0f}", fontsize=6.5)
    first, last = runs(beats["fibrillating"].values).T
    starts, stops = (
        np.clip(ends, cell.slot.start, cell.slot.stop)
        for ends in (time[first] - np.nan_to_num(rr[first]), time[last - 1])
    )
    if (shown := stops > starts).any():
        bar: dict = {"color": FIBRILLATION, "linewidth": 3, "label": "probable fibrillation"}
        cell.axes.hlines(
            [cell.above - 0.7] * shown.sum(), starts[shown], stops[shown], transform=cell.strip, **bar
        )


def sections(result: xr.Dataset) -> list[Section]:
    """The whole record, in panels that share a time axis. What was never estimated has no panel."""
    beats = likely_beats(result)
    if not np.isfinite(beats["rr"].values).any():
        return []
    panels = [
        style.Panel("RR (ms)", lambda axes: _tachogram(axes, beats), 2.4),
        style.Panel("probability of\nfibrillation", lambda axes: _fibrillation(axes, result), 1.0),
    ]
    panels += _instantaneous(result)
    if result.sizes.get("window", 1) > 1:
        panels += [panel for each in VARIABILITY for panel in _variability(result, *each)]
    return style.panels("Beat by beat", panels, "Bands are 95% intervals." * (len(panels) > 2))


def _tachogram(axes: Axes, beats: xr.Dataset) -> None:
    is_dense = beats.sizes["beat"] > MOST_LARGE_DOTS
    for label, (name, colour) in LABELS.items():
        if (own := beats["label"].values == label).any():
            size = (1.6 if label == "N" else 2.4) if is_dense else 4
            look: dict = {
                "color": colour,
                "ms": size,
                "mew": 0,
                "label": f"{label}, {name}",
                "rasterized": is_dense,
            }
            axes.plot(beats["time"].values[own], 1000 * beats["rr"].values[own], "o", **look)
    if (is_pause := beats["is_pause"].values).any():
        ring: dict = {"color": style.UNLIKE, "ms": 7, "fillstyle": "none", "mew": 0.8, "label": "pause"}
        axes.plot(beats["time"].values[is_pause], 1000 * beats["rr"].values[is_pause], "o", **ring)
    style.at_least(axes, 200)


def _fibrillation(axes: Axes, result: xr.Dataset) -> None:
    order = np.argsort(result["r_peak"].values, kind="stable")
    time, probability = result["r_peak"].values[order], result["fibrillation_probability"].values[order]
    axes.plot(
        time, probability, color=FIBRILLATION, linewidth=1.0, drawstyle="steps-pre", label="_fibrillation"
    )
    axes.fill_between(time, probability, step="pre", color=FIBRILLATION, alpha=0.25, lw=0, rasterized=True)
    axes.set(ylim=(-0.05, 1.05), yticks=[0, 0.5, 1])


def _instantaneous(result: xr.Dataset) -> list[style.Panel]:
    """The point process's sinus rate, its LF and HF power, and their ratio."""
    order = np.argsort(result["r_peak"].values, kind="stable")
    time = result["r_peak"].values[order]
    # The lines break at a gap in the record.
    breaks = 1 + np.flatnonzero(np.diff(time) > LONGEST_JOINED)

    def series(name: str) -> np.ndarray:
        return np.insert(result[name].values[order], breaks, np.nan)

    def curve(axes: Axes, values: np.ndarray, low: np.ndarray, high: np.ndarray, **look: Any) -> None:
        axes.plot(series("r_peak"), values, linewidth=0.7, rasterized=True, **look)
        axes.fill_between(series("r_peak"), low, high, color=look["color"], alpha=0.25, lw=0, rasterized=True)

    def rate(axes: Axes) -> None:
        mean, half = series("instantaneous_rate"), style.Z95 * series("instantaneous_rate_sd")
        curve(axes, mean, mean - half, mean + half, color=style.ESTIMATE, label="_instantaneous_rate")
        style.at_least(axes, trends.LEAST_RANGES["/min"])

    def powers(axes: Axes, factor: float, **colours: str) -> None:
        for name, colour in colours.items():
            curves = (factor * series(f"instantaneous_{name}{end}") for end in ("", "_low", "_high"))
            curve(axes, *curves, color=colour, label=name.upper() if len(colours) > 1 else f"_{name}")
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        if axes.get_ylim()[1] > 10 * axes.get_ylim()[0]:
            axes.yaxis.set_minor_formatter("")
        else:
            axes.yaxis.set_minor_formatter("{x:g}")

    panels = {
        "rate": style.Panel("sinus rate\n(/min)", rate),
        "lf": style.Panel(
            "power\n(ms²)", lambda axes: powers(axes, 1e6, lf=style.ESTIMATE, hf=style.REMOVED)
        ),
        "lf_hf": style.Panel("LF/HF", lambda axes: powers(axes, 1.0, lf_hf=style.TRUTH), 1.1),
    }
    return [
        each
        for name, each in panels.items()
        if np.isfinite(result.get(f"instantaneous_{name}", np.nan)).any()
    ]


def _variability(result: xr.Dataset, label: str, factor: float, colours: dict[str, str]) -> list[style.Panel]:
    names = [name for name in colours if np.isfinite(result[name].values).any()]

    def paint(axes: Axes) -> None:
        for name in names:
            trends.steps(axes, result, name, factor, colours[name], name.upper())
        axes.set_ylim(bottom=0)

    return [style.Panel(label, paint)] if names else []
