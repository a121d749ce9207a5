"""One signal of a live heart: lay the newest beats as the declaration's inputs, and run it on a stream."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from bayesecg.beats.sorting import Beats
from bayesecg.beats.windows import Windows
from bayesecg.heart.bumps import Bumps
from bayesecg.heart.envelopes import SURPRISING, UNTYPED, UNTYPED_REACH, PowerMeter, surprise
from bayesecg.heart.estimation import Posterior, wander_in
from bayesecg.heart.inputs import Columns
from bayesecg.heart.layout import beat_starts
from bayesecg.heart.levels import LevelMeter
from bayesecg.heart.noise import TEMPLATE_BAND
from bayesecg.heart.refreshing import Refresher
from bayesecg.heart.selection import Scene, Selection, raised
from bayesecg.heart.variation import intervals_before
from bayesecg.inference.streaming import Stream
from bayesecg.recording.filters import bridged
from bayesecg.recording.spectra import Fourier
from bayesecg.statespace.model import Values

WAVES, PARTS = ("gain_wave", "timing_wave", "shape_wave"), ("detail", "residual")
PROFILES = (*WAVES, *PARTS, "doubt", "behind", "complex", "loud")
PUSHED = 512  # steps in a call of the filter
MOST_WEIGHT = 2.0  # of a beat in a quiet moment, beside a usual one


class Stretch(NamedTuple):
    """Places in the latest samples. Those before `start` were given out, and those from `seen` on may hold
    part of a beat that has not been found."""

    start: int
    stop: int  # of those to be given out now
    seen: int
    goes_on: bool  # from the last stretch, which began a hop earlier

    @property
    def hop(self) -> int:
        return self.stop - self.start


class Laying:
    """Where the `beats` lie in a stretch, with those before it and those that are expected after it."""

    def __init__(self, beats: Beats, bumps: Bumps, fourier: Fourier) -> None:
        self.beats, self.margin = beats, (fourier.size - fourier.length) // 2
        self.windows = bumps.windows(beats.position + self.margin, fourier.size)
        self.intervals, samples = intervals_before(beats, bumps.fs), np.arange(-1, fourier.length)
        beat = np.searchsorted(beat_starts(beats.position, bumps), samples, side="right")
        usual = beats.kind == 0
        self.flags = {
            "new_beat": 1.0 * np.diff(beat),
            "same_type": np.r_[0.0, usual[1:] & usual[:-1]][beat[1:]],
        }
        offset = (samples - beats.position[beat] - self.windows.offsets[0])[1:].clip(0, len(bumps.time) - 1.5)
        self._index, self._late = beats.kind[beat[1:]] * len(bumps.time) + offset.astype(int), offset % 1

    def read(self, table: np.ndarray) -> np.ndarray:
        """(row, time) from (row, type, offset). The last type stands for none."""
        flat = table.reshape(len(table), -1)
        early = flat.take(self._index, axis=1)
        return early + self._late * (flat.take(self._index + 1, axis=1) - early)


class Strand:
    """Goes on from the `selection` of an earlier `scene`, in stretches of the length of `fourier`."""

    def __init__(
        self, selection: Selection, scene: Scene, fourier: Fourier, given: Sequence[Values], lag: int | None
    ) -> None:
        assert scene.layout is not None
        self._selection, self._declaration = selection, scene.declaration
        self._fourier, self._lag = fourier, lag
        self._bumps, self._disorder = scene.layout.bumps, scene.layout.beats.disorder
        self._params = [selection.noise.params | dict(draw) for draw in given]
        noise = selection.noise.in_bins(scene.fourier, fourier)
        self._levels = LevelMeter(noise, fourier, scene.declaration)
        self._power = PowerMeter("detail", noise, fourier)
        low, high = TEMPLATE_BAND
        band = fourier.counts * ((fourier.centres > low) & (fourier.centres < high)) / noise.total
        self._shares = {
            name: band @ (each / noise.total) / band.sum() for name, each in noise.sources.items()
        }
        self._precision = 1 / fourier.spread(noise.total) / selection.factor**2
        self._refreshers: dict[int, Refresher] = {}
        self._tabulate(scene)
        self.unrest = 1.0  # the noise's variance in the last stretch, over the learned one

    def _tabulate(self, scene: Scene) -> None:
        assert scene.layout is not None
        selection, time, count = self._selection, self._bumps.time, len(scene.layout.beats.members())
        self.shapes, self._slopes = np.zeros((2, count + 1, len(time)))
        table = {name: np.zeros(self.shapes.shape) for name in PROFILES}
        self._passed, self._level, self._rarest = np.ones(len(self._precision)), 0.0, np.inf
        if (templates := selection.templates) and (learned := selection.learned):
            self._outlooks = [learned.changes.outlook(kind) for kind in range(count)]
            reaches = templates.complexes()
            for kind, (template, outlook) in enumerate(zip(templates.types, self._outlooks, strict=True)):
                self.shapes[kind] = template.shape(self._bumps) + outlook.level
                self._slopes[kind] = outlook.slope
                reach = np.where(time < 0, *reaches[:, template.members[0]])
                rows = {name: wave / selection.factor for name, wave in outlook.waves.items()}
                rows |= {part: each[kind].clip(min=0) for part, each in learned.envelopes.by_type.items()}
                rows["doubt"] = np.min(selection.exposed) ** 2 * selection.doubts[kind].variance()[0]
                rows |= {"complex": abs(time) < reach.clip(min=SURPRISING), "loud": abs(time) < reach}
                for name, row in rows.items():
                    table[name][kind] = row
            for part, (before, after) in UNTYPED_REACH.items():
                table[part][-1] = UNTYPED * ((time > -before) & (time < after))
            table["loud"][-1], self._rarest = table["residual"][-1] > 0, learned.envelopes.rarest
            self._passed = np.interp(self._fourier.frequency, scene.fourier.frequency, templates.passed)
            laid = templates.sum.mean() + learned.changes.expected.mean()
            self._level = selection.factor * selection.data["template"].mean() - self._passed[0] * laid
        self._table = np.stack(list(table.values()))

    def waveform(self, laying: Laying) -> np.ndarray:
        """The templates at the beats, as the recorder passes them on."""
        kind, fourier = laying.beats.kind, self._fourier
        laid = laying.windows.paste(self.shapes[kind] + laying.intervals[:, None] * self._slopes[kind])
        return self._level + fourier.back(fft.rfft(laid) * self._passed)

    def follow(
        self, signal: np.ndarray, waveform: np.ndarray, laying: Laying, stretch: Stretch, whole: np.ndarray
    ) -> Posterior:
        """From `stretch.start` to `stretch.seen`. The beats that are now `whole` are learned from."""
        selection, fourier = self._selection, self._fourier
        known = np.isfinite(signal[: stretch.seen])
        rest = (signal - waveform) / selection.factor
        rest[: stretch.seen] = rest[: stretch.seen] if known.all() else bridged(rest[: stretch.seen])
        rest[stretch.seen :] = rest[stretch.seen - 2 :: -1][: fourier.length - stretch.seen]
        transform, profiles = (
            fourier.forward(rest - rest.mean()),
            dict(zip(PROFILES, laying.read(self._table), strict=True)),
        )
        quiet = np.zeros(fourier.length)
        quiet[: stretch.seen] = known * np.where(profiles["loud"][: stretch.seen] > 0, 1e-3, 1)

        levels = self._levels(transform, quiet)
        unrest = np.sum([share * levels[name] ** 2 for name, share in self._shares.items()], axis=0)
        self.unrest = float(np.mean(unrest[stretch.start : stretch.seen]))
        levels["residual"] *= 1 + self._disorder
        profiles["detail"] += profiles["complex"] * surprise(*self._power(transform, quiet), self._rarest)
        levels = raised(levels, {part: profiles[part] for part in PARTS}, selection.noise, self._declaration)
        data = {"y": (signal - selection.offset) / selection.factor, "template": waveform / selection.factor}
        data |= {name: profiles[name] for name in WAVES} | laying.flags
        data |= {self._declaration.levels[name]: level for name, level in levels.items()}
        if len(whole) and selection.templates:
            self._refresh(transform, unrest, Beats(laying.beats.position[whole], laying.beats.kind[whole]))

        ecg, baseline, variance = self._inferred(data, stretch)
        shown = slice(stretch.start, stretch.seen)
        return Posterior(
            ecg, waveform[shown], baseline, variance, (profiles["doubt"] + profiles["behind"])[shown]
        )

    def _inferred(self, data: Columns, stretch: Stretch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The samples that are given out join the stream for good. The later ones are only peeked at."""
        (start, stop, seen, goes_on), selection = stretch, self._selection
        wander = [self._declaration.share(part) for part in self._declaration.wander]
        if not goes_on:
            self._stream = Stream(
                self._declaration.model,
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
            states = np.r_[self._states[stretch.hop :][:first], ecg - data["template"][first:seen]]
            self._states = np.r_[states, states[-2::-1][: self._fourier.length - seen]]
            slow = wander_in(self._states, self._fourier)[first:seen]
            ecg, baseline = ecg - slow, baseline + slow
        ecg, baseline, sd = (
            selection.factor * each[start - first :] for each in (ecg, baseline, columns["ecg_sd"])
        )
        return ecg, selection.offset + baseline, sd**2

    def _refresh(self, transform: np.ndarray, unrest: np.ndarray, beats: Beats) -> None:
        fourier, selection = self._fourier, self._selection
        pulls = fourier.back(transform * selection.factor * self._passed * self._precision)
        windows: Windows = self._bumps.windows(beats.position, fourier.length)
        weights = 1 / windows.cut(unrest).max(axis=1).clip(min=1 / MOST_WEIGHT)
        rows = windows.cut(pulls)
        for kind in set(beats.kind.tolist()):
            if kind not in self._refreshers:
                self._refreshers[kind] = self._refresher(kind)
            refresher, own = self._refreshers[kind], beats.kind == kind
            self.shapes[kind] += refresher.step(rows[own], weights[own])
            self._table[PROFILES.index("behind"), kind] = refresher.behind**2

    def _refresher(self, kind: int) -> Refresher:
        selection, outlook, templates = self._selection, self._outlooks[kind], self._selection.templates
        assert templates is not None
        template, fourier = templates.types[kind], templates.fourier
        train = np.bincount(np.round(template.windows.positions).astype(int), minlength=fourier.size)
        overlaps = np.abs(fft.rfft(train)) ** 2 / len(template.members)
        kernel = fourier.kernel(overlaps * templates.passed**2 / fourier.spread(selection.noise.total))
        delay = outlook.waves["timing_wave"] * selection.noise.params["timing_scale"]
        error, change = (self._bumps.values @ template.root).T, np.vstack([outlook.root, delay])
        return Refresher(error, change, selection.factor, self._bumps, kernel / selection.factor**2)
