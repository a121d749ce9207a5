"""The sample-level ECG model of the default denoiser.

Beat times and templates are estimated beforehand, and enter as known inputs. Only the departures from the
templates are states. So the model is linear and Gaussian for any beat shape and rhythm, and the Kalman
smoother is exact for it. It has six scalar states, and takes one step per sample.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from bayesecg.models.noise import log_normal, logit_normal, standard_normal
from bayesecg.models.oscillator import Oscillator
from bayesecg.models.sampling_rate import Sampled
from bayesecg.statespace.model import Values

DETAIL_CORNER = 40.0  # Hz


@dataclass(frozen=True)
class Heart(Sampled):
    """An ECG as known beat templates, with a gain, time shift and shape change per beat, plus a residual.

    At each sample it adds this to the observed site `y`::

        ecg = template + gain · gain_wave + timing · timing_wave + shape · shape_wave
              + residual_scale · residual + detail_scale · detail_level · detail

    The template, the three basis functions (`_wave`) and the levels are inputs, so they may depend on the
    cardiac phase and the beat type. The method `inputs` builds them from one beat.

    `gain`, `timing` and `shape` are constant within a beat, and are drawn again where the input `new_beat` is
    1. Gain and shape are AR(1) from beat to beat where `same_type` is 1, with the coefficients `gain_memory`
    and `shape_memory`. A negative coefficient represents alternans. `residual` is a band-pass AR(2) process
    whose noise is scaled by `residual_level`, and `detail` is an AR(1) process with a corner at 40 Hz.

    The model has no observation noise, so add some, as in `Heart(fs) + Wander(fs) + WhiteNoise()`.

    Args:
        fs: The sampling rate in Hz.
    """

    fs: float

    units = {"timing": "s", "timing_scale": "s", "residual_frequency": "Hz"}

    def priors(self) -> Values:
        return {
            "gain_scale": log_normal("gain_scale", 0.05, 0.8),
            "timing_scale": log_normal("timing_scale", 0.001, 1.0),
            "shape_scale": log_normal("shape_scale", 1.0, 0.5),
            "gain_memory": logit_normal("gain_memory", 0.0, 1.8, -1.0, 1.0),
            "shape_memory": logit_normal("shape_memory", 0.0, 1.8, -1.0, 1.0),
            **self.residual_priors(),
            "detail_scale": logit_normal("detail_scale", 0.065, 0.5, 0.0, 0.15),
        }

    def residual_priors(self) -> Values:
        """The residual's priors. Its scale is bounded, because it could otherwise absorb motion artefact."""
        return {
            "residual_scale": logit_normal("residual_scale", 0.07, 0.33, 0.0, 0.13),
            "residual_frequency": log_normal("residual_frequency", 1.05, 0.2),
            "residual_damping": log_normal("residual_damping", 0.9, 0.1),
            "residual_tilt": logit_normal("residual_tilt", 0.97, 0.1, 0.0, 1.0),
        }

    def oscillator(self, params: Values) -> Oscillator:
        return Oscillator(
            params["residual_frequency"] / self._rate(params),
            params["residual_damping"],
            params["residual_tilt"],
        )

    @property
    def detail_memory(self) -> float:
        return math.exp(-math.tau * DETAIL_CORNER / self.fs)

    def _detail_memory(self, params: Values) -> Any:
        if math.isnan(self.fs):
            return jnp.exp(-math.tau * DETAIL_CORNER / self._rate(params))
        return self.detail_memory

    def initial(self, params: Values, inputs: Values) -> Values:  # type: ignore[override]
        beat = {
            name: params[f"{name}_scale"] * standard_normal(f"first_{name}")
            for name in ("gain", "timing", "shape")
        }
        level = inputs["residual_level"]
        residual = self.oscillator(params).start(
            level * standard_normal("first"), level * standard_normal("second")
        )
        return beat | residual | {"detail": standard_normal("first_detail")}

    def transition(self, params: Values, state: Values, inputs: Values) -> Values:
        new, beat = inputs["new_beat"], {}
        for name in ("gain", "timing", "shape"):
            memory = 0.0 if name == "timing" else params[f"{name}_memory"]
            kept = 1 - new + new * inputs["same_type"] * memory
            fresh = new * (1 - inputs["same_type"] * (1 - (1 - memory**2) ** 0.5))
            beat[name] = kept * state[name] + fresh * params[f"{name}_scale"] * standard_normal(f"new_{name}")
        residual = self.oscillator(params).step(state, inputs["residual_level"] * standard_normal("kick"))
        memory = self._detail_memory(params)
        detail = memory * state["detail"] + (1 - memory**2) ** 0.5 * standard_normal("new_detail")
        return beat | residual | {"detail": detail}

    def observe(self, params: Values, state: Values, inputs: Values) -> None:
        beat = inputs["template"] + sum(
            state[name] * inputs[f"{name}_wave"] for name in ("gain", "timing", "shape")
        )
        residual = params["residual_scale"] * self.oscillator(params).output(state)
        detail = params["detail_scale"] * inputs["detail_level"] * state["detail"]
        numpyro.sample("y", dist.Delta(numpyro.deterministic("ecg", beat + residual + detail)))

    def inputs(self, beat: ArrayLike, r_index: int, r_peaks: ArrayLike, steps: int) -> dict[str, np.ndarray]:
        """Build the model's inputs for a record in which all beats have one shape.

        One unit of the state `shape` then changes the ST segment and the T wave by a tenth of their size.

        Args:
            beat: The template, a 1-D array sampled at `fs`.
            r_index: The index of the R peak in `beat`.
            r_peaks: The integer sample indices of the record's R peaks.
            steps: The number of samples in the record.

        Returns:
            A dict with an array of shape `(steps,)` for each input.
        """
        shape, peaks = np.asarray(beat, dtype=float), np.asarray(r_peaks)
        if shape.ndim != 1 or len(shape) < 2 or not np.isfinite(shape).all() or not 0 <= r_index < len(shape):
            raise ValueError("beat must be one finite waveform, and r_index the place of its R peak in it")
        if peaks.ndim != 1 or peaks.dtype.kind not in "iu" or ((peaks < 0) | (peaks >= steps)).any():
            raise ValueError(f"r_peaks must be whole sample indices from 0 to {steps - 1}")
        train = np.bincount(peaks, minlength=steps)

        def at_beats(wave: np.ndarray) -> np.ndarray:
            return np.convolve(train, wave)[r_index : r_index + steps]

        late = np.clip((np.arange(len(shape)) - r_index) / (0.05 * self.fs) - 1, 0, 1)
        return {
            "template": at_beats(shape),
            "gain_wave": at_beats(shape),
            "timing_wave": at_beats(-self.fs * np.gradient(shape)),
            "shape_wave": at_beats(0.1 * late * shape),
            "new_beat": 1.0 * np.isin(np.arange(steps), peaks - r_index),
            "same_type": np.ones(steps),
            "residual_level": np.ones(steps),
            "detail_level": np.ones(steps),
        }
