"""Fit one signal jointly with the components (blocks) that a user has added to the model.

This is backfitting: estimate the components, subtract them, and learn the templates again from the rest.
A stationary linear Gaussian component has a spectrum, and is fitted with the noise by the Whittle
likelihood. Any other is fitted by maximising the posterior under the engine's marginal likelihood.
"""

import copy
import dataclasses

import numpy as np

from bayesecg.heart.empirical_bayes import SegmentContext, Signal, SignalFit, fit_signal
from bayesecg.inference.problem import estimate
from bayesecg.statespace.model import Values

ROUNDS = 2  # of backfitting if a component has no spectrum; otherwise one is enough


def fit_with_components(signal: Signal, context: SegmentContext, given: Values) -> SignalFit:
    """`fit_signal` for a model with user components. Their parameters that are `given` stay fixed."""
    declaration = context.declaration
    # The first round does not predict beat-to-beat changes, which would absorb the components' contributions.
    signal_fit = _fit_once(signal, context, given, is_plain=bool(declaration.changing))
    for _ in range(ROUNDS if declaration.changing else bool(declaration.blocks)):
        found = estimate(
            declaration.at_any_rate, signal_fit.data, signal_fit.noise.params | declaration.rates
        )
        shares = {name: signal_fit.factor * found[declaration.share(name)] for name in declaration.blocks}
        changing = sum(shares[name] for name in declaration.changing)
        signal = dataclasses.replace(signal, steady=sum(shares.values()) - changing, changing=changing)
        signal_fit = _fit_once(signal, context, given, is_plain=False)
    if context.layout and (departures := signal_fit.departures):
        context.layout.indicators = np.fmax(context.layout.indicators, [departures.absent, departures.unlike])
    return signal_fit


def _fit_once(signal: Signal, context: SegmentContext, given: Values, is_plain: bool) -> SignalFit:
    """One round of backfitting. If `is_plain`, beat-to-beat changes have no drift, covariates or memory."""
    from bayesecg.inference.fitting.initialisation import map_estimate

    declaration, layout = (
        context.declaration,
        copy.copy(context.layout),
    )  # fitting modifies the layout
    if layout and is_plain:
        layout.covariates = layout.covariates[:0]
    beat_model = None if is_plain else context.beat_model
    signal_fit = fit_signal(signal, dataclasses.replace(context, layout=layout, beat_model=beat_model))
    if not declaration.changing:
        return signal_fit
    own = declaration.parameters(declaration.changing)
    params = signal_fit.noise.params | {name: value for name, value in given.items() if name in own}
    if is_plain:
        params |= {declaration.named(f"{name}_memory"): np.zeros(()) for name in ("gain", "shape")}
    span = declaration.fitted_stretch(np.isfinite(signal.values), 1 / context.step)
    params = map_estimate(
        declaration.model, {n: column[span] for n, column in signal_fit.data.items()}, params, "auto"
    )
    return dataclasses.replace(signal_fit, noise=dataclasses.replace(signal_fit.noise, params=params))
