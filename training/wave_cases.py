"""A labelled recording, prepared for the delineator, with the network that was trained without it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from bayesecg.beats.analysis import find_beats
from bayesecg.hum.remove import without_hum
from bayesecg.recording.intake import prepare
from bayesecg.waves import learned
from bayesecg.waves.context import DelineationContext, build_context
from benchmarks.waves_data import Excerpt, Strip
from training.wave_regressions import Coefficients

Regressions = dict[str, Coefficients]


@dataclass(frozen=True)
class Case:
    source: Excerpt | Strip
    context: DelineationContext

    def learned(self, regressions: Regressions) -> learned.DelineatorWeights:
        """The network that never saw this patient. Coefficients that are not yet fitted are zero."""
        known = defaultdict(lambda: defaultdict(float), regressions)
        return learned.DelineatorWeights((learned.shipped_networks()[self.source.fold],), known)


def cases(sources: Sequence[Excerpt | Strip]) -> Iterator[Case]:
    for source in sources:
        one_lead = (
            source.signal if source.signal.ndim == 1 else source.signal[:, min(1, source.signal.shape[1] - 1)]
        )
        recording = without_hum(prepare(one_lead, source.fs))[0]
        if len(found := find_beats(recording)):
            yield Case(source, build_context(recording, found))
