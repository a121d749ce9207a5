"""Group the narrow lines of a spectrum into combs: the harmonics of one periodic source each."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy import signal

from bayesecg.hum.lines import HIGHEST_ALIAS, LONGEST_SKIP, Line, Spectrum

SLOWEST = 0.7  # Hz; anything slower is left to the baseline
RAISED = 25.0  # times the floor; chance lifts one bin in a million to 20 in a single periodogram
FAINTEST = 4e-3  # of the lead's power; a weaker source does no harm
FLOOR_WIDTH = 4.0  # Hz, over which the floor is a median
MISSING = 0.7  # what a missing harmonic costs a comb, where one that is there earns 1
RIVAL_REACH = 15.0  # Hz; holds a harmonic of any heart, a mouse's too
MOST_COMBS = 4
LEADING = 12  # lines that choose a fundamental; fainter ones may be aliases


@dataclasses.dataclass(frozen=True)
class Comb:
    fundamental: float  # Hz
    prominence: float  # of its strongest line, over the tallest peak nearby that is not its own
    share: float  # of the lead's power
    overtone: bool  # whether there is a line at a half or a third of the fundamental


class Peaks:
    """The narrow lines of one lead's spectrum."""

    def __init__(self, spectrum: Spectrum) -> None:
        self.spectrum, self.rows = spectrum, spectrum.means
        self.frequency = spectrum.spacing * np.arange(self.rows.shape[1])
        width = min(max(round(FLOOR_WIDTH / spectrum.spacing), 32), len(self.frequency))
        blocks = np.lib.stride_tricks.sliding_window_view(self.rows, width, axis=1)[:, :: width // 2]
        centres = self.frequency[width // 2 :: width // 2][: blocks.shape[1]]
        floor = np.stack([np.interp(self.frequency, centres, row) for row in np.median(blocks, axis=2)])
        self.height = (self.rows / floor).max(axis=0)
        # The periodograms are of increments: this is the power of the lead itself.
        self.power = self.rows[0] / np.sin(np.pi * self.frequency.clip(SLOWEST) / spectrum.fs) ** 2
        bins = signal.find_peaks(self.power, distance=8)[0]  # Hann's side lobes are nearer than that
        bins = bins[(self.height[bins] > RAISED) & (self.frequency[bins] > SLOWEST)]
        self.total = self.power[self.frequency > SLOWEST].sum() / 3  # a line fills about three bins
        self.bins = bins[self.power[bins] > 0.01 * FAINTEST * self.total]

    @property
    def salience(self) -> float:
        """How far this lead's lines stand out, to compare it with other leads."""
        return float((self.power * self.height)[self.bins].max(initial=0) / self.total)

    def combs(self) -> Iterator[Comb]:
        """From the strongest line down, the comb that best explains it and the others that are left."""
        left, spectrum = self.bins[np.argsort(-(self.power * self.height)[self.bins])], self.spectrum
        places = np.array([spectrum.summit(0, peak) for peak in left])
        explained = np.zeros(len(self.frequency), bool)
        for _ in range(MOST_COMBS):
            if self.power[left].sum() < FAINTEST * self.total:
                return
            fundamental = self._fundamental(places[:LEADING])
            own = self._near_harmonics(self.frequency, fundamental, max(0.6, 2.5 * spectrum.resolution))
            rivals = ~own & ~explained & (np.abs(self.frequency - places[0]) < RIVAL_REACH)
            rival = self.rows[:, rivals].max(axis=1) if rivals.any() else np.inf
            members = self._near_harmonics(places, fundamental, 1.5 * spectrum.resolution)
            members[0] = True
            if (share := self.power[left[members]].sum() / self.total) >= FAINTEST:
                below = np.abs(self.frequency - fundamental / np.array([[2], [3]])).min(axis=0)
                overtone = self.height[below <= spectrum.resolution].max() > RAISED / 3
                yield Comb(fundamental, float((self.rows[:, left[0]] / rival).max()), share, overtone)
            explained |= own & (fundamental > RIVAL_REACH)
            left, places = left[~members], places[~members]

    def lines(self, fundamental: float, least: float) -> list[Line]:
        """The harmonics, aliases included, that stand at least `least` times above the floor."""
        spectrum = self.spectrum
        lines: list[Line] = []
        taken: list[int] = []
        for order, place in enumerate(self._places(fundamental), 1):
            centre = round(place / spectrum.spacing)
            near = slice(max(centre - 1, 0), centre + 2)
            is_alias = order * fundamental > spectrum.fs / 2
            if is_alias and order > (lines[-1].harmonic if lines else 0) + LONGEST_SKIP:
                break  # some far harmonic always folds onto a line of the heart's
            if (
                place >= SLOWEST
                and self.height[near].max(initial=0) > (RAISED if is_alias else least)
                and self.power[near].max() > 1e-4 * FAINTEST * self.total
                and all(abs(centre - other) > 4 for other in taken)
            ):
                taken.append(centre)
                lines.append(Line(order, order * fundamental, float(self.power[near].max())))
        return lines

    def _fundamental(self, places: np.ndarray) -> float:
        """The frequency, of which the first line is a multiple, whose comb has most lines and fewest gaps."""
        divisors = np.arange(1, min(int(places[0] / SLOWEST), 64) + 1)[:, None]
        orders = np.round(places * divisors / places[0])
        error = np.abs(places - orders * places[0] / divisors)
        fits = (error < 0.25 * self.spectrum.resolution * (1 + orders / divisors / 4)) & (orders > 0)
        lowest, highest = np.where(fits, orders, np.inf).min(axis=1), np.where(fits, orders, 0).max(axis=1)
        found = fits.sum(axis=1)
        # Lines thin out toward the end of a comb, so no more gaps are counted than there are lines.
        gaps = np.minimum(highest - lowest + 1 - found, found + 1) + 0.3 * (lowest - 1)
        best = int(np.argmax(found - MISSING * gaps - 0.01 * divisors[:, 0]))
        order, place = orders[best, fits[best]], places[fits[best]]
        return float(order @ place / (order @ order))

    def _places(self, fundamental: float) -> np.ndarray:
        """Where the harmonics appear after sampling."""
        fs = self.spectrum.fs
        count = max(int(fs / 2 / fundamental), 2 * HIGHEST_ALIAS * (fundamental > FLOOR_WIDTH), 1)
        harmonics = fundamental * np.arange(1, count + 1)
        return np.abs(harmonics - fs * np.round(harmonics / fs))

    def _near_harmonics(self, frequency: np.ndarray, fundamental: float, within: float) -> np.ndarray:
        """Whether each frequency is at a harmonic, or at an alias where there is a line."""
        places = self._places(fundamental)
        bins = np.round(places / self.spectrum.spacing).astype(int).clip(max=len(self.height) - 1)
        direct = np.arange(1, len(places) + 1) * fundamental <= self.spectrum.fs / 2
        places = np.r_[-np.inf, np.sort(places[direct | (self.height[bins] > RAISED / 4)]), np.inf]
        after = np.searchsorted(places, frequency)
        return np.minimum(places[after] - frequency, frequency - places[after - 1]) < within
