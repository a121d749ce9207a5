"""Sameni's model conditional on the cardiac phase, which `fit_record` fits by default."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from bayesecg.models.kernel_model import KernelModel
from bayesecg.statespace.angles import wrap


@dataclasses.dataclass(frozen=True)
class SameniGivenPhase(KernelModel):
    """`Sameni2007` with the phase θ and the angular velocity ω as the known inputs `phase` and `velocity`.

    The only state is the ECG z. With the phase step h = ωδ, and sᵢ = (θ - h - θᵢ) / bᵢ at the start of that
    step, equation (7) of Sameni et al. (2007) becomes::

        gᵢ = h αᵢ / bᵢ exp(-sᵢ² / 2)
        z' ~ N(z - Σ gᵢ sᵢ, drift² + Σ gᵢ² vᵢ)
        vᵢ = amplitude_jitter² sᵢ² + width_jitter² sᵢ² (sᵢ² - 2)² + centre_jitter² (sᵢ² - 1)²
        y ~ N(z, noise²)

    vᵢ is the variance that the jitter of αᵢ, bᵢ and θᵢ gives to first order, as in the paper's filter. The
    model is linear and Gaussian, so the Kalman filter's likelihood is exact. Its parameters and priors are
    those of `Sameni2007`, and mean the same.

    Args:
        fs: The sampling rate 1/δ in Hz. `fit_record` takes it from the signal.
        kernels: The number of Gaussian kernels, from 1 to 40. Five are named P, Q, R, S and T.
        guess: The values on which the priors are centred. Set it with `around`.
    """

    def initial(self, params: Mapping[str, Any]) -> dict[str, Any]:
        size = jnp.abs(params["amplitude"]).max() + params["noise"]
        return {"z": numpyro.sample("first_z", dist.Normal(0.0, size))}

    def transition(self, params: Mapping[str, Any], state: Mapping[str, Any], inputs: Any) -> dict[str, Any]:
        step, inverse_width = inputs["velocity"] * self.delta, 1 / params["width"]
        scaled = wrap(inputs["phase"] - step - params["centre"]) * inverse_width
        square = scaled**2
        kernel = params["amplitude"] * inverse_width * jnp.exp(-0.5 * square)
        jitter = (
            square * (params["amplitude_jitter"] ** 2 + params["width_jitter"] ** 2 * (square - 2) ** 2)
            + params["centre_jitter"] ** 2 * (square - 1) ** 2
        )
        mean = state["z"] - step * jnp.sum(kernel * scaled)
        variance = params["drift"] ** 2 + step**2 * jnp.sum(kernel**2 * jitter)
        return {"z": numpyro.sample("next_z", dist.Normal(mean, jnp.sqrt(variance)))}

    def observe(self, params: Mapping[str, Any], state: Mapping[str, Any], inputs: Any) -> None:
        numpyro.sample("y", dist.Normal(state["z"], params["noise"]))
