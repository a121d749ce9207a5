"""`plot`: choose and compose the panels that suit a result."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure, FigureBase

from bayesecg.io.kinds import is_beat_table
from bayesecg.plots import (
    average_beats,
    delineation,
    fetal,
    forecasts,
    rank_histograms,
    rhythm,
    strips,
    style,
    traces,
    trends,
    vectorcardiogram,
)
from bayesecg.plots.excerpts import Excerpt, ResultView, as_record, lead_names
from bayesecg.plots.sections import Section, compose
from bayesecg.recording.intake import describe

SPECTRUM_SECONDS = 120.0
STRIP_SECONDS, ONE_LEAD_SECONDS = 10.0, 30.0
MOST_ENLARGED = 3  # leads of a delineation that is shown for a shorter time, and so enlarged
SUMMARIES = ("measure", "rhythm")  # results that hold no samples, and are drawn beside the signal as recorded


def plot(
    result: xr.Dataset | xr.DataArray | xr.DataTree,
    signal: Any = None,
    *,
    start: float | None = None,
    seconds: float | None = None,
) -> Figure:
    """Plot a signal, a result or a fit.

    What is drawn depends on the function that made the result:

    - `read`: the signal.
    - `measure`: the average beats, superimposed and lead by lead, with their marks and bands. With `window`,
      the trends of rate, intervals and ST level.
    - `rhythm`: the tachogram by label, the probability of fibrillation, and heart rate variability.
    - `denoise`: the input, the estimate and its 95% band, and the vectorcardiogram if the model has one.
    - `remove_mains`: the signal and its spectrum, before and after.
    - `delineate`: the fiducial points with their 95% intervals, and RR, PR, QRS and QT for each beat.
    - `extract_fetal`: the maternal and fetal ECGs with their bands, both rates, and the average fetal beat.
    - `filter`, `smooth` or `simulate`: each state.
    - `forecast`: each site and state, with its 95% band and a few draws.
    - `fit` or `check_residuals`: diagnostics.
    - `simulation_based_calibration`: the rank histograms.

    An ECG is drawn on ECG paper, at 25 mm/s and 10 mm/mV unless its caption says otherwise, and twelve leads
    in the 3 × 4 layout above a rhythm strip. A beat is marked,
    with the wave's name, where its `unlike_probability` is over a half.

    Args:
        result: What one of those functions returned.
        signal: The task's input, to draw beneath its result. A delineation needs it to show the fiducial
            points, and `measure` and `rhythm` to show a strip.
            For a forecast, pass the data or a smoothed result, to draw before the forecast.
        start: The time at which the plot starts, in seconds. By default, the first usable part of the record.
        seconds: How many seconds to show. By default, 3 to 30 of an ECG, depending on the task.

    Returns:
        The Matplotlib figure.
    """
    from matplotlib import pyplot

    return draw(pyplot.figure, result, signal, start, seconds)


def draw(
    new_figure: Callable[..., Figure],
    result: Any,
    signal: Any,
    start: float | None = None,
    seconds: float | None = None,
) -> Figure:
    """`plot`, on a figure that need not belong to pyplot."""
    if isinstance(result, xr.DataTree):
        return compose(new_figure, fit_sections(result))
    if isinstance(result, xr.Dataset) and "forecast_steps" in result.attrs:
        height = 0.9 + 2.0 * len(forecasts.shown(result))
        return compose(
            new_figure, [Section("Forecast", height, lambda figure: forecasts.draw(figure, result, signal))]
        )
    result, signal = with_signal(result, signal)
    if isinstance(result, xr.Dataset) and result.attrs.get("method") == "check_residuals":
        from bayesecg.plots.diagnostics import draw_checks

        return compose(new_figure, [Section("Residuals", 3.5, lambda figure: draw_checks(figure, result))])
    if isinstance(result, xr.Dataset) and result.attrs.get("method") == "simulation_based_calibration":
        height = rank_histograms.height(result)
        return compose(
            new_figure, [Section("Ranks", height, lambda part: rank_histograms.draw(part, result))]
        )
    if not isinstance(result, xr.Dataset) or not {"time", "beat", "offset"} & set(result.dims):
        raise ValueError("only a result over `time` or `beat`, measurements, or a fit, can be plotted")
    view = ResultView(result, as_record(signal, result))
    seconds = seconds or strip_seconds(view)
    start = view.first_usable_time(seconds) if start is None else start
    sections = strip(view, start, seconds) + overviews(view, start)
    made_by = ", ".join(str(result.attrs[key])[:60] for key in ("model", "method") if key in result.attrs)
    return compose(new_figure, sections or [_nothing(result)], made_by)


def _nothing(result: xr.Dataset) -> Section:
    """A line of text in place of empty panels."""
    reason = str(np.ravel(result["blanks"].values)[0]) if "blanks" in result else "there are too few beats"

    def write(figure: FigureBase) -> None:
        figure.text(0.01, 0.5, f"Nothing to draw: {reason}"[:160], parse_math=False)

    return Section("Nothing to draw", 0.6, write)


def with_signal(result: Any, signal: Any) -> tuple[Any, Any]:
    """A result and its input. A DataArray becomes a Dataset, and if it is an ECG it is its own input."""
    if not isinstance(result, xr.DataArray):
        return result, signal
    try:
        ecg = describe(result)
    except ValueError:  # with no sampling rate that an ECG could have, it cannot go on paper
        return result.to_dataset(name="values").assign_attrs(result.attrs), signal
    variables = {"signal": (("time", "lead"), ecg.values)}
    return xr.Dataset(
        variables, {"time": ecg.time, "lead": list(ecg.leads)}, result.attrs | {"fs": ecg.fs}
    ), result


def kind_of(result: xr.Dataset) -> str:
    """Which kind of picture suits a result."""
    if "average_beat" in result:
        return "measure"
    if "label_probability" in result:
        return "rhythm"
    if is_beat_table(result):
        return "marks"
    if "fetal_r_peak" in result:
        return "fetal"
    kinds = {"ecg_sd": "denoised", "mains_sd": "mains"} if "quality" in result else {}
    kinds |= {"signal": "signal"} if "fs" in result.attrs else {}
    return next((kind for name, kind in kinds.items() if name in result), "states")


def has_marks(result: xr.Dataset) -> bool:
    """Whether a result holds a delineation, alone or beside a denoised ECG."""
    return "beat" in result.dims and "qrs_onset" in result


def _marks_beside(view: ResultView) -> list[ResultView]:
    """The delineation of a result that also holds samples, as a list of one or none."""
    is_both = has_marks(view.result) and not is_beat_table(view.result)
    return [ResultView(view.result.drop_dims("time"), view.record)] if is_both else []


def strip_seconds(view: ResultView) -> float:
    kind, count = kind_of(view.result), len(view.record.leads if view.record else lead_names(view.result))
    if kind == "marks" and count <= MOST_ENLARGED:
        return 6.0
    if kind in ("signal", *SUMMARIES) and count == 1:
        return ONE_LEAD_SECONDS
    whole = min(view.span[1] - view.span[0] + 1, 5000)
    return {"fetal": 5.0, "mains": 3.0, "states": whole}.get(kind, STRIP_SECONDS)


def strip(view: ResultView, start: float, seconds: float) -> list[Section]:
    """The panels for one time window. A result with no samples has none unless its signal is known."""
    excerpt, kind = view.cut(start, seconds), kind_of(view.result)
    if kind in ("marks", *SUMMARIES) and view.record is None:
        return []
    if kind == "marks":
        section = delineation.marked(excerpt, view.result)
    elif kind == "denoised":
        section = strips.denoised(excerpt)
    elif kind in ("signal", *SUMMARIES):
        labelled = rhythm.likely_beats(view.result) if kind == "rhythm" else None
        section = strips.recorded(excerpt, "signal" if kind == "signal" else "input", labelled)
    else:
        section = _off_paper(excerpt, view.result)
    return [section, *(each for marks in _marks_beside(view) for each in strip(marks, start, seconds))]


def _off_paper(excerpt: Excerpt, result: xr.Dataset) -> Section:
    """Panels with a scale each, for what is far smaller than an ECG or is none."""
    kind, count = kind_of(result), min(len(excerpt.leads), style.MOST_LEADS)
    has_hum_panels = count <= 2
    painters: dict[str, tuple[int, Callable[[FigureBase], None]]] = {
        "fetal": (2 * min(count, fetal.MOST_LEADS), lambda part: fetal.draw_hearts(part, excerpt, result)),
        "mains": (
            count * (1 + has_hum_panels),
            lambda part: traces.draw_mains(part, excerpt, has_hum_panels),
        ),
        "states": (len(traces.state_names(excerpt)), lambda part: traces.draw_states(part, excerpt)),
    }
    panels, paint = painters[kind]
    height = 0.9 + panels * (2.4 if panels == 1 else 1.8 if panels <= 4 else 1.15)
    return Section(f"{excerpt.time[0]:.0f} to {excerpt.time[-1]:.0f} s", height, paint)


def overviews(view: ResultView, start: float) -> list[Section]:
    """What is drawn once for a result, not for each strip."""
    return [section for part in (view, *_marks_beside(view)) for section in _overviews(part, start)]


def _overviews(view: ResultView, start: float) -> list[Section]:
    result, kind = view.result, kind_of(view.result)
    if kind == "marks":
        return delineation.intervals(result)
    if kind == "rhythm":
        return rhythm.sections(result)
    if kind == "measure" and result.sizes.get("window", 1) > 1:
        return trends.of_measurements(result)
    if kind == "measure":
        return average_beats.sections(result.isel(window=0, missing_dims="ignore"))
    if kind == "fetal":
        return [
            Section("Rates, and the average fetal beat", 3.2, lambda part: fetal.draw_summary(part, result))
        ]
    if kind == "mains":
        excerpt = view.cut(start, SPECTRUM_SECONDS)
        title = f"Spectrum, {excerpt.time[0]:.0f} to {excerpt.time[-1]:.0f} s"
        return [Section(title, 3.2, lambda figure: traces.draw_spectra(figure, excerpt))]
    if "vcg_sd" in result:
        excerpt = view.cut(start, 10.0)
        return [
            Section(
                "Vectorcardiogram", 4.2, lambda figure: vectorcardiogram.draw_loops(figure, excerpt, result)
            )
        ]
    return []


def fit_sections(fit: xr.DataTree) -> list[Section]:
    from bayesecg.plots import diagnostics

    return [Section("Diagnostics", 9.0, lambda figure: diagnostics.draw_fit(figure, fit))]
