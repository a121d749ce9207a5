"""What kind of result a Dataset is."""

import xarray as xr


def is_beat_table(result: xr.Dataset) -> bool:
    """Whether a result is about beats, as a delineation is, and not about samples."""
    return "beat" in result.dims and not {"ecg", "signal", "fetal"} & set(result.data_vars)
