"""A second, smaller and faster heart under the first: the fetal ECG from abdominal leads."""
