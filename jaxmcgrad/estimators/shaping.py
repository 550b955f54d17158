"""Fitness shaping: a population's losses, made insensitive to their scale."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy import stats

Shaping = Callable[[jax.Array], jax.Array]


def centered_ranks(losses: jax.Array) -> jax.Array:
    """From −1/2 for the lowest to 1/2 for the highest. Ties share their mean rank."""
    ranks = stats.rankdata(losses, method="average").astype(losses.dtype)
    return (ranks - (losses.size + 1) / 2) / max(losses.size - 1, 1)


def z_scores(losses: jax.Array) -> jax.Array:
    shifted = losses - losses[0]  # so that equal losses give exactly 0
    shifted /= jnp.maximum(jnp.abs(shifted).max(), jnp.finfo(losses.dtype).tiny)  # squares overflow
    deviation = shifted.std()
    return (shifted - shifted.mean()) / jnp.where(deviation > 0, deviation, 1)


SHAPINGS: dict[str, Shaping] = {"rank": centered_ranks, "zscore": z_scores}


def shape(shaping: str | Shaping, losses: jax.Array) -> jax.Array:
    """Shapes a vector of losses. A NaN among them, which a rank would hide, spoils them all."""
    shaped = jnp.asarray((SHAPINGS[shaping] if isinstance(shaping, str) else shaping)(losses))
    if shaped.shape != losses.shape:
        raise ValueError(
            f"shaping must return a value for each loss: shape {losses.shape}, not {shaped.shape}."
        )
    return shaped.astype(losses.dtype) + jnp.where(jnp.isnan(losses), losses, 0).sum()
