"""A model as pure functions of arrays, which is the only view of it that the engines have.

Every Gaussian site is reparametrised as `loc + scale * noise`, with standard normal `noise`. A step is then
a deterministic function, which automatic differentiation can linearise wherever the noise enters::

    x[t] = f(x[t-1], noise[t], discrete sites[t], inputs[t], θ)        Program.advance
    y[t] ~ p(y[t] | x[t], inputs[t], θ)                                Program.observe

A state that continuous noise reaches is called *random*, and has a place in the vector that Kalman filters
estimate. The other states are *known*: they are determined once the discrete sites are given.

Every argument is a dict of arrays for one step, with no time axis. `row` is that step's row of the data.
"""

import copy
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import lru_cache, partial, wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from bayesecg.forking import check_not_forked
from bayesecg.statespace.angles import wrap
from bayesecg.statespace.cache_key import model_cache_key
from bayesecg.statespace.canonical_form import HIDDEN, OBSERVED
from bayesecg.statespace.distributions import discrete_log_prob, gaussian, placeholder
from bayesecg.statespace.log_probability import CENSORED
from bayesecg.statespace.model import Model, Sum, Values
from bayesecg.statespace.model_spec import Shapes, trace_model_spec
from bayesecg.statespace.sites import DeclarationError, Resolver, Trace, TrackingDict
from bayesecg.statespace.structure import Structure
from bayesecg.statespace.sums import labels, per_part_sites

Arrays = dict[str, Array]
Signature = frozenset[tuple[str, tuple[int, ...], type]]  # the name, shape and type of each array
# A parameter or an input whose name has this prefix replaces the plain one, in `transition` only.
# The gradient uses it to tell the transition's contribution from the rest.
IN_TRANSITION = f"{HIDDEN}in transition/"


class Program:
    """A model bound to the shapes of its parameters and of a row of data. Get one from `program`.

    Attributes:
        states: the shape and type of each state. `params`, `derived` and `inputs` are alike.
        sites: for each method, its sites by name. `observed` holds those of `observe`.
        labels: the name in results of each state and derived value.
        per_part_sites: in a sum, the observed sites that each of several parts has for itself.
        structure: what is random, linear and discrete in the model.
        caches: what `cached_on_program` keeps, such as compiled code.
    """

    def __init__(self, model: Model, params: Shapes, columns: Shapes) -> None:
        self.model = copy.deepcopy(model)  # it is traced again later, and its author may change it meanwhile
        self.params = params
        self.caches: dict[Hashable, Callable[..., Any]] = {}
        found = trace_model_spec(self.model, params, columns)
        self.states, self.sites, self.derived, self.inputs = (
            found.states,
            found.sites,
            found.derived,
            found.inputs,
        )
        self.observed, self.factors, self.declaration = (
            self.sites["observe"],
            found.factors,
            found.declaration,
        )
        self.labels = labels(key for key in (*self.states, *self.derived) if HIDDEN not in key)
        names = self.labels.values()
        self.estimates = ("log_likelihood", *names, *(f"{name}_sd" for name in names))  # NaN here is an error
        self.per_part_sites = per_part_sites(
            self.model.parts if isinstance(self.model, Sum) else {}, self.observed
        )
        self.angles = self._angles()
        self.structure = Structure(self)

    def _angles(self) -> set[str]:
        declared = {self.model.angles} if isinstance(self.model.angles, str) else set(self.model.angles)
        names = {*self.states, *self.derived, *self.observed}
        if not any("/" in name for name in names) and (unknown := sorted(declared - names)):
            raise DeclarationError(
                f"{type(self.model).__name__}.angles names {unknown[0]!r}, which is no state or observed site"
            )
        for name in declared & self.observed.keys():
            if self.observed[name].family in CENSORED:
                raise DeclarationError(f"the site {name!r} is censored, which an angle cannot be")
        return declared & names

    def draw(self, method: str, resolve: Resolver, params: Values, state: Values, row: Values) -> Arrays:
        """The state that `initial` or `transition` returns when `resolve` gives each site its value."""
        params, row = _seen_by(method, params), _seen_by(method, row)
        drawn = self.declaration.run(
            method, resolve, TrackingDict("parameter", params), state, self._inputs(row)
        ).result
        state = {name: jnp.asarray(drawn[name]).astype(like.dtype) for name, like in self.states.items()}
        return self.remembering(state, row)

    def remembering(self, state: Values, row: Values) -> Arrays:
        """`state`, with those of the step's observations that the next transition reads."""
        read = (site for site in self.declaration.past if site in row)
        return {**state, **{OBSERVED + site: jnp.asarray(row[site], float) for site in read}}

    def advance(
        self, method: str, params: Values, state: Values, row: Values, given: Values
    ) -> tuple[Arrays, Array]:
        """Run "initial" or "transition". Return the new state, and the discrete sites' log probability.

        `given` holds the standard normal noise of each Gaussian site, and the value of every other site. A
        diffuse site that it lacks is zero.
        """
        terms = [jnp.zeros(())]

        def resolve(name: str, fn: Distribution) -> Array:
            if (normal := gaussian(fn)) is not None:
                return normal.value(given[name])
            if self.sites[method][name].kind == "diffuse":
                return given.get(name, placeholder(fn))
            if self.sites[method][name].kind == "enumerable":
                terms.append(discrete_log_prob(fn, given[name]))
            return given[name]

        return self.draw(method, resolve, params, state, row), sum(terms[1:], terms[0])

    def observe(self, params: Values, state: Values, row: Values, resolve: Resolver | None = None) -> Trace:
        """Run `observe`. The trace holds each observed site's distribution, derived values and factors."""

        def seen(name: str, fn: Distribution) -> Array:  # a later site may depend on an earlier one's datum
            return row[name] if name in row else placeholder(fn)

        views = TrackingDict("parameter", _seen_by("observe", params)), state, self._inputs(row)
        trace = self.declaration.run("observe", resolve or seen, *views)
        trace.derived = {name: jnp.asarray(value, float) for name, value in trace.derived.items()}
        return trace

    def wrapped(self, values: Values) -> Arrays:
        return {name: wrap(value) if name in self.angles else value for name, value in values.items()}

    def labelled(self, values: Values) -> Arrays:
        """States and derived values, wrapped, under the names that results give them."""
        return {self.labels[key]: value for key, value in self.wrapped(values).items() if key in self.labels}

    def _inputs(self, row: Values) -> TrackingDict:
        return TrackingDict("input in the data", {name: row[name] for name in self.inputs})


def _seen_by(method: str, values: Values) -> Values:
    prefix = IN_TRANSITION if method == "transition" else ""
    return {n: values.get(prefix + n, v) for n, v in values.items() if not n.startswith(IN_TRANSITION)}


Function = TypeVar("Function", bound=Callable[..., Any])
_RESULTS_KEPT = 32  # of one function, for one program


def cached_on_program(function: Function) -> Function:
    """`lru_cache` for a function whose first argument is a program. The results are freed with it."""

    @wraps(function)
    def cached(program: Program, *arguments: Hashable) -> Any:
        if function not in program.caches:
            program.caches.setdefault(function, lru_cache(_RESULTS_KEPT)(partial(function, program)))
        return program.caches[function](*arguments)

    return cast(Function, cached)


_KEPT = 64
_programs: OrderedDict[Hashable, Program] = OrderedDict()
_lock = threading.RLock()


def program(model: Model, params: Signature, columns: Signature) -> Program:
    """The program of `model`, reused with all its compiled code while models and shapes are equal."""
    if not isinstance(model, Model):
        hint = f": call it, as in {model.__name__}()" if isinstance(model, type) else ""
        raise ValueError(f"the model must be an instance of bayesecg.Model, not {model!r}{hint}")
    check_not_forked()
    key = (model_cache_key(model), params, columns)
    with _lock:
        if key not in _programs:
            with jax.enable_x64(True):
                _programs[key] = Program(model, _shapes(params), _shapes(columns))
            if len(_programs) > _KEPT:
                _programs.popitem(last=False)
        _programs.move_to_end(key)
        return _programs[key]


def _shapes(signature: Signature) -> Shapes:
    return {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape, dtype in sorted(signature)}
