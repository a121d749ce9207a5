"""Compare each beat's QRS complex, T wave and P wave with those of the conducted beats around it.

The commonest type of beat may be ventricular, so the reference is chosen for each group of `GROUP` beats: the
type nearby whose beats are most often on time, narrow, and not ectopic to the detector. Every result is a
ratio or a cosine, so none depends on the signal's units, polarity or leads.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage, special

from bayesecg.beatwise.average import binned_mean
from bayesecg.beatwise.windows import windows
from bayesecg.recording.filters import interpolate_gaps, zero_phase
from bayesecg.rhythms.detection import DetectedBeats
from bayesecg.rhythms.timing import Columns, running_quantile, sinus_cycle

GROUP, CONTEXT, AVERAGED = 16, 120, 24  # beats that share a reference; searched on each side; and averaged
STEP = 0.004  # s between the samples of a window
QRS, SLIDE = np.arange(-25, 31) * STEP, 12  # s from the R peak; and the steps by which a beat may move
T_WAVE = np.arange(20, 90, 4) * STEP  # s from the R peak
P_WAVE = np.arange(-66, -6, 2) * STEP  # s from the QRS onset
QRS_BAND, T_BAND = (3.0, 35.0), (1.0, 12.0)  # Hz
P_SMOOTHING = 0.012  # s; P waves are compared by their slopes at this scale, which a T wave hardly disturbs
ONSET_SLOPE = 0.15  # of the QRS complex's steepest
ORDINARY = 0.05  # the change of a normal QRS complex from beat to beat, over its size
EARLY = 0.1  # the log of the cycle over the RR interval, beyond which a beat is a poor reference
WIDTH_PENALTY = 3.0  # a type's claim to be the reference falls as this power of its width
P_NEIGHBOURS = 4  # beats on each side
INDEPENDENT_SAMPLES = 5  # of noise, within a QRS window
TINY = 1e-12


def compare_shapes(beats: DetectedBeats, log_rr: np.ndarray) -> Columns:
    """Measurements (beat,) of at least one beat. `log_rr` is that of the interval that ends at each.

    Returns:
        `qrs_distance` and `t_distance`, squared distances from the reference over its energy; `qrs_cosine`
        and `qrs_gain`; `type_distance`, that of the mean of the beat's type; `noise`, the like for the signal
        just before the beat; `width`, RMS height over RMS slope in seconds, and `reference_width`;
        `is_reference`; `p_cosine`, with the P wave of the reference beats that are not early, and
        `p_coherence`, its mean in those; `p_before` and `p_after`, cosines with the neighbours' P waves;
        `p_noise`, the size of the rest over that of the QRS; and `time_sd`, in an adult's seconds.
    """
    found, fs = beats.found, beats.found.fs * beats.found.time_scale
    values = interpolate_gaps(beats.values)
    values = values[:, np.ptp(values, axis=0) > 0]
    values = (values - values.mean(axis=0)) / values.std(axis=0)
    band, slow = zero_phase(values, fs, *QRS_BAND), zero_phase(values, fs, *T_BAND)
    slope = ndimage.gaussian_filter1d(values, P_SMOOTHING * fs, axis=0, order=1) * P_SMOOTHING * fs

    def cut(signal: np.ndarray, positions: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        rows = windows(signal, (positions[:, None] + offsets * fs).clip(0, len(signal) - 1))
        return rows - rows.mean(axis=1, keepdims=True)

    position, kind = found.position, found.kind + 1
    qrs, before, t_waves = (
        cut(band, position, QRS),
        cut(band, position, QRS - 0.22),
        cut(slow, position, T_WAVE),
    )
    lateness = np.nan_to_num(log_rr - sinus_cycle(log_rr))
    conducted = special.expit(-beats.ectopic) * found.probability
    claim = conducted * special.expit(2 + 4 * lateness / EARLY).clip(min=0.3) * _width(qrs) ** -WIDTH_PENALTY
    parts = []
    for own, reference in _groups(kind, claim):
        near = _nearest(reference, own)
        template = np.median(qrs[near], axis=0)
        scatter = np.median(((qrs[near] - template) ** 2).mean(axis=1), axis=0)
        weight = 1 / np.sqrt(scatter + ORDINARY**2 * (template**2).mean() + TINY)
        template, size = template * weight, _energy(template * weight) + TINY
        slid = cut(band, position[own], np.arange(-SLIDE, len(QRS) + SLIDE) * STEP + QRS[0]) * weight
        part, shift = _compare_qrs(slid, template)
        quiet = (before[own] - np.median(before[near], axis=0)) * weight
        usual_t = np.median(t_waves[near], axis=0)
        t_change = (cut(slow, position[own] + shift * fs, T_WAVE) - usual_t) * weight
        rest = _energy((qrs[own] - _type_means(qrs, kind, own)) * weight)
        part |= {
            "noise": _energy(quiet) / size,
            "t_distance": _energy(t_change) / size,
            "is_reference": 1.0 * (kind[own] == kind[near[0]]),
            "type_distance": _compare_qrs(
                np.pad(_type_means(qrs, kind, own) * weight, ((0, 0), (SLIDE, SLIDE), (0, 0))), template
            )[0]["qrs_distance"],
            "time_sd": np.sqrt(rest / INDEPENDENT_SAMPLES / size) * _width(template[None]),
        }
        on_time = reference[log_rr[reference] >= _upper_half(log_rr[reference])]
        around = np.arange(max(own[0] - P_NEIGHBOURS, 0), min(own[-1] + P_NEIGHBOURS + 1, len(position)))
        models = _nearest(on_time if len(on_time) > AVERAGED // 3 else reference, own)
        compared, offsets = np.union1d(around, models), P_WAVE + _onset(template)
        atrial = _compare_p(cut(slope, position[compared], offsets), compared, own, models, conducted)
        atrial["p_noise"] = atrial["p_noise"] / np.sqrt((template**2 / weight**2).mean() + TINY)
        parts.append(part | atrial)
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    columns["p_noise"] = running_quantile(columns["p_noise"], 0.5, P_NEIGHBOURS)
    return columns


def type_mean(values: np.ndarray, kind: np.ndarray) -> np.ndarray:
    """For each beat, the mean of `values` over its type. An unclassified beat keeps its own value."""
    return np.where(kind < 0, values, binned_mean(kind + 1, values)[kind + 1])


def _groups(kind: np.ndarray, claim: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The beats of each group, and those of the type with the largest total `claim` around it."""
    for own in np.array_split(np.arange(len(kind)), -(-len(kind) // GROUP)):
        context = np.arange(max(own[0] - CONTEXT, 0), min(own[-1] + CONTEXT + 1, len(kind)))
        weights = claim[context] * np.exp(-2 * np.abs(context - own.mean()) / CONTEXT) + TINY
        yield own, context[kind[context] == np.bincount(kind[context], weights).argmax()]


def _nearest(beats: np.ndarray, own: np.ndarray, count: int = AVERAGED) -> np.ndarray:
    return beats[np.argsort(np.abs(beats - own.mean()), kind="stable")[:count]]


def _upper_half(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.inf


def _type_means(rows: np.ndarray, kind: np.ndarray, own: np.ndarray) -> np.ndarray:
    """For each of the beats `own`, the mean of the nearest `rows` of its type; type 0 is unclassified."""
    means = rows[own].copy()
    for each in np.unique(kind[own][kind[own] > 0]):
        means[kind[own] == each] = rows[_nearest(np.flatnonzero(kind == each), own)].mean(axis=0)
    return means


def _energy(rows: np.ndarray) -> np.ndarray:
    return np.sum(rows**2, axis=(-2, -1))


def _width(rows: np.ndarray) -> np.ndarray:
    return STEP * np.sqrt((_energy(rows) + TINY) / (_energy(np.diff(rows, axis=1)) + TINY))


def _onset(template: np.ndarray) -> float:
    """The time from the R peak at which the slope first reaches `ONSET_SLOPE` of its largest."""
    steepness = np.linalg.norm(np.diff(template, axis=0), axis=1)
    return float(min(QRS[np.argmax(steepness >= ONSET_SLOPE * steepness.max())], -0.02))


def _compare_qrs(slid: np.ndarray, template: np.ndarray) -> tuple[Columns, np.ndarray]:
    """Match `template` (offset, lead) to `slid` (beat, offset + 2 SLIDE, lead). Also the shifts, in s."""
    views = np.lib.stride_tricks.sliding_window_view(slid, len(template), axis=1)
    best = np.einsum("bslo,ol->bs", views, template).argmax(axis=1)
    rows = views[np.arange(len(slid)), best].transpose(0, 2, 1)
    rows = rows - rows.mean(axis=1, keepdims=True)
    size, own = _energy(template) + TINY, _energy(rows) + TINY
    columns = {
        "qrs_distance": _energy(rows - template) / size,
        "qrs_cosine": np.einsum("bol,ol->b", rows, template) / np.sqrt(own * size),
        "qrs_gain": np.sqrt(own / size),
        "width": _width(rows),
        "reference_width": np.repeat(_width(template[None]), len(rows)),
    }
    return columns, (best - SLIDE) * STEP


def _compare_p(
    rows: np.ndarray, beats: np.ndarray, own: np.ndarray, models: np.ndarray, conducted: np.ndarray
) -> Columns:
    """Compare the P waves `rows` of `beats`. No beat is part of an average that it is compared with."""
    is_model, mine = np.isin(beats, models), np.searchsorted(beats, own)
    rest = rows - np.median(rows[is_model], axis=0)
    scatter = np.median((rest[is_model] ** 2).mean(axis=1), axis=0)
    flat = (rows / np.sqrt(scatter + ORDINARY * scatter.mean() + TINY)).reshape(len(rows), -1)
    unit = flat / (np.linalg.norm(flat, axis=1, keepdims=True) + TINY)

    def cosines(weights: np.ndarray, which: np.ndarray) -> np.ndarray:
        means = weights @ unit
        return np.sum(means * unit[which], axis=1) / (np.linalg.norm(means, axis=1) + ORDINARY)

    with_models = cosines(is_model * (1 - np.eye(len(beats))), np.arange(len(beats)))
    lags = own[:, None] - beats
    return {
        "p_cosine": with_models[mine],
        "p_coherence": np.full(len(own), np.median(with_models[is_model])),
        "p_before": cosines(((lags > 0) & (lags <= P_NEIGHBOURS)) * conducted[beats], mine),
        "p_after": cosines(((lags < 0) & (lags >= -P_NEIGHBOURS)) * conducted[beats], mine),
        "p_noise": np.sqrt((rest[mine] ** 2).mean(axis=(1, 2))),
    }
