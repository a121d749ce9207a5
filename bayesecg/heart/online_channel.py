"""Denoise one signal online: build the model's inputs for the newest beats, and run it as a `Stream`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from bayesecg.beats.classification import Beats
from bayesecg.heart.basis import TemplateBasis
from bayesecg.heart.beat_level import Samples
from bayesecg.heart.empirical_bayes import SegmentContext, SignalFit, add_variance_to_levels
from bayesecg.heart.envelopes import UNTYPED, UNTYPED_REACH
from bayesecg.heart.estimation import EcgPosterior, wander_in
from bayesecg.heart.inputs import Columns
from bayesecg.heart.layout import beat_starts
from bayesecg.heart.noise_levels import LevelMeter
from bayesecg.heart.noise_spectrum import TEMPLATE_BAND
from bayesecg.heart.variation import intervals_before
from bayesecg.inference.streaming import Stream
from bayesecg.recording.filters import interpolate_gaps
from bayesecg.recording.spectra import Fourier
from bayesecg.statespace.model import Values

WAVES, PARTS = ("gain_wave", "timing_wave", "shape_wave"), ("detail", "residual")
PROFILES = (*WAVES, *PARTS, "template_variance", "loud")
PUSHED = 512  # steps in a call of the filter
REMEMBERED = 60  # earlier steps of each sequence that the beat-level model is smoothed with
SETTLED = 1.0  # s from a window's start; the measurements of earlier beats are final


class OnlineWindow(NamedTuple):
    """Indices into the window of latest samples.

    Samples before `start` have been output. Those from `seen` on may contain part of an undetected beat.
    """

    start: int
    stop: int  # the end of the samples to be output now
    seen: int
    goes_on: bool  # whether it continues the previous window, which began a hop earlier

    @property
    def hop(self) -> int:
        return self.stop - self.start


class OnlineLayout:
    """The positions of the `beats` in a window, including earlier ones and those predicted after it."""

    def __init__(self, beats: Beats, basis: TemplateBasis, fourier: Fourier) -> None:
        self.beats, self.margin = beats, (fourier.size - fourier.length) // 2
        self.windows = basis.windows(beats.position + self.margin, fourier.size)
        self.intervals, samples = intervals_before(beats, basis.fs), np.arange(-1, fourier.length)
        beat = np.searchsorted(beat_starts(beats.position, basis), samples, side="right")
        usual = beats.kind == 0
        self.flags = {
            "new_beat": 1.0 * np.diff(beat),
            "same_type": np.r_[0.0, usual[1:] & usual[:-1]][beat[1:]],
        }
        offset = (samples - beats.position[beat] - self.windows.offsets[0])[1:].clip(0, len(basis.time) - 1.5)
        self._index, self._late = beats.kind[beat[1:]] * len(basis.time) + offset.astype(int), offset % 1

    def read(self, table: np.ndarray) -> np.ndarray:
        """Map a table (row, type, offset) to (row, time). The last type is for beats with no template."""
        flat = table.reshape(len(table), -1)
        early = flat.take(self._index, axis=1)
        return early + self._late * (flat.take(self._index + 1, axis=1) - early)


class OnlineChannel:
    """Continues the `signal_fit` of an earlier segment, on windows of the length of `fourier`.

    The current window begins `offset` samples after the start of that segment.
    """

    def __init__(
        self,
        signal_fit: SignalFit,
        context: SegmentContext,
        fourier: Fourier,
        given: Sequence[Values],
        lag: int | None,
        offset: int,
    ) -> None:
        assert context.layout is not None
        self._signal_fit, self._declaration = signal_fit, context.declaration
        self._fourier, self._lag = fourier, lag
        self._basis, self._disorder = context.layout.basis, context.layout.beats.disorder
        self._params = [signal_fit.noise.params | dict(draw) | context.declaration.rates for draw in given]
        noise = signal_fit.noise.in_bins(context.fourier, fourier)
        self._levels = LevelMeter(noise, fourier, context.declaration)
        low, high = TEMPLATE_BAND
        band = fourier.counts * ((fourier.centres > low) & (fourier.centres < high)) / noise.total
        self._shares = {
            name: band @ (each / noise.total) / band.sum() for name, each in noise.sources.items()
        }
        self._beat_level = signal_fit.learned.beat_level if signal_fit.learned else None
        self._earlier = signal_fit.departures.steps if signal_fit.departures else {}
        self._offset = float(offset)
        self._tabulate(context)
        self._drift = np.zeros((1, *self.shapes.shape))  # the dominant type's, at its latest beats
        self.noise_ratio = 1.0  # the noise variance in the last window, over the fitted one

    def _tabulate(self, context: SegmentContext) -> None:
        assert context.layout is not None
        signal_fit, time, count = self._signal_fit, self._basis.time, len(context.layout.beats.members())
        self.shapes, self._slopes = np.zeros((2, count + 1, len(time)))
        table = {name: np.zeros(self.shapes.shape) for name in PROFILES}
        self._passed, self._level = np.ones(len(self._fourier.frequency)), 0.0
        if (templates := signal_fit.templates) and (learned := signal_fit.learned):
            self._forecasts = [learned.changes.forecast(kind) for kind in range(count)]
            reaches = templates.complexes()
            for kind, (template, forecast) in enumerate(zip(templates.types, self._forecasts, strict=True)):
                self.shapes[kind] = template.shape(self._basis) + forecast.level
                self._slopes[kind] = forecast.slope
                reach = np.where(time < 0, *reaches[:, template.members[0]])
                rows = {name: wave / signal_fit.factor for name, wave in forecast.waves.items()}
                rows |= {part: each[kind].clip(min=0) for part, each in learned.envelopes.by_type.items()}
                rows["template_variance"] = (
                    np.min(signal_fit.uncorrected) ** 2 * signal_fit.uncertainties[kind].variance()[0]
                )
                rows["loud"] = abs(time) < reach
                for name, row in rows.items():
                    table[name][kind] = row
            for part, (before, after) in UNTYPED_REACH.items():
                table[part][-1] = UNTYPED * ((time > -before) & (time < after))
            table["loud"][-1] = table["residual"][-1] > 0
            self._passed = np.interp(self._fourier.frequency, context.fourier.frequency, templates.passed)
            laid = templates.sum.mean() + learned.changes.expected.mean()
            added = signal_fit.departures.mean.mean() if signal_fit.departures else 0
            self._level = (
                signal_fit.factor * signal_fit.data["template"].mean() - added - self._passed[0] * laid
            )
        self._table = np.stack(list(table.values()))

    def waveform(self, layout: OnlineLayout) -> np.ndarray:
        """The templates placed at the beats, after the recorder's high-pass filter."""
        kind, fourier = layout.beats.kind, self._fourier
        laid = layout.windows.paste(self.shapes[kind] + layout.intervals[:, None] * self._slopes[kind])
        return self._level + fourier.inverse(fft.rfft(laid) * self._passed)

    def step(
        self,
        signal: np.ndarray,
        waveform: np.ndarray,
        layout: OnlineLayout,
        window: OnlineWindow,
    ) -> EcgPosterior:
        """The posterior from `window.start` to `window.seen`."""
        signal_fit, fourier = self._signal_fit, self._fourier
        known = np.isfinite(signal[: window.seen])
        rest = signal - waveform
        rest[: window.seen] = rest[: window.seen] if known.all() else interpolate_gaps(rest[: window.seen])
        rest[window.seen :] = rest[window.seen - 2 :: -1][: fourier.length - window.seen]
        profiles = dict(zip(PROFILES, layout.read(self._table), strict=True))
        quiet = np.zeros(fourier.length)
        quiet[: window.seen] = known * np.where(profiles["loud"][: window.seen] > 0, 1e-3, 1)
        departure, spread = self._departures(Samples(rest - rest.mean(), quiet > 0, quiet, fourier), layout)
        rest = (rest - (quiet > 0) * departure) / signal_fit.factor
        transform = fourier.forward(rest - rest.mean())

        levels = self._levels(transform, quiet)
        noise_ratio = np.sum([share * levels[name] ** 2 for name, share in self._shares.items()], axis=0)
        self.noise_ratio = float(np.mean(noise_ratio[window.start : window.seen]))
        levels["residual"] *= 1 + self._disorder
        levels = add_variance_to_levels(
            levels, {part: profiles[part] for part in PARTS}, signal_fit.noise, self._declaration
        )
        data = {
            "y": (signal - signal_fit.offset) / signal_fit.factor,
            "template": (waveform + departure) / signal_fit.factor,
        }
        data |= {name: profiles[name] for name in WAVES} | layout.flags
        data |= {self._declaration.levels[name]: level for name, level in levels.items()}

        ecg, baseline, variance = self._inferred(data, window)
        shown = slice(window.start, window.seen)
        return EcgPosterior(
            ecg, waveform[shown], baseline, variance, profiles["template_variance"][shown], spread[shown]
        )

    def drift(self, layout: OnlineLayout) -> np.ndarray:
        """The latest drift, placed at the beats."""
        return layout.read(self._drift)[0]

    def move(self, samples: int) -> None:
        """Note that the window has moved on."""
        self._offset += samples

    def _departures(self, samples: Samples, layout: OnlineLayout) -> tuple[np.ndarray, np.ndarray]:
        """The beat-level model's mean and variance, from the window's beats and those kept from before."""
        if not self._beat_level or not self._earlier:
            return np.zeros(len(samples.known)), np.zeros(len(samples.known))
        settled, earlier = SETTLED * self._fourier.fs, {}
        for wave, steps in self._earlier.items():
            position, sequence = steps["position"] - self._offset, steps["sequence"]
            rows = [
                np.flatnonzero((sequence == each) & (position < settled)) for each in range(len(self.shapes))
            ]
            kept = np.concatenate([each[-REMEMBERED:] for each in rows])
            earlier[wave] = {name: column[kept] for name, column in (steps | {"position": position}).items()}
        laid = layout.windows.paste(self.shapes[layout.beats.kind])[layout.margin :][: self._fourier.length]
        found = self._beat_level.departures(samples, layout.beats, laid, earlier=earlier, first=settled)
        self._earlier, self._offset = found.steps, 0.0
        position, last = layout.beats.position, self._fourier.length - self._basis.time[-1] * self._basis.fs
        if len(latest := position[(layout.beats.kind == 0) & (position >= settled) & (position < last)][-3:]):
            self._drift[0, 0] = np.median(self._basis.windows(latest, len(laid)).cut(found.mean), axis=0)
        return found.mean, found.variance

    def _inferred(self, data: Columns, window: OnlineWindow) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ECG, baseline and variance. Only the samples to be output advance the stream's state."""
        (start, stop, seen, goes_on), signal_fit = window, self._signal_fit
        wander = [self._declaration.share(part) for part in self._declaration.wander]
        if not goes_on:
            self._stream = Stream(
                self._declaration.at_any_rate,
                self._params,
                "kf",
                0,
                None,
                {"wanted": {"ecg", "ecg_sd", *wander}},
                PUSHED,
            )
            self._states = np.zeros(self._fourier.length)
        first = start if goes_on else 0

        def between(first: int, stop: int) -> Columns:
            return {name: column[first:stop] for name, column in data.items()}

        columns = self._stream._peek(between(first, seen))
        filtered = self._stream._push(between(first, stop))
        if self._lag == 0:
            columns = {
                name: np.r_[filtered[name], columns[name][stop - first :]]
                for name in ("ecg", "ecg_sd", *wander)
            }
        ecg, baseline = columns["ecg"], np.sum([columns[name] for name in wander], axis=0)
        if self._lag is None:
            states = np.r_[self._states[window.hop :][:first], ecg - data["template"][first:seen]]
            self._states = np.r_[states, states[-2::-1][: self._fourier.length - seen]]
            slow = wander_in(self._states, self._fourier)[first:seen]
            ecg, baseline = ecg - slow, baseline + slow
        ecg, baseline, sd = (
            signal_fit.factor * each[start - first :] for each in (ecg, baseline, columns["ecg_sd"])
        )
        return ecg, signal_fit.offset + baseline, sd**2
