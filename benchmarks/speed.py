"""don_gym beside its peers, in one run. `make bench` runs it; leave the machine otherwise idle.

The envs use the shipped models, with variable dt and the integrated reward. Contenders take turns, and each
figure is the best of its rounds. Envs and PPO use one thread; gymnax and fit use what JAX gives them.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import don_gym

OURS, PEER = "DeepONetPendulum-v0", "Pendulum-v1"
TASKS = ("Pendulum", "CartPole", "CartPoleSwingUp", "PredatorPrey")
TANH_OPERATIONS = 21
"""Of the rational function that stands in for tanh."""
Work = Callable[[], int]
"""Does one round, and returns how many units of work that was."""
Row = tuple[str, str, str]


def race(*contenders: Work, rounds: int = 7) -> list[float]:
    """Each one's seconds for a unit of work."""
    best = [np.inf] * len(contenders)
    for _ in range(rounds):
        for i, work in enumerate(contenders):
            began = time.perf_counter()
            units = work()
            best[i] = min(best[i], (time.perf_counter() - began) / units)
    return best


def single(env_id: str) -> Work:
    env = gym.make(env_id)
    env.reset(seed=0)
    actions = list(np.random.default_rng(0).uniform(-1, 1, (5000, 1)).astype(np.float32))

    def work() -> int:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return len(actions)

    return work


def vector(env_id: str, size: int, steps: int) -> Work:
    envs = gym.make_vec(env_id, size)
    envs.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-1, 1, (steps, size, 1)).astype(np.float32)

    def work() -> int:
        for action in actions:
            envs.step(action)
        return size * steps

    return work


def ppo_rollouts(envs: Any) -> Work:
    from stable_baselines3 import PPO

    agent = PPO("MlpPolicy", envs, n_steps=200, seed=0, device="cpu")
    _, callback = agent._setup_learn(10**9)

    def work() -> int:
        agent.collect_rollouts(envs, callback, agent.rollout_buffer, agent.n_steps)
        return agent.n_steps * envs.num_envs

    return work


def first_step(env_id: str) -> Work:
    code = f"import gymnasium as gym; e = gym.make({env_id!r}); e.reset(); e.step(e.action_space.sample())"
    command = [sys.executable, "-c", f"{code}; import os; os._exit(0)"]
    return lambda: subprocess.run(command, check=True).returncode + 1


def apart(part: str, size: int) -> dict[str, float]:
    """Run a part in a process of its own, whose peak memory is then that part's."""
    command = [sys.executable, __file__, "--part", part, str(size)]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def run_part(part: str, size: int) -> dict[str, float]:
    if part == "vector":
        # The same number of steps of each env, so that both see the same share of resets.
        seconds, small = race(vector(OURS, size, 201), vector(OURS, 1024, 201), rounds=3)
        result = {"seconds": seconds, "small": small}
    else:
        data, began = don_gym.collect("TruePendulum-v0", size), time.perf_counter()
        model = don_gym.fit(data, angles=[0], progress=False)
        result = {"seconds": time.perf_counter() - began, "error": model.held_out["step_rmse"][1]}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return result | {"megabytes": peak / 1e6}


def judged(ratio: float, sign: str, target: float) -> str:
    met = ratio >= target if sign == "≥" else ratio <= target
    return f"{ratio:.3g}× ({'meets' if met else 'MISSES'} {sign} {target:g}×)"


def memory(megabytes: float, limit: int) -> str:
    return f"{megabytes:.0f} MB ({'meets' if megabytes < limit else 'MISSES'} < {limit} MB)"


def against_peers(gymnax: str | None) -> Iterator[Row]:
    ours, peer = race(single(OURS), single(PEER))
    yield (
        "One env, against Pendulum-v1",
        f"{ours * 1e6:.1f} and {peer * 1e6:.1f} µs",
        judged(peer / ours, "≥", 1.2),
    )
    ours, peer = race(vector(OURS, 1024, 402), vector(PEER, 1024, 20))
    times = f"{ours * 1e9:.0f} and {peer * 1e9:.0f} ns"
    yield "1,024 envs, against make_vec of Pendulum-v1", times, judged(peer / ours, "≥", 80)
    if gymnax:
        command = [gymnax, str(Path(__file__).with_name("gymnax_peer.py"))]
        peer = float(subprocess.run(command, check=True, capture_output=True).stdout)
        times = f"{ours * 1e9:.0f} and {peer * 1e9:.0f} ns"
        yield "1,024 envs, against gymnax inside scan", times, judged(peer / ours, "≥", 0.33)
    ours, peer = race(first_step(f"don_gym:{OURS}"), first_step(PEER))
    yield "Process start to first step", f"{ours:.2f} and {peer:.2f} s", judged(ours / peer, "≤", 4)
    large = apart("vector", 65536)
    yield (
        "A step of 65,536 envs, against 1,024",
        f"{large['seconds'] * 1e9:.0f} and {large['small'] * 1e9:.0f} ns",
        f"{judged(large['seconds'] / large['small'], '≤', 1.2)}, {memory(large['megabytes'], 500)}",
    )


def fitting() -> Iterator[Row]:
    small, large = (apart("fit", size) for size in (20_000, 200_000))
    yield (
        "fit on 200,000 samples, against 20,000",
        f"{large['seconds']:.0f} and {small['seconds']:.0f} s, "
        f"to {large['error']:.1e} and {small['error']:.1e} rad/s",
        f"{judged(large['seconds'] / small['seconds'], '≤', 10)}, {memory(large['megabytes'], 2000)}",
    )


def training() -> Iterator[Row]:
    import torch
    from stable_baselines3.common.env_util import make_vec_env

    from don_gym.envs.sb3 import VecEnv

    torch.set_num_threads(1)
    ours, peer = race(ppo_rollouts(VecEnv(OURS, 64)), ppo_rollouts(make_vec_env(PEER, 64)), rounds=25)
    times = f"{ours * 1e6:.1f} and {peer * 1e6:.1f} µs"
    yield "PPO's rollouts with 64 envs, against make_vec_env", times, judged(peer / ours, "≥", 3)


def operations(task: str) -> int:
    """The floating-point operations of the branch net, in one piece of a step."""
    from don_gym.deeponet.folding import compile_model

    model = gym.make(f"DeepONet{task}-v0").unwrapped.setup.model
    spec = compile_model(model.architecture, model.scaling, model.weights, np.float32).spec[0]
    width, features, depth = spec["width"], spec["features"], spec["depth"]
    last = (width + features) * spec["states"] * spec["net_terms"]
    products = 3 * width * features + (depth - 1) * width**2 + last
    return spec["copies"] * (2 * products + 3 * depth * width + TANH_OPERATIONS * (depth + 2) * width)


def against_the_truth() -> None:
    from threadpoolctl import threadpool_limits

    matrix = np.ones((2048, 2048), np.float32)
    with threadpool_limits(1):
        peak = 1 / race(lambda: 2 * len(matrix @ matrix) ** 3)[0]
    print(f"\nOne core's peak, by a large float32 matrix product: {peak / 1e9:.0f} GFLOP/s\n")
    print(
        "| Task | One env, µs | True env | 1,024 envs, ns | True envs | Share of peak |\n" + "|---" * 6 + "|"
    )
    for task in TASKS:
        ids = f"DeepONet{task}-v0", f"True{task}-v0"
        one, many = (race(*map(make, ids)) for make in (single, partial(vector, size=1024, steps=201)))
        env = gym.make(ids[0]).unwrapped.setup
        pieces = np.ceil(np.linspace(*env.rules.dt, 1001)[1:] / env.model.max_step - 1e-9).mean()
        cells = [
            cell
            for (ours, true), unit in ((one, 1e6), (many, 1e9))
            for cell in (f"{ours * unit:.3g}", f"{true / ours:.2g}× as long")
        ]
        print(
            f"| {task} | {' | '.join(cells)} | {pieces * operations(task) / many[0] / peak:.0%} |", flush=True
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gymnax", metavar="PYTHON", help="the interpreter of a venv that has gymnax")
    parser.add_argument("--no-fit", action="store_true", help="leave out the fits, which take minutes")
    parser.add_argument("--part", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.part:
        print(json.dumps(run_part(args.part[0], int(args.part[1]))))
        return
    print(f"{os.cpu_count()} cores\n\n| Work | Ours and the peer's | Ratio |\n|---|---|---|")
    # PPO comes last: a child process starts with its parent's peak memory, and torch is large.
    for rows in (against_peers(args.gymnax), () if args.no_fit else fitting(), training()):
        for row in rows:
            print(f"| {' | '.join(row)} |", flush=True)
    against_the_truth()


if __name__ == "__main__":
    main()
