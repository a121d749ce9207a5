"""What a cardiologist looks at when placing a mark, as numbers for each candidate position.

The classical rules (a slope threshold, the tangent, the area under a sliding window) each fail on some
shapes. Here each is one cue, and `rules` weighs them. Every cue is unchanged when the waveform is scaled or
turned upside down. An onset is an end seen backwards, so one function serves both.
"""

import numpy as np
from scipy import ndimage

from bayesecg.waves.grid import blurred

Cues = dict[str, np.ndarray]
TINY = 1e-12  # waveforms arrive scaled to about 1


def _later(shape: np.ndarray, samples: int) -> np.ndarray:
    return shape[np.clip(np.arange(len(shape)) + samples, 0, len(shape) - 1)]


def _mean_ahead(shape: np.ndarray, samples: int) -> np.ndarray:
    return ndimage.uniform_filter1d(shape, samples, origin=-(samples // 2), mode="nearest")


def _mean_behind(shape: np.ndarray, samples: int) -> np.ndarray:
    return _mean_ahead(shape[::-1], samples)[::-1]


def _most_ahead(shape: np.ndarray, samples: int) -> np.ndarray:
    return ndimage.maximum_filter1d(shape, samples, origin=-(samples // 2), mode="nearest")


def _relative(cue: np.ndarray, among: slice | np.ndarray = slice(None)) -> np.ndarray:
    return cue / (np.abs(cue[among]).max() + TINY)


def _bulge(shape: np.ndarray, reach: int) -> np.ndarray:
    """Twice the height above the chord between the points `reach` to either side."""
    return 2 * shape - _later(shape, reach) - _later(shape, -reach)


def _share(amounts: np.ndarray) -> np.ndarray:
    return np.cumsum(amounts) / (amounts.sum() + TINY)


def _outwards(shape: np.ndarray, origin: int, at: np.ndarray) -> tuple[np.ndarray, int, np.ndarray]:
    """Reverse time if the candidates lie before `origin`."""
    last = len(shape) - 1
    return (shape, origin, at) if at[-1] > origin else (shape[::-1], last - origin, last - at)


def qrs_limit(shape: np.ndarray, centre: int, at: np.ndarray) -> Cues:
    """Cues at the indices `at`, which lead away from the complex's `centre`: busy within, quiet beyond."""
    shape, centre, at = _outwards(shape, centre, at)
    core = slice(max(centre - 20, 0), centre + 20)
    fine, coarse = blurred(shape, 0.6), blurred(shape, 1.5)
    slope, trend = (_relative(np.abs(np.gradient(y)), core) for y in (fine, coarse))
    bend, curve = (_relative(np.abs(np.gradient(np.gradient(y))), core) for y in (fine, coarse))
    departure = np.abs(fine - _mean_ahead(fine, 8)) / (np.ptp(coarse[core]) + TINY)
    sharp = _relative(np.abs(blurred(shape, 0.8) - blurred(shape, 3)), core)
    return {
        "slope": np.log(slope[at] + 0.02),
        "bend": np.log(bend[at] + 0.02),
        "slope just within": np.log(_mean_behind(trend, 2)[at] + 0.02),
        "slope within": np.log(_mean_behind(trend, 8)[at] + 0.02),
        "slope far within": np.log(_mean_behind(slope, 16)[at] + 0.02),
        "slope beyond": np.log(_mean_ahead(slope, 8)[at] + 0.02),
        "steepest beyond": _most_ahead(slope, 12)[at],
        "bend beyond": np.log(_mean_ahead(curve, 10)[at] + 0.02),
        "level stretch passed": np.cumsum(np.exp(-slope[at] / 0.05)) / 10,
        "quiet stretch passed": np.cumsum(np.exp(-(slope + bend)[at] / 0.15)) / 10,
        "departure from beyond": np.log(departure[at] + 0.01),
        "slope far beyond": np.log(_mean_ahead(trend, 16)[at] + 0.02),
        "slope energy left": np.log(1.005 - _share(slope[at] ** 2)),
        "trend energy left": np.log(1.005 - _share(trend[at] ** 2)),
        "sharp energy left": np.log(1.005 - _share(sharp[at] ** 2)),
        "sharp just within": np.log(_most_ahead(sharp[::-1], 6)[::-1][at] + 0.02),
        "log distance": np.log((at - centre) / 10),
    }


def pointing(shape: np.ndarray, at: np.ndarray, scale: float) -> np.ndarray:
    """How far `shape` bulges up (to 1) or down (to -1) at each index. Alone, this depends on the polarity."""
    return _relative(_bulge(blurred(shape, 0.7 * scale), round(8 * scale))[at])


def wave_peak(
    shape: np.ndarray, at: np.ndarray, scale: float, likely: np.ndarray, polarities: dict[str, float]
) -> Cues:
    """Cues for the peak of a wave about `20 * scale` samples wide.

    `likely` (0 to 1) says where such waves usually lie, and `polarities` (-1 to 1) which way others point.
    """
    fine, coarse = blurred(shape, 0.7 * scale), blurred(shape, 1.6 * scale)
    short, middle, long = (round(reach * scale) for reach in (4, 8, 14))
    bulge = pointing(shape, at, scale)
    travelled = _share(np.abs(np.gradient(coarse))[at] * likely)
    rise, fall = fine - _later(fine, -long), fine - _later(fine, long)
    return {
        "rise": _relative(np.abs(fine - _later(fine, -short))[at]),
        "fall": _relative(np.abs(fine - _later(fine, short))[at]),
        "long fall": _relative(np.abs(fine - _later(fine, middle))[at]),
        "bulge": np.abs(bulge),
        "rise and fall": _relative(np.sqrt(np.maximum(rise * fall, 0))[at]),
        "wide bulge": _relative(np.abs(rise + fall)[at]),
        "away from the baseline": _relative(fine[at]) * np.sign(bulge),
        "slope": np.sqrt(_relative(np.abs(np.gradient(fine))[at])),
        "trend": np.sqrt(_relative(np.abs(np.gradient(coarse))[at])),
        "travelled": travelled,
        "midway": travelled * (1 - travelled),
    } | {f"follows the {wave}": bulge * polarity for wave, polarity in polarities.items()}


def wave_limit(shape: np.ndarray, peak: int, at: np.ndarray, scale: float) -> Cues:
    """Cues for the onset or end of the lobe at `peak`, at the indices `at`, which lead away from it."""
    shape, peak, at = _outwards(shape, peak, at)
    reach = round(8 * scale)
    upright = shape if _bulge(blurred(shape, 1.5 * scale), reach)[peak] >= 0 else -shape
    fine, coarse = blurred(upright, 0.6 * scale), blurred(upright, 1.5 * scale)
    flank = at[: 2 * reach]
    slope, trend = (_relative(np.gradient(y), flank) for y in (fine, coarse))
    steepest = flank[np.argmin(trend[flank])]
    descent = coarse[steepest] - coarse[steepest : steepest + reach + 1].min()
    tangent = steepest + min(descent / (np.abs(np.gradient(coarse)[flank]).max() + TINY), reach)
    height = np.ptp(fine[max(peak - reach, 0) : flank[-1] + 1]) + TINY
    area = _relative((_mean_behind(fine, round(12 * scale)) - fine)[at])
    distance = (at - peak) / (10 * scale)
    return {
        "slope": np.log(np.abs(slope[at]) + 0.05),
        "signed slope": np.clip(slope[at], -1.5, 1.5),
        "trend": np.minimum(np.abs(trend[at]), 1.5),
        "log trend": np.log(np.abs(trend[at]) + 0.05),
        "slope within": np.log(_mean_behind(np.abs(slope), reach)[at] + 0.05),
        "slope beyond": np.log(_mean_ahead(np.abs(slope), round(3 * scale))[at] + 0.05),
        "slope energy left": np.log(1.02 - _share(slope[at] ** 2)),
        "bend": np.abs(_relative(np.gradient(trend)[at])),
        "from the tangent's foot": np.log1p(np.abs(at - tangent) / (2 * scale)),
        "height": np.minimum(np.abs(fine[at]) / height, 2),
        "area": area,
        "unsigned area": np.abs(area),
        "log distance": np.log(distance),
        "distance squared": distance**2,
    }
