"""The report's table of a delineation's intervals, over the dominant beats."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from bayesecg.plots.delineation import INTERVALS
from bayesecg.plots.markup import paragraph, table
from bayesecg.plots.style import Z95
from bayesecg.waves.means import dominant_beats, mean_interval


def intervals(result: xr.Dataset) -> Iterator[str]:
    header = ["Interval", "Beats", "Median (ms)", "Middle half (ms)", "Typical 95% error of one beat (ms)"]
    if in_parts := "qt_shared_sd" in result:  # a result that was stored by an earlier release has only `_sd`
        header += ["Shared by all beats", "The beat's own", "Mean, with its 95% interval (ms)"]
    rows = [[label, *_interval(result, name, in_parts)] for name, label in INTERVALS.items()]
    yield "<h2>Intervals</h2>"
    yield paragraph(_which_beats(result))
    yield table(header, [row + [""] * (len(header) - len(row)) for row in rows])
    if in_parts:
        yield paragraph(
            "The shared error is one of reading, such as where a slurred T wave ends. Like beats have it "
            "in common, so it stays in the mean however many there are, and mostly cancels in a change."
        )
    if count := int(np.sum(result.get("unconducted_p_count", 0))):
        yield paragraph(f"P waves that led to no beat: {count:,}.")


def _which_beats(result: xr.Dataset) -> str:
    total = result.sizes["beat"]
    if "beat_type" not in result:
        return f"All {total:,} beats are pooled, since this result does not tell their shapes apart."
    if (count := int(dominant_beats(result, "r_peak").sum())) == total:
        return f"All {total:,} beats are alike, and all are averaged."
    return (
        f"Only the {count:,} beats of the dominant shape are averaged. The other {total - count:,} have "
        "another shape, as an ectopic beat does, or an unlike wave. RR and QTc also leave out a beat that "
        "follows one of another shape, unless all do."
    )


def _interval(result: xr.Dataset, name: str, in_parts: bool) -> list[str]:
    values = 1000 * result[name].values
    if not (known := dominant_beats(result, name)).any():
        return ["0"]
    low, median, high = np.percentile(values[known], [25, 50, 75])
    cells, half = [f"{known.sum():,}", f"{median:.0f}", f"{low:.0f} to {high:.0f}"], 1000 * Z95
    for sd in (f"{name}_sd", f"{name}_shared_sd", f"{name}_own_sd"):
        cells += [f"±{half * np.median(result[sd].values[known]):.0f}"] if sd in result else []
    if in_parts:
        cells += [""] * 3 * (f"{name}_sd" not in result)
        mean = mean_interval(result, name)
        cells.append(f"{1000 * mean.value:.0f} ± {half * mean.sd:.0f}")
    return cells
