"""Build the model, data, priors and initial values for `fit`, for each kind of model in `fit_record`."""

import dataclasses
from typing import Any, cast

import numpy as np
import xarray as xr

from bayesecg.beats.found import FoundBeats
from bayesecg.denoising.scored_samples import AlreadyRemoved, ScoredSamples
from bayesecg.heart.declaration import has_heart, parts_of
from bayesecg.heart.denoise import fitting_problem, name_of
from bayesecg.heart.model_arguments import keeps_interference, with_addition
from bayesecg.heart.redetection import redetect_beats
from bayesecg.hum.remove import without_hum
from bayesecg.inference.fitting.priors import declared_priors
from bayesecg.models.dipole import Dipole
from bayesecg.models.given_phase import SameniGivenPhase
from bayesecg.models.kernel_model import KernelModel
from bayesecg.models.sameni import Sameni2007
from bayesecg.papers import phase_models
from bayesecg.papers.model_inputs import with_record_priors
from bayesecg.papers.parameter_selection import CardiacCycles
from bayesecg.papers.user_model import binding_for
from bayesecg.recording.intake import Recording
from bayesecg.statespace.model import Model, Values

NAMES = (*phase_models.MODELS, "heart", "warmerdam2017")


@dataclasses.dataclass(frozen=True)
class RecordFitProblem:
    """The arguments of `fit` for one record.

    Whatever depends on the record is kept out of `model`, so that another record needs no recompilation.
    """

    name: str
    model: Model
    data: xr.Dataset
    guess: dict[str, Any] = dataclasses.field(default_factory=dict)
    priors: dict[str, Any] = dataclasses.field(default_factory=dict)
    constants: dict[str, Any] = dataclasses.field(default_factory=dict)
    adapt: Any = None
    in_signal_units: tuple[str, ...] = ()  # parameters and sites
    attrs: dict[str, Any] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class ModelArguments:
    """The arguments of `fit_record` that say what is fitted."""

    model: str | Model
    add: Model | None
    heart_rate: Any
    engine: str = "auto"

    @classmethod
    def checked(cls, model: Any, add: Any, heart_rate: Any, engine: str = "auto") -> "ModelArguments":
        if not (model is None or isinstance(model, Model) or (isinstance(model, str) and model in NAMES)):
            raise ValueError(
                f"cannot fit the model {model!r}: fit takes {', '.join(NAMES)}, or a bayesecg.Model"
            )
        model = model or ("sameni2007" if add is None else "heart")
        model, add = with_addition(None if model == "heart" else model, add)
        return cls(model or "heart", add, heart_rate, engine)

    @property
    def is_given_phase(self) -> bool:
        """Whether `sameni2007` is fitted given the phase. A nonlinear filter keeps the phase as a state."""
        return (self.model == "sameni2007" or type(self.model) is Sameni2007) and self.engine in (
            "auto",
            "kf",
        )

    @property
    def has_heart(self) -> bool:
        return self.model == "heart" or has_heart(self.model)

    @property
    def is_own(self) -> bool:
        """Whether any of the model is the user's."""
        return self.add is not None or not (
            isinstance(self.model, str) or phase_models.is_phase_model(self.model)
        )


def build_problem(
    recording: Recording,
    choice: ModelArguments,
    lead: int,
    r_peaks: np.ndarray | None,
    fixed: Values,
    millivolts: float,
) -> RecordFitProblem:
    """The problem for a stretch that is already in the fit's units, whose size is `millivolts`."""
    model = choice.model
    if model == "warmerdam2017":
        from bayesecg.hum import warmerdam

        hum, columns, guess, adapt = warmerdam.fitting_problem(recording)
        return RecordFitProblem(model, hum, _timed(columns, recording), guess, adapt=adapt)
    scored = ScoredSamples.of(recording, r_peaks, choice.heart_rate, lead, millivolts)
    own = model if isinstance(model, Model) else None
    cleaned, beats = scored.inputs.recording, scored.beats
    if choice.has_heart:
        if keeps_interference(own, choice.add):
            cleaned, _ = without_hum(recording, only_mains=True)
            beats = redetect_beats(cleaned, r_peaks, choice.heart_rate, own, choice.add, fixed)
        return _with_heart(cleaned, beats, scored, own, choice.add, fixed)
    if own and choice.is_own:
        return _stand_alone(scored, own, fixed)
    problem = _phase_model(scored, model)
    return _given_phase(problem, scored) if choice.is_given_phase else problem


def _stand_alone(scored: ScoredSamples, model: Model, fixed: Values) -> RecordFitProblem:
    recording, lead = scored.inputs.recording, scored.lead
    own = with_record_priors(model, recording, scored.beats, lead, 1.0)[0]
    binding = binding_for(own, fixed, len(recording.leads))
    leads = binding.lead_groups(recording)[0] if binding.shape else lead
    columns = scored.inputs.for_model(binding, scored.beats).data(binding.site, leads, 1.0)[0]
    if len(scored.beats) > 1:  # so that a variant of a phase model observes the same phase as the original
        beats = scored.beats
        cycles = CardiacCycles.of(beats.peaks, len(recording.time), recording.fs, beats.time_scale)
        columns |= {name: np.where(np.isnan(seen), columns[name], seen) for name, seen in cycles.data.items()}
        if isinstance(own, KernelModel):
            aligned = phase_models.aligned_phase(beats, len(recording.time))
            columns |= {name: np.where(np.isnan(each), columns[name], each) for name, each in aligned.items()}
    data = _timed(columns | scored.columns(binding.site, bool(binding.shape)), recording)
    attrs = {} if binding.shape else {"lead": recording.leads[lead]}
    return RecordFitProblem(str(model), own, data, in_signal_units=(binding.site,), attrs=attrs)


def _phase_model(scored: ScoredSamples, model: str | Model) -> RecordFitProblem:
    """The data are the longest run of beats: one lead, or for `dipole` all that have a whole beat."""
    recording, values = scored.inputs.recording, scored.values
    around, cycles, guess = phase_models.fitting_problem(recording, scored.beats, model, scored.lead)
    has_leads = isinstance(around, Dipole)
    y = np.where(list(map(cycles.covers, values.T)), values, np.nan) if has_leads else values[:, scored.lead]
    columns = cycles.data | {"y": y} | scored.columns("y", has_leads)
    data = xr.Dataset(
        {name: (("time", "lead")[: column.ndim], column) for name, column in columns.items()},
        {"time": ("time", recording.time, {"units": "s"})},
    )
    priors = declared_priors(around)
    return RecordFitProblem(
        str(around),
        dataclasses.replace(around, guess=()),
        data.isel(time=scored.span),
        priors=priors,
        constants={name: value for name, value in guess.items() if name not in priors},
        in_signal_units=("amplitude", "drift", "noise", "y"),
        attrs={} if has_leads else {"lead": recording.leads[scored.lead]},
    )


def _given_phase(problem: RecordFitProblem, scored: ScoredSamples) -> RecordFitProblem:
    """The problem of `sameni2007`, with the phase as a known input."""
    paper = cast(Sameni2007, problem.model)
    inputs = phase_models.aligned_phase(scored.beats, len(scored.inputs.recording.time))
    return dataclasses.replace(
        problem,
        model=SameniGivenPhase(paper.fs, paper.kernels),
        data=problem.data.assign({name: ("time", column[scored.span]) for name, column in inputs.items()}),
    )


def _with_heart(
    recording: Recording,
    beats: FoundBeats,
    scored: ScoredSamples,
    model: Model | None,
    add: Model | None,
    fixed: Values,
) -> RecordFitProblem:
    """The priors are those of the hypothesis with most evidence."""
    lead, y = scored.lead, scored.values[:, scored.lead]
    declaration, signal_fit = fitting_problem(recording, beats, lead, model, add, fixed)
    common = {"y": y, "already_removed": np.nan_to_num(signal_fit.data["y"] - y)} | scored.columns("y")
    hypothesis = signal_fit.noise.hypothesis
    priors = {
        declaration.named(name, part): prior
        for part, own in parts_of(declaration.candidates[hypothesis]).items()
        if type(own) is not type(declaration.parts[part])
        for name, prior in declared_priors(own).items()
    }
    return RecordFitProblem(
        name_of(model, add),
        declaration.model + AlreadyRemoved(),
        _timed(signal_fit.data | common, recording),
        {name: value for name, value in signal_fit.noise.params.items() if name not in fixed},
        priors,
        in_signal_units=("y",),
        attrs={"lead": recording.leads[lead], "hypothesis": hypothesis},
    )


def _timed(columns: Values, recording: Recording) -> xr.Dataset:
    variables = {
        name: (("time", *(f"{name}_axis_{axis}" for axis in range(1, np.ndim(column)))), column)
        for name, column in columns.items()
        if name != "time"
    }
    return xr.Dataset(variables, {"time": ("time", recording.time, {"units": "s"})})
