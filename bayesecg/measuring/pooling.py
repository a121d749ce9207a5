"""Join the segments of one window. Each counts by its number of averaged beats."""

from collections.abc import Sequence

import numpy as np

from bayesecg.measuring.segment import QRS, Measurement, SegmentMeasurements
from bayesecg.waves.means import difference

SAME_SHAPE = 0.8  # the least correlation between two segments' QRS complexes, for them to be one type


def pooled(segments: Sequence[SegmentMeasurements]) -> SegmentMeasurements:
    """The weighted mean of the segments that have the window's commonest shape of beat.

    Their own errors are independent, and their shared errors are not. A measurement is given if the segments
    that have it hold at least half of the weight. The heart rate is the mean over all segments.
    """
    if len(segments) == 1:
        return segments[0]
    counts, alike = np.array([each.beats for each in segments]), _commonest_shape(segments)
    averaged = np.array([each.averaged for each in segments]) * alike
    values: dict[str, Measurement] = {}
    blanks: dict[str, str] = {}
    for name in dict.fromkeys(name for each in segments for name in each.values):
        own = [index for index, each in enumerate(segments) if name in each.values]
        parts, weights = [segments[index].values[name] for index in own], averaged[own]
        if name == "heart_rate":  # beats over time, so each segment counts by its duration
            weights = np.nan_to_num(counts[own] / np.array([part.value for part in parts]))
        elif name == "rr" and not weights.any():
            weights = counts[own]
        values[name] = _mean(name, parts, weights)
    for index in np.argsort(-averaged, kind="stable").tolist():
        if averaged[index] or not averaged.any():
            for name, reason in segments[index].blanks.items():
                if name not in values or np.isnan(values[name].value).all():
                    blanks.setdefault(name, reason)
    noises = [segments[index].noise for index in np.flatnonzero(averaged).tolist()]
    noise = (
        np.ma.filled(np.ma.median(np.ma.masked_invalid(np.array(noises)), axis=0), np.nan)
        if noises
        else np.nan
    )
    return SegmentMeasurements(values, blanks, int(counts.sum()), int(averaged.sum()), noise)


def _commonest_shape(segments: Sequence[SegmentMeasurements]) -> np.ndarray:
    """(segment,) whether its QRS correlates with that of the segment which most beats resemble."""
    weights = np.array([each.averaged for each in segments])
    alike = weights > 0
    if alike.any():
        shapes = np.array(
            [each.values["average_beat"].value[QRS].ravel() for each in segments if each.averaged]
        )
        known, shapes = np.isfinite(shapes), np.nan_to_num(shapes)
        powers = shapes**2 @ known.T  # in the leads that both segments have
        similar = shapes @ shapes.T >= SAME_SHAPE * np.sqrt(powers * powers.T)
        alike[weights > 0] = similar[np.argmax(similar @ weights[weights > 0])]
    return alike


def _mean(name: str, parts: Sequence[Measurement], weights: np.ndarray) -> Measurement:
    value, own, shared, errors = (np.stack(each, axis=-1) for each in zip(*parts, strict=True))
    shares = np.isfinite(value) * weights
    total = shares.sum(axis=-1, keepdims=True)
    shares = shares / np.where((2 * total >= weights.sum()) & (total > 0), total, np.nan)
    reference = np.take_along_axis(np.nan_to_num(value), np.nan_to_num(shares).argmax(axis=-1)[..., None], -1)
    offset, shared, errors = (
        (shares * np.nan_to_num(each)).sum(axis=-1)
        for each in (difference(name, value, reference), shared, errors)
    )
    mean = reference[..., 0] + offset
    own = np.linalg.norm(shares * np.nan_to_num(own), axis=-1)
    return Measurement(difference(name, mean, 0), own, shared, errors)
