"""svg, mpc and the learning loop, scored on the true envs over the seeds 0 to 199.

    python benchmarks/model_based.py race         # svg's wall time beside stock SAC's; needs an idle machine
    python benchmarks/model_based.py mpc
    python benchmarks/model_based.py learn [--tasks Pendulum] [--steps 100] [--seeds 0 1 2] [--noise 0.01]
    python benchmarks/model_based.py stock-sac [--tasks Pendulum] [--steps 50000]
    python benchmarks/model_based.py foreign

benchmarks/policies.py --algos svg scores svg on the four tasks.
"""

import argparse
import runpy
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from policies import EPISODES, score

import don_gym
from don_gym import agents
from don_gym.agents.policies.episodes import RandomActions, run_episodes
from don_gym.envs.setup import setup_of

BUDGETS = {"Pendulum": (200, 10), "PredatorPrey": (200, 5), "CartPole": (200, 5), "CartPoleSwingUp": (800, 5)}
"""True steps, and seeds."""
MOUNTAIN_CAR = don_gym.Task(
    lambda x, u: -0.1 * u[0] ** 2, terminated=lambda x: (x[0] >= 0.45) & (x[1] >= 0), terminal_reward=100
)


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


class Noisy(gym.Wrapper):
    """Adds noise of a share of each state's spread to the state, and observes that."""

    def __init__(self, env: gym.Env, share: float, seed: int) -> None:
        super().__init__(env)
        self.setup, self.rng = env.unwrapped.setup, np.random.default_rng(seed)
        runs = run_episodes(self.setup, RandomActions(self.setup, 0), 100, 10**6)
        states = runs.state[1:][runs.live]
        states[:, self.setup.model.angles] %= 2 * np.pi
        self.size = share * states.std(axis=0)

    def _seen(self, info: dict[str, Any]) -> np.ndarray:
        info["state"] = info["state"] + self.size * self.rng.standard_normal(len(self.size))
        return self.setup.rules.observe(info["state"]).astype(np.float32)

    def reset(self, **options: Any) -> tuple[np.ndarray, dict[str, Any]]:
        _, info = self.env.reset(**options)
        return self._seen(info), info

    def step(self, action: np.ndarray) -> tuple[Any, ...]:
        _, *rest, info = self.env.step(action)
        return self._seen(info), *rest, info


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


def learn(args: argparse.Namespace) -> None:
    for task in args.tasks:
        steps, seeds = args.steps or BUDGETS[task][0], args.seeds or range(BUDGETS[task][1])
        results, began = [], time.process_time()
        for seed in seeds:
            env = gym.make(f"True{task}-v0")
            env = Noisy(env, args.noise, seed) if args.noise else env
            results.append(on_true_env(task, agents.learn(env, steps, seed, progress=False)))
        figures, met = np.transpose(results)
        print(
            f"{task}, {steps} true steps, noise {args.noise:g}: {met.sum():.0f} of {len(met)} seeds meet the "
            f"target: {figures.round(1).tolist()}, {(time.process_time() - began) / len(met):.0f} CPU s each",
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


def foreign(args: argparse.Namespace) -> None:
    pendulum = runpy.run_path(Path(__file__).parents[1] / "examples" / "learn_gymnasium_pendulum.py")["TASK"]
    cases = ("Pendulum-v1", pendulum, 400, -165), ("MountainCarContinuous-v0", MOUNTAIN_CAR, 3000, 90)
    for env_id, task, steps, target in cases:
        for seed in args.seeds or [0, 1, 2]:
            figure = on_gymnasium(env_id, agents.learn(env_id, steps, seed, task, progress=False))
            print(f"{env_id}, {steps} steps, seed {seed}: {figure:.1f} (target {target})", flush=True)


def main() -> None:
    parts = {"race": race, "mpc": mpc, "learn": learn, "stock-sac": stock_sac, "foreign": foreign}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=list(parts))
    parser.add_argument("--tasks", nargs="+", choices=list(BUDGETS), default=list(BUDGETS))
    parser.add_argument("--seeds", nargs="+", type=int)
    parser.add_argument("--steps", type=int)
    parser.add_argument("--noise", type=float, default=0.0)
    args = parser.parse_args()
    parts[args.part](args)


if __name__ == "__main__":
    main()
