"""The structure of a sum of models that contains a `Heart`, as the default denoiser needs to know it.

That is: the candidate priors among which the evidence chooses, which parts are noise or the user's own, and
which are stationary and so can be fitted by their spectrum.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, lru_cache

import jax
import numpy as np
import numpyro

from bayesecg.beats.found import FoundBeats
from bayesecg.heart.inputs import BEAT_INPUTS, Columns, offered, timing
from bayesecg.inference.engine_choice import choose
from bayesecg.inference.fitting.priors import PriorOverrides, inspect_priors
from bayesecg.inference.fitting.whittle import Whittle
from bayesecg.inference.intake import bind
from bayesecg.inference.options import PARTICLES
from bayesecg.inference.spectrum import OBSERVATION, has_spectrum
from bayesecg.models.heart import Heart
from bayesecg.models.hypotheses import HYPOTHESES, NO_BEATS, BeatlessHeart, recorded_heart
from bayesecg.models.noise import ColouredNoise, Wander, WhiteNoise
from bayesecg.models.sampling_rate import at_any_rate, rates_of
from bayesecg.recording.intake import Recording
from bayesecg.recording.stretch import first_good_stretch
from bayesecg.statespace.cache_key import cached_by_models
from bayesecg.statespace.model import Model, Sum, Values
from bayesecg.statespace.program import Program
from bayesecg.statespace.sites import DeclarationError

DETAIL_SITE = "new_detail"
WHOLE_ECG = "whole_ecg"
PARTICLE_SECONDS = 15.0  # s of signal to fit when each likelihood needs a particle filter
_EXAMPLE_RATE = 250.0  # Hz


def parts_of(model: Model) -> dict[str, Model]:
    return dict(model.parts) if isinstance(model, Sum) else {str(model): model}


def has_heart(model: object) -> bool:
    return isinstance(model, Model) and any(isinstance(part, Heart) for part in parts_of(model).values())


class Recorded(Sum):
    """A sum that also reports the whole ECG: the total of its parts' `ecg` sites."""

    def observe(self, params: Values, state: Values, inputs: Values) -> None:
        with numpyro.handlers.trace() as trace:
            super().observe(params, state, inputs)
        numpyro.deterministic(
            WHOLE_ECG, sum(site["value"] for name, site in trace.items() if name.endswith("/ecg"))
        )


class HeartDeclaration:
    """Candidate models, each a sum with one `Heart`, that differ only in their priors.

    Attributes:
        candidates: the models, by the name of their hypothesis.
        model: the first of them.
        at_any_rate: the same with its sampling rates as parameters, which the engine runs.
        rates: those parameters.
        blocks: the names of the user's own components. They see the signal in millivolts.
        levels: for each noise source whose SD varies in time, the name of the input that scales it.
        wander: the parts that make up the baseline.
    """

    def __init__(
        self, candidates: Mapping[str, Model], blocks: Sequence[str], held: Values, is_default: bool = False
    ) -> None:
        self.candidates, self.blocks, self.is_default, self._held = (
            dict(candidates),
            list(blocks),
            is_default,
            held,
        )
        first = next(iter(candidates.values()))
        self.parts, self.model = parts_of(first), Sum(first) if is_default else Recorded(first)
        self.at_any_rate, self.rates = at_any_rate(self.model), rates_of(self.model)
        hearts = [name for name, part in self.parts.items() if isinstance(part, Heart)]
        if len(hearts) != 1:
            raise ValueError(f"denoise finds the beats of one Heart, and this model has {len(hearts)}")
        self.heart = hearts[0]
        self.levels = {"residual": "residual_level", "detail": "detail_level"} | {
            OBSERVATION if isinstance(part, WhiteNoise) and name not in blocks else name: part.level
            for name, part in self.parts.items()
            if isinstance(part, ColouredNoise | WhiteNoise) and part.level
        }
        self.wander = [
            name for name, part in self.parts.items() if isinstance(part, Wander) and name not in blocks
        ]

    @cached_property
    def program(self) -> Program:
        return self._bound(self.model)

    @cached_property
    def block_inputs(self) -> dict[str, set[str]]:
        """The inputs that each user component reads, other than `step` and the noise levels."""
        return {
            name: each.inputs.keys() - {"step", *self.levels.values()}
            for name, each in self._programs.items()
        }

    @cached_property
    def changing(self) -> list[str]:
        """The user components with no spectrum: those that depend on the beats or time, or are nonlinear."""
        return [
            name for name, each in self._programs.items() if self.block_inputs[name] or not has_spectrum(each)
        ]

    @cached_property
    def noise_blocks(self) -> list[str]:
        """The blocks that are no part of the ECG."""
        return [name for name in self.blocks if f"{name}/ecg" not in self.program.derived]

    def parameters(self, parts: Iterable[str]) -> list[str]:
        """The names in the whole sum of some parts' parameters."""
        return [self.named(name, part) for part in parts for name in self._own_parameters[part]]

    def reads(self, constant: str) -> bool:
        """Whether a user component reads this fixed value, which has no prior."""
        try:
            self._bound(self.model, without=constant)
        except DeclarationError:
            return True
        return False

    def named(self, parameter: str, part: str | None = None) -> str:
        """The name in the whole sum of a part's parameter, or the heart's."""
        long = f"{part or self.heart}_{parameter}"
        return long if not self.is_default and long in self.program.params else parameter

    def share(self, part: str) -> str:
        """The engine's name for a part's contribution to the signal."""
        return part if self.is_default else self.program.labels[f"{part}+y"]

    @property
    def ecg(self) -> str:
        """The engine's name for the whole ECG."""
        return "ecg" if self.is_default else WHOLE_ECG

    @property
    def heart_share(self) -> str:
        """The engine's name for the ECG without the user's components."""
        return "ecg" if self.is_default else self.share(self.heart)

    def source(self, site: str) -> str:
        """The source of noise that a site belongs to: its part, or the heart's residual or detail."""
        part, _, name = site.partition("/")
        return part if part != self.heart else "detail" if name == DETAIL_SITE else "residual"

    def row(self, unit: float, step: float) -> dict[str, float]:
        """The sampling rates, and the inputs between beats when the beats' RMS is `unit`."""
        rates = {name: float(rate) for name, rate in self.rates.items()}
        return (
            dict.fromkeys(BEAT_INPUTS, 0.0)
            | dict.fromkeys(self.levels.values(), unit)
            | {"step": step}
            | rates
        )

    def hypotheses(self, has_beats: bool) -> tuple[list[str], Whittle]:
        """The hypotheses for a segment with or without beats, and the `Whittle` that fits them."""
        return self._with_beats if has_beats else self._without_beats

    def inputs(self, recording: Recording, beats: FoundBeats) -> Columns:
        """The time and rhythm inputs. Raises ValueError if a user component reads one that is missing."""
        columns = timing(recording, beats)
        if lacking := sorted(set().union(*self.block_inputs.values()) - {*columns, *BEAT_INPUTS}):
            raise ValueError(
                f"{self.model} reads {lacking[0]!r}, which needs two beats or more, "
                f"and the signal has {len(beats)}: give r_peaks"
            )
        return columns

    def fitted_stretch(self, usable: np.ndarray, fs: float) -> slice:
        """The samples on which components with no spectrum are fitted: all, or 15 s with particles."""
        is_cheap = choose(self.program, "auto").method not in PARTICLES
        return first_good_stretch(usable, fs, np.inf if is_cheap else PARTICLE_SECONDS)

    @cached_property
    def _with_beats(self) -> tuple[list[str], Whittle]:
        return self._fitted([name for name in self.candidates if name != NO_BEATS])

    @cached_property
    def _without_beats(self) -> tuple[list[str], Whittle]:
        return self._fitted([NO_BEATS])

    def _fitted(self, names: list[str]) -> tuple[list[str], Whittle]:
        steady = [
            Sum(*(p.named(n) for n, p in parts_of(self.candidates[name]).items() if n not in self.changing))
            for name in names
        ]
        held = {name: self._held[name] for name in self._held if name not in self.parameters(self.changing)}
        row = self.row(1.0, 1.0) | dict.fromkeys(self.rates, _EXAMPLE_RATE)
        return names, _whittle(list(map(at_any_rate, steady)), row, held, list(rates_of(steady[0])))

    @cached_property
    def _own_parameters(self) -> dict[str, list[str]]:
        return {name: list(example(part)) for name, part in self.at_any_rate.parts.items()}

    @cached_property
    def _programs(self) -> dict[str, Program]:
        programs = {name: self._bound(Sum(self.parts[name].named(name))) for name in self.blocks}
        for name, program in programs.items():
            if list(program.observed) != ["y"] or program.observed["y"].like.shape:
                raise ValueError(
                    f"a block that is added to a Heart observes one number, at the site 'y'; {name} observes "
                    + ", ".join(
                        f"{site!r} with shape {each.like.shape}" for site, each in program.observed.items()
                    )
                )
        return programs

    def _bound(self, model: Sum, without: str = "") -> Program:
        held = {name: value for name, value in self._held.items() if name != without}
        general = at_any_rate(model)
        return bind(
            general,
            {**held, **example(general), **rates_of(model)},
            offered() | dict.fromkeys(self.levels.values(), np.zeros(2)),
        )


@cached_by_models
def _whittle(candidates: Sequence[Model], row: Values, held: Values, rates: Sequence[str]) -> Whittle:
    return Whittle(candidates, row, held, rates)


@cached_by_models
def example(model: Model) -> Values:
    """Parameters of the right names and shapes."""
    with jax.enable_x64(True):
        return inspect_priors(model, PriorOverrides({}, {})).example


@lru_cache(maxsize=16)
def default(fs: float) -> HeartDeclaration:
    return HeartDeclaration({name: recorded_heart(fs, name) for name in HYPOTHESES}, [], {}, is_default=True)


def beatless(model: Model) -> Model:
    """The same sum for a stretch with no beats. A heart with priors of the user's own keeps them."""
    return Sum(
        *((BeatlessHeart(p.fs) if type(p) is Heart else p).named(n) for n, p in parts_of(model).items())
    )
