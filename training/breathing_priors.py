"""Learn `LEARNED` in models/breathing.py from the BIDMC recordings: python -m training.breathing_priors

The breaths were marked by the database's two annotators (Pimentel et al. 2017). The rate's population and its
steps are Student-t distributions, fitted to the marked rates by maximum likelihood. The spectral peak's width
and harmonic maximise Whittle's likelihood at the marked rates, with each patient's strength summed out.
"""

import runpy
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import wfdb
import xarray as xr
from scipy import optimize, stats

from benchmarks.common import DATA

BREATHING = runpy.run_path(str(Path(__file__).parents[1] / "models" / "breathing.py"))
AGREEMENT = 2.0  # breaths a minute; a rate is used if the two annotators' are this close


class Patient(NamedTuple):
    signal: xr.DataArray  # lead II
    breaths: list[np.ndarray]  # each annotator's, in seconds
    data: xr.Dataset  # the model's data


def patients() -> list[Patient]:
    found = []
    for header in sorted((DATA / "bidmc").glob("*.hea")):
        name = str(header.with_suffix(""))
        record = wfdb.rdrecord(name)
        values = record.p_signal[:, [lead.strip(" ,") for lead in record.sig_name].index("II")]
        signal = xr.DataArray(values, dims="time", attrs={"fs": record.fs, "units": "mV"})
        breaths = [wfdb.rdann(name, each).sample / record.fs for each in ("breatha", "breathb")]
        found.append(Patient(signal, breaths, BREATHING["periodograms"](BREATHING["channels"](signal))))
    if not found:
        raise SystemExit(f"no records in {DATA / 'bidmc'}: run python -m benchmarks.fetch bidmc")
    return found


def marked_rates(patient: Patient) -> np.ndarray:
    """Breaths a minute in each of the model's steps, or NaN where the annotators disagree."""
    hop, times = BREATHING["HOP"], patient.data["time"].values
    edges = np.r_[times - hop / 2, times[-1] + hop / 2]
    first, second = (
        60 / hop * np.diff(np.interp(edges, each, np.arange(len(each)), np.nan, np.nan))
        for each in patient.breaths
    )
    return np.where(abs(first - second) <= AGREEMENT, (first + second) / 2, np.nan)


@jax.jit
@jax.value_and_grad
def _whittle_loss(logs: jax.Array, rates: jax.Array, power: jax.Array, count: jax.Array) -> jax.Array:
    """Minus the mean log likelihood. `power` and `count` are (patient, time, frequency)."""
    strength = BREATHING["STRENGTHS"][:, None, None, None]
    params = {"width": jnp.exp(logs[0]), "harmonic": jnp.exp(logs[1]), "strength": strength}
    mean = BREATHING["spectrum"](params, rates[..., None])
    return -jax.nn.logsumexp(-(count * (jnp.log(mean) + power / mean)).sum((2, 3)), axis=0).mean()


def learn(group: list[Patient]) -> dict[str, float]:
    steps = min(each.data.sizes["time"] for each in group)
    rates = np.array([marked_rates(each)[:steps] for each in group])
    power, count = (np.array([each.data[name][:steps] for each in group]) for name in ("power", "count"))
    logs, changes = np.log(rates).ravel(), np.diff(np.log(rates)).ravel()
    _, centre, spread = stats.t.fit(logs[np.isfinite(logs)], fdf=BREATHING["FREEDOM"])
    change = stats.t.fit(changes[np.isfinite(changes)], fdf=BREATHING["FREEDOM"], floc=0)[2]
    known = np.nan_to_num(rates), np.nan_to_num(power), count * np.isfinite(power + rates[..., None])
    with jax.enable_x64(True):
        width, harmonic = np.exp(optimize.minimize(_whittle_loss, [0.0, -2.0], known, jac=True).x)
    found = {
        "usual": np.exp(centre),
        "spread": spread,
        "change": change,
        "width": width,
        "harmonic": harmonic,
    }
    return {name: float(f"{value:.3g}") for name, value in found.items()}


if __name__ == "__main__":
    print("LEARNED =", learn(patients()))
