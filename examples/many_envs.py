"""Many envs at once, in three forms: Gymnasium's vector env, SB3's VecEnv, and pure JAX."""

import gymnasium as gym
import jax
import numpy as np
from stable_baselines3 import PPO

from don_gym.envs import jax as jax_env
from don_gym.envs.sb3 import VecEnv

# One compiled call steps them all, each by its own dt.
envs = gym.make_vec("DeepONetPendulum-v0", 1024, dt=(0.01, 0.2))
envs.reset(seed=0)
for _ in range(10):
    *_, info = envs.step(envs.action_space.sample())
print(f"After 10 steps, the clocks of 1,024 envs read {info['t'].min():.2f} to {info['t'].max():.2f} s")

# The same kernel, in place of make_vec_env.
agent = PPO("MlpPolicy", VecEnv("DeepONetPendulum-v0", 64), n_steps=32, batch_size=512, device="cpu")
print(f"Stock PPO took {agent.learn(2048).num_timesteps} steps")

# In JAX, a whole episode is a function that can be compiled, batched and differentiated.
env = jax_env.make("DeepONetPendulum-v0")


def earned(gain: jax.Array, key: jax.Array) -> jax.Array:
    """The return of 40 steps under linear feedback, from near the top."""

    def step(state: jax_env.EnvState, _: None) -> tuple[jax_env.EnvState, jax.Array]:
        state, _, reward, *_ = env.step(state, -gain @ env.observe(state))
        return state, reward

    start, _ = env.reset(key, np.array([np.pi - 0.1, 0.0]))
    return jax.lax.scan(step, start, length=40)[1].sum()


keys = jax.random.split(jax.random.key(0), 32)
score = jax.jit(jax.value_and_grad(lambda gain: jax.vmap(earned, (None, 0))(gain, keys).mean()))
value, slope = score(np.array([[0.0, 4.0, 0.5]], np.float32))
print(f"The mean return is {value:.3f}, and its gradient by the gain is {np.round(slope[0], 4)}")
