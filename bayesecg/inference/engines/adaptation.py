"""Noise levels that follow the innovations, for any model under the Gaussian engines."""

from dataclasses import dataclass
from numbers import Integral

import jax.numpy as jnp
from jax import Array, lax


@dataclass(frozen=True)
class Adaptation:
    """Adapt a noise level to the last `window` innovations r of the observed `site`.

    By default the site's own variance adapts, starting from the declared one (Sameni 2007, 15):

        σ²[k] = rate σ²[k-1] + (1 - rate) mean(r²)

    If `process` names a Gaussian site of `transition`, that site's declared variance is multiplied
    by γ = mean(r² / Var[r]) instead (Warmerdam 2017, 17 and 18), and `rate` plays no part.
    """

    site: str
    window: int = 13
    rate: float = 0.6
    process: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.window, Integral) or self.window < 1:
            raise ValueError(f"an adaptation's window must be a whole number of steps, not {self.window!r}")
        if not 0 <= self.rate < 1:
            raise ValueError(f"an adaptation's rate must be at least 0 and below 1, not {self.rate!r}")


# The last `window` terms, and the level they give: a variance for each element of the site, or for
# process noise the sum of γ - 1, so that an empty memory leaves the declared variance as it is.
Memory = tuple[Array, Array]


def empty_memory(rule: Adaptation, size: int) -> Memory:
    shape = () if rule.process else (size,)
    return jnp.zeros((rule.window, *shape)), jnp.zeros(shape)


def process_factor(rule: Adaptation, memory: Memory) -> Array:
    """What multiplies the standard deviation of the adapted process noise."""
    return jnp.sqrt(jnp.maximum(1 + memory[1] / rule.window, 1e-12))


def seeded(memory: Memory, declared: Array, first: Array) -> Memory:
    return jnp.where(first, declared, memory[0]), jnp.where(first, declared, memory[1])


def remember(
    rule: Adaptation, memory: Memory, step: Array, residual: Array, variance: Array, present: Array
) -> Memory:
    """Take in one innovation. A missing one counts as just what was expected."""
    (terms, level), slot = memory, lax.rem(step, jnp.asarray(rule.window, step.dtype))
    if rule.process:
        usable = present & (variance > 0)
        term = jnp.where(usable, residual**2 / jnp.where(usable, variance, 1) - 1, 0).mean()
        level += term - lax.dynamic_index_in_dim(terms, slot, keepdims=False)
        return lax.dynamic_update_index_in_dim(terms, term, slot, 0), level
    terms = lax.dynamic_update_index_in_dim(terms, jnp.where(present, residual**2, level), slot, 0)
    return terms, rule.rate * level + (1 - rule.rate) * terms.mean(0)
