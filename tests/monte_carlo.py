"""Statistical assertions: within a few standard errors, with the power to see a 5% error."""

import jax
import numpy as np

STANDARD_ERRORS = 4.5
POWER = 0.05


def flat(tree):
    return np.concatenate([np.asarray(x, np.float64).ravel() for x in jax.tree.leaves(tree)])


def assert_agrees(estimate, stderr, truth):
    """Each entry is within its band of the truth, and the bands are under 5% of the largest."""
    estimate, stderr, truth = flat(estimate), flat(stderr), flat(truth)
    scale = np.abs(truth).max()
    band = STANDARD_ERRORS * stderr + 2e-4 * scale  # float32 rounding
    assert np.all(band < POWER * scale), f"too noisy to see a 5% error: {band} against {truth}"
    assert np.all(np.abs(estimate - truth) <= band), f"{estimate} is not {truth} within {band}"


def repeat(function, repeats, seed=0):
    """`function(key)` for independent keys, as a matrix with one row for each."""
    keys = jax.random.split(jax.random.key(seed), repeats)
    results = jax.jit(jax.vmap(function))(keys)
    return np.concatenate(
        [np.asarray(x, np.float64).reshape(repeats, -1) for x in jax.tree.leaves(results)], axis=1
    )


def assert_unbiased(function, truth, repeats=20_000):
    """The mean of `function(key)` over independent keys is the truth. Returns the variances."""
    rows = repeat(function, repeats)
    assert_agrees(rows.mean(0), rows.std(0, ddof=1) / np.sqrt(repeats), truth)
    return rows.var(0, ddof=1)


def assert_same(left, right, rtol=1e-4):
    """Equal up to rounding, relative to the largest entry."""
    assert jax.tree.structure(left) == jax.tree.structure(right)
    left, right = flat(left), flat(right)
    assert np.all(np.isfinite(right))
    np.testing.assert_allclose(left, right, rtol=0, atol=rtol * np.abs(right).max())
