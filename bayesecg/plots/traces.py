"""Strips that are not on ECG paper: the signal before and after mains removal, and a model's states."""

import numpy as np
from matplotlib.figure import FigureBase

from bayesecg.plots import style
from bayesecg.plots.excerpts import Excerpt


def draw_mains(figure: FigureBase, excerpt: Excerpt, hum_panel: bool) -> None:
    """Each lead before and after, and under it the hum that was taken out."""
    traces, time = excerpt.traces, excerpt.time
    count = min(len(excerpt.leads), style.MOST_LEADS)
    panels = style.stack(figure, count * (1 + hum_panel))
    for lead in range(count):
        axes, after, hum = panels[lead * (1 + hum_panel)], traces["ecg"][:, lead], traces["mains"][:, lead]
        axes.plot(time, after + hum, color=style.INPUT, linewidth=0.6, label="before")
        axes.plot(time, after, color=style.ESTIMATE, linewidth=1.0, label="after")
        axes.set_ylabel(excerpt.label(lead))
        style.shade_flags(axes, excerpt, lead)
        if hum_panel:
            style.band(panels[2 * lead + 1], time, hum, traces["mains_sd"][:, lead], style.REMOVED, "mains")
            panels[2 * lead + 1].set_ylabel("mains")
    style.legend(panels)


def draw_spectra(figure: FigureBase, excerpt: Excerpt) -> None:
    """Power before and after mains removal, averaged over the leads."""
    from scipy.signal import welch

    from bayesecg.recording.filters import interpolate_gaps

    fs = (len(excerpt.time) - 1) / np.ptp(excerpt.time)
    axes = style.tidy(figure.subplots())
    after = excerpt.traces["ecg"]
    for values, colour, label in (
        (after + excerpt.traces["mains"], style.REMOVED, "before"),
        (after, style.ESTIMATE, "after"),
    ):
        frequency, power = welch(
            interpolate_gaps(values), fs, nperseg=min(len(values), round(4 * fs)), axis=0
        )
        power = power.mean(axis=1)
        axes.plot(
            frequency,
            10 * np.log10(np.maximum(power, 1e-14 * power.max() + 1e-300)),
            color=colour,
            linewidth=0.9,
            label=label,
        )
    units = f" re 1 {excerpt.units}²/Hz" if excerpt.units else ""
    axes.set(xlabel="frequency (Hz)", ylabel=f"power (dB{units})", xlim=(0, min(fs / 2, 520)))
    style.legend([axes])


def state_names(excerpt: Excerpt) -> list[str]:
    """What to draw of an engine's result or a simulation: the variables with a band, if any have one."""
    names = [name for name in excerpt.traces if not name.endswith(("_sd", "_innovation"))]
    return ([name for name in names if f"{name}_sd" in excerpt.traces] or names)[: style.MOST_LEADS]


def draw_states(figure: FigureBase, excerpt: Excerpt) -> None:
    names = state_names(excerpt)
    panels = style.stack(figure, len(names))
    for name, axes in zip(names, panels, strict=True):
        for index, values in enumerate(excerpt.traces[name].T[:10]):
            if f"{name}_sd" in excerpt.traces:
                style.band(
                    axes, excerpt.time, values, excerpt.traces[f"{name}_sd"][:, index], f"C{index}", "mean"
                )
            else:
                axes.plot(excerpt.time, values, linewidth=0.8)
        axes.set_ylabel(name)
    panels[-1].set_xlabel("time")
    style.legend(panels)
