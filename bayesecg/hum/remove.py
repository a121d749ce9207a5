"""Remove mains hum from a record: the public `remove_mains`, and the preprocessing step of other tasks.

On a whole record with no frequency given, up to `MAX_SOURCES` other periodic sources are detected and
subtracted first, and the mains last. The package's docstring lists the steps.
"""

import dataclasses
import functools
from typing import Any

import numpy as np
import xarray as xr

from bayesecg.hum.combs import SpectralPeaks
from bayesecg.hum.harmonic_regression import harmonic_regression
from bayesecg.hum.interference import FASTEST_HEART, find_interference
from bayesecg.hum.line_detection import Periodograms, SpectralLine, find_lines, find_mains
from bayesecg.hum.options import DEFAULT, WARMERDAM, MainsOptions, checked_lag, checked_options
from bayesecg.provenance import stamp
from bayesecg.recording.intake import Recording, prepare
from bayesecg.recording.screening import DISCONNECTED
from bayesecg.recording.threads import one_blas_thread
from bayesecg.statespace.model import Model

MAX_SOURCES, MAX_TRACKED_LINES = 3, 5
SEARCHED_LEADS = 3
HARMONIC_HEIGHT = 6.0  # times the noise floor; threshold for the harmonics of a source already detected


@one_blas_thread()
def remove_mains(
    signal: Any,
    *,
    fs: float | None = None,
    frequency: float | None = None,
    model: Model | str | None = None,
    lag: float | None = None,
    qrs_width: str | float | None = None,
    params: Any = None,
) -> xr.Dataset:
    """Estimate the mains hum in a signal, with its harmonics, and subtract it.

    The default model detects the spectral lines of the hum, and tracks the complex envelope of each with an
    extended Kalman smoother. QRS complexes get little weight, so it does not ring as a notch filter does.

    Args:
        signal: An array `(time,)` or `(time, lead)`, a DataArray, or a path.
        fs: The sampling rate in Hz, unless the signal carries it.
        frequency: The nominal mains frequency in Hz. If None, both 50 and 60 Hz are searched. With no `lag`,
            the default model then also removes other steady periodic interference, such as a railway's.
        model: None for the default, "warmerdam2017", or a `Model` that observes `y` and has a part `mains`.
        lag: None to use the whole record. Otherwise the smoother's lag in seconds, or 0 for a filter. The
            result is then that of `LiveMains`, and depends on input at most `lag + 0.24` s ahead.
        qrs_width: For "warmerdam2017": "adult" (the default), "infant", "fetus", or seconds.
        params: For "warmerdam2017": a dict with `gamma` or `noise_scale`, or a fit. For a `Model`: its
            parameters.

    Returns:
        A Dataset with `ecg` (the signal minus the hum), `mains`, `mains_sd` and `quality`, each shaped like
        the signal. If no hum is found, `mains` and `mains_sd` are zero. The attribute `mains_frequency` is
        the fundamental of the strongest source, or NaN. The attribute `mains_lines` lists the frequencies
        that were removed, before aliasing.
    """
    recording = prepare(signal, fs)
    if isinstance(model, Model) and str(model) not in (DEFAULT, WARMERDAM):
        from bayesecg.hum.user_model import remove_with_model

        if frequency is not None or qrs_width is not None:
            raise ValueError(
                f"frequency and qrs_width belong to the built-in models: {model} must declare its own"
            )
        return remove_with_model(recording, model, params, checked_lag(lag))
    options = checked_options(recording.fs, frequency, model, lag, qrs_width, params)
    found = _whole_record(recording, options) if lag is None else _fixed_lag(recording, options)
    attrs = stamp(options.model, options.method, options.settings) | {
        "mains_frequency": found.mains or np.nan,
        "mains_lines": np.unique(np.round(np.array(found.lines, float), 2)),
    }
    variables = {
        "ecg": _measured(recording) - found.hum,
        "mains": found.hum,
        "mains_sd": np.sqrt(found.variance),
    }
    return recording.dataset(variables, attrs)


def without_hum(recording: Recording, *, only_mains: bool = False) -> tuple[Recording, np.ndarray]:
    """Return the recording minus the default model's estimate of the hum, and that estimate, (time, lead).

    The estimate includes other steady periodic interference, unless `only_mains` is set. If there is no hum,
    this costs one spectrum per lead and does not import JAX.
    """
    found = estimate_hum(recording, only_mains=only_mains)
    return subtract_hum(recording, found.hum) if found.lines else recording, found.hum


def without_mains_by_regression(recording: Recording) -> Recording:
    """The recording minus its mains hum, by `harmonic_regression`, which needs no compilation.

    It follows a changing hum less well than the smoother, so it is for a task that averages the beats.
    Hum that matters to such a task makes a lead rough, so only the roughest leads are searched for it.
    """
    leads = np.where(recording.quality & DISCONNECTED > 0, np.nan, _measured(recording)).T
    spectrum = functools.cache(lambda index: Periodograms(leads[index], recording.fs))
    roughness = np.abs(np.nan_to_num(np.diff(leads, 2)))
    roughest = np.argsort(-np.median(roughness, axis=1))[:SEARCHED_LEADS]
    if (mains := find_mains([spectrum(index) for index in roughest], None)) is None:
        return recording
    hum = np.zeros(leads.shape)
    for index, lead in enumerate(leads):
        if lines := find_lines(spectrum(index), mains):
            orders = np.array([line.harmonic for line in lines])
            hum[index] = harmonic_regression(lead, recording.fs, mains, orders)[0] * np.isfinite(lead)
    return subtract_hum(recording, hum.T)


def estimate_hum(recording: Recording, *, only_mains: bool = False) -> "HumEstimate":
    return _whole_record(recording, MainsOptions(recording.fs), others=not only_mains)


def subtract_hum(recording: Recording, hum: np.ndarray) -> Recording:
    return dataclasses.replace(recording, values=recording.values - hum, measured=_measured(recording) - hum)


@dataclasses.dataclass(frozen=True)
class HumEstimate:
    """Interference: its mean and variance, each (time, lead), and its fundamental and lines in Hz."""

    hum: np.ndarray
    variance: np.ndarray
    mains: float | None
    lines: list[float]
    # Each lead's lines; None unless the mains is the only source.
    by_lead: list[list[SpectralLine]] | None = None


def _measured(recording: Recording) -> np.ndarray:
    return recording.values if recording.measured is None else recording.measured


def _whole_record(recording: Recording, options: MainsOptions, others: bool = True) -> HumEstimate:
    # No hum reaches a lead while it is flat or being calibrated. A clipped sample still holds some.
    disconnected = recording.quality & DISCONNECTED > 0
    leads = np.where(disconnected, np.nan, _measured(recording)).T
    spectra = [Periodograms(lead, recording.fs) for lead in leads]
    found: list[HumEstimate] = []
    while options.model == DEFAULT and options.frequency is None and others and len(found) < MAX_SOURCES:
        if (other := _estimate_other_source(leads, spectra)) is None:
            break
        found.append(other)
        leads = leads - other.hum.T
        spectra = [Periodograms(lead, recording.fs) for lead in leads]
    found.append(_estimate_mains(leads, spectra, options))
    hum = np.where(disconnected, 0, np.sum([source.hum for source in found], axis=0))
    strongest = max(found, key=lambda source: np.sum(source.hum**2))
    lines = [line for source in found for line in source.lines]
    variance = np.sum([source.variance for source in found], axis=0)
    return HumEstimate(hum, variance, strongest.mains, lines, found[0].by_lead)


def _estimate_other_source(leads: np.ndarray, spectra: list[Periodograms]) -> HumEstimate | None:
    """Detect one periodic source other than the mains, and estimate it in every lead that shows its lines."""
    peaks = [SpectralPeaks(spectrum) for spectrum in spectra]
    fundamental = find_interference(leads, peaks)
    if fundamental is None:
        return None
    hum, variance = np.zeros((2, *leads.shape))
    removed: list[float] = []
    for index, (lead, own) in enumerate(zip(leads, peaks, strict=True)):
        if lines := own.lines(fundamental, HARMONIC_HEIGHT):
            hum[index], variance[index] = _estimate_comb(lead, own.spectrum.fs, fundamental, lines)
            removed += [line.frequency for line in lines]
    return HumEstimate(hum.T, variance.T, fundamental, removed) if removed else None


def _estimate_comb(
    lead: np.ndarray, fs: float, fundamental: float, lines: list[SpectralLine]
) -> tuple[np.ndarray, np.ndarray]:
    """Smooth a few high-frequency lines as for the mains, in narrower bands. Otherwise use regression."""
    if fundamental > FASTEST_HEART and len(lines) <= MAX_TRACKED_LINES:
        from bayesecg.hum import envelope

        return envelope.smooth_lines(lead, fs, lines, envelope.BANDWIDTHS[:4])
    orders = np.union1d(
        [line.harmonic for line in lines], np.arange(1, min(lines[-1].harmonic, fs / 2 / fundamental))
    )
    hum, variance = harmonic_regression(lead, fs, fundamental, orders)
    return hum, variance


def _estimate_mains(leads: np.ndarray, spectra: list[Periodograms], options: MainsOptions) -> HumEstimate:
    mains = find_mains(spectra, options.frequency)
    hum, variance = np.zeros((2, *leads.shape))
    removed: list[list[SpectralLine]] = []
    for index, (lead, spectrum) in enumerate(zip(leads, spectra, strict=True)):
        if options.model != DEFAULT:
            from bayesecg.hum import warmerdam

            lines = warmerdam.lines_for(spectrum, mains, options)
            hum[index], variance[index] = warmerdam.smooth_lead(lead, lines, options)
        elif lines := find_lines(spectrum, mains) if mains else []:
            from bayesecg.hum import envelope

            hum[index], variance[index], lines = envelope.smooth_lead(lead, options.fs, lines)
        removed.append(lines)
    return HumEstimate(hum.T, variance.T, mains, [line.frequency for own in removed for line in own], removed)


def _fixed_lag(recording: Recording, options: MainsOptions) -> HumEstimate:
    from bayesecg.hum.fixed_lag import FixedLagHumRemover

    remover = FixedLagHumRemover(options, len(recording.leads))
    _, hum, variance, _ = np.concatenate([remover.push(_measured(recording)), remover.flush()], axis=1)
    return HumEstimate(hum, variance, remover.mains, remover.lines)
