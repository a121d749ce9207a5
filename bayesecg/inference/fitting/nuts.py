"""The No-U-Turn sampler (Hoffman and Gelman 2014), by NumPyro's kernel with an adaptation of our own.

This is the default method of `fit` whenever the likelihood has a gradient. The sampler moves z, where::

    u = u₀ + L z        L Lᵀ ≈ Cov(u | y)

and u, of shape (size,), holds the unconstrained parameters. That is equivalent to a dense mass matrix
(L Lᵀ)⁻¹. The first L comes from Laplace's approximation. The warm-up improves it from the draws and gradients
of all chains together, so it can be short. The step size is tuned by stochastic approximation (Robbins and
Monro 1951). L and the step size are arguments of the compiled transition, so tuning compiles nothing.

For a cohort L is an `ArrowheadRoot`, and the warm-up improves it from Hessians at some of its draws.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from bayesecg.inference.fitting.arrowhead import Arrowhead, ArrowheadRoot
from bayesecg.inference.fitting.chains import Draws
from bayesecg.inference.fitting.posterior import GaussianApproximation, LogDensity, LogPosterior, density_jit

MAX_TREE_DEPTH = 8
_OVERDISPERSION = 2.0  # of the chains' starts, so that R-hat means something
_PRIOR_DRAWS = 10  # the weight of the previous mass matrix, in draws
_HESSIANS = 8  # averaged for an arrowhead mass matrix


class Nuts:
    """A `Sampler`. Each chain's state is one vector: the point, its gradient and its log density."""

    warmup, min_draws, max_draws = 150, 300, 2000
    windows = (0.1, 0.25, 0.35, 0.3)  # the middle two adapt the mass matrix

    def __init__(
        self,
        posterior: LogPosterior,
        gaussian: GaussianApproximation | Arrowhead,
        chains: int,
        target_accept: float,
        rng: np.random.Generator,
    ) -> None:
        self.posterior, self.gaussian, self.target = posterior, gaussian, target_accept
        self.root = jax.device_put(gaussian.root)
        self.rngs = rng.spawn(chains)
        self.states = [self._start(own) for own in self.rngs]
        self.log_steps = np.full(chains, np.log(0.7 * len(gaussian.mean) ** -0.25))
        self.adaptation_steps = np.zeros(chains)
        self._move(0, 0)  # compiled here, before there are threads

    def _start(self, rng: np.random.Generator) -> np.ndarray:
        """An overdispersed start, moved towards the mode if its density is far below Laplace's estimate."""
        noise, top = (
            _OVERDISPERSION * rng.standard_normal(len(self.gaussian.mean)),
            self.posterior.value(self.gaussian.mean),
        )
        for _ in range(20):
            point = self.gaussian.at(noise)
            value, gradient = self.posterior.value_and_gradient(point)
            if top - value < noise @ noise + 10:
                break
            noise /= 2
        return np.r_[point, gradient, value]

    def _move(self, chain: int, seed: int) -> np.ndarray:
        controls = np.array([np.exp(self.log_steps[chain]), seed])
        with jax.enable_x64(True):
            density, arguments = self.posterior.density, self.posterior.arguments
            return np.asarray(_transition(density, arguments, self.root, self.states[chain], controls))

    def step(self, chain: int, tuning: bool) -> dict[str, Any]:
        size, step_size = len(self.gaussian.mean), np.exp(self.log_steps[chain])
        moved = self._move(chain, int(self.rngs[chain].integers(2**52)))
        self.states[chain], (value, energy, accepted, steps, diverging) = moved[:-4], moved[-5:]
        if tuning:  # Robbins-Monro update of the step size, towards the target acceptance rate
            self.adaptation_steps[chain] += 1
            self.log_steps[chain] += (accepted - self.target) * 2 / (self.adaptation_steps[chain] + 3) ** 0.6
        return {
            "point": moved[:size],
            "lp": value,
            "energy": energy,
            "acceptance_rate": accepted,
            "n_steps": int(steps),
            "tree_depth": int(steps).bit_length(),
            "diverging": bool(diverging),
            "step_size": step_size,
        } | ({"gradient": moved[size : 2 * size]} if tuning else {})

    def tune(self, window: int, draws: Draws) -> None:
        sizes = np.log(draws["step_size"])
        self.log_steps[:] = sizes[:, sizes.shape[1] // 3 :].mean()
        if 0 < window < len(self.windows) - 1:
            points, gradients = (draws[name].reshape(sizes.size, -1) for name in ("point", "gradient"))
            if isinstance(self.gaussian, Arrowhead):
                self.gaussian = _adapt_arrowhead(self.posterior, self.gaussian, points, gradients)
            else:
                self.gaussian = _adapt_mass_matrix(self.gaussian, points, gradients)
            self.root, self.adaptation_steps[:] = jax.device_put(self.gaussian.root), 0


def _adapt_arrowhead(
    posterior: LogPosterior, gaussian: Arrowhead, points: np.ndarray, gradients: np.ndarray
) -> Arrowhead:
    """The blocks come from the mean Hessian at some draws. The globals' covariance uses all draws too."""
    partition, chosen = gaussian.partition, points[:: -max(1, len(points) // _HESSIANS)][:_HESSIANS]
    found = partition.gaussian(points.mean(axis=0), [partition.hessian(posterior, point) for point in chosen])
    root = found.root
    common = _adapt_mass_matrix(
        GaussianApproximation(found.mean[partition.common], root.common_root),
        points[:, partition.common],
        np.array([root.marginal(gradient) for gradient in gradients]),
    )
    return found._replace(root=ArrowheadRoot.of(partition, common.root, root.block_roots, root.slopes))


def _adapt_mass_matrix(
    gaussian: GaussianApproximation, points: np.ndarray, gradients: np.ndarray
) -> GaussianApproximation:
    """Estimate the covariance S that solves S Cov[gradient] S = Cov[point], shrunk towards the last one.

    For a Gaussian target the gradient is linear in the point, so few draws determine S.
    """

    def scatter(rows: np.ndarray) -> np.ndarray:
        centred = rows - rows.mean(axis=0)
        return centred.T @ centred + _PRIOR_DRAWS * np.eye(rows.shape[1])

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, axes = np.linalg.eigh(matrix)
        return axes * np.maximum(values, 1e-12) ** exponent @ axes.T

    gradient_scatter = scatter(gradients @ gaussian.root)
    half = power(gradient_scatter, 0.5)
    root = power(gradient_scatter, -0.5) @ power(half @ scatter(gaussian.whitened(points)) @ half, 0.25)
    return GaussianApproximation(points.mean(axis=0), gaussian.root @ root)


@density_jit
def _transition(density: LogDensity, arguments: Any, root: Any, state: Array, controls: Array) -> Array:
    """One NUTS transition. `controls` holds the step size and a seed.

    The result is the next state, then the energy, acceptance rate, number of steps and divergence flag.
    """
    size, (step_size, seed) = len(root), controls
    point, gradient, value = state[:size], state[size:-1], state[-1]
    begin, sample = hmc(lambda offset: -density.log_density(point + root @ offset, arguments, 0), algo="NUTS")
    before = begin(
        ParamInfo(jnp.zeros(size), -value, -gradient @ root),
        num_warmup=0,
        step_size=step_size,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        max_tree_depth=MAX_TREE_DEPTH,
        rng_key=jax.random.key(seed.astype(int)),
    )
    after = sample(before)
    facts = [-after.potential_energy, after.energy, after.accept_prob, after.num_steps, after.diverging]
    gradient = (
        root.unwhitened(-after.z_grad)
        if isinstance(root, ArrowheadRoot)
        else jnp.linalg.solve(root.T, -after.z_grad)
    )
    return jnp.concatenate([point + root @ after.z, gradient, jnp.array(facts, float)])
