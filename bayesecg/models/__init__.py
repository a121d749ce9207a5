"""The built-in models, and the blocks they are made of. Declarations only: no filter algebra."""

from bayesecg.lazy import resolver as _resolver

_HOMES = {
    "Akhbari2012": "akhbari",
    "Dipole": "dipole",
    "Hum": "hum",
    "HumEnvelope": "hum",
    "Lin2012": "lin",
    "McSharry": "mcsharry",
    "Sameni2007": "sameni",
    "Warmerdam2017": "warmerdam",
}
__all__ = list(_HOMES)
__getattr__ = _resolver(__name__, _HOMES)


def __dir__() -> list[str]:
    return __all__
