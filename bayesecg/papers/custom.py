"""A user's own model on an ECG: `denoise` and `simulate` with `--model FILE`.

The model sees millivolts, with no hum and no baseline wander, and the inputs of `hookup`.
"""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr

from bayesecg.beats.detect import find_r_peaks
from bayesecg.beats.phase import varying_beats
from bayesecg.heart import units
from bayesecg.inference.fitting.approach import most_probable
from bayesecg.inference.fitting.priors import Settings, survey
from bayesecg.inference.intake import parameter_draws
from bayesecg.inference.options import PARTICLES
from bayesecg.inference.run import estimate
from bayesecg.inference.simulation import draw_priors, simulate
from bayesecg.io import limits
from bayesecg.io.channels import VOLTS
from bayesecg.models.kernels import typical_kernels, waveform
from bayesecg.papers.entry import MODELS, is_phase_model
from bayesecg.papers.hookup import Columns, Hookup, clock, rhythm
from bayesecg.provenance import stamp
from bayesecg.recording.intake import Recording
from bayesecg.recording.stretch import SECONDS, first_good_stretch
from bayesecg.statespace.model import Model, Values
from bayesecg.statespace.sums import Sum

# The engine, and the lag: 0 for a filter, None for the whole record.
METHODS: dict[str | None, tuple[str, int | None]] = {
    None: ("auto", None),
    **{name: (name, 0) for name in ("kf", "ekf", "ukf")},
    **{"eks": ("ekf", None), "uks": ("ukf", None), "pf": ("pf", None), "mpf": ("mpf", None)},
}
_PARTICLE_SECONDS = 15.0  # that are fitted, where each likelihood is a run of a particle filter
_VARIABILITY = 0.04  # of a simulated RR interval


def hookup_for(model: Model, given: Values, leads: int) -> Hookup:
    with jax.enable_x64(True):
        return Hookup.of(model, survey(model, Settings(dict(given), {})).example, leads)


def to_millivolts(recording: Recording, lead: int) -> float:
    factor = units.conversion(units.IN_MILLIVOLTS, recording, lead, same_heart=False)
    if factor != 1 and recording.units not in VOLTS:
        warnings.warn(
            "your model sees millivolts, and the signal does not state its units: "
            f"judging by its size, it was multiplied by {factor:g}",
            stacklevel=2,
        )
    return factor


def denoise_custom(
    recording: Recording, model: Model, *, method: str | None, r_peaks: np.ndarray | None, params: Any
) -> xr.Dataset:
    """`ecg`, `ecg_sd` and `baseline`, and the model's other scalar states and deterministics by name.

    Parameters that are not given are fitted to each lead, as the posterior's mode on a stretch of it.
    """
    if method not in METHODS:
        raise ValueError(f"unknown method {method!r}: choose from {', '.join(filter(None, METHODS))}")
    engine, lag = METHODS[method]
    by_lead = isinstance(params, Mapping) and params and set(params) <= set(recording.leads)
    given = [params.get(lead) if by_lead else params for lead in recording.leads]
    hookup = hookup_for(model, parameter_draws(next(filter(None, given), None), 1)[0], len(given))
    (revealing, ecg), groups = _revealing(model, hookup), hookup.lead_groups(recording)
    peaks = find_r_peaks(recording.values, recording.fs) if r_peaks is None else r_peaks
    arrays: Columns = {}
    used = {}
    for leads in groups:
        lead = units.best_lead(recording) if hookup.shape else leads
        factor = _factor(given[lead], recording, lead)
        data, baseline = hookup.data(recording, leads, factor, peaks)
        draws = _completed(model, given[lead], data, hookup, recording.fs, engine)
        found = estimate(revealing, data, draws, lag=lag, method=engine)
        outputs = {
            "ecg": found[ecg],
            "ecg_sd": found[f"{ecg}_sd"],
            "baseline": baseline + found.get("baseline", 0),
        }
        outputs = {name: column / factor for name, column in outputs.items()}
        for label in [] if hookup.shape else hookup.program.labels.values():
            if found[label].ndim == 1 and label not in (
                ecg,
                "baseline",
                "mains",
                "quality",
                "time",
                "lead",
                "beat",
            ):
                outputs |= {name: found[name] for name in (label, f"{label}_sd")}
        for name, column in outputs.items():
            arrays.setdefault(name, np.zeros(recording.values.shape))[:, leads] = column
        used[recording.leads[lead]] = {
            name: np.mean([draw[name] for draw in draws], axis=0) for name in draws[0]
        }
    if (
        not hookup.shape
    ):  # of a lead with no samples, all that can be said is that it is no larger than the others
        arrays["ecg_sd"][:, np.setdiff1d(np.arange(len(given)), groups)] = np.abs(arrays["ecg"]).max()

    name = method or {"kf": "eks", "ekf": "eks"}.get(
        chosen := hookup.program.structure.choose("auto"), chosen
    )
    result = recording.dataset(
        arrays, stamp(model, name, used if len(used) > 1 else next(iter(used.values())))
    )
    for name in arrays.keys() - {"ecg", "ecg_sd", "baseline"}:
        unit = model.units.get(name.removesuffix("_sd"))
        result[name].attrs = {"units": unit} if unit else {}
    return result.assign(r_peak=("beat", recording.time[peaks], {"units": "s"}))


def _factor(params: Any, recording: Recording, lead: int) -> float:
    if isinstance(params, xr.DataTree) and "scale" in params.attrs:
        units.warn_of_another_rate(params, recording)
        return units.conversion(params.attrs, recording, lead, same_heart=True)
    return to_millivolts(recording, lead)


def _completed(model: Model, params: Any, data: Columns, hookup: Hookup, fs: float, engine: str) -> list[Any]:
    draws = parameter_draws(params)
    with jax.enable_x64(True):
        if survey(model, Settings(draws[0], {})).example.keys() <= draws[0].keys():
            return draws
    costly = hookup.program.structure.choose(engine) in PARTICLES
    usable = np.isfinite(data[hookup.site]).reshape(len(data["time"]), -1).sum(axis=1) > 0
    span = first_good_stretch(usable, fs, _PARTICLE_SECONDS if costly else SECONDS)
    mode = most_probable(model, {name: column[span] for name, column in data.items()}, draws[0], engine)
    return [mode | draw for draw in draws]


@dataclasses.dataclass(frozen=True)
class _Nothing(Model):
    """Added to a model, it makes that model's share of the site come back by name."""

    site: str

    def initial(self, params: Values) -> Values:
        return {}

    def transition(self, params: Values, state: Values, inputs: Values) -> Values:
        return {}

    def observe(self, params: Values, state: Values, inputs: Values) -> None:
        numpyro.sample(self.site, dist.Delta(0.0))


def _revealing(model: Model, hookup: Hookup) -> tuple[Model, str]:
    """A model that reports the ECG, and its name for it: `ecg`, or else the centre of the signal's site.

    In a sum, that is the first part's share.
    """
    labels = hookup.program.labels
    if "ecg" in labels.values():
        return model, "ecg"
    shares = [key for key in labels if key.endswith(f"+{hookup.site}")]
    if shares:
        return model, labels[shares[0]]
    if isinstance(model, Sum):
        raise ValueError(
            f"{model} does not say what the ECG is: add numpyro.deterministic('ecg', ...) to observe"
        )
    return model.named("ecg") + _Nothing(hookup.site), "ecg"


def simulate_custom(
    model: Model | str, *, seconds: float, fs: float, heart_rate: float, params: Any = None, seed: int = 0
) -> xr.Dataset:
    """`signal`, in millivolts, with the model's states and inputs. Parameters not given come from the priors.

    The input `template` is a typical beat with an R wave of 1 mV. A paper's model makes its own rhythm.
    """
    fs = limits.checked_rate(fs)
    if not (seconds >= limits.MIN_SECONDS and 20 <= heart_rate <= 300):
        raise ValueError(f"simulate needs at least {limits.MIN_SECONDS:g} s, and 20 to 300 beats a minute")
    steps, rng = round(seconds * fs), np.random.default_rng(seed)
    limits.check_size(steps, 1)
    draws, omega = parameter_draws(params, 4096), 2 * np.pi * heart_rate / 60
    if isinstance(model, str):
        if model not in MODELS:
            raise ValueError(
                f"unknown model {model!r}: simulate takes mcsharry, {', '.join(MODELS)}, or a file"
            )
        paper = model = dataclasses.replace(MODELS[model], fs=fs)
        defaults: dict[str, Any] = paper.typical() | paper.rhythm(omega, _VARIABILITY * omega)
    else:
        defaults = draw_priors(model, seed)
    values = defaults | draws[rng.integers(len(draws))]
    peaks = np.round(varying_beats(0, seconds, heart_rate, _VARIABILITY, rng) * fs).astype(int)
    inputs = clock(np.arange(steps) / fs, fs) | rhythm(peaks, steps, fs)
    inputs["template"] = waveform(
        (omega * inputs["since_r"]).clip(-np.pi, np.pi), **typical_kernels(heart_rate)
    )
    hookup = Hookup.of(model, parameter_draws(values)[0], 1)
    record = simulate(model, values, steps=steps, inputs=inputs, seed=seed).drop_vars("beat", errors="ignore")
    dims, attrs = ("time", "lead")[: 1 + len(hookup.shape)], {"fs": fs, "units": "mV"}
    clean = "z" if is_phase_model(model) and not hookup.shape else "ecg"
    named = {"signal": hookup.site} | ({"clean": clean} if clean in record else {})
    result = xr.Dataset(
        {new: (dims, record[old].values, attrs) for new, old in named.items()}, attrs=record.attrs | attrs
    )
    states = [name for name in hookup.program.labels.values() if name in record and record[name].ndim == 1]
    result = result.assign({name: record[name].variable for name in states if name not in named.values()})
    if hookup.program.inputs.keys() - {"time", "step"}:
        result["r_peak"] = ("beat", peaks[(peaks >= 0) & (peaks < steps)] / fs, {"units": "s"})
    return result.assign_coords(time=("time", inputs["time"], {"units": "s"}))
