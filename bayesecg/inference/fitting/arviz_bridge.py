"""A fit in the form that the installed ArviZ reads."""

from typing import Any

import xarray as xr


def to_arviz(fit: xr.DataTree) -> Any:
    """The fit itself under ArviZ 1, and an `InferenceData` under 0.23, which does not read trees.

    So `az.loo(bayesecg.to_arviz(fit))`, and any other call, is the same in both.
    """
    import arviz

    if not isinstance(fit, xr.DataTree) or "posterior" not in fit.children:
        raise ValueError(f"to_arviz takes what fit or fit_record returns, not this {type(fit).__name__}")
    if not arviz.__version__.startswith("0."):
        return fit
    return arviz.InferenceData(
        attrs=dict(fit.attrs), **{name: group.to_dataset() for name, group in fit.children.items()}
    )
