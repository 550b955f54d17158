"""Time to 85% held-out MNIST accuracy, compilation included. With --tune, the search for settings.

A step of evosax takes seconds, so its settings are searched with its own update rule (ranks, Adam)
on low-rank noise, which es_step.py shows to give as good a gradient.
"""

import functools
import itertools
import sys
import time

import jax
import optax
from contenders import evosax, ours
from harness import number, publish, table

import jaxmcgrad as mcg
from examples.mnist_es import Network, accuracy, batch_for, load_digits, loss

MEMBERS, TARGET, CHECK_EVERY = 1_000, 0.85, 5
# What --tune finds best. Ranks are evosax's default, and the best choice for us too.
SIGMA, RATE, SHAPING = 0.001, 0.01, "rank"
RATES, SIGMAS = (0.01, 0.006, 0.02, 0.003), (0.001, 0.003, 0.0003, 0.01)


def time_to_target(make, sigma, rate, limit=400):
    """Steps, seconds, and the accuracy then."""
    jax.clear_caches()
    start = time.perf_counter()
    stepper = make(sigma=sigma, optimizer=optax.adam(rate))
    step, state = jax.jit(stepper.step), stepper.state
    for done in range(1, limit + 1):
        state = step(state, batch_for(done, training))
        if done % CHECK_EVERY == 0:
            reached = float(accuracy(stepper.params_of(state), held_out))
            if reached >= TARGET:
                break
    return done, time.perf_counter() - start, reached


def maker(noise, shaping):
    return functools.partial(
        ours, loss, params, MEMBERS, noise, method=mcg.Evolution(shaping=shaping)
    )


def tune():
    for shaping in (None, "rank"):
        limit = 200
        for rate, sigma in itertools.product(RATES, SIGMAS):
            steps, _, reached = time_to_target(maker("low_rank", shaping), sigma, rate, limit)
            limit = min(limit, steps)
            print(f"shaping {shaping}, sigma {sigma}, step {rate}: {reached:.1%} at step {steps}")


def compare():
    ways = {
        "evosax `Open_ES`": functools.partial(evosax, loss, params, MEMBERS),
        "Gaussian (like for like)": maker("gaussian", SHAPING),
        "low rank": maker("low_rank", SHAPING),
    }
    results = {name: time_to_target(make, SIGMA, RATE) for name, make in ways.items()}
    slowest = results["evosax `Open_ES`"][1]
    rows = [
        [name, SIGMA, RATE, steps, f"{reached:.1%}", number(seconds), number(slowest / seconds)]
        for name, (steps, seconds, reached) in results.items()
    ]
    headings = ["way", "σ", "Adam's step", "steps", "accuracy", "seconds", "evosax / time"]
    publish("es-training", table(headings, rows))


if __name__ == "__main__":
    training, held_out = load_digits()
    params = Network().init(jax.random.key(0), training[0][:1])
    tune() if "--tune" in sys.argv else compare()
