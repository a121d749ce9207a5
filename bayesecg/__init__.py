"""Bayesian ECG analysis: declare a state-space model once, and derive its inference.

The names in `__all__` here and in `bayesecg.models` are public. Every module path is private.
"""

from bayesecg import forking as _forking  # noqa: F401 (it must see every fork)
from bayesecg.lazy import resolver as _resolver

__version__ = "0.1.0"

_HOMES = {
    "Adaptation": "inference.engines.adaptation",
    "LiveDelineator": "waves.live",
    "LiveDenoiser": "denoising.live",
    "LiveMains": "hum.live",
    "Model": "statespace.model",
    "beat_series": "heart.beat_series",
    "check_residuals": "inference.fitting.residuals",
    "delineate": "waves.delineate",
    "denoise": "denoising.denoise",
    "discretise": "statespace.discretisation",
    "extract_fetal": "fetal.extract",
    "filter": "inference.cohort_api",
    "fit": "inference.fitting.api",
    "fit_record": "denoising.fit_record",
    "forecast": "inference.cohort_api",
    "impute": "inference.replicates",
    "interval_change": "waves.means",
    "leave_future_out": "inference.fitting.leave_future_out",
    "load": "io.store",
    "log_likelihood": "inference.likelihood",
    "mean_interval": "waves.means",
    "measure": "measuring.measure",
    "models": "models",
    "plot": "plots.figures",
    "read": "io.reading",
    "remove_mains": "hum.remove",
    "replicate": "inference.replicates",
    "rhythm": "rhythms.rhythm",
    "sample_paths": "inference.cohort_api",
    "save": "io.store",
    "simulate": "inference.cohort_api",
    "simulate_ecg": "papers.synthetic",
    "simulation_based_calibration": "inference.fitting.simulation_based_calibration",
    "smooth": "inference.cohort_api",
    "stream": "inference.streaming",
    "to_arviz": "inference.fitting.arviz_bridge",
}
__all__ = list(_HOMES)
__getattr__ = _resolver(__name__, _HOMES)


def __dir__() -> list[str]:
    return __all__
