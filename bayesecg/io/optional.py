"""The libraries of the extra `formats`, which the base install lacks."""

import importlib
from types import ModuleType


def library(name: str, kind: str) -> ModuleType:
    """The module that reads files of a `kind`, or an error with the line that installs it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ValueError(
            f'reading {kind} needs {name.partition(".")[0]}: pip install "bayesecg[formats]"'
        ) from None
