"""What a parameter may be. Each test works on NumPy arrays and on traced ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp


class Constraint(NamedTuple):
    description: str
    holds: Callable[[Any], Any]


def _is_simplex(probs: Any) -> Any:
    # Loose enough for probabilities that were rounded to bfloat16 or typed by hand.
    return (probs >= 0).all(-1) & (abs(probs.sum(-1) - 1) < 0.02)


def _is_cholesky_factor(matrix: Any) -> Any:
    return matrix.diagonal(0, -2, -1) > 0


POSITIVE = Constraint("be positive", lambda x: x > 0)
PROBABILITY = Constraint("lie in [0, 1]", lambda x: (x >= 0) & (x <= 1))
POSITIVE_PROBABILITY = Constraint("lie in (0, 1]", lambda x: (x > 0) & (x <= 1))
NOT_NAN = Constraint("not be NaN", lambda x: x == x)
ABOVE_MINUS_INFINITY = Constraint("be above -inf", lambda x: x > -jnp.inf)
SIMPLEX = Constraint("be non-negative and sum to 1 along the last axis", _is_simplex)
LOGITS = Constraint(
    "have a finite largest entry along the last axis", lambda x: abs(x.max(-1)) < jnp.inf
)
COUNT = Constraint("be a non-negative whole number", lambda x: (x >= 0) & (x % 1 == 0))
CHOLESKY_FACTOR = Constraint("have a positive diagonal", _is_cholesky_factor)
