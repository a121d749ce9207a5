"""The tasks by name: how they combine in a batch, and which flags each takes."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import bayesecg

FUNCTIONS = {
    "denoise": "denoise",
    "mains": "remove_mains",
    "delineate": "delineate",
    "fetal": "extract_fetal",
}
BOTH = "denoise,delineate"
# These summarise a record. They read it in blocks themselves, and take only the flags that are listed.
SUMMARIES = {
    "measure": ("window", "draws", "r_peaks", "heart_rate", "seed"),
    "rhythm": ("window", "r_peaks", "heart_rate", "seed"),
}
NAMES = (*FUNCTIONS, *SUMMARIES)


def joined(text: str) -> str:
    """Check a list of tasks such as `measure,denoise`, and put it in the order of `NAMES`."""
    names = {name.strip() for name in text.split(",")}
    if unknown := names - set(NAMES):
        raise ValueError(f"{min(unknown)!r} is not one of {', '.join(NAMES)}")
    task = ",".join(name for name in NAMES if name in names)
    if parts(task)[0] not in (*NAMES, BOTH) or ("fetal" in names and len(names) > 1):
        raise ValueError(
            f"{text} cannot run together: measure and rhythm go with each other, and with denoise, "
            f"delineate, {BOTH} or mains"
        )
    return task


def parts(task: str) -> list[str]:
    """The analyses of a joined task, each of which has its own result. `BOTH` is one analysis."""
    names = task.split(",")
    first = ",".join(name for name in names if name not in SUMMARIES)
    return [first] * bool(first) + [name for name in names if name in SUMMARIES]


def has_table(task: str) -> bool:
    """Whether a joined task adds its numbers to a batch's summary."""
    return parts(task)[-1] in SUMMARIES


def function_of(part: str) -> Callable[..., Any]:
    if part == BOTH:
        from bayesecg.denoising.denoise_and_delineate import denoise_and_delineate

        return denoise_and_delineate
    return getattr(bayesecg, FUNCTIONS.get(part, part))


def kind_of(part: str) -> str:
    """The kind of its result, as `store.check_extension` names it."""
    return {"delineate": "beats", "rhythm": "beats", "measure": "summary"}.get(part, "samples")


def settings_of(part: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `settings` that this analysis takes."""
    taken = SUMMARIES.get(part) or set(inspect.signature(function_of(part)).parameters) - {"draws"}
    return {name: value for name, value in settings.items() if name in taken}
