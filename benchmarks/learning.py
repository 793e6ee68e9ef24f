"""agents.learn with its defaults, beside stock SAC (DQN for discrete actions) at the same true steps.

    python benchmarks/learning.py gymnasium [--envs Hopper-v5] [--seeds 11 12 13] [--agents learn stock]
    python benchmarks/learning.py gymnasium --record runs.jsonl     # adds each run to that file
    python benchmarks/learning.py report --record runs.jsonl --plot docs/learning.png
    python benchmarks/learning.py tasks [--envs Pendulum] [--steps 100] [--seeds 0 1 2] [--noise 0.01]
    python benchmarks/learning.py formulas                          # Gymnasium's envs under a Task

Policies are scored on an env of their own, over the seeds from 0 up, which learn never uses. The times leave
that scoring out.
"""

import argparse
import json
import resource
import runpy
import time
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import don_gym
from don_gym import agents

TARGETS = {
    "CartPole-v1": (600, 495),
    "Pendulum-v1": (400, -165),
    "Reacher-v5": (2500, -5),
    "InvertedDoublePendulum-v5": (3000, 9000),
    "Swimmer-v5": (10_000, 250),
    "HalfCheetah-v5": (30_000, 3000),
    "Hopper-v5": (30_000, 1700),
}
"""True steps, and the return."""
TASKS = {"Pendulum": (200, 10), "PredatorPrey": (200, 5), "CartPole": (200, 5), "CartPoleSwingUp": (800, 5)}
"""True steps, and how many seeds."""
MOUNTAIN_CAR = don_gym.Task(
    lambda x, u: -0.1 * u[0] ** 2, terminated=lambda x: (x[0] >= 0.45) & (x[1] >= 0), terminal_reward=100
)
EPISODES, CURVE_EPISODES, CURVE_POINTS = 30, 5, 10


def mean_return(env_id: str, policy: Any, episodes: int) -> float:
    envs = gym.make_vec(env_id, episodes, vectorization_mode="sync")
    returns, live, seen = np.zeros(episodes), np.ones(episodes, bool), envs.reset(seed=0)[0]
    while live.any():
        seen, reward, terminated, truncated, _ = envs.step(policy.predict(seen, deterministic=True)[0])
        returns, live = returns + live * reward, live & ~(terminated | truncated)
    envs.close()
    return float(returns.mean())


class Scorer:
    """Scores a run's policy about every tenth of its budget, and keeps the time that this takes apart."""

    def __init__(self, env_id: str, steps: int) -> None:
        self.env_id, self.steps, self.curve, self.began = env_id, steps, [], time.process_time()

    def __call__(self, policy: Any, taken: int) -> None:
        if len(self.curve) < taken * CURVE_POINTS // self.steps or taken == self.steps:
            began = time.process_time()
            episodes = EPISODES if taken == self.steps else CURVE_EPISODES
            self.curve.append((taken, mean_return(self.env_id, policy, episodes)))
            self.began += time.process_time() - began

    def result(self) -> dict[str, Any]:
        return {"earned": self.curve[-1][1], "curve": self.curve, "seconds": time.process_time() - self.began}


def learned(env_id: str, steps: int, seed: int) -> dict[str, Any]:
    scorer = Scorer(env_id, steps)
    history = agents.learn(
        env_id, steps, seed, progress=False, callback=lambda p: scorer(p, p.history["true_steps"])
    ).history
    return scorer.result() | {"promised": history["return"], "warned": bool(history["warnings"])}


def stock(env_id: str, steps: int, seed: int) -> dict[str, Any]:
    import torch
    from stable_baselines3 import DQN, SAC

    torch.set_num_threads(1)  # its fastest
    scorer, env = Scorer(env_id, steps), gym.make(env_id)
    kind = DQN if isinstance(env.action_space, gym.spaces.Discrete) else SAC
    # Its seed also seeds its env, so it is kept away from the seeds that score it.
    agent = kind("MlpPolicy", env, seed=1000 + seed, device="cpu")
    agent.learn(
        steps, callback=lambda *_: agent.num_timesteps == steps or not scorer(agent, agent.num_timesteps)
    )
    scorer(agent, steps)
    return scorer.result()


def gymnasium(args: argparse.Namespace) -> None:
    for env_id in args.envs or TARGETS:
        steps, target = args.steps or TARGETS[env_id][0], TARGETS.get(env_id, (0, None))[1]
        for name in args.agents:
            for seed in args.seeds or [11, 12, 13]:
                run = {"env": env_id, "agent": name, "seed": seed, "steps": steps}
                run |= {"learn": learned, "stock": stock}[name](env_id, steps, seed)
                run["megabytes"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
                promise = f", promised {run['promised']:.5g}" if name == "learn" else ""
                print(
                    f"{env_id} {name}, {steps} steps, seed {seed}: {run['earned']:.5g} (target {target})"
                    f"{promise}{', warned' * run.get('warned', False)}; {run['seconds']:.0f} CPU s, "
                    f"{run['megabytes']} MB",
                    flush=True,
                )
                if args.record:
                    with args.record.open("a") as file:
                        print(json.dumps(run), file=file)


def report(args: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    from don_gym.reports.page import MODEL_COLOUR

    runs = [json.loads(line) for line in args.record.read_text().splitlines()]
    figure = Figure(figsize=(12, 5.4), layout="constrained")
    *panels, legend = figure.subplots(2, 4).flat
    for axes, (env_id, (steps, target)) in zip(panels, TARGETS.items(), strict=True):
        row = [env_id, f"{steps:,}"]
        for name, colour, label in (
            ("learn", MODEL_COLOUR, "agents.learn"),
            ("stock", "grey", "stock SAC or DQN"),
        ):
            own = [run for run in runs if (run["env"], run["agent"], run["steps"]) == (env_id, name, steps)]
            for i, run in enumerate(own):
                axes.plot(*np.transpose(run["curve"]), ".-", color=colour, label=None if i else label)
            keys = ("earned", "promised", "seconds") if name == "learn" else ("earned",)
            row += [", ".join(f"{run[key]:.4g}" for run in own) for key in keys]
        print("|", " | ".join(row), "|")
        axes.axhline(target, color="black", linestyle=":", label="target")
        axes.set(title=env_id, xlabel="true steps", ylabel="return", xlim=(0, 1.03 * steps))
        axes.grid(alpha=0.3)
    legend.legend(*panels[0].get_legend_handles_labels(), loc="center", title="One line for each seed")
    legend.axis("off")
    if args.plot:
        figure.savefig(args.plot, dpi=80)


class Noisy(gym.Wrapper):
    """Adds noise of a share of each state's spread to the state, and observes that."""

    def __init__(self, env: gym.Env, share: float, seed: int) -> None:
        super().__init__(env)
        self.setup, self.rng = env.unwrapped.setup, np.random.default_rng(seed)
        states = don_gym.collect(env, 20_000, seed=10**6, resets=0).next_state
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


def tasks(args: argparse.Namespace) -> None:
    import policies

    from don_gym.agents.policies.episodes import run_episodes
    from don_gym.envs.setup import setup_of

    for task in args.envs or TASKS:
        steps, seeds = args.steps or TASKS[task][0], args.seeds or range(TASKS[task][1])
        results, began = [], time.process_time()
        for seed in seeds:
            env = gym.make(f"True{task}-v0")
            policy = agents.learn(
                Noisy(env, args.noise, seed) if args.noise else env, steps, seed, progress=False
            )
            results.append(
                policies.score(task, run_episodes(setup_of(f"True{task}-v0"), policy, policies.EPISODES))
            )
        figures, targets = np.transpose(results)
        met, each = (figures >= targets).sum(), (time.process_time() - began) / len(seeds)
        print(
            f"{task}, {steps} true steps, noise {args.noise:g}: {met} of {len(seeds)} seeds meet the target: "
            f"{figures.round(1).tolist()}, {each:.0f} CPU s each",
            flush=True,
        )


def formulas(args: argparse.Namespace) -> None:
    pendulum = runpy.run_path(Path(__file__).parents[1] / "examples" / "learn_gymnasium_pendulum.py")["TASK"]
    cases = ("Pendulum-v1", pendulum, 400, -165), ("MountainCarContinuous-v0", MOUNTAIN_CAR, 3000, 90)
    for env_id, task, steps, target in cases:
        for seed in (args.seeds or [0, 1, 2]) * (env_id in (args.envs or [env_id])):
            figure = mean_return(env_id, agents.learn(env_id, steps, seed, task, progress=False), 200)
            print(f"{env_id}, {steps} steps, seed {seed}: {figure:.1f} (target {target})", flush=True)


def main() -> None:
    parts = {"gymnasium": gymnasium, "report": report, "tasks": tasks, "formulas": formulas}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=list(parts))
    parser.add_argument("--envs", nargs="+")
    parser.add_argument("--agents", nargs="+", choices=["learn", "stock"], default=["learn", "stock"])
    parser.add_argument("--seeds", nargs="+", type=int)
    parser.add_argument("--steps", type=int)
    parser.add_argument("--noise", type=float, default=0.0)
    parser.add_argument("--record", type=Path)
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    if args.part == "report" and not args.record:
        parser.error("report needs --record")
    parts[args.part](args)


if __name__ == "__main__":
    main()
