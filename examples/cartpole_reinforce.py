"""REINFORCE on CartPole. The program only simulates: the library finds the reward-to-go.

The dynamics are those of Barto, Sutton and Anderson (1983), with the limits of CartPole-v1.
"""

import jax
import jax.numpy as jnp
import optax

import jaxmcgrad as mcg

STEPS = 500
SOLVED = 475


def physics(state, action):
    _, speed, angle, spin = state
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    push = (jnp.where(action == 1, 10.0, -10.0) + 0.05 * spin**2 * sin) / 1.1
    angular = (9.8 * sin - cos * push) / (0.5 * (4 / 3 - 0.1 * cos**2 / 1.1))
    return state + 0.02 * jnp.stack([speed, push - 0.05 * angular * cos / 1.1, spin, angular])


def episode(key, params):
    """The cost of each step, which is -1 while the pole is up, and the return."""

    def step(carry, key):
        state, alive = carry
        logits = jnp.tanh(state @ params["hidden"]) @ params["output"]
        action = mcg.sample(key, mcg.Categorical(logits=logits), name="action")
        moved = physics(state, action)
        survives = alive & (jnp.abs(moved[0]) <= 2.4) & (jnp.abs(moved[2]) <= jnp.deg2rad(12.0))
        return (jnp.where(survives, moved, 0.0), survives), alive.astype(float)

    start_key, steps_key = jax.random.split(key)
    start = jax.random.uniform(start_key, (4,), minval=-0.05, maxval=0.05)
    _, rewards = jax.lax.scan(step, (start, True), jax.random.split(steps_key, STEPS))
    return -rewards, rewards.sum()


def train(key, updates=150, report=print):
    hidden_key, updates_key = jax.random.split(key)
    params = {"hidden": jax.random.normal(hidden_key, (4, 16)), "output": jnp.zeros((16, 2))}
    optimizer = optax.adam(0.02)
    grad_fn = mcg.mc_grad(episode, num_samples=32, has_aux=True)

    @jax.jit
    def update(key, params, state):
        grads, mean_return = grad_fn(key, params)
        changes, state = optimizer.update(grads, state)
        return optax.apply_updates(params, changes), state, mean_return

    state = optimizer.init(params)
    for n in range(updates):
        params, state, mean_return = update(jax.random.fold_in(updates_key, n), params, state)
        if n % 10 == 0:
            report(f"update {n:3d}: mean return {mean_return:5.1f}")
    return params


def evaluate(key, params, episodes=1000):
    returns = jax.vmap(episode, (0, None))(jax.random.split(key, episodes), params)[1]
    return float(returns.mean())


if __name__ == "__main__":
    train_key, test_key = jax.random.split(jax.random.key(0))
    params = train(train_key)
    print(f"mean return of 1,000 new episodes: {evaluate(test_key, params):.1f} (goal: {SOLVED})")
