"""Turn what the flags name (a model file, a fit, a file of beats) into what the tasks take."""

import importlib.util
import json
import re
import sys
import traceback
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayesecg.beats.given import BEAT_SYMBOLS
from bayesecg.io import limits
from bayesecg.io.reading import RecordReader
from bayesecg.io.store import load

READING = ("fs", "leads", "start", "stop", "decimal")
BEAT_LISTS = (".nc", ".txt", ".csv")  # any other file of beats holds WFDB annotations


def split(flags: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The flags that were given: those for reading the record, and those for the task."""
    leads = [name.strip() for names in flags.get("leads", ()) for name in names.split(",")]
    given = {name: value for name, value in (flags | {"leads": leads or None}).items() if value is not None}
    reading = {name: value for name, value in given.items() if name in READING}
    return reading, {name: value for name, value in given.items() if name not in READING}


def resolved(settings: dict[str, Any]) -> dict[str, Any]:
    """`settings` with the model and the parameters loaded, and with numerals as numbers."""
    settings = dict(settings)
    if is_model_file(settings.get("model", "")):
        settings["model"] = load_model(settings["model"])
    if "add" in settings:
        if not is_model_file(settings["add"]):
            raise ValueError(f"--add takes a model file, as FILE.py or FILE.py:NAME; not {settings['add']!r}")
        settings["add"] = load_model(settings["add"])
    if isinstance(settings.get("heart_rate"), str):
        settings["heart_rate"] = _range(settings["heart_rate"])
    if "params" in settings:
        settings["params"] = load_params(Path(settings["params"]))
    for name in {"qrs_width", "noise"} & set(settings):
        if settings[name].lstrip("-").replace(".", "", 1).isdecimal():
            settings[name] = float(settings[name])
    return settings


def _range(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, re.split(r"[-,:]", text))
    except ValueError:
        raise ValueError(
            f"--heart-rate takes a range in beats a minute, such as 300-900; not {text!r}"
        ) from None
    return low, high


def is_model_file(name: str) -> bool:
    return name.endswith(".py") or ".py:" in name


def split_model_name(name: str) -> tuple[str, str]:
    """`FILE.py:NAME` as the file and the name, which may be empty."""
    file, _, wanted = (name, "", "") if name.endswith(".py") else name.rpartition(":")
    return file, wanted


def load_model(name: str) -> Any:
    """Run `FILE.py`, and take its `model`, or else its only `Model` class, or else its only block.

    `FILE.py:NAME` says which.
    """
    from bayesecg.statespace.model import Model

    file, wanted = split_model_name(name)
    path = Path(file).resolve()
    spec = importlib.util.spec_from_file_location(f"bayesecg_model_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise ValueError(f"there is no model file {file}")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)
        ]
        where = f"{file}, line {lines[-1]}" if lines else file
        raise ValueError(f"{where}: {type(error).__name__}: {error}") from error

    def is_declaration(value: object) -> bool:
        return isinstance(value, Model) or (isinstance(value, type) and issubclass(value, Model))

    found = {key: value for key, value in vars(module).items() if is_declaration(value)}
    own = [key for key, value in found.items() if isinstance(value, type) and value.__module__ == spec.name]
    blocks = [key for key in own if getattr(found[key], "is_block", False)]
    only = next((keys[0] for keys in (own, blocks) if len(keys) == 1), "")
    wanted = wanted or ("model" if "model" in found else only)
    if wanted not in found:
        choices = f"choose among {', '.join(own)} as in {file}:{own[0]}" if own else "subclass bayesecg.Model"
        raise ValueError(
            f"{file} does not define {f'a model {wanted}' if wanted else 'exactly one model'}: {choices}"
        )
    try:
        return found[wanted]() if isinstance(found[wanted], type) else found[wanted]
    except TypeError as error:
        raise ValueError(f"{file} must build its model, as in `model = {wanted}(...)`: {error}") from error


def load_params(path: Path) -> Any:
    """A fit, the parameters that an earlier result recorded, or a JSON object."""
    stored = load(path) if path.suffix.lower() == ".nc" else None
    if isinstance(stored, xr.DataTree):
        return stored
    try:
        params = json.loads(path.read_bytes() if stored is None else stored.attrs.get("parameters", ""))
    except ValueError:
        params = None
    if not isinstance(params, dict):
        raise ValueError(f"{path} is neither a fit (.nc) nor a JSON object of parameters")
    return params


def load_beats(path: Path, record: RecordReader) -> np.ndarray:
    """R peaks in seconds.

    Sample numbers in the file count from the record's start, whatever range is chosen.
    """
    return read_beats(path, record.fs, record.source.origin)[0]


def read_beats(path: Path, fs: float | None, origin: float = 0.0) -> tuple[np.ndarray, float | None]:
    """R peaks in seconds, and the sampling rate. `fs` serves unless the file states its own."""
    if not path.is_file():
        raise ValueError(f"there is no file of beats {path}")
    try:
        if path.suffix == ".nc":
            stored = load(path)
            return np.asarray(stored["r_peak"].values), stored.attrs.get("fs", fs)
        if path.suffix in BEAT_LISTS:
            lines = path.read_text(encoding="utf-8-sig").splitlines()
            if "r_peak" in (names := lines[0].split(",")):
                return np.loadtxt(lines[1:], delimiter=",", usecols=names.index("r_peak"), ndmin=1), fs
            samples = np.array(" ".join(lines).replace(",", " ").split(), float)
            if np.any(samples % 1):
                raise ValueError("sample numbers are whole")
        else:
            import wfdb

            marks = wfdb.rdann(str(path.with_suffix("")), path.suffix[1:])
            samples, fs = marks.sample[np.isin(marks.symbol, list(BEAT_SYMBOLS))], marks.fs or fs
    except Exception as error:
        raise ValueError(
            f"{path} is not WFDB annotations, a result with r_peak, or a list of whole sample numbers"
        ) from error
    if not fs:
        raise ValueError(f"{path} holds sample numbers, and does not state their rate: give --fs")
    return origin + np.unique(samples) / limits.checked_rate(fs), fs
