"""Estimate one segment: unmix its leads, run the Kalman filter or smoother on each signal, and mix back.

The signals' errors are treated as independent, so with leads = M signals::

    mean = M means        variance = M² variances        (M squared element by element)

The variances here are the model's own, before `calibration`.
"""

import dataclasses
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from bayesecg.heart.declaration import default
from bayesecg.heart.empirical_bayes import SegmentContext, Signal, SignalFit, fit_signal
from bayesecg.heart.engine_problem import engine_problem, reported
from bayesecg.heart.inputs import Columns
from bayesecg.heart.leads import Components, separate, unmixed_leads
from bayesecg.heart.model_arguments import DECLARED
from bayesecg.heart.templates import COUPLING
from bayesecg.heart.user_components import fit_with_components
from bayesecg.inference.paths import draw_paths
from bayesecg.recording.filters import interpolate_gaps
from bayesecg.recording.spectra import Fourier
from bayesecg.statespace.model import Values

WANDER = 0.35  # Hz; the heart's states below this frequency are moved to the baseline
FAINT_BAND = 20.0  # Hz; a heart too faint to find lies below this


class EcgPosterior(NamedTuple):
    """Posterior means and uncalibrated variances: (time,) for a signal, or (time, lead).

    A lead with no data is NaN.
    """

    ecg: np.ndarray
    template: np.ndarray
    baseline: np.ndarray
    state_variance: np.ndarray
    template_variance: np.ndarray
    departure_variance: np.ndarray  # that of the beat-level model, which is never calibrated


class SignalEstimate(NamedTuple):
    posterior: EcgPosterior
    named: Columns  # the user's parts, and their states
    errors: np.ndarray  # (3, draw, time): draws of the error of the states, templates and departures
    params: dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class SegmentEstimate:
    """The result for one segment, in the leads.

    `params` and `hypothesis` are those of the clearest signal. A user's model is fitted to each lead by
    itself, and `by_lead` has the parameters of each.
    """

    posterior: EcgPosterior
    named: Columns
    errors: np.ndarray  # (3, draw, time, lead)
    undrawn: np.ndarray  # (time, lead): the template variance that `errors` does not include
    templates: np.ndarray | None  # (mean or variance, type, offset, lead)
    params: dict[str, np.ndarray]
    by_lead: dict[str, dict[str, np.ndarray]]
    hypothesis: str
    components: Components
    signal_fits: list[SignalFit]  # for the components that have a heart


@dataclasses.dataclass(frozen=True)
class SegmentEstimator:
    """Runs the filter (`lag` 0) or the smoother (`lag` None) on a segment.

    Each draw of parameters in `given` overrides the estimated ones. `millivolts` is the size of each lead's
    unit, which is needed only by a user's components. Those see one lead at a time.
    """

    leads: Sequence[str]
    lag: int | None
    given: Sequence[Values]
    draws: int
    millivolts: np.ndarray

    def components(self, values: np.ndarray, context: SegmentContext) -> Components:
        if context.declaration.is_default:
            return separate(values, self.leads, context.layout, context.fourier)
        return unmixed_leads(values, context.fourier.fs)

    def signal_fits(self, components: Components, context: SegmentContext) -> Iterator[SignalFit]:
        """The empirical Bayes fit of each signal that contains ECG, clearest first."""
        like = None
        for index in np.flatnonzero(components.has_heart):
            signal = Signal(components.signals[index], components.usual_size[index])
            if context.declaration.is_default:
                yield (last := fit_signal(signal, context, like))
                like = last.noise if last.templates else like
            else:
                unit = float(self.millivolts @ components.mixing[:, index])
                yield fit_with_components(
                    dataclasses.replace(signal, millivolts=unit), context, self.given[0]
                )

    def __call__(
        self, values: np.ndarray, context: SegmentContext, rng: np.random.Generator
    ) -> SegmentEstimate | None:
        """None if no lead has data."""
        found, declaration = self._estimate(values, context, rng), context.declaration
        if (
            found is None
            or len(found.by_lead) < 2
            or DECLARED in declaration.candidates
            or not context.layout
        ):
            return found
        # A user's components see one lead at a time. What they leave goes through the spatial filter.
        named, usual = found.named, default(context.fourier.fs)
        names = {declaration.named(name): name for name in usual.parameters(usual.parts)}
        given = [{names[name]: draw[name] for name in draw if name in names} for draw in self.given]
        shares = {name: named[name] for name in declaration.blocks if name in named}
        layout = context.layout
        layout.indicators[:] = np.nan
        fourier = Fourier(context.fourier.length, context.fourier.fs)
        plain = dataclasses.replace(context, declaration=usual, fourier=fourier, inputs={})
        rest = dataclasses.replace(self, given=given)._estimate(values - sum(shares.values()), plain, rng)
        if rest is None:
            return found
        of_ecg, own = [name for name in shares if name not in declaration.noise_blocks], rest.posterior
        own = own._replace(
            ecg=own.ecg + sum(shares[name] for name in of_ecg),
            departure_variance=own.departure_variance + sum(named[f"{name}_sd"] ** 2 for name in of_ecg),
        )
        return dataclasses.replace(
            rest, posterior=own, named=named, params=found.params, by_lead=found.by_lead
        )

    def _estimate(
        self, values: np.ndarray, context: SegmentContext, rng: np.random.Generator
    ) -> SegmentEstimate | None:
        components = self.components(values, context)
        if not len(components.signals):
            return None
        with ThreadPoolExecutor(os.cpu_count()) as pool:  # overlap smoothing with fitting the next signal
            jobs = [
                (each, pool.submit(self._infer, each, context, *rng.spawn(1)))
                for each in self.signal_fits(components, context)
            ]
        signal_fits, inferred = [each for each, _ in jobs], [job.result() for _, job in jobs]
        has_heart, is_known = components.has_heart, np.where(np.isnan(components.offset), np.nan, 1.0)
        mixing = components.mixing.T * is_known
        parts = np.empty((len(EcgPosterior._fields), *components.signals.shape))
        parts[:, has_heart] = np.stack([each.posterior for each in inferred], axis=1)
        for index in np.flatnonzero(~has_heart):
            parts[:, index] = noise_only_posterior(
                components.signals[index], context.fourier, len(context.layout.beats) if context.layout else 1
            )
        posterior = EcgPosterior(*mix_to_leads(parts, mixing))
        errors = np.stack([each.errors for each in inferred], axis=-1) @ mixing[has_heart]
        named = {
            name: np.stack([each.named[name] for each in inferred], axis=-1)
            @ (mixing if is_share else (mixing > 0) * is_known)
            for name, (_, is_share) in reported(context.declaration).items()
        }
        leads = [] if context.declaration.is_default else np.array(self.leads)[is_known == 1].tolist()
        return SegmentEstimate(
            posterior._replace(baseline=posterior.baseline + components.offset),
            named,
            errors,
            EcgPosterior(*parts).template_variance[~has_heart].T @ mixing[~has_heart] ** 2,
            _templates(signal_fits, mixing[has_heart], context),
            inferred[0].params,
            {lead: each.params for lead, each in zip(leads, inferred, strict=False)},
            signal_fits[0].noise.hypothesis,
            components,
            signal_fits,
        )

    def _infer(
        self, signal_fit: SignalFit, context: SegmentContext, rng: np.random.Generator
    ) -> SignalEstimate:
        declaration, fourier, factor = context.declaration, context.fourier, signal_fit.factor
        params = [signal_fit.noise.params | dict(draw) for draw in self.given]
        name, heart = declaration.ecg, declaration.heart_share
        problem = engine_problem(declaration, signal_fit.data, params, int(rng.integers(2**31)))
        columns = problem.estimate(self.lag)
        ecg, template = factor * columns[name], factor * signal_fit.data["template"]
        baseline = signal_fit.offset + factor * sum(
            (columns[declaration.share(part)] for part in declaration.wander), 0 * ecg
        )
        # If the beats' own slow component shows above the wander, the slow part of the states is the heart's.
        if self.lag is None and not (signal_fit.templates and signal_fit.templates.passed[0]):
            slow = wander_in(factor * columns[heart] - template, fourier)
            ecg, baseline = ecg - slow, baseline + slow
        layout, errors = (
            context.layout if signal_fit.uncertainties else None,
            np.zeros((3, self.draws, len(ecg))),
        )
        template_variance = (
            signal_fit.uncorrected**2 * layout.variance(signal_fit.uncertainties)
            if layout
            else np.zeros(len(ecg))
        )
        if self.draws:
            errors[0] = factor * (draw_paths(problem, self.draws, [name])[name] - columns[name])
            if layout:
                errors[1] = signal_fit.uncorrected * layout.draws(signal_fit.uncertainties, self.draws, rng)
            if signal_fit.departures:
                errors[2] = signal_fit.departures.errors(self.draws, rng)
        return SignalEstimate(
            EcgPosterior(
                ecg,
                signal_fit.plain + np.zeros(len(ecg)),
                baseline,
                (factor * columns[f"{name}_sd"]) ** 2,
                template_variance,
                signal_fit.departures.variance if signal_fit.departures else np.zeros(len(ecg)),
            ),
            {
                key: columns[label] * (factor if is_share else 1)
                for key, (label, is_share) in reported(context.declaration).items()
            },
            errors,
            {key: np.mean([draw[key] for draw in params], axis=0) for key in params[0]},
        )


def mix_to_leads(parts: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """Map the fields of an `EcgPosterior` from (field, signal, time) to (field, time, lead)."""
    return parts.swapaxes(1, 2) @ np.stack([mixing] * 3 + [mixing**2] * 3)


def wander_in(states: np.ndarray, fourier: Fourier) -> np.ndarray:
    """The part of the heart's smoothed states below 0.35 Hz, which is moved to the baseline.

    The spectrum of the `residual` state falls too slowly at low frequencies to exclude all wander.
    """
    return fourier.inverse(fourier.forward(states) * fourier.lowpass(WANDER, 8))


def noise_only_posterior(signal: np.ndarray, fourier: Fourier, count: int) -> EcgPosterior:
    """The result for a signal with no detectable ECG: zero, with the variance of a mean of `count` beats."""
    nothing = np.zeros(len(signal))
    transform, slow = fourier.forward(interpolate_gaps(signal)), fourier.lowpass(COUPLING)
    baseline, noise = fourier.inverse(transform * np.stack([slow, (1 - slow) * fourier.lowpass(FAINT_BAND)]))
    return EcgPosterior(nothing, nothing, baseline, nothing, nothing + noise.var() / count, nothing)


def _templates(
    signal_fits: list[SignalFit], mixing: np.ndarray, context: SegmentContext
) -> np.ndarray | None:
    if context.layout is None:
        return None
    basis = context.layout.basis
    each = np.zeros((2, len(context.layout.beats.members()), len(basis.time), len(signal_fits)))
    for index, signal_fit in enumerate(signal_fits):
        for kind, template in enumerate(signal_fit.templates.types if signal_fit.templates else []):
            each[:, kind, :, index] = template.shape(basis), signal_fit.uncertainties[kind].variance()[0]
    return np.stack([each[0] @ mixing, each[1] @ mixing**2])
