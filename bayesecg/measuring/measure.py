"""`measure`: the standard measurements of a record's dominant beat, with their errors."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesecg.beats.given import peak_times
from bayesecg.beats.species import checked_heart_rate, time_scale
from bayesecg.inference.options import whole_number
from bayesecg.measuring.blanks import in_words
from bayesecg.measuring.calibration import shipped_calibration
from bayesecg.measuring.definitions import AMPLITUDES, SPANS
from bayesecg.measuring.segment import BEAT_OFFSETS, Measurement, SegmentMeasurements, SegmentMeter
from bayesecg.measuring.walk import RecordWalk
from bayesecg.provenance import stamp
from bayesecg.recording.long_records import as_reader, window_coordinates, window_edges
from bayesecg.recording.threads import one_blas_thread
from bayesecg.waves.fiducials import FIDUCIALS
from bayesecg.waves.learned import shipped

SHORTEST_WINDOW = 2.0  # s
MOST_DRAWN = 40_000_000  # numbers in `average_beat_draws`
ANGLES = ("p_axis", "qrs_axis", "t_axis", "qrs_t_angle", "spatial_qrs_t_angle")
# Each variable's dimensions and unit, in the order of the result. None is the signal's unit.
VARIABLES: dict[str, tuple[tuple[str, ...], str | None]] = {
    "heart_rate": ((), "1/min"),
    **dict.fromkeys(("rr", *SPANS, "qtc_fridericia", "qtc_bazett"), ((), "s")),
    **dict.fromkeys(ANGLES, ((), "degrees")),
    **dict.fromkeys(AMPLITUDES, (("lead",), None)),
    **dict.fromkeys(FIDUCIALS, ((), "s")),
    **dict.fromkeys((f"lead_{name}" for name in (*FIDUCIALS, "qt")), (("lead",), "s")),
    "average_beat": (("offset", "lead"), None),
}


@one_blas_thread()
def measure(
    signal: Any,
    *,
    fs: float | None = None,
    window: float | None = None,
    draws: int = 0,
    r_peaks: Any = None,
    heart_rate: tuple[float, float] | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Measure the intervals, axes and amplitudes of the dominant beat, for a record or window by window.

    The beats of the dominant type are averaged by Bayesian least squares, leaving out ectopic beats and beats
    with an unlike wave. Neural networks place the marks on that average. Every measurement is then made again
    on joint draws of the average beat, which gives its error.

    Args:
        signal: an array `(time,)` or `(time, lead)`, a DataArray, or a path. A file is read a block at a
            time. Axes need leads with their standard names, or twelve in the standard order.
        fs: the sampling rate in Hz, unless the signal carries it.
        window: the length in seconds of the windows to measure, or None for the whole record.
        draws: the number of joint draws of every measurement to return.
        r_peaks: the beats, if they are known: sample indices, a DataArray of seconds, or WFDB annotations.
        heart_rate: (low, high) in beats a minute, for an animal.
        seed: the seed of the draws, from which the SDs are estimated too.

    Returns:
        A Dataset. With `window`, every variable is over `window` too.

        - `heart_rate`, in beats a minute.
        - In seconds: `rr`, `p_duration`, `pr`, `qrs`, `qt`, `qtc_fridericia`, `qtc_bazett`, `j_tpeak` and
          `tpeak_tend`; and the marks from `p_onset` to `t_end`, counted from the R peak.
        - In degrees: `p_axis`, `qrs_axis`, `t_axis`, `qrs_t_angle` and `spatial_qrs_t_angle`.
        - Over `lead`, in the signal's units: `st_level` (60 ms after the J point), and `p_amplitude`,
          `q_amplitude`, `r_amplitude`, `s_amplitude` and `t_amplitude`, which are signed.
        - Over `lead`, in seconds: the lead's own marks, from `lead_p_onset` to `lead_t_end`, and `lead_qt`.
        - For each of those, `_own_sd` is the error from noise and from beat-to-beat change, and `_sd` adds
          the difference to be expected from a cardiologist's reading. `_draws` hold the first part only.
        - `average_beat` and `average_beat_sd`, over `(offset, lead)`.
        - `beat_count`, `averaged_beats`, each lead's `noise`, and `blanks`: the reason for each NaN, in
          words.

    Raises:
        ValueError: An argument is wrong, or no part of the signal is usable.
    """
    draws, seed = whole_number("draws", draws, 0), whole_number("seed", seed, 0)
    scale = time_scale(checked_heart_rate(heart_rate))
    record, has_leads = as_reader(signal, fs)
    edges = window_edges(
        float(record.time(0)), float(record.time(len(record))), window, SHORTEST_WINDOW * scale
    )
    if draws * (size := (len(edges) - 1) * len(BEAT_OFFSETS) * len(record.leads)) > MOST_DRAWN:
        raise ValueError(
            f"{draws} draws would take {8e-9 * draws * size:.1f} GB: ask for at most {MOST_DRAWN // size}, "
            "or use fewer windows or leads"
        )
    meter = SegmentMeter(shipped(), shipped_calibration(), draws, scale)
    walk = RecordWalk(
        record, meter, None if r_peaks is None else peak_times(r_peaks, record, scale), heart_rate
    )
    found = list(walk.windows(edges, np.random.default_rng(seed)))
    if not any(each.averaged for each in found):
        warnings.warn(f"no beat could be measured: {found[0].blanks['']}", stacklevel=3)

    sizes = {"lead": len(record.leads), "offset": len(BEAT_OFFSETS)}
    variables: dict[str, Any] = _measurements(found, sizes, draws, record.units) | {
        "beat_count": (("window",), [each.beats for each in found]),
        "averaged_beats": (("window",), [each.averaged for each in found]),
        "noise": (
            ("window", "lead"),
            [each.noise * np.ones(sizes["lead"]) for each in found],
            _unit(record.units),
        ),
        "blanks": (("window",), np.array([in_words(each.blanks) for each in found], object)),
    }
    coords = {"lead": list(record.leads), "offset": ("offset", BEAT_OFFSETS * scale, _unit("s"))}
    attrs = stamp("measure", "gls", None, seed) | {"fs": record.fs} | _unit(record.units)
    if window is None:
        variables = {name: _only_window(*each) for name, each in variables.items()}
    result = xr.Dataset(variables, coords | ({} if window is None else window_coordinates(edges)), attrs)
    return result if has_leads else result.isel(lead=0)


def _measurements(
    found: Sequence[SegmentMeasurements], sizes: dict[str, int], draws: int, units: str
) -> dict[str, tuple]:
    variables: dict[str, tuple] = {}
    for name, (dims, unit) in VARIABLES.items():
        nothing = np.full((1 + draws, *(sizes[dim] for dim in dims)), np.nan)
        blank = Measurement(nothing[0], nothing[0], nothing[0], nothing[1:])
        value, own, shared, errors = map(
            np.stack, zip(*(each.values.get(name, blank) for each in found), strict=True)
        )
        columns = {"": value, "_sd": np.hypot(own, shared)} | ({} if "offset" in dims else {"_own_sd": own})
        attrs = _unit(units if unit is None else unit)
        variables |= {name + suffix: (("window", *dims), column, attrs) for suffix, column in columns.items()}
        if draws:
            variables[f"{name}_draws"] = ("draw", "window", *dims), value + errors.swapaxes(0, 1), attrs
    return variables


def _only_window(dims: tuple[str, ...], values: Any, attrs: Any = None) -> xr.Variable:
    """A variable without its `window` axis, which is much quicker than by `Dataset.isel`."""
    axis = dims.index("window")
    return xr.Variable(dims[:axis] + dims[axis + 1 :], np.asarray(values).squeeze(axis), attrs, fastpath=True)


def _unit(unit: str) -> dict[str, str]:
    return {"units": unit} if unit else {}
