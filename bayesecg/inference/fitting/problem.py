"""One record as a fitting problem: its data, its priors with the caller's overrides, and its posterior."""

import dataclasses
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpyro.distributions import Distribution

from bayesecg.inference.alignment import Alignment
from bayesecg.inference.clock import times_of
from bayesecg.inference.fitting.population import population_priors
from bayesecg.inference.fitting.posterior import (
    GaussianApproximation,
    LogPosterior,
    RecordArguments,
    RecordDensity,
)
from bayesecg.inference.fitting.priors import (
    PriorOverrides,
    Priors,
    PriorSpec,
    declared_priors,
    inspect_priors,
    run_priors,
    site_shapes,
)
from bayesecg.inference.fitting.scalar_likelihood import fastest_likelihood
from bayesecg.inference.intake import bind, used_columns
from bayesecg.inference.options import Setup
from bayesecg.inference.parameters import as_tree, parameter_draws, parameters_of, stored_name
from bayesecg.inference.passes import Columns, ForwardPass, chunk_size, length
from bayesecg.inference.records import Records, dealt_names
from bayesecg.inference.user_data import UserData
from bayesecg.statespace.distributions import placeholder
from bayesecg.statespace.model import Model, Values, takes_records
from bayesecg.statespace.program import Program
from bayesecg.statespace.sites import DeclarationError


@dataclasses.dataclass(frozen=True)
class FitProblem:
    program: Program
    columns: Columns  # all of the data, whether or not the model reads it
    time: Any
    overrides: PriorOverrides
    spec: PriorSpec
    prior_points: np.ndarray  # points from the prior
    init: Values
    record: int = 0  # its position in a cohort
    dealt: frozenset[str] = frozenset()  # the parameters that have a value for each record of the cohort
    constants: Values = dataclasses.field(default_factory=dict)  # as `_constants` gives them

    @classmethod
    def of(
        cls,
        model: Model,
        data: Any,
        priors: Any,
        fixed: Any,
        init: Any,
        seed: int,
        alignment: Alignment | None = None,
        records: Records | None = None,
    ) -> "FitProblem":
        """Check the caller's arguments and build the problem. Call it inside `jax.enable_x64(True)`."""
        reader = UserData(model, alignment)
        fixed, init = reader.alignment.values([fixed, init])
        held, replaced = parameters_of(fixed or {}), _replacements(model, as_tree(priors))
        if isinstance(as_tree(priors), xr.DataTree):  # a site that is now fixed needs no prior
            replaced = {name: prior for name, prior in replaced.items() if name not in held}
        overrides = PriorOverrides(held, replaced, records)
        spec = inspect_priors(model, overrides)
        if not spec.free:
            raise ValueError(f"{model} has nothing to fit: its priors sample no site that is not fixed")
        _check_names("priors", overrides.replaced, spec.free)
        dealt = frozenset() if records is None else dealt_names(model, spec.example, len(records))
        if records is not None:
            _check_declared(model, overrides, spec)
        example, constants = _of_record(spec.example, dealt, 0), _constants(model, overrides, spec)
        try:
            program, columns, time = _read(reader, data, example, _of_record(constants, dealt, 0))
        except DeclarationError as error:
            undealt = [n for n, like in example.items() if records and like.shape[:1] == (len(records),)]
            if undealt and "shape" in str(error):
                raise DeclarationError(
                    f"{error}. Should dims give {undealt[0]!r} the dimension 'record'?"
                ) from None
            raise
        _warn_of_unused(model, spec._replace(example=example), columns)
        prior_points = np.asarray(Priors(program, tuple(spec.free.items())).sample_points(seed, overrides))
        start = _initial_values(as_tree(init), spec, records is not None)
        return cls(program, columns, time, overrides, spec, prior_points, start, 0, dealt, constants)

    def for_record(self, data: Any, record: int, seed: int, alignment: Alignment) -> "FitProblem":
        """The same problem for another record of the cohort, without tracing the priors again."""
        example, constants = (
            _of_record(each, self.dealt, record) for each in (self.spec.example, self.constants)
        )
        program, columns, time = _read(
            UserData(self.program.model, alignment), data, example, constants, self.program
        )
        points = (
            self.prior_points
            if self.is_declared
            else np.asarray(self.priors.sample_points(seed, self.overrides))
        )
        return dataclasses.replace(
            self, program=program, columns=columns, time=time, prior_points=points, record=record
        )

    @property
    def is_declared(self) -> bool:
        """Whether the priors are those of a whole cohort, declared in `priors(self, records)`."""
        return self.overrides.records is not None

    def params_of(self, values: Values, draw: tuple[Any, ...] = ()) -> dict[str, Any]:
        """This record's parameters, from the values of the whole fit at the index `draw`."""
        return _of_record({name: values[name][draw] for name in self.program.params}, self.dealt, self.record)

    @property
    def data(self) -> Columns:
        return used_columns(self.program, self.columns)

    @property
    def priors(self) -> Priors:
        return Priors(self.program, tuple(self.spec.free.items()))

    @cached_property
    def prior_quantiles(self) -> tuple[np.ndarray, np.ndarray]:
        """The unconstrained prior's median, and the half-width of its central 68% interval."""
        finite = np.isfinite(self.prior_points)
        low, middle, high = (np.quantile if finite.all() else np.nanquantile)(
            np.where(finite, self.prior_points, np.nan), [0.16, 0.5, 0.84], axis=0
        )
        if not (high > low).all():
            name = next(n for n, where in self.priors.vector.slices.items() if not (high > low)[where].all())
            raise ValueError(
                f"the prior of {name!r} has no spread, or gives NaN: check its arguments, or use fixed="
            )
        return middle, (high - low) / 2

    @property
    def prior(self) -> GaussianApproximation:
        """The diagonal Gaussian with those quantiles."""
        return GaussianApproximation(self.prior_quantiles[0], np.diag(self.prior_quantiles[1]))

    def reference_prior(self) -> tuple[np.ndarray, np.ndarray]:
        """`prior_quantiles` that no seed changes: exact where there is a quantile function."""
        points = np.asarray(self.priors.sample_points(0, self.overrides))
        median, width = dataclasses.replace(self, prior_points=points).prior_quantiles
        low, middle, high = np.asarray(self.priors.quantiles(self.overrides))
        exact = np.isfinite(low + middle + high)
        return np.where(exact, middle, median), np.where(exact, abs(high - low) / 2, width)

    def start(self) -> np.ndarray:
        """The unconstrained starting point: `init` where it is given, and else the prior's median."""
        if not self.init:
            return self.prior_quantiles[0]
        point = np.asarray(self.priors.with_values(self.prior_quantiles[0], self.overrides, self.init))
        for name, where in self.priors.vector.slices.items():
            if not np.isfinite(point[where]).all():
                raise ValueError(f"init puts {name!r} outside its prior, or on the edge of it")
        return point

    def posterior(self, setup: Setup, max_steps: int) -> LogPosterior:
        """The log posterior. Data are padded to `max_steps`, so that several records can be stacked."""
        likelihood = fastest_likelihood(setup, self.data, max_steps)
        arguments = jax.device_put(RecordArguments(self.overrides, likelihood.rows, likelihood.steps))
        return LogPosterior(
            RecordDensity(self.priors, likelihood.engine, likelihood), arguments, likelihood.differentiable
        )

    def forward(self, setup: Setup, values: Values, seed: int) -> ForwardPass:
        """The filter under these parameters, ready to run from the start of the record."""
        kernels = setup.kernels()
        return ForwardPass(
            kernels, {name: values[name] for name in self.program.params}, seed, chunk_size(kernels)
        )


def _of_record(values: Values, dealt: frozenset[str], record: int) -> dict[str, Any]:
    return {name: value[record, ...] if name in dealt else value for name, value in values.items()}


def _read(
    reader: UserData, data: Any, example: Values, constants: Values, like: Program | None = None
) -> tuple[Program, Columns, Any]:
    """The bound model, and the record's columns and times."""
    program, columns = reader.aligned(data, example, like)
    used, times = used_columns(program, columns), times_of(data, reader.model)
    if like is None or any(used[name].dtype != each.dtype for name, each in like.inputs.items()):
        program = bind(reader.model, example, used)  # so that a column it does not read compiles nothing
    reader.check(program, constants, data, used)
    return program, columns, np.arange(length(used)) if times is None else times


def _check_declared(model: Model, overrides: PriorOverrides, spec: PriorSpec) -> None:
    """Refuse a parameter that would hide a site of its name in the fit."""
    for name, fn in site_shapes(model, overrides).items():
        if name in spec.example and spec.example[name].shape != fn.shape:
            raise DeclarationError(
                f"{model} has a site and a different parameter both named {name!r}: rename one"
            )


def _constants(model: Model, overrides: PriorOverrides, spec: PriorSpec) -> Values:
    """The parameters that could be indices, and do not depend on a free site."""
    names = [n for n, like in spec.example.items() if like.dtype.kind in "iu" and n not in spec.varying]
    if set(names) <= overrides.held.keys():
        return overrides.held
    params = jax.jit(lambda: run_priors(model, overrides, lambda _, fn: placeholder(fn))[0])()
    return overrides.held | {name: np.asarray(params[name]) for name in names}


def _replacements(model: Model, priors: Any) -> dict[str, Distribution]:
    if isinstance(priors, xr.DataTree):
        return population_priors(priors, {} if takes_records(model) else declared_priors(model))
    priors = {} if priors is None else priors
    if not isinstance(priors, Mapping) or not all(isinstance(each, Distribution) for each in priors.values()):
        raise ValueError("priors must map names to NumPyro distributions, or be a fit of several records")
    return dict(priors)


def _initial_values(init: Any, spec: PriorSpec, declared: bool) -> Values:
    """Starting values from a dict, or from a fit's mean. Parameters that are not free sites are ignored."""
    if declared and isinstance(init, xr.DataTree) and "posterior" in init.children:
        means = init["posterior"].to_dataset().mean(("chain", "draw"))
        return {name: means[stored_name(name)].values for name in spec.free if stored_name(name) in means}
    draws = parameter_draws(init)
    if not isinstance(init, xr.DataTree):
        _check_names("init", draws[0].keys() - spec.example.keys(), spec.free)
    return {name: np.mean([draw[name] for draw in draws], axis=0) for name in draws[0] if name in spec.free}


def _check_names(option: str, names: Any, free: Mapping[str, Any]) -> None:
    if unknown := sorted(set(names) - set(free)):
        raise ValueError(f"{option} names {unknown[0]!r}, but the sites to fit are {', '.join(free)}")


def _warn_of_unused(model: Model, spec: PriorSpec, columns: Columns) -> None:
    """Warn of each name in `fixed` that the model does not need.

    `fixed` may supply parameters that `priors` lacks, so this is the only way to notice a misspelt one.
    """
    for name in spec.extra:
        try:
            bind(model, {other: like for other, like in spec.example.items() if other != name}, columns)
        except DeclarationError:
            continue
        warnings.warn(f"fixed names {name!r}, which {model} does not need: is it misspelt?", stacklevel=4)
