"""svg, mpc and stock SAC, scored on the true envs over the seeds 0 to 199.

    python benchmarks/model_based.py race         # svg's wall time beside stock SAC's; needs an idle machine
    python benchmarks/model_based.py mpc
    python benchmarks/model_based.py stock-sac [--tasks Pendulum] [--steps 50000]

benchmarks/policies.py --algos svg scores svg on the four tasks.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from policies import EPISODES, score

from don_gym import agents
from don_gym.agents.policies.episodes import run_episodes
from don_gym.envs.setup import setup_of
from don_gym.envs.tasks import TASKS


def on_true_env(task: str, policy: Any) -> tuple[float, bool]:
    figure, target = score(task, run_episodes(setup_of(f"True{task}-v0"), policy, EPISODES))
    return figure, figure >= target


def on_gymnasium(env_id: str, policy: Any) -> float:
    envs, returns, live = gym.make_vec(env_id, EPISODES), np.zeros(EPISODES), np.ones(EPISODES, bool)
    seen = envs.reset(seed=0)[0]
    while live.any():
        seen, reward, terminated, truncated, _ = envs.step(policy.predict(seen, deterministic=True)[0])
        returns, live = returns + live * reward, live & ~(terminated | truncated)
    return returns.mean()


def sac_until(
    env_id: str, seed: int, most: int, every: int, good: Callable[[Any], bool]
) -> tuple[Any, float]:
    """The steps, or None, and the seconds of training after which stock SAC is first ``good``."""
    import torch
    from stable_baselines3 import SAC

    torch.set_num_threads(1)  # its fastest
    agent, seconds = SAC("MlpPolicy", env_id, seed=seed, device="cpu"), 0.0
    while agent.num_timesteps < most:
        began = time.perf_counter()
        agent.learn(every, reset_num_timesteps=False)
        seconds += time.perf_counter() - began
        if good(agent):
            return agent.num_timesteps, seconds
    return None, seconds


def race(args: argparse.Namespace) -> None:
    seeds, began = args.seeds or [0, 1, 2], time.perf_counter()
    policy = agents.train("DeepONetPendulum-v0", "svg", seeds[0], progress=False)
    ours = time.perf_counter() - began
    print(f"svg: {ours:.1f} s with imports and compilation, scoring {on_true_env('Pendulum', policy)[0]:.1f}")
    times = []
    for seed in seeds:
        steps, seconds = sac_until(
            "Pendulum-v1", seed, 30000, 250, lambda a: on_gymnasium("Pendulum-v1", a) >= -165
        )
        times.append(seconds)
        print(f"stock SAC, seed {seed}: -165 after {steps} steps and {seconds:.0f} s", flush=True)
    print(f"svg takes {ours / np.median(times):.3f} of SAC's median time (target 0.1)")


def mpc(args: argparse.Namespace) -> None:
    for task in args.tasks:
        policy, env = agents.train(f"DeepONet{task}-v0", "mpc"), gym.make(f"True{task}-v0")
        seen, plan, times = env.reset(seed=0)[0], None, []
        for _ in range(100):
            began = time.perf_counter()
            action, plan = policy.predict(seen, plan)
            times.append(time.perf_counter() - began)
            seen = env.step(action)[0]
        print(
            f"{task}: {on_true_env(task, policy)[0]:.1f}; a plan takes {np.median(times) * 1e3:.1f} ms, and "
            f"at most {max(times) * 1e3:.1f} ms, beside a shortest step of {policy.clock.low * 1e3:g} ms",
            flush=True,
        )


def stock_sac(args: argparse.Namespace) -> None:
    most = args.steps or 50000
    for task in args.tasks:
        for seed in args.seeds or [0]:
            steps, _ = sac_until(f"True{task}-v0", seed, most, 500, lambda a, t=task: on_true_env(t, a)[1])
            print(
                f"{task}, seed {seed}: stock SAC needs {steps or f'more than {most}'} true steps", flush=True
            )


def main() -> None:
    parts = {"race": race, "mpc": mpc, "stock-sac": stock_sac}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=list(parts))
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--seeds", nargs="+", type=int)
    parser.add_argument("--steps", type=int)
    args = parser.parse_args()
    parts[args.part](args)


if __name__ == "__main__":
    main()
