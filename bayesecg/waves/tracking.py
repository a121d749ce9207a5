"""Track one group's wave from beat to beat: build the inputs of `models.waves.Waves`, and read its posterior.

The model describes each beat's wave as the group's mean wave, shifted in time, scaled, and stretched on
either side of its peak. Here the leads are merged into one, the wave is resampled to a fixed length, and the
noise is whitened by a first-order autoregression.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import signal

from bayesecg.beatwise.matched_filter import Match
from bayesecg.beatwise.windows import windows
from bayesecg.models.waves import ABSENT, LINE, OVERSAMPLING, ROWS, ROWS_SEEN, SAMPLES, SHIFTS
from bayesecg.waves.fiducials import WAVEFORM_OFFSETS
from bayesecg.waves.grid import RATE, TINY, blurred
from bayesecg.waves.localisation import WaveFiducials
from bayesecg.waves.network import OFFSETS

Columns = dict[str, np.ndarray]
JITTER = {"qrs": 0.001, "p": 0.004, "t": 0.005}  # seconds
ABSENCE = {"qrs": 1e-12, "p": 0.01, "t": 0.001}
QT_RR_POWER = 0.12
"""QT follows the cube root of RR in the end, but only about a third of that comes within one beat."""
VARIABILITY = np.array([0.12, 0.05, 0.05])
LEAST_NOISE = 0.004  # of the wave's height
_OFF_LINE = np.eye(SAMPLES) - LINE @ np.linalg.pinv(LINE)


@dataclass(frozen=True)
class SearchWindows:
    """The part of each beat in which a wave may lie: the measured `values` from `starts` to `stops`."""

    values: np.ndarray
    anchors: np.ndarray
    starts: np.ndarray
    stops: np.ndarray
    first: int = 0  # where on the grid `values` begin

    def masked(self, beats: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """(beat, offset, lead) about the anchors; NaN where a stretch is too short."""
        positions = self.anchors[beats, None] + offsets
        inside = (positions >= self.starts[beats, None]) & (positions <= self.stops[beats, None])
        return np.where(inside[..., None], windows(self.values, positions - self.first), np.nan)


@dataclass(frozen=True)
class WaveTrack:
    """The wave `name` in the `beats` of one group.

    `average` (offset, lead) is the posterior mean of `count` beats. They are these, unless the wave is
    borrowed from another group: then `absence` is the prior probability that each of these beats lacks it.
    """

    name: str
    beats: np.ndarray
    fiducials: WaveFiducials
    search: SearchWindows
    average: np.ndarray
    count: int
    absence: np.ndarray | None = None

    @property
    def borrowed(self) -> bool:
        return self.absence is not None

    @cached_property
    def row(self) -> float:
        """The length of one row of the basis, in grid samples: the wave takes up two thirds of the window."""
        onset, _, end = self.fiducials.marks
        return 1.5 * max(end - onset, 12) / (OVERSAMPLING * SAMPLES)

    @cached_property
    def rows(self) -> np.ndarray:
        """The offset of each row, beginning one sample early: whitening uses that sample up."""
        steps = np.arange(-OVERSAMPLING, ROWS) - (ROWS - OVERSAMPLING) / 2
        return self.fiducials.marks[::2].mean() + self.row * steps

    @cached_property
    def offsets(self) -> np.ndarray:
        return self.rows[SHIFTS[-1] :: OVERSAMPLING][: SAMPLES + 1]

    @cached_property
    def shape(self) -> np.ndarray:
        return self.average if self.name == "qrs" else blurred(self.average, 1.0)

    def shape_at(self, offsets: np.ndarray) -> np.ndarray:
        rows = offsets - OFFSETS[0]
        return windows(self.shape, np.clip(rows, 0, len(self.shape) - 1))

    def basis_at(self, offsets: np.ndarray) -> np.ndarray:
        """(offset, lead, deformation): the average wave, and how it changes as either side is stretched."""
        slope = self.shape_at(offsets + 0.5) - self.shape_at(offsets - 0.5)
        u = (offsets - self.fiducials.marks[1])[:, None]
        early, late = -np.minimum(u, 0) * slope, -np.maximum(u, 0) * slope
        return np.stack([self.shape_at(offsets), early, late], axis=-1)

    @cached_property
    def residuals(self) -> np.ndarray:
        """(beat, sample, lead): the beats less their average. A sample is the mean over its own length."""
        within = self.offsets[:, None] + self.row * np.array([-1, 0, 1])
        seen = self.search.masked(self.beats, within.ravel()).reshape(len(self.beats), SAMPLES + 1, 3, -1)
        return seen.mean(axis=2) - self.shape_at(self.offsets)

    @cached_property
    def scatter(self) -> np.ndarray:
        """For each lead, the RMS distance of a usual beat from the average."""
        known = np.isfinite(self.residuals)
        power = (np.nan_to_num(self.residuals) ** 2).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
        return np.sqrt(np.median(power, axis=0))

    def _lead_weights(self, usual_scatter: np.ndarray) -> np.ndarray:
        """The mix of leads in which the wave stands out most from the noise, and has a height of +1."""
        wave = signal.detrend(self.shape_at(self.offsets), axis=0)
        scatter = np.maximum(self._noise_by_lead(usual_scatter), 0.02 * np.abs(wave).max()) + TINY
        weights = np.linalg.svd(wave / scatter, full_matrices=False)[2][0] / scatter
        merged = wave @ weights
        return weights / (merged[np.abs(merged).argmax()] or np.inf)

    def _whitened(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The samples and the basis after first-order whitening, x[t] - ρ x[t - 1]."""
        errors = np.nan_to_num(self.residuals) @ weights
        level = signal.detrend(errors, axis=1)
        correlations = (level[:, 1:] * level[:, :-1]).sum(axis=1) / ((level**2).sum(axis=1) + TINY)
        colour = np.clip(np.median(correlations), 0, 0.9)
        y = np.where(
            np.isnan(self.residuals).all(axis=2), np.nan, errors + self.shape_at(self.offsets) @ weights
        )
        basis = np.einsum("rld,l->rd", self.basis_at(self.rows), weights)
        return y[:, 1:] - colour * y[:, :-1], basis[OVERSAMPLING:] - colour * basis[:-OVERSAMPLING]

    def inputs(self, rr: np.ndarray, usual_scatter: np.ndarray) -> Columns:
        """The model's data. `usual_scatter` is that of the commonest beats."""
        count, weights = len(self.beats), self._lead_weights(usual_scatter)
        y, basis = self._whitened(weights)
        noise, gains = _noise_and_gains(y, basis[ROWS_SEEN, 0])
        if count < 3 and not self.borrowed:  # so few beats hide their noise in their own average
            noise = np.maximum(noise, 0.5 * np.linalg.norm(usual_scatter * weights))
        variability = VARIABILITY.copy()
        if not self.borrowed and (visible := np.abs(gains) > 0.4).any():
            variability[0] = np.clip(np.sqrt(np.mean((gains[visible] - 1) ** 2)), variability[0], 1)
        pace = np.log(rr[self.beats] / np.median(rr[self.beats])).clip(-0.5, 0.5)
        expected = (self.name == "t") * QT_RR_POWER * self.fiducials.marks[1] * pace / self.row
        return {
            "y": y,
            "basis": np.broadcast_to(basis, (count, *basis.shape)),
            "follows": (np.arange(count) > 0).astype(float),
            "expected": expected,
            "last_expected": np.roll(expected, 1),
            "jitter": np.full(count, JITTER[self.name] * RATE / self.row),
            "absence": np.full(count, ABSENCE[self.name] if self.absence is None else self.absence),
            "variability": np.broadcast_to(variability, (count, 3)),
            "noise": np.maximum(noise, LEAST_NOISE),
        }

    def _noise_by_lead(self, usual_scatter: np.ndarray) -> np.ndarray:
        return self.scatter if len(self.beats) > 2 else np.maximum(self.scatter, usual_scatter)

    def marks(self, posterior: Columns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Fiducial points (beat, part), their posterior SDs given a wave, and the probability of a wave."""
        chances = posterior["position_probability"][:, :ABSENT]
        present = chances.sum(axis=1)
        chances = chances / np.maximum(present, TINY)[:, None]
        shift = chances @ SHIFTS
        shift_variance = (chances * (SHIFTS - shift[:, None]) ** 2).sum(axis=1) + 1 / 12
        reach = self.fiducials.marks - self.fiducials.marks[1]
        sides = [1, 0, 2]  # the peak's reach is zero, so it takes any
        stretch, stretch_sd = posterior["change"][:, sides].clip(-0.4, 0.4), posterior["change_sd"][:, sides]
        origins = self.search.anchors[self.beats] + self.row * shift
        marks = origins[:, None] + self.fiducials.marks + reach * stretch
        sd = np.sqrt(self.row**2 * shift_variance[:, None] + (reach * stretch_sd) ** 2)
        return marks, sd, np.clip(present, 0, 1) * self.fiducials.present

    def heights(self, posterior: Columns, offsets: np.ndarray, usual_scatter: np.ndarray) -> np.ndarray:
        """The mean and the SD of each beat's wave at `offsets`, (2, beat, offset, lead)."""
        basis = self.basis_at(offsets)
        if self.name == "qrs":
            basis[..., 0] -= self.shape_at(self.fiducials.marks[:1] - 2)
        mean = np.einsum("old,bd->bol", basis, posterior["change"] + [1, 0, 0])
        variance = np.einsum("old,bd->bol", basis**2, posterior["change_sd"] ** 2)
        of_average = self._noise_by_lead(usual_scatter) ** 2 / self.count
        least = LEAST_NOISE * np.ptp(self.shape_at(self.offsets), axis=0)
        return np.stack([mean, np.sqrt(variance + of_average + least**2)])

    def amplitudes(self, posterior: Columns, usual_scatter: np.ndarray) -> np.ndarray:
        """(2, beat, lead): at the peak of a P or T wave, and at each lead's furthest point of a QRS."""
        onset, _, end = self.fiducials.marks
        if self.name != "qrs":
            return self.heights(posterior, self.fiducials.marks[1:2], usual_scatter)[:, :, 0]
        offsets = np.arange(np.floor(onset), end)
        furthest = np.abs(self.shape_at(offsets) - self.shape_at(offsets[:1] - 2)).argmax(axis=0)
        return np.diagonal(self.heights(posterior, offsets[furthest], usual_scatter), axis1=2, axis2=3)

    def waveforms(self, posterior: Columns, usual_scatter: np.ndarray, rate: float) -> np.ndarray:
        """(2, beat, offset, lead) about the peak; NaN further out than the model looked."""
        offsets = self.fiducials.marks[1] + WAVEFORM_OFFSETS[self.name] * rate
        inside = (offsets >= self.offsets[0]) & (offsets <= self.offsets[-1])
        return np.where(inside[:, None], self.heights(posterior, offsets, usual_scatter), np.nan)


def _noise_and_gains(y: np.ndarray, shifted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each beat's noise SD, from the best least-squares fit of any shift; and its gain, unshifted.

    No beat is taken to be quieter than the median.
    """
    known, unshifted = np.isfinite(y), len(shifted) // 2
    offset = np.nansum(y - shifted[unshifted], axis=1) / np.maximum(known.sum(axis=1), 1)
    filled = np.where(known, y, shifted[unshifted] + offset[:, None]) @ _OFF_LINE
    shifted = shifted @ _OFF_LINE
    match = Match(filled @ shifted.T, (shifted**2).sum(axis=1))
    allowed = (match.score > 0) | (np.arange(len(shifted)) == unshifted)
    left = (filled**2).sum(axis=1) - (allowed * match.z_score**2).max(axis=1)
    variance = np.maximum(left, 0) / np.maximum(known.sum(axis=1) - 4, 1)
    return np.sqrt(np.maximum(variance, np.median(variance))), match.amplitude[:, unshifted]
