"""The examples reach what they promise. `many_hosts` is in test_processes.py."""

import jax
import optax
import pytest

import jaxmcgrad as mcg
from examples import cartpole_gymnasium, cartpole_reinforce, mnist_es

pytestmark = pytest.mark.usefixtures("lenient")


def test_reinforce_solves_cartpole(key):
    params = cartpole_reinforce.train(key, updates=80, report=lambda line: None)
    assert cartpole_reinforce.evaluate(jax.random.key(1), params, episodes=200) >= 475


def test_es_solves_gymnasium_cartpole():
    assert cartpole_gymnasium.train()[1] >= 475


def test_the_demo_learns_on_the_fast_path(key):
    training, held_out = mnist_es.load_digits()
    params = mnist_es.Network().init(key, training[0][:1])
    assert mcg.slow_weights(mnist_es.loss, params, training) == {}
    strategy = mcg.es.Strategy(optax.adam(5e-3), 0.003, 100, "low_rank")
    data = lambda step: mnist_es.batch_for(step, training, 32)
    state, _ = mcg.es.train(strategy, strategy.init(key, params), mnist_es.loss, 40, data=data)
    assert mnist_es.accuracy(state.params, held_out) > 0.3  # by chance: 0.1
