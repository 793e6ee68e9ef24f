"""Agents with their default settings: trained on a surrogate alone, scored on the true env.

    python benchmarks/policies.py                    # every algorithm on every task
    python benchmarks/policies.py --algos sac --tasks Pendulum --seeds 0 1 2
    python benchmarks/policies.py --when-to-act docs/when_to_act.png --algos svg sac
    python benchmarks/policies.py --rig rig.safetensors

Scores are over the seeds 0 to 199, which training never uses.
"""

import argparse
import time
from typing import Any

import numpy as np

from don_gym import agents
from don_gym.agents.policies.episodes import Episodes, run_episodes
from don_gym.envs.setup import setup_of
from don_gym.envs.tasks import TASKS
from don_gym.systems.system import System

EPISODES = 200
# Least squares on the training logs of Wiebe et al. (DFKI, JOSS 7(74):3884, 2022).
RIG = System(
    lambda x, u: (x[1], 5.14 * u[0] - 19.1 * np.sin(x[0]) + 0.08 * x[1] - 1.01 * np.tanh(5 * x[1])),
    ("position", "velocity"),
    ("torque",),
    angles=(0,),
)


def score(task: str, runs: Episodes) -> tuple[float, float]:
    """The figure that the task's target is about, and that target."""
    if task == "CartPoleSwingUp":
        # From the last state before the final 2 s, so that all of them are covered.
        early = np.vstack([runs.t[1:], runs.t[-1:]]) <= 8
        upright = (np.cos(runs.state[..., 0]) >= np.cos(0.2)) | early
        return 100 * np.mean(upright.all(axis=0) & ~runs.terminated), 90
    if task == "PredatorPrey":
        return 100 * np.mean(np.linalg.norm(runs.state[-1] - [1, 3], axis=1) <= 0.1), 95
    return runs.returns.mean(), {"Pendulum": -165, "CartPole": 495}[task]


def trained(task: str, algo: str, seed: int, **env_kwargs: Any) -> tuple[agents.Policy, str]:
    """A policy, and a label with the time that it took."""
    cpu = time.process_time()
    policy = agents.train(f"DeepONet{task}-v0", algo, seed, env_kwargs, progress=False)
    return policy, f"{task} {algo} seed {seed}, {time.process_time() - cpu:.0f} CPU s"


def on_task(task: str, algo: str, seed: int) -> str:
    policy, label = trained(task, algo, seed)
    figure, target = score(task, run_episodes(setup_of(f"True{task}-v0"), policy, EPISODES))
    found = agents.compare(policy, task, EPISODES).summary
    return (
        f"{label}: {figure:.1f} ({'meets' if figure >= target else 'MISSES'} {target}), "
        f"true return {found['true']['mean']:.2f}, gap {100 * found['gap']['relative']:.2g} %"
    )


def when_to_act(algos: list[str], seed: int, path: str) -> None:
    """Agents that pick their own dt at several switch costs, beside agents with fixed steps."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="decisions in an episode of 10 s")
    axes.set_ylabel("true return, before switch costs")
    for algo in algos:
        kinds: dict[str, list[dict[str, Any]]] = {
            "o-": [{"dt": (0.05, 1.0), "agent_dt": True, "switch_cost": cost} for cost in (0.3, 1, 3, 6)],
            "s--": [{"dt": dt} for dt in (0.05, 0.25, 0.5)],
        }
        for (style, timings), name in zip(kinds.items(), ("picks its dt", "fixed dt"), strict=True):
            points = []
            for timing in timings:
                policy, label = trained("Pendulum", algo, seed, **timing)
                true = setup_of("TruePendulum-v0", **policy.env_kwargs | {"switch_cost": 0})
                runs = run_episodes(true, policy, EPISODES)
                points.append((runs.decisions.mean(), runs.returns.mean()))
                print(f"{label}, {timing}: {points[-1][0]:.1f} decisions, {points[-1][1]:.1f}", flush=True)
            axes.plot(
                *zip(*points, strict=True), style, color=f"C{algos.index(algo)}", label=f"{algo}, {name}"
            )
    axes.set_xticks([10, 20, 40, 100, 200], ["10", "20", "40", "100", "200"])
    axes.set_xticks([], minor=True)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)


def on_rig(model: str, seed: int) -> str:
    policy, label = trained("Pendulum", "sac", seed, model=model)
    real, believed = (
        run_episodes(setup_of(env_id, model=dynamics), policy, EPISODES).returns.mean()
        for env_id, dynamics in (("TruePendulum-v0", RIG), ("DeepONetPendulum-v0", model))
    )
    return f"{label}: {real:.1f} on the rig's physics (target -150), {believed:.1f} on its model"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--algos", nargs="+", default=["sac", "td3", "ppo", "svg"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--when-to-act", metavar="PNG", help="plot return against decisions")
    parser.add_argument("--rig", metavar="MODEL", help="a model fitted to the rig's training logs")
    options = parser.parse_args()
    for seed in options.seeds:
        if options.rig:
            print(on_rig(options.rig, seed), flush=True)
        elif options.when_to_act:
            when_to_act(options.algos, seed, options.when_to_act)
        else:
            for task in options.tasks:
                for algo in options.algos:
                    print(on_task(task, algo, seed), flush=True)


if __name__ == "__main__":
    main()
