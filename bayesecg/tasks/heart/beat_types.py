"""Sort beats into types by shape, and align each to its type to a fraction of a sample.

Shapes are compared after whitening, where squared distance is a log likelihood. A beat leaves a type
only when it differs by more than beats of one type do, and by more than the noise nearby could explain.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from bayesecg.tasks.heart.spectra import FLOOR, Fourier, around, smoothed
from bayesecg.tasks.heart.windows import Windows

MAX_TYPES = 14
SEARCH = 0.07  # s; how far a beat may move to match a type


@dataclass(frozen=True)
class Beats:
    """Where each beat is (in samples, not whole), and its type: 0 is the commonest, -1 is none."""

    position: np.ndarray
    kind: np.ndarray

    def __len__(self) -> int:
        return len(self.position)

    @property
    def interval(self) -> float:
        """The usual interval between beats, in samples; infinite with fewer than two."""
        return float(np.median(np.diff(self.position))) if len(self) > 1 else np.inf

    def members(self) -> list[np.ndarray]:
        return [np.flatnonzero(self.kind == kind) for kind in range(self.kind.max(initial=-1) + 1)]


def sort_beats(
    signals: np.ndarray, known: np.ndarray, peaks: np.ndarray, fourier: Fourier, complete: bool
) -> Beats:
    """Type and align the beats near `peaks` in `signals`, which like `known` is (component, time).

    Unless the peaks are `complete`, clear beats that they miss are added.
    """
    fs = fourier.fs
    if len(peaks) < 2:
        return Beats(peaks.astype(float), np.zeros(len(peaks), int))
    step = max(int(fs / 170), 1)
    white = np.stack([_whitened(*pair, peaks, fourier)[::step] for pair in zip(signals, known, strict=True)])
    matcher = _Matcher(white, np.round(peaks / step).astype(int), fs / step)
    if not complete and len(missed := matcher.missed()):
        matcher = _Matcher(white, np.sort(np.r_[matcher.peaks, missed]), fs / step)
    kind, shift, faint = matcher.sort()
    real = complete | ~(faint & _interpolated(matcher.peaks, kind))
    kind, shift, peaks = kind[real], shift[real], matcher.peaks[real]
    ranked = np.full(len(kind), -1)
    for rank, label in enumerate(np.argsort(-np.bincount(kind[kind >= 0]), kind="stable")):
        if (members := kind == label).any():
            ranked[members] = rank
            shift[members] -= np.median(shift[members])
    position = ((peaks + shift) * step).clip(0, signals.shape[1] - 1)
    order = np.argsort(position)
    return Beats(position[order], ranked[order])


def _interpolated(peaks: np.ndarray, kind: np.ndarray) -> np.ndarray:
    """Whether each beat falls between two usual ones without disturbing their rhythm, as artefacts do."""
    usual = kind == np.bincount(kind[kind >= 0]).argmax()
    intervals, adjacent = np.diff(peaks[usual]), np.diff(np.flatnonzero(usual)) == 1
    if adjacent.sum() < 5:
        return np.zeros(len(peaks), bool)
    expected = np.interp(
        np.arange(len(intervals)),
        np.flatnonzero(adjacent),
        ndimage.median_filter(intervals[adjacent], 5, mode="mirror"),
    )
    return ~usual & np.r_[False, intervals < 1.2 * expected, False][np.cumsum(usual)]


def _whitened(signal: np.ndarray, known: np.ndarray, peaks: np.ndarray, fourier: Fourier) -> np.ndarray:
    """The signal's QRS band, filtered so that what the average beat leaves over is white."""
    transform = fourier.forward(signal) * (1 - fourier.below(0.7))
    density = rough_density(fourier.back(transform), known, peaks, fourier)
    return known * fourier.back(
        transform * fourier.below(40.0, 8) * (1 - fourier.below(1.5)) / np.sqrt(fourier.spread(density))
    )


def rough_density(signal: np.ndarray, known: np.ndarray, peaks: np.ndarray, fourier: Fourier) -> np.ndarray:
    """The spectrum of what is left when one average beat is taken out at every peak."""
    interval = min(np.median(np.diff(peaks)), 1.2 * fourier.fs) if len(peaks) > 1 else fourier.fs
    windows = Windows(peaks.astype(float), round(0.36 * interval), round(0.64 * interval), len(signal))
    rows = windows.cut(signal)
    beat = _typical(rows) * (len(peaks) > 2)
    beat = beat - np.linspace(beat[0], beat[-1], len(beat))
    transform = fourier.forward(known * (signal - windows.paste(np.broadcast_to(beat, rows.shape))))
    # Beats of other types are no noise: measure around the beats that the average fits.
    misfit = ndimage.uniform_filter1d(rows - beat, round(0.05 * fourier.fs)).var(axis=1)
    odd = peaks[misfit > 2.5 * np.quantile(misfit, 0.25)]
    usual = known & ~around(odd, 0.36 * interval, 0.64 * interval, len(signal))
    density = fourier.density(transform, 1.0 * (usual if usual.any() else known))
    overall = fourier.periodogram(transform) / known.mean() + FLOOR
    return smoothed(density * (overall / density) ** (fourier.centres / 15).clip(max=1)) + 1e-5


def _typical(rows: np.ndarray) -> np.ndarray:
    """The average of the tightest group among some rows."""
    rows = rows[:: 1 + len(rows) // 64]
    flat = rows.reshape(len(rows), -1)
    product = flat @ flat.T
    size = np.diag(product)
    distance = (size[:, None] + size - 2 * product) / (size[:, None] + size + FLOOR)
    ranked = np.sort(distance, axis=1)
    centre = ranked[:, : 2 + len(rows) // 3].sum(axis=1).argmin()
    limit = min(ranked[centre, len(rows) // 2], 2 * ranked[centre, :2].max() + 0.05)
    return rows[distance[centre] <= limit].mean(axis=0)


def _by_prematurity(rows: np.ndarray, early: np.ndarray) -> list[np.ndarray]:
    """Early beats apart from the others, if on average they differ."""
    groups = [np.flatnonzero(~early), np.flatnonzero(early)]
    if min(map(len, groups)) >= 3:
        usual, other = (rows[group].mean(axis=0) for group in groups)
        chance = sum(rows[group].var(axis=0, ddof=1).sum() / len(group) for group in groups)
        if np.sum((other - usual) ** 2) > 2.2 * chance + 0.03 * np.sum(usual**2):
            return groups
    return [np.arange(len(rows))]


class _Matcher:
    """Compares whitened beats with shapes, at every shift within the search."""

    def __init__(self, white: np.ndarray, peaks: np.ndarray, fs: float) -> None:
        self.peaks, self.fs, self.white = peaks, fs, white
        self.reach = round(SEARCH * fs)
        self.before = round(0.1 * fs)
        self.after = round(np.clip(0.45 * np.median(np.diff(peaks)), 0.1 * fs, 0.3 * fs))
        self.width = self.before + self.after + 1
        padded = np.pad(white.T, ((self.before + self.reach, self.after + self.reach + 1), (0, 0)))
        rows = padded[peaks[:, None] + np.arange(self.width + 2 * self.reach)]
        # (beat, shift, component, offset)
        self.views = sliding_window_view(rows, self.width, axis=1)
        self.energy = sliding_window_view((rows**2).sum(axis=2), self.width, axis=1).sum(axis=2)

    def match(self, shape: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For some beats: the best shift's index, the gain there, and the squared distance."""
        product = np.einsum("bsco,co->bs", self.views[which], shape)
        best = product.argmax(axis=1)
        size = np.sum(shape**2) + FLOOR
        rows = np.arange(len(which))
        inner = best.clip(1, 2 * self.reach - 1)
        left, middle, right = (product[rows, inner + side] for side in (-1, 0, 1))
        fraction = (0.5 * (left - right) / np.minimum(left - 2 * middle + right, -FLOOR)).clip(-0.5, 0.5)
        gain = (middle - 0.25 * (left - right) * fraction) / size
        allowed = gain.clip(0.75, 1.33)
        return inner + fraction, gain, self.energy[which, best] - size * allowed * (2 * gain - allowed)

    def aligned(self, which: np.ndarray, index: np.ndarray) -> np.ndarray:
        """(beat, component, offset)"""
        windows = Windows(
            self.peaks[which] + index - self.reach, self.before, self.after, self.white.shape[1]
        )
        return np.stack([windows.cut(component) for component in self.white], axis=1)

    def seed(self, which: np.ndarray) -> np.ndarray:
        return _typical(self.views[which[:: 1 + len(which) // 64], self.reach])

    def noise(self, shape: np.ndarray, index: np.ndarray, fits: np.ndarray) -> np.ndarray:
        """For each beat, the energy that noise as strong as the worst nearby would put in its window."""
        length = self.white.shape[1]
        windows = Windows((self.peaks + index - self.reach)[fits], self.before, self.after, length)
        residual = self.white - [windows.paste(np.tile(row, (fits.sum(), 1))) for row in shape]
        quiet = ~around(self.peaks, 0.1 * self.fs, np.where(fits, 0.1, 0.35) * self.fs, length)
        if quiet.sum() < 0.1 * length:
            quiet = ~around(self.peaks, 0.06 * self.fs, 0.06 * self.fs, length) | (quiet.sum() == 0)
        self.between = residual[:, quiet]
        power = (self.between**2).sum(axis=0)
        energy = ndimage.uniform_filter1d(power, self.width) * self.width
        worst = ndimage.maximum_filter1d(energy, round(1.2 * self.fs))
        at = np.cumsum(quiet)[self.peaks.clip(0, length - 1)].clip(0, len(power) - 1)
        return np.maximum(worst[at], min(np.quantile(energy, 0.9), 3 * np.median(energy)))

    def missed(self) -> np.ndarray:
        """The middle of each long interval's strongest event, if that stands far above the noise."""
        power = ndimage.uniform_filter1d((self.white**2).sum(axis=0), round(0.16 * self.fs))
        intervals, beat = np.diff(self.peaks), np.median(power[self.peaks.clip(0, len(power) - 1)])
        late = intervals > 1.4 * ndimage.median_filter(intervals, 9, mode="mirror")
        clear = ~around(self.peaks, 0.3 * self.fs, 0.45 * self.fs, len(power))
        shape, found = self.seed(np.arange(len(self.peaks))), []
        for start, stop in zip(self.peaks[:-1][late], self.peaks[1:][late], strict=True):
            span = np.arange(start + round(0.3 * self.fs), stop - round(0.3 * self.fs))
            if len(span) < 3 or not clear[span].any():
                continue
            tops = span[(power[span] > power[span - 1]) & (power[span] >= power[span + 1])]
            if not len(tops):
                continue
            at = tops[np.argmax(power[tops] > 0.6 * power[tops].max())]
            others = clear & (np.abs(np.arange(len(power)) - at - 0.12 * self.fs) > 0.3 * self.fs)
            noise = np.quantile(power[others], 0.8) if others.sum() > self.fs else np.inf
            usual = np.median(power[(self.peaks + at - start).clip(0, len(power) - 1)])
            odd = self.match(shape, np.flatnonzero(self.peaks == start))[2][0] > 0.5 * np.sum(shape**2)
            t_wave = at < start + 0.5 * self.fs and power[at] < (power[start] if odd else 2 * usual)
            if not t_wave and power[at] > max(0.12 * beat, 4 * noise):
                found.append(at)
        return np.array(found, dtype=int)

    def sort(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each beat's type (-1 once the types have run out), its shift, and whether noise rivals it."""
        everyone = np.arange(len(self.peaks))
        shape = self.seed(everyone)
        index, gain, distance = self.match(shape, everyone)
        noise = self.noise(shape, index, distance < 2 * np.quantile(distance, 0.3) + 0.2 * np.sum(shape**2))
        intervals = np.diff(self.peaks)
        usual = ndimage.percentile_filter(intervals, 60, 9, mode="mirror")
        early = np.r_[False, intervals < 0.85 * usual]
        tolerance = np.where(early, 0.85, 1.5) * noise
        tolerance *= np.where(~early & (np.abs(gain - 1) < 0.3), 1.5, 1.0)
        cut_off = np.minimum(self.peaks, self.white.shape[1] - self.peaks) < 0.08 * self.fs
        tolerance[cut_off] += np.sum(shape**2)
        shapes, left = [], everyone
        while len(left) and len(shapes) < MAX_TYPES:
            if shapes:
                shape = self.seed(left)
                index, gain, distance = self.match(shape, left)
            for _ in range(2):
                fits = distance < tolerance[left] + 0.12 * np.sum(shape**2)
                fits[distance.argmin()] = True
                weight = 1 / (distance[fits].clip(min=0) + np.median(distance[fits]).clip(min=0) + FLOOR)
                shape = np.tensordot(weight / weight.sum(), self.aligned(left[fits], index[fits]), 1)
                index, gain, distance = self.match(shape, left)
                if fits.sum() == 1:
                    break
            fits |= distance < tolerance[left] + 0.12 * np.sum(shape**2)
            rows, members = self.aligned(left[fits], index[fits]), left[fits]
            for group in _by_prematurity(rows, early[members]):
                for part in self.split(rows[group], noise[members[group]], 2):
                    shapes.append((rows[group[part]].mean(axis=0), members[group[part]]))
            left = left[~fits]
        matches = np.array([self.match(shape, everyone) for shape, _ in shapes])
        counts = np.array([len(members) for _, members in shapes])
        premature = np.array([[early[members].sum() + 0.5] for _, members in shapes])
        odds = np.where(early, premature, counts[:, None] + 1 - premature)
        # A shape averaged over few beats contains their own noise, and so fits them too well.
        cost = matches[:, 2] + np.outer(1.0 / counts, tolerance) - np.log(odds) * noise * 0.05
        kind = cost.argmin(axis=0)
        shift = matches[kind, 0, everyone] - self.reach
        kind[left], shift[left] = -1, 0
        return kind, shift, self.energy[:, self.reach] < 5 * noise

    def split(self, rows: np.ndarray, noise: np.ndarray, depth: int) -> list[np.ndarray]:
        """Indices of the groups among some rows. Two groups can be told apart where one beat could not be."""
        whole, shape = [np.arange(len(rows))], rows.mean(axis=0)
        if len(rows) < 6 or not depth:
            return whole
        flat = (rows - shape).reshape(len(rows), -1)
        unit = shape.ravel() / np.sqrt(np.sum(shape**2) + FLOOR)
        flat = flat - np.outer(flat @ unit, unit)
        scaled = flat / np.sqrt(noise + FLOOR)[:, None]
        direction = scaled[(scaled**2).sum(axis=1).argmax()]
        for _ in range(6):
            direction = scaled @ direction @ scaled
            direction /= np.linalg.norm(direction) + FLOOR
        order = np.argsort(flat @ direction)
        score = (flat @ direction)[order]
        score -= score.mean()
        sizes = np.arange(1, len(rows))
        explained = np.cumsum(score)[:-1] ** 2 * len(rows) / (sizes * sizes[::-1])
        cut = explained.argmax() + 1
        gap = score[cut:].mean() - score[:cut].mean()
        within = (score @ score - explained.max()) / (len(rows) - 2)
        direction = direction.reshape(shape.shape)
        chance = sum(np.correlate(a, b, "same") for a, b in zip(self.between, direction, strict=True))
        fewer = min(cut, len(rows) - cut)
        if fewer < 2 or gap**2 < max(
            9 * within,
            0.04 * np.sum(shape**2),
            (1.2 * np.quantile(np.abs(chance), 0.995)) ** 2 * (1 + 3 / fewer),
        ):
            return whole
        groups = order[:cut], order[cut:]
        return [group[part] for group in groups for part in self.split(rows[group], noise[group], depth - 1)]
