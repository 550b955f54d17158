"""Solves Gymnasium's CartPole with ES. The simulator is plain Python, run by a process pool."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import gymnasium
import jax
import numpy as np
import optax

import jaxmcgrad as mcg

SOLVED = 475


def episode_return(seed, weights):
    """A linear policy pushes the cart left or right."""
    with gymnasium.make("CartPole-v1") as env:
        observation, _ = env.reset(seed=seed)
        total, done = 0.0, False
        while not done:
            observation, reward, fell, ended, _ = env.step(int(observation @ weights > 0))
            total, done = total + reward, fell or ended
        return total


def train(executor=None):
    """Returns the number of steps, and the mean return of 100 fresh episodes."""
    strategy = mcg.es.Strategy(
        optax.adam(0.1),
        sigma=0.2,
        num_samples=8,
        method=mcg.Evolution(shaping="rank"),
        maximize=True,
        pass_key=True,  # the two members of a pair start from the same position
    )
    state, history = mcg.es.train(
        strategy,
        strategy.init(jax.random.key(0), np.zeros(4, np.float32)),
        mcg.host(episode_return, executor),
        steps=100,
        callback=lambda state, info: info.mean_loss >= SOLVED,
    )
    weights = np.asarray(state.params)
    return len(history), np.mean([episode_return(seed, weights) for seed in range(100)])


if __name__ == "__main__":
    # JAX has threads, so its process must not be forked.
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        steps, score = train(pool)
    print(f"mean return of 100 episodes after {steps} steps: {score:.1f} (solved at {SOLVED})")
