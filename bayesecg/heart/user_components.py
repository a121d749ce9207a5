"""Fit one signal jointly with the components (blocks) that a user has added to the model.

This is backfitting: estimate the components, subtract them, and learn the templates again from the rest.
A stationary linear Gaussian component has a spectrum, and is fitted with the noise by the Whittle
likelihood. Any other is fitted by maximising the posterior under the engine's marginal likelihood.
"""

import copy
import dataclasses
from collections.abc import Sequence

import numpy as np

from bayesecg.heart.empirical_bayes import SegmentContext, Signal, SignalFit, fit_signal
from bayesecg.heart.engine_problem import engine_problem
from bayesecg.statespace.model import Values

ROUNDS = 2  # of backfitting if a component has no spectrum; otherwise one is enough


def fit_with_components(signal: Signal, context: SegmentContext, given: Values) -> SignalFit:
    """`fit_signal` for a model with user components. Their parameters that are `given` stay fixed."""
    declaration = context.declaration
    # The first round does not predict beat-to-beat changes, which would absorb the components' contributions.
    signal_fit, starts = _fit_once(signal, context, given, (), is_plain=bool(declaration.changing))
    for _ in range(ROUNDS if declaration.changing else bool(declaration.blocks)):
        found = engine_problem(declaration, signal_fit.data, [signal_fit.noise.params]).estimate(None)
        shares = {name: signal_fit.factor * found[declaration.share(name)] for name in declaration.blocks}
        changing = sum(shares[name] for name in declaration.changing)
        signal = dataclasses.replace(signal, steady=sum(shares.values()) - changing, changing=changing)
        signal_fit, starts = _fit_once(signal, context, given, starts, is_plain=False)
    if context.layout and (departures := signal_fit.departures):
        context.layout.indicators = np.fmax(context.layout.indicators, [departures.absent, departures.unlike])
    return signal_fit


def _fit_once(
    signal: Signal, context: SegmentContext, given: Values, starts: Sequence[np.ndarray], is_plain: bool
) -> tuple[SignalFit, Sequence[np.ndarray]]:
    """One round of backfitting. If `is_plain`, beat-to-beat changes have no drift, covariates or memory.

    The search for the components' parameters begins at the last round's `starts`, and returns the next one's.
    """
    from bayesecg.inference.fitting.scoring import posterior_mode

    declaration, layout = (
        context.declaration,
        copy.copy(context.layout),
    )  # fitting modifies the layout
    if layout and is_plain:
        layout.covariates = layout.covariates[:0]
    beat_model = None if is_plain else context.beat_model
    signal_fit = fit_signal(signal, dataclasses.replace(context, layout=layout, beat_model=beat_model))
    if not declaration.changing:
        return signal_fit, ()
    own = declaration.parameters(declaration.changing)
    params = signal_fit.noise.params | {name: value for name, value in given.items() if name in own}
    if is_plain:
        params |= {declaration.named(f"{name}_memory"): np.zeros(()) for name in ("gain", "shape")}
    span = declaration.fitted_stretch(np.isfinite(signal.values), 1 / context.step)
    data = {name: column[span] for name, column in signal_fit.data.items()}
    mode = posterior_mode(declaration.at_any_rate, data, params | declaration.rates, starts)
    params = {name: value for name, value in mode.params.items() if name not in declaration.rates}
    noise = dataclasses.replace(signal_fit.noise, params=params)
    return dataclasses.replace(signal_fit, noise=noise), mode.starts
