"""The built-in state-space models, and components that can be added to them.

These are declarations only. The engines in `bayesecg.inference` derive their filters and smoothers.
"""

from bayesecg.lazy import resolver as _resolver

_HOMES = {
    "Akhbari2012": "akhbari",
    "Autoregressive": "autoregressive",
    "Barbieri2005": "barbieri",
    "BeatWave": "beat_wave",
    "ColouredNoise": "noise",
    "Cycle": "structural",
    "Dipole": "dipole",
    "FetalHeart": "fetal",
    "Heart": "heart",
    "Hum": "hum",
    "InverseGaussian": "inverse_gaussian",
    "Lin2012": "lin",
    "Matern": "matern",
    "McSharry": "mcsharry",
    "Regression": "regression",
    "Rhythm": "rhythm",
    "Sameni2007": "sameni",
    "Seasonal": "structural",
    "Trend": "structural",
    "Wander": "noise",
    "Warmerdam2017": "warmerdam",
    "WhiteNoise": "noise",
}
__all__ = list(_HOMES)
__getattr__ = _resolver(__name__, _HOMES)


def __dir__() -> list[str]:
    return __all__
