"""Programs of coin flips, written once for the library and for exact enumeration.

A model is `model(flip, sources, params) -> (costs, log_prob)`, where `flip(source, logits)` gives
coins and their total log probability. A source is a key, or the coins themselves.
"""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from monte_carlo import assert_agrees

import jaxmcgrad as mcg


def as_program(model, key_shapes, **options):
    def flip(key, logits):
        return mcg.sample(key, mcg.Bernoulli(logits=logits), **options), 0.0

    def program(key, params):
        keys = jax.random.split(key, len(key_shapes))
        sources = [jax.random.split(k, shape) for k, shape in zip(keys, key_shapes, strict=True)]
        return model(flip, sources, params)[0]

    return program


def as_expectation(model, coin_shapes):
    def flip(coins, logits):
        return coins, jax.nn.log_sigmoid((2 * coins - 1) * logits).sum()

    sizes = [math.prod(shape) for shape in coin_shapes]
    states = np.array(list(itertools.product([0, 1], repeat=sum(sizes))), np.float32)
    columns = np.split(states, np.cumsum(sizes)[:-1], axis=1)
    coins = [x.reshape(len(x), *shape) for x, shape in zip(columns, coin_shapes, strict=True)]

    def weighted(sources, params):
        costs, log_prob = model(flip, sources, params)
        return jnp.exp(log_prob) * sum(jnp.sum(cost) for cost in jax.tree.leaves(costs))

    return lambda params: jax.vmap(weighted, (0, None))(coins, params).sum()


def assert_gradient(program, params, truth, num_samples=200_000, **options):
    """The estimate is the truth, within the standard error that the library reports."""
    estimate_fn = mcg.mc_estimate(program, num_samples=num_samples, **options)
    estimate = estimate_fn(jax.random.key(0), params)
    assert_agrees(estimate.grads, estimate.stderr, truth)
    return estimate


def assert_mean_gradient(program, params, truth, repeats=400, num_samples=500, **options):
    """The same with a standard error from repeats, which compiles faster. Returns the variance."""
    grad_fn = mcg.mc_grad(program, num_samples=num_samples, **options)
    keys = jax.random.split(jax.random.key(0), repeats)
    rows = jax.vmap(grad_fn, (0, None))(keys, params)
    rows = np.concatenate([np.reshape(x, (repeats, -1)) for x in jax.tree.leaves(rows)], axis=1)
    assert_agrees(rows.mean(0), rows.std(0, ddof=1) / np.sqrt(repeats), truth)
    return rows.var(0, ddof=1)


def assert_enumeration(model, key_shapes, coin_shapes, params, **options):
    truth = jax.jit(jax.grad(as_expectation(model, coin_shapes)))(params)
    return assert_mean_gradient(as_program(model, key_shapes), params, truth, **options)


def coin(key, logits, *args, **kwargs):
    return mcg.sample(key, mcg.Bernoulli(logits=logits), *args, **kwargs)


def charges(program, params):
    """The indices of every charge that `explain_credit` lists, for each draw by its name."""
    found = {}
    for line in mcg.explain_credit(jax.random.key(0), program, params).splitlines():
        if not line.startswith(" "):
            own = found.setdefault(line.split(" ~ ")[0], [])
        elif line.startswith("    "):
            own.append(line.strip().split(", shape")[0])
    return found
