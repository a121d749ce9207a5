"""The report's part on `rhythm`: burdens, episodes, runs, pauses, variability, and their strips."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import xarray as xr

from bayesecg.plots import layouts, rhythm, strips
from bayesecg.plots.events import events, gaps
from bayesecg.plots.excerpts import ResultView
from bayesecg.plots.markup import definitions, image, paragraph, table
from bayesecg.plots.measurements import BLANK, number, span
from bayesecg.plots.style import Z95, clock
from bayesecg.rhythms.beat_table import PAUSE

MOST_EVENTS, MOST_STRIP_LEADS = 10, 3
MOST_WINDOWS, MOST_UNFOLDED = 500, 30  # a longer table is shown on a click
EVENT_SECONDS, LONGEST_EVENT = 10.0, 30.0
# The name, factor and decimals of each index of heart rate variability.
INDICES = {
    "mean_nn": ("Mean NN (ms)", 1e3, 0),
    "sdnn": ("SDNN (ms)", 1e3, 1),
    "rmssd": ("RMSSD (ms)", 1e3, 1),
    "pnn50": ("pNN50 (%)", 1.0, 1),
    "lf": ("LF (ms²)", 1e6, 0),
    "hf": ("HF (ms²)", 1e6, 0),
    "lf_hf": ("LF/HF", 1.0, 2),
}
ECTOPY = {"count": "Beats", "burden": "Share of beats (%)", "couplets": "Couplets"}
ECTOPY |= {"runs": "Runs of 3 or more", "longest_run": "Most in a row"}
BY_WINDOW = {"mean_heart_rate": "Rate (/min)", "fibrillation_burden": "Fibrillation (%)"}
BY_WINDOW |= {"v_count": "V beats", "s_count": "S beats", "pause_count": "Pauses"}
SQUARE = 0.2  # s; a strip starts on a large square, so that whole seconds fall on the grid
LIMITS = ("", "_low", "_high")
DECIMALS = {"burden": 1, "rr": 2}  # by a name's last word


def summary(result: xr.Dataset) -> Iterator[str]:
    yield "<h2>Rhythm</h2>"
    if not np.any(result["beat_probability"].values > 0.5):
        yield paragraph("No beats were found.")
        return
    whole = _over_windows(result) if "window" in result.dims else result
    facts = {"beat_count": "Beats", "mean_heart_rate": "Mean rate (/min)"}
    facts |= {"fibrillation_burden": "Time in fibrillation (%)", "episode_count": "Episodes of fibrillation"}
    facts |= {"pause_count": f"Pauses (in an adult, over {PAUSE:g} s)", "longest_rr": "Longest RR (s)"}
    found = {label: _interval(whole, name) for name, label in facts.items()}
    if count := np.count_nonzero(lost := gaps(rhythm.likely_beats(result))):
        found["Gaps, left out"] = (
            f"{count:,}, where signal was lost or a beat missed: {lost.sum():,.1f} s in all, and "
            f"{lost.max():,.1f} s at the longest"
        )
    yield definitions(found)
    rows = [
        [rhythm.LABELS[letter][0].capitalize(), *(_interval(whole, f"{letter.lower()}_{x}") for x in ECTOPY)]
        for letter in "VS"
    ]
    yield table(["Ectopic beats", *ECTOPY.values()], rows)
    joined = " The record's limits join those of its windows, and so are wide." * ("window" in result.dims)
    yield paragraph(f"In brackets is the 95% interval, unless its limits are equal.{joined}")
    yield from map(image, rhythm.sections(result))
    yield from _episodes(result)
    yield from _runs(result, "V")
    yield from _runs(result, "S")
    yield from _pauses(result)
    yield from _by_window(result) if "window" in result.dims else _variability(result)


def _over_windows(result: xr.Dataset) -> xr.Dataset:
    """The record's summaries, from its windows'. Each limit is joined in the same way as the value."""
    beats, likely = result["beat_count"].values, rhythm.likely_beats(result)
    window = np.searchsorted(result["window"].values[1:], likely["time"].values, "right")
    seconds = np.bincount(window, np.nan_to_num(likely["rr"].values), len(beats))
    names = [str(name).removesuffix("_low") for name in result if str(name).endswith("_low")]
    whole = {}
    for name in (name + end for name in names for end in LIMITS if result[name].dims == ("window",)):
        values = np.nan_to_num(result[name].values)
        if "longest" in name:
            whole[name] = values.max()
        elif "burden" in name or "rate" in name:
            weights = beats if name.startswith(("v_", "s_")) else seconds
            whole[name] = np.average(values, weights=weights) if weights.any() else np.nan
        else:
            whole[name] = values.sum()
    return xr.Dataset(whole)


def _interval(result: xr.Dataset, name: str) -> str:
    decimals = DECIMALS.get(name.rsplit("_")[-1], 0)
    value, low, high = (number(float(result[name + end]), decimals) for end in LIMITS)
    return value if low == high else f"{value} ({low} to {high})"


def _longest(
    result: xr.Dataset, size: str, title: str, header: Sequence[str], row: Callable[[xr.Dataset], list[str]]
) -> Iterator[str]:
    """A table of the events that are largest in the variable `size`, in order of time."""
    (dim,), count = result[size].dims, result[size].size
    if count:
        own = result[[name for name in result if result[name].dims == (dim,)]]
        chosen = np.sort(np.argsort(-result[size].values, kind="stable")[:MOST_EVENTS])
        yield f"<h3>{title}{f': the longest {MOST_EVENTS} of {count:,}' * (count > MOST_EVENTS)}</h3>"
        listed = (own.isel({dim: index}) for index in chosen)
        rows = [[*row(event), f"{float(event[f'{dim}_probability']):.2f}"] for event in listed]
        yield table([*header, "Probability"], rows)


def _episodes(result: xr.Dataset) -> Iterator[str]:
    def row(episode: xr.Dataset) -> list[str]:
        cells = []
        for name in ("start", "stop", "duration"):
            value, low, high = (clock(round(float(episode[f"episode_{name}{x}"])), True) for x in LIMITS)
            cells.append(value if low == high else f"{value} ({low} to {high})")
        return cells

    return _longest(result, "episode_duration", "Episodes of fibrillation", ["Onset", "End", "Duration"], row)


def _runs(result: xr.Dataset, letter: str) -> Iterator[str]:
    def row(run: xr.Dataset) -> list[str]:
        numbers = (number(float(run[name])) for name in ("run_length", "run_heart_rate"))
        return [clock(float(run["run_start"])), *numbers]

    own = result.isel(
        run=np.flatnonzero(result["label"].values[result["run_label"].values.astype(int)] == letter)
    )
    title = f"{rhythm.LABELS[letter][0].capitalize()} runs"
    return _longest(own, "run_length", title, ["Start", "Beats", "Rate (/min)"], row)


def _pauses(result: xr.Dataset) -> Iterator[str]:
    def row(pause: xr.Dataset) -> list[str]:
        seconds, half = float(pause["pause_duration"]), Z95 * float(pause["pause_duration_sd"])
        return [clock(float(pause["pause_start"])), f"{seconds:.3f} ± {half:.3f}"]

    return _longest(result, "pause_duration", "Possible pauses", ["Start", "Length (s)"], row)


def _index(result: xr.Dataset, name: str) -> tuple[str, str]:
    """An index of variability, and its 95% interval."""
    _, factor, decimals = INDICES[name]
    value, half = factor * float(result[name]), factor * Z95 * float(result[f"{name}_sd"])
    return number(value, decimals), span(max(value - half, 0), value + half, decimals)


def _variability(result: xr.Dataset) -> Iterator[str]:
    yield "<h3>Heart rate variability</h3>"
    rows = [[INDICES[name][0], *_index(result, name)] for name in INDICES if np.isfinite(float(result[name]))]
    if rows:
        yield table([f"From {int(result['nn_count']):,} NN intervals", "Value", "95% interval"], rows)
    if len(rows) < len(INDICES):
        missing = [INDICES[name][0].split(" (")[0] for name in INDICES if np.isnan(float(result[name]))]
        why = "most beats are in fibrillation" if result["fibrillation_probability"].mean() > 0.5 else ""
        subject = f"Not given: {', '.join(missing)}," if rows else "None is given,"
        yield paragraph(f"{subject} since {why or 'there are too few consecutive normal beats'}.")
    if np.isfinite(distance := float(result.get("ks_statistic", np.nan))):
        bound = float(result["ks_bound"])
        verdict = "passes" if distance <= bound else "fails, so its bands may be too narrow or too wide"
        yield paragraph(
            "The instantaneous rate and power are from a point process model. Its time-rescaling check "
            f"{verdict}: the Kolmogorov-Smirnov distance is {distance:.3f}, and its 95% bound {bound:.3f}."
        )


def _by_window(result: xr.Dataset) -> Iterator[str]:
    count, own = result.sizes["window"], result[[name for name in result if result[name].dims == ("window",)]]
    windows = [own.isel(window=index) for index in range(min(count, MOST_WINDOWS))]

    def listed(title: str, header: dict[str, str], cell: Callable[[xr.Dataset, str], str]) -> str:
        rows = [
            [clock(float(each["window"]), True), *(cell(each, name) for name in header)] for each in windows
        ]
        text = table(["From", *header.values()], rows)
        text = (
            f"<details><summary>Show the table</summary>{text}</details>" if count > MOST_UNFOLDED else text
        )
        return f"<h3>{title}{f': the first {MOST_WINDOWS} of {count:,}' * (count > MOST_WINDOWS)}</h3>{text}"

    def with_error(window: xr.Dataset, name: str) -> str:
        _, factor, decimals = INDICES[name]
        value, half = factor * float(window[name]), factor * Z95 * float(window[f"{name}_sd"])
        return f"{number(value, decimals)} ± {number(half, decimals)}" if np.isfinite(value) else BLANK

    yield listed("Counts by window", BY_WINDOW, _interval)
    indices = {name: INDICES[name][0] for name in INDICES if np.isfinite(result[name].values).any()}
    if indices:
        yield listed("Heart rate variability by window, with 95% errors", indices, with_error)
    yield paragraph(
        "A window has no variability if most of its beats are in fibrillation, or too few are normal."
    )


def event_strips(view: ResultView) -> Iterator[str]:
    """ECG paper at each event of `view`, which is of a rhythm and its signal. Nothing else is read."""
    found, beats, (begins, ends) = events(view.result), rhythm.likely_beats(view.result), view.span
    if found:
        yield "<h2>Strips at the events</h2>"
    for event in found:
        seconds = EVENT_SECONDS * np.ceil(min(event.seconds + 1, LONGEST_EVENT) / EVENT_SECONDS)
        onset = event.time - event.seconds / 2
        start = min(event.time - seconds / 2, onset - 0.5, ends - seconds) // SQUARE * SQUARE
        excerpt = view.cut(max(start, begins), seconds)
        best = layouts.rhythm_leads(excerpt.leads, excerpt.flagged)[:MOST_STRIP_LEADS]
        section = strips.recorded(excerpt.of_leads(sorted(best)), labelled=beats)
        yield image(section._replace(title=f"{event.title}, at {clock(onset)}"))
