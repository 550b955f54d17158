"""A running baseline whose state the user carries."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


class MovingAverage(NamedTuple):
    """An exponential moving average of the cost, corrected for its start at zero.

    Use `value` first and `update` afterwards: a baseline that has seen this step's draws would
    bias this step's gradient.

    Example:
        >>> @jax.jit
        ... def step(key, probs, average):
        ...     method = mcg.Score(baseline=average.value)
        ...     estimate = mcg.mc_value_and_grad(lambda x: 9 + x, mcg.Bernoulli, method)
        ...     value, grad = estimate(key, probs)
        ...     return grad, average.update(value)
        >>> _, average = step(jax.random.key(0), 0.5, mcg.MovingAverage.start(decay=0.9))
        >>> bool(9 < average.value < 10)
        True
    """

    value: jax.Array
    weight: jax.Array
    decay: jax.Array

    @classmethod
    def start(cls, decay: float = 0.99) -> "MovingAverage":
        if not 0 <= decay < 1:
            raise ValueError(f"decay must lie in [0, 1), not {decay}.")
        return cls(*(jnp.asarray(x, jnp.result_type(float)) for x in (0.0, 0.0, decay)))

    def update(self, cost: ArrayLike) -> "MovingAverage":
        """Takes in one more cost. A cost that is not finite is passed over."""
        cost = jnp.asarray(cost, self.value.dtype)
        weight = self.decay * self.weight + 1
        finite = jnp.isfinite(cost)
        value = self.value + (jnp.where(finite, cost, self.value) - self.value) / weight
        return self._replace(value=value, weight=jnp.where(finite, weight, self.weight))
