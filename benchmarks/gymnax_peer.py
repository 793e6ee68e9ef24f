"""Prints the seconds an env step of gymnax's Pendulum takes, with 1,024 envs inside scan.

It runs in a venv of its own, which `make bench` creates, because gymnax pins an older Gymnasium.
"""

import time
from typing import Any

import gymnax
import jax

ENVS, STEPS = 1024, 400
env, params = gymnax.make("Pendulum-v1")


@jax.jit
def run(state: Any, keys: jax.Array, actions: jax.Array) -> Any:
    def step(state: Any, orders: Any) -> Any:
        key, action = orders
        step_all = jax.vmap(env.step, in_axes=(0, 0, 0, None))
        observation, state, reward, *ends, _ = step_all(jax.random.split(key, ENVS), state, action, params)
        return state, (observation, reward, ends)

    return jax.lax.scan(step, state, (keys, actions))


def main() -> None:
    key = jax.random.key(0)
    _, state = jax.vmap(env.reset, in_axes=(0, None))(jax.random.split(key, ENVS), params)
    arguments = (
        state,
        jax.random.split(key, STEPS),
        jax.random.uniform(key, (STEPS, ENVS, 1), minval=-2, maxval=2),
    )
    times = []
    for _ in range(30):
        start = time.perf_counter()
        jax.block_until_ready(run(*arguments))
        times.append(time.perf_counter() - start)
    print(min(times) / ENVS / STEPS)


if __name__ == "__main__":
    main()
