"""The peers of speed.py that need a venv of their own, which `make bench` creates.

`python peers.py LIBRARY ENV_ID ENVS` does one round for each line that it reads, and prints its env steps.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np


def gymnax_in_scan(env_id: str, size: int, steps: int = 200) -> Callable[[], int]:
    import gymnax
    import jax

    env, params = gymnax.make(env_id)

    @jax.jit
    def run(state: Any, keys: jax.Array, actions: jax.Array) -> Any:
        def step(state: Any, orders: Any) -> Any:
            key, action = orders
            step_all = jax.vmap(env.step, in_axes=(0, 0, 0, None))
            observation, state, reward, *ends, _ = step_all(
                jax.random.split(key, size), state, action, params
            )
            return state, (observation, reward, ends)

        return jax.lax.scan(step, state, (keys, actions))

    key = jax.random.key(0)
    _, state = jax.vmap(env.reset, in_axes=(0, None))(jax.random.split(key, size), params)
    keys, actions = (
        jax.random.split(key, steps),
        jax.random.uniform(key, (steps, size, 1), minval=-2, maxval=2),
    )

    def work() -> int:
        jax.block_until_ready(run(state, keys, actions))
        return size * steps

    return work


def envpool_on_one_thread(env_id: str, size: int, steps: int = 5) -> Callable[[], int]:
    import envpool

    envs, rng = envpool.make_gymnasium(env_id, num_envs=size, num_threads=1), np.random.default_rng(0)
    envs.reset()
    space = envs.action_space
    actions = rng.uniform(space.low, space.high, (steps, size, *space.shape))

    def work() -> int:
        for action in actions:
            envs.step(action)
        return size * steps

    return work


if __name__ == "__main__":
    library, env_id, size = sys.argv[1:]
    work = {"gymnax": gymnax_in_scan, "envpool": envpool_on_one_thread}[library](env_id, int(size))
    for _ in sys.stdin:
        print(work(), flush=True)
