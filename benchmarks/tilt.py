"""The point process on a tilt-table study (Heldt et al. 2003): python -m benchmarks.tilt [FIGURE.png]

One subject is tilted upright four times, and stands twice. Only the detector's beat times are used.
"""

import sys
import warnings

import numpy as np
import wfdb
import xarray as xr
from matplotlib.figure import Figure

import bayesecg
from benchmarks.common import table
from benchmarks.denoise_trials import located

SETTLING = 30.0  # seconds after a change of posture that are left out of the table
# The posture that each note begins. Other notes change nothing.
POSTURES = {
    "Initiate": "moving",
    "Conclude slow tilt up": "tilted",
    "Conclude rapid tilt up": "tilted",
    "Conclude slow tilt down": "supine",
    "Conclude rapid tilt down": "supine",
    "Stand up": "standing",
    "Transition back to supine": "supine",
}
PANELS = {"lf": ("LF, ms²", 1e6), "hf": ("HF, ms²", 1e6), "lf_hf": ("LF / HF", 1.0)}


def postures(record: str, end: float) -> list[tuple[str, float, float]]:
    """Each posture, with its start and end in seconds."""
    notes, changes = wfdb.rdann(record, "anI"), [("supine", 0.0)]
    for sample, note in zip(notes.sample, notes.aux_note, strict=True):
        changes += [(name, sample / notes.fs) for key, name in POSTURES.items() if note.startswith(key)]
    stops = [start for _, start in changes[1:]] + [end]
    return [
        (name, start, stop) for (name, start), stop in zip(changes, stops, strict=True) if name != "moving"
    ]


def draw(found: xr.Dataset, spans: list[tuple[str, float, float]], path: str) -> None:
    figure = Figure((10, 8), layout="constrained")
    axes = figure.subplot_mosaic([*([name, name] for name in ("rate", *PANELS)), ["ks", "correlation"]])
    minutes, rate, sd = found["r_peak"] / 60, found["instantaneous_rate"], found["instantaneous_rate_sd"]
    axes["rate"].fill_between(minutes, rate - 1.96 * sd, rate + 1.96 * sd, alpha=0.3, linewidth=0)
    axes["rate"].plot(minutes, rate, linewidth=0.5)
    axes["rate"].set(ylabel="beats a minute", title="Grey: tilted or standing. Bands: 95%")
    for name, (label, factor) in PANELS.items():
        low, median, high = (factor * found[f"instantaneous_{name}{part}"] for part in ("_low", "", "_high"))
        axes[name].fill_between(minutes, low, high, alpha=0.3, linewidth=0)
        axes[name].plot(minutes, median, linewidth=0.8)
        axes[name].set(ylabel=label, yscale="log")
        axes[name].tick_params(which="minor", labelleft=False)
    for name in ("rate", *PANELS):
        axes[name].set_xlim(0, float(minutes[-1]))
        for start, stop in (span[1:] for span in spans if span[0] != "supine"):
            axes[name].axvspan(start / 60, stop / 60, color="0.9", zorder=0)
    axes["lf_hf"].set_xlabel("minutes")

    pit = found["nn_pit"].to_series()
    ordered = np.sort(pit.dropna())
    uniform = (np.arange(len(ordered)) + 0.5) / len(ordered)
    axes["ks"].plot(uniform, ordered - uniform)
    axes["ks"].set(xlabel="uniform quantile", ylabel="PIT less quantile")
    lags = np.arange(1, 41)
    axes["correlation"].plot(lags, [pit.autocorr(lag) for lag in lags], ".")
    axes["correlation"].set(xlabel="lag, beats", ylabel="autocorrelation")
    for name, bound in (("ks", float(found["ks_bound"])), ("correlation", 1.96 / np.sqrt(len(ordered)))):
        axes[name].axhspan(-bound, bound, color="0.9", zorder=0)
    figure.savefig(path, dpi=90)


def main(path: str = "tilt.png") -> None:
    record = str(located("tilt", "12726.wqrs").with_suffix(""))
    beats = wfdb.rdann(record, "wqrs")
    times = np.unique(beats.sample) / beats.fs
    with warnings.catch_warnings(action="ignore"):  # of the gap where the ECG was lost
        found = bayesecg.rhythm(r_peaks=xr.DataArray(times, dims="beat"))
    spans, rows = postures(record, times[-1]), []
    for name, start, stop in spans:
        own = found.isel(beat=(times > start + SETTLING) & (times < stop))
        rate, lf, hf, ratio = (float(own[f"instantaneous_{key}"].median()) for key in ("rate", *PANELS))
        rows.append([name, round(start), rate, 1e6 * lf, 1e6 * hf, ratio])
    header = ["posture", "from, s", "beats a minute", *(label for label, _ in PANELS.values())]
    print(table(header, rows), end="\n\n")
    summary = []
    for name in ("supine", "tilted", "standing"):
        values = np.array([row[2:] for row in rows if row[0] == name])
        summary.append([name, len(values), *np.median(values, axis=0)])
    print(table(["posture", "periods", *header[2:]], summary), end="\n\n")
    checks = ("ks_statistic", "ks_bound", "pit_autocorrelation", "pit_whiteness_p")
    print(
        table(["intervals", *checks], [[int(found["nn_pit"].count()), *(float(found[c]) for c in checks)]], 3)
    )
    draw(found, spans, path)


if __name__ == "__main__":
    main(*sys.argv[1:])
