"""Fits of models that are not Gaussian, beside plain NumPyro with every state sampled.

    python -m benchmarks.families [poisson student volatility gallery]

Each of those fits runs in a process of its own, so that its time includes compilation. `gallery` checks
st_episodes.py and qt_lag.py against a known truth. Times are CPU seconds.
"""

import json
import runpy
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import wfdb
import xarray as xr
from numpyro.infer import MCMC, NUTS

import bayesecg
from bayesecg.beats.given import BEAT_SYMBOLS
from bayesecg.inference.fitting import convergence
from benchmarks.common import DATA, table

STEPS, TRUTH = 1000, {"memory": 0.9, "kick": 0.3, "level": 0.5}
GALLERY = Path(__file__).parents[1] / "models" / "over_beats"
ST_RECORDS, ST_SECONDS = ("100", "119", "208"), 300
ST_SHIFT, MOTION = 0.1, 0.1  # mV; the episodes' size, and the SD of the noise
EPISODES = ((60, 120, -1), (200, 240, 1))  # the start and the end in seconds, and the sign
DENSITIES = {
    "poisson": lambda x, level: dist.Poisson(jnp.exp(level + x)),
    "student": lambda x, level: dist.StudentT(4.0, x, jnp.exp(level - 1.5)),
    "volatility": lambda x, level: dist.Normal(0.0, jnp.exp((level + x) / 2)),
}


class Series(bayesecg.Model):
    """A stationary autoregression, seen through one of the densities."""

    def __init__(self, density: str) -> None:
        self.density = density

    def priors(self):
        return {
            "memory": numpyro.sample("memory", dist.Beta(8.0, 2.0)),
            "kick": numpyro.sample("kick", dist.LogNormal(np.log(0.3), 0.4)),
            "level": numpyro.sample("level", dist.Normal(0.5, 0.5)),
        }

    def initial(self, params):
        return {
            "x": numpyro.sample(
                "start", dist.Normal(0.0, params["kick"] / jnp.sqrt(1 - params["memory"] ** 2))
            )
        }

    def transition(self, params, state, inputs):
        return {"x": numpyro.sample("next", dist.Normal(params["memory"] * state["x"], params["kick"]))}

    def observe(self, params, state, inputs):
        numpyro.sample("y", DENSITIES[self.density](state["x"], params["level"]))


def plain(model: Series, y: np.ndarray, centred: bool) -> None:
    params = model.priors()
    memory, kick = params["memory"], params["kick"]
    scales = jnp.full(len(y), kick).at[0].divide(jnp.sqrt(1 - memory**2))
    if centred:
        x = numpyro.sample("x", dist.Normal().expand([len(y)]).mask(False))
        numpyro.factor("walk", dist.Normal(memory * jnp.append(0.0, x[:-1]), scales).log_prob(x).sum())
    else:
        kicks = scales * numpyro.sample("x", dist.Normal().expand([len(y)]))
        x = jax.lax.scan(lambda x, kick: 2 * (memory * x + kick,), 0.0, kicks)[1]
    numpyro.sample("y", DENSITIES[model.density](x, params["level"]), obs=y)


def measure_here(density: str, subject: str) -> None:
    model = Series(density)
    y = bayesecg.simulate(model, TRUTH, steps=STEPS)["y"].values
    began = time.process_time()
    if subject == "bayesecg":
        fit = bayesecg.fit(model, {"y": y}, progress=False)
        draws = {name: fit["posterior"][name].values for name in TRUTH}
        print(
            {name: value for name, value in fit.attrs.items() if "correction" in name or "approx" in name},
            file=sys.stderr,
        )
    else:
        sampler = MCMC(
            NUTS(plain),
            num_warmup=300,
            num_samples=600,
            num_chains=4,
            chain_method="sequential",
            progress_bar=False,
        )
        sampler.run(jax.random.key(0), model, y, subject.endswith(" centred"))
        draws = {name: np.asarray(sampler.get_samples(True)[name], float) for name in TRUTH}
    seconds, ess = time.process_time() - began, convergence.ess_bulk(convergence.stack_draws(draws)[1]).min()
    print(
        json.dumps(
            [seconds, ess, ess / seconds, *(f"{v.mean():.3f} ± {v.std():.3f}" for v in draws.values())]
        )
    )


def with_episodes(signal: xr.DataArray, peaks: np.ndarray) -> tuple[xr.DataArray, xr.DataArray]:
    """One lead with `EPISODES` added to its ST segments, and the deviation added."""
    clock = signal["time"].values - signal["time"].values[0]
    deviation = sum(sign * ST_SHIFT * ((start <= peaks) & (peaks < stop)) for start, stop, sign in EPISODES)
    added = np.exp(-(((clock[:, None] - peaks - 0.16) / 0.12) ** 8)) @ deviation
    return signal.copy(data=signal.values + added), xr.DataArray(deviation, {"time": peaks})


def st_episodes() -> None:
    """Real ECGs, each with its own ectopic beats, under added electrode motion. The first fit compiles."""
    file, rows = runpy.run_path(str(GALLERY / "st_episodes.py")), []
    motion = wfdb.rdrecord(str(DATA / "nstdb" / "em"), sampto=ST_SECONDS * 360).p_signal[:, 0]
    for record in ST_RECORDS:
        signal = bayesecg.read(DATA / "mitdb" / record, leads=[0], stop=ST_SECONDS).squeeze()
        notes = wfdb.rdann(str(DATA / "mitdb" / record), "atr", sampto=len(signal))
        signal, truth = with_episodes(
            signal, notes.sample[np.isin(notes.symbol, list(BEAT_SYMBOLS))] / notes.fs
        )
        data = file["series"](signal.copy(data=signal.values + MOTION * motion / motion.std()))
        began = time.process_time()
        fit = bayesecg.fit(file["StEpisodes"](), data, method="laplace", progress=False)
        seconds = time.process_time() - began
        found = bayesecg.smooth(file["StEpisodes"](), data, fit)["episode_probability"].values.argmax(axis=1)
        signs = np.sign(truth.sel(time=data["time"].values, method="nearest").values)
        right = 100 * np.mean(np.asarray(file["SIGNS"])[found] == signs)
        rows.append([record, seconds, interval(fit, "shift"), right, fit.attrs.get("warnings", "")])
    print(table(["record", "CPU s", f"shift, truly {ST_SHIFT} mV", "beats right, %", "warnings"], rows), "\n")


def qt_lag() -> None:
    """Simulated series of 800 beats, with three steps in heart rate and 3 ms of noise in QT."""
    file, rows, rng = runpy.run_path(str(GALLERY / "qt_lag.py")), [], np.random.default_rng(0)
    for lag in (15, 40, 90):
        rr, felt = np.repeat([1.0, 0.7, 0.95, 0.65], 200) * rng.lognormal(0, 0.03, 800), [1.0]
        for each in rr[1:]:
            felt.append(each + (felt[-1] - each) * np.exp(-each / lag))
        qt = 0.4 * np.array(felt) ** 0.3 * rr**0.08 + rng.normal(0, 0.003, len(rr))
        data = file["series"](xr.Dataset({"r_peak": ("beat", np.cumsum(rr)), "qt": ("beat", qt)}))
        began = time.process_time()
        fit = bayesecg.fit(file["QtLag"](), data, method="laplace", progress=False)
        rows.append([lag, interval(fit, "lag"), time.process_time() - began, fit.attrs.get("warnings", "")])
    print(table(["true lag, s", "found", "CPU s", "warnings"], rows), "\n")


def interval(fit: xr.DataTree, name: str) -> str:
    return "{:.3g} ({:.3g} to {:.3g})".format(*fit["posterior"][name].quantile([0.5, 0.025, 0.975]).values)


def main(names: list[str]) -> None:
    rows = []
    for density in (name for name in names if name in DENSITIES):
        for subject in ("bayesecg", "NumPyro, centred", "NumPyro, non-centred"):
            code = f"from benchmarks.families import measure_here; measure_here({density!r}, {subject!r})"
            output = subprocess.run(
                [sys.executable, "-c", code], check=True, stdout=subprocess.PIPE, text=True
            ).stdout
            rows.append([density, subject, *json.loads(output.splitlines()[-1])])
            print(rows[-1], file=sys.stderr)
    if rows:
        print(table(["series", "fit", "CPU s", "least ESS", "ESS a second", *TRUTH], rows))
    if "gallery" in names:
        st_episodes()
        qt_lag()


if __name__ == "__main__":
    main(sys.argv[1:] or [*DENSITIES, "gallery"])
