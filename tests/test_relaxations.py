"""The biased discrete estimators against what they are known to compute."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import assert_unbiased, repeat
from scipy import integrate, special, stats

import jaxmcgrad as mcg

LOGITS = jnp.array([0.5, -0.3, 0.0])
PRICES = jnp.array([1.0, 3.0, -2.0])
one_hot = lambda logits: mcg.OneHotCategorical(logits=logits)
coin = lambda logit: mcg.Bernoulli(logits=logit)


def assert_computes(method, f, dist, params, truth):
    grad_fn = mcg.mc_grad(f, dist, method, num_samples=1_000)
    assert_unbiased(lambda key: grad_fn(key, params), truth, 300)


@pytest.mark.parametrize("hard", [False, True])
def test_gumbel_softmax_is_the_gradient_of_the_relaxed_cost(hard):
    def slope(noise):
        soft = special.expit((0.4 + noise) / 0.7)
        at = float(soft > 0.5) if hard else soft
        return 3 * at**2 * soft * (1 - soft) / 0.7 * stats.logistic.pdf(noise)

    truth = integrate.quad(slope, -30, 30, points=[-0.4])[0]
    assert_computes(mcg.GumbelSoftmax(0.7, hard), lambda x: x**3, coin, 0.4, truth)


def test_gumbel_softmax_on_classes_nears_the_truth_as_it_cools():
    exact = jax.grad(lambda logits: jax.nn.softmax(logits) @ PRICES)(LOGITS)
    grad_fn = mcg.mc_grad(lambda x: x @ PRICES, one_hot, mcg.GumbelSoftmax(0.05), num_samples=5_000)
    assert_unbiased(lambda key: grad_fn(key, LOGITS), exact, 200)


def test_straight_through_is_the_mean_slope_times_that_of_the_probabilities():
    f = lambda x: (x @ PRICES) ** 3
    slope = jax.nn.softmax(LOGITS) @ jax.vmap(jax.grad(f))(jnp.eye(3))
    truth = jax.grad(lambda logits: jax.nn.softmax(logits) @ slope)(LOGITS)
    assert_computes("straight_through", f, one_hot, LOGITS, truth)


@pytest.mark.parametrize("power", [2, 3])
def test_reinmax_is_the_trapezoid_rule_between_classes(power):
    """Which is the true gradient for a quadratic, and not for a cubic."""
    f = lambda x: (x @ PRICES) ** power
    slopes, probs = np.asarray(jax.vmap(jax.grad(f))(jnp.eye(3))), special.softmax(LOGITS)
    rises = [
        [(slopes[i] + slopes[j]) @ (np.eye(3)[i] - np.eye(3)[j]) / 2 for j in range(3)]
        for i in range(3)
    ]
    truth = probs * (np.array(rises) @ probs)
    exact = jax.grad(lambda logits: jax.nn.softmax(logits) @ PRICES**power)(LOGITS)
    assert np.allclose(truth, exact, atol=1e-4) == (power == 2)
    assert_computes("reinmax", f, one_hot, LOGITS, truth)


@pytest.mark.parametrize("method", ["disarm", "rebar"])
def test_the_unbiased_ones_beat_the_plain_score_on_a_vector(method):
    f = lambda x: 3 + (x @ PRICES) ** 2

    def exact(logits):
        probs = jax.nn.sigmoid(logits)
        return (probs @ PRICES) ** 2 + (probs * (1 - probs)) @ PRICES**2

    grad_fn = mcg.mc_grad(f, coin, method, num_samples=4)
    variance = assert_unbiased(lambda key: grad_fn(key, LOGITS), jax.grad(exact)(LOGITS), 50_000)
    plain = mcg.mc_grad(f, coin, mcg.Score(None), num_samples=4)
    assert variance.sum() < repeat(lambda key: plain(key, LOGITS), 20_000).var(0).sum() / 2
