"""The mean of a measurement over beats or windows, and its change, with the errors that they share."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesecg.waves.table import CORRECTIONS

OF_THE_GROUP = 0.15
"""The share of `delineate`'s shared SD that is noise in a group's mean beat, and so stays in a change.

`benchmarks.measure` prints the coverage that this gives.
"""
SAME_BEAT = 0.05  # s between the start of a beat's RR interval and the row of the beat before
WITH_RR = ("rr", *CORRECTIONS)


class Estimate(NamedTuple):
    """A `value` and its standard deviation `sd`: numbers, or DataArrays over `lead`."""

    value: Any
    sd: Any


class _Mean(NamedTuple):
    value: xr.DataArray
    own_sd: xr.DataArray  # from noise and beat-to-beat change
    shared_sd: xr.DataArray  # the reader's part


def mean_interval(marks: xr.Dataset, name: str = "qt") -> Estimate:
    """The mean of an interval or an amplitude, over the dominant beats or over windows, with its SD.

    Unlike beats are not pooled. Of the beats given, only those of the commonest type are used, without the
    few that have an unlike wave. RR and QTc also leave out a beat that follows one of another type. To get
    the mean of other beats, pass only those. The error of interpretation does not average away::

        sd² = mean(shared_sd)² + sum(own_sd²) / n²

    Over beats, `own_sd` is at least their scatter.

    Args:
        marks: a result of `delineate` or `measure`, or some of its beats or windows.
        name: a variable with an `_sd`, such as "qt", "qtc_fridericia" or "t_amplitude"; or "rr".

    Returns:
        A named tuple `(value, sd)` in the variable's units, over `lead` if it is. NaN if no beat has it.
    """
    mean = _mean(marks, name)
    return _estimate(mean.value, np.hypot(mean.own_sd, mean.shared_sd))


def interval_change(
    before: xr.Dataset, after: xr.Dataset, name: str = "qt", *, same_shape: bool = True
) -> Estimate:
    """The change in the mean of an interval or an amplitude, with its standard deviation.

    Args:
        before: a result of `delineate` or `measure`, or some of its beats or windows.
        after: another one.
        name: as for `mean_interval`, which also says which beats are used.
        same_shape: True if both are from one patient and the same leads, and the waves keep their shape. Then
            the error of interpretation cancels. Pass False otherwise, as when a drug notches the T wave.

    Returns:
        A named tuple `(value, sd)`. `value` is the mean of `after` minus the mean of `before`.
    """
    first, second = _mean(before, name), _mean(after, name)
    if len({each[name].attrs.get("units") for each in (before, after)} - {None}) > 1:
        raise ValueError(f"{name} is in {before[name].units} before, and in {after[name].units} after")
    variance = sum(each.own_sd**2 + (0 if same_shape else each.shared_sd**2) for each in (first, second))
    return _estimate(difference(name, second.value, first.value), np.sqrt(variance))


def difference(name: str, values: Any, reference: Any) -> Any:
    """`values` less `reference`, the shorter way round if `name` is an axis in degrees."""
    return (values - reference + 180) % 360 - 180 if name.endswith("_axis") else values - reference


def dominant_beats(marks: xr.Dataset, name: str) -> np.ndarray:
    """(beat,) the rows of a delineation that count toward the mean of `name`."""
    used = marks[name].notnull().any([dim for dim in marks[name].dims if dim != "beat"]).values
    if "beat_type" in marks and (marks["beat_type"].values >= 0).any():
        kinds = marks["beat_type"].values
        is_other = kinds != np.bincount(kinds[kinds >= 0].astype(int)).argmax()
        used = used & ~is_other
        if name in WITH_RR and is_other.any():
            others, previous = (
                np.sort(marks["r_peak"].values[is_other]),
                (marks["r_peak"] - marks["rr"]).values,
            )
            first, last = np.searchsorted(others, [previous - SAME_BEAT, previous + SAME_BEAT])
            used = used & (first == last) if (used & (first == last)).any() else used
    if "unlike_probability" in marks:
        is_odd = used & (marks["unlike_probability"] > 0.5).any("wave").values
        used = used & ~is_odd if 2 * is_odd.sum() < used.sum() else used
    return used


def _mean(result: xr.Dataset, name: str) -> _Mean:
    known = [str(each) for each in result if f"{each}_sd" in result or each == "rr"]
    if name not in known:
        choices = [each for each in known if not each.endswith(("_own", "_shared", "_wave"))]
        raise ValueError(f"the result has no {name!r} with an SD: choose from {', '.join(choices)}")
    is_of_beats = "r_peak" in result or "beat" in result.dims
    dim = "beat" if is_of_beats else "window"
    result = result if dim in result.dims else result.expand_dims(dim)
    if is_of_beats:
        result = result.isel(beat=np.flatnonzero(dominant_beats(result, name)))
    values = result[name]
    count = values.count(dim).where(lambda each: each > 0)

    def average(each: Any) -> xr.DataArray:
        return each.where(values.notnull()).sum(dim) / count

    centre: Any = 0.0
    if name.endswith("_axis"):
        centre = np.degrees(
            np.arctan2(average(np.sin(np.radians(values))), average(np.cos(np.radians(values))))
        )
    mean = difference(name, centre + average(difference(name, values, centre)), 0)
    total = result.get(f"{name}_sd", 0 * values)
    own = result.get(f"{name}_own_sd", total)
    shared = average((total**2 - own**2).clip(min=0) ** 0.5)
    if not is_of_beats:
        return _Mean(mean, (average(own**2) / count) ** 0.5, shared)
    scatter = average((values - mean) ** 2) * count / (count - 1).clip(min=1)
    if f"{name}_own_sd" not in result:
        if result[name].attrs.get("units") == "s" and name != "rr":
            raise ValueError(f"the result has no shared SD for {name!r}: delineate the record again")
        # An amplitude's SD holds the error of its group's mean beat, so none of it is taken to average away.
        return _Mean(mean, (average(own) ** 2 + scatter / count) ** 0.5, shared)
    own = (scatter.clip(min=average(own**2)) / count + (OF_THE_GROUP * shared) ** 2) ** 0.5
    return _Mean(mean, own, shared * np.sqrt(1 - OF_THE_GROUP**2))


def _estimate(value: xr.DataArray, sd: Any) -> Estimate:
    return Estimate(value, sd) if value.ndim else Estimate(float(value), float(sd))
