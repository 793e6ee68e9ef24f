"""don_gym beside the fastest peer for each kind of work. `make bench` runs it, on an idle machine.

Contenders take turns on the same single core, under random actions, and a figure is the best of its rounds.
The built-in envs use the shipped models, with variable dt and the integrated reward.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from threadpoolctl import threadpool_limits

import don_gym
from don_gym.deeponet.folding import fold

PENDULUM, CARTPOLE = "DeepONetPendulum-v0", "DeepONetCartPole-v0"
TWINS, TRUE_STEPS = ("HalfCheetah-v5", "Hopper-v5"), 30_000
Work = Callable[[], int]
"""Does one round, and returns how many units of work that was."""


def race(*contenders: Work, rounds: int = 15) -> list[float]:
    """Each one's seconds for a unit of work."""
    best = [np.inf] * len(contenders)
    for _ in range(rounds):
        for i, work in enumerate(contenders):
            began = time.perf_counter()
            units = work()
            best[i] = min(best[i], (time.perf_counter() - began) / units)
    return best


def report(work: str, peer: str, ours: float, theirs: float, target: float | None = None) -> None:
    """One row of the table. ``target`` is the least ratio of speeds that we aim for."""
    unit, name = (1e-6, "µs") if max(ours, theirs) > 1e-6 else (1e-9, "ns")
    unit, name = (1, "s") if ours > 1e-2 else (unit, name)
    verdict = "" if target is None else f"{'meets' if theirs / ours >= target else 'MISSES'} {target:g}×"
    times = f"{ours / unit:.3g} and {theirs / unit:.3g} {name}"
    print(f"| {work} | {peer} | {times} | {theirs / ours:.3g}× | {verdict} |", flush=True)


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Keep this thread, and what it starts, on one core, where the system lets us."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    if cores:
        os.sched_setaffinity(0, [min(cores)])
    with threadpool_limits(1):
        yield
    if cores:
        os.sched_setaffinity(0, cores)


def random_actions(space: gym.Space, steps: int) -> list[Any]:
    space.seed(0)
    return [space.sample() for _ in range(steps)]


def single(env_id: str, steps: int = 1000, **arguments: Any) -> Work:
    env = gym.make(env_id, **arguments)
    env.reset(seed=0)
    actions = random_actions(env.action_space, steps)

    def work() -> int:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return steps

    return work


def vector(env_id: str, size: int = 1024, steps: int = 201, **arguments: Any) -> Work:
    envs = gym.make_vec(env_id, size, **arguments)
    envs.reset(seed=0)
    actions = random_actions(envs.action_space, steps)

    def work() -> int:
        for action in actions:
            envs.step(action)
        return size * steps

    return work


def numpy_pendulums(size: int = 1024, steps: int = 200) -> Work:
    """Pendulum-v1's own step on arrays, with no checks and no info: one Euler step of a fixed length."""
    rng = np.random.default_rng(0)
    actions = rng.uniform(-2, 2, (steps, size, 1)).astype(np.float32)

    def work() -> int:
        angle, speed = rng.uniform(-np.pi, np.pi, size), rng.uniform(-1, 1, size)
        for action in actions:
            torque = np.clip(action[:, 0], -2, 2)
            _reward = -(((angle + np.pi) % (2 * np.pi) - np.pi) ** 2 + 0.1 * speed**2 + 0.001 * torque**2)
            speed = np.clip(speed + (15 * np.sin(angle) + 3 * torque) * 0.05, -8, 8)
            angle = angle + 0.05 * speed
            _observation = np.stack([np.cos(angle), np.sin(angle), speed], axis=1, dtype=np.float32)
        return size * steps

    return work


@contextlib.contextmanager
def in_its_venv(python: str, library: str, env_id: str) -> Iterator[Work]:
    command = [python, str(Path(__file__).with_name("peers.py")), library, env_id, "1024"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as peer:

        def work() -> int:
            print(file=peer.stdin, flush=True)
            return int(peer.stdout.readline())

        yield work


def first_step(env_id: str, bytecode: str) -> Work:
    code = f"import gymnasium as gym; e = gym.make({env_id!r}); e.reset(); e.step(e.action_space.sample())"
    command = [sys.executable, "-c", f"{code}; import os; os._exit(0)"]
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": bytecode}
    return lambda: subprocess.run(command, check=True, env=env).returncode + 1


def ppo_rollouts(envs: Any) -> Work:
    from stable_baselines3 import PPO

    agent = PPO("MlpPolicy", envs, n_steps=200, seed=0, device="cpu")
    _, callback = agent._setup_learn(10**9)

    def work() -> int:
        agent.collect_rollouts(envs, callback, agent.rollout_buffer, agent.n_steps)
        return agent.n_steps * envs.num_envs

    return work


@cache
def peak() -> float:
    """The floating-point operations a second of a large float32 matrix product."""
    matrix = np.ones((2048, 2048), np.float32)
    return 1 / race(lambda: 2 * len(matrix @ matrix) ** 3, rounds=5)[0]


def operations(model: don_gym.Surrogate) -> int:
    """The floating-point operations of the branch nets' matrix products in one step, without any tanh."""
    net = fold(model.architecture, model.scaling, model.weights, 1e-6)
    hidden = sum(layer.kernel.size for layer in (*net.encodings, *net.hidden))
    return 2 * model.architecture.stages * ((1 + net.mirror) * hidden + net.out.kernel.size)


def learned_model(env_id: str, folder: Path) -> don_gym.Surrogate:
    """The model that ``learn`` ends with. It takes minutes, so it is kept in ``folder``."""
    if not (file := folder / f"{env_id}.safetensors").exists():
        don_gym.agents.learn(env_id, TRUE_STEPS).model.save(file)
    return don_gym.load(file)


def twins(args: argparse.Namespace) -> None:
    for env_id, model in [(env_id, learned_model(env_id, args.models)) for env_id in TWINS]:
        with one_core():
            with in_its_venv(args.envpool, "envpool", env_id) as peer:
                ours, theirs = race(vector("DeepONet-v0", steps=20, model=model), peer, rounds=7)
            report(f"1,024 twins of {env_id}", "MuJoCo through EnvPool", ours, theirs, 10)
            count = operations(model)
            report(
                f"Their branch nets' {count:,} operations",
                f"BLAS at {peak() / 1e9:.0f} GFLOP/s",
                ours,
                count / peak(),
                0.6,
            )
            times = race(single("DeepONet-v0", model=model), single(env_id, 200))
            report(f"One twin of {env_id}", f"`{env_id}`", *times, 3)


def classic(args: argparse.Namespace) -> None:
    with one_core():
        peer = vector("CartPole-v1", vectorization_mode="vector_entry_point")
        report("1,024 cart-poles", "Gymnasium's vector `CartPole-v1`", *race(vector(CARTPOLE), peer), 0.5)
        report("1,024 pendulums", "NumPy on arrays", *race(vector(PENDULUM), numpy_pendulums()), 1)
        if args.gymnax:
            with in_its_venv(args.gymnax, "gymnax", "Pendulum-v1") as peer:
                report("1,024 pendulums", "gymnax inside `scan`", *race(vector(PENDULUM), peer), 2)
        report("One pendulum", "`Pendulum-v1`", *race(single(PENDULUM), single("Pendulum-v1")), 1.2)


def scaling(args: argparse.Namespace) -> None:
    for env_id, name in ((PENDULUM, "pendulums"), (CARTPOLE, "cart-poles")):
        times = race(vector(env_id, 4096, threads=2), vector(env_id, 4096))
        report(f"4,096 {name} on two threads", "One thread", *times, 1.7)
    report("65,536 pendulums", "1,024", *race(vector(PENDULUM, 65536, 20), vector(PENDULUM, steps=20)), 0.8)


def start(args: argparse.Namespace) -> None:
    with one_core(), tempfile.TemporaryDirectory() as bytecode:
        times = race(
            first_step(f"don_gym:{PENDULUM}", bytecode), first_step("Pendulum-v1", bytecode), rounds=8
        )
    report("Process start to first step, caches warm", "`Pendulum-v1`", *times, 0.5)


def truth(args: argparse.Namespace) -> None:
    with one_core():
        for task in ("Pendulum", "CartPole", "CartPoleSwingUp", "PredatorPrey"):
            times = race(vector(f"DeepONet{task}-v0"), vector(f"True{task}-v0"), rounds=4)
            report(f"1,024 of `DeepONet{task}-v0`", f"`True{task}-v0`", *times)


def ppo(args: argparse.Namespace) -> None:
    import torch
    from stable_baselines3.common.env_util import make_vec_env

    from don_gym.envs.sb3 import VecEnv

    torch.set_num_threads(1)
    with one_core():
        times = race(ppo_rollouts(VecEnv(PENDULUM, 64)), ppo_rollouts(make_vec_env("Pendulum-v1", 64)))
    report("SB3 PPO's rollouts, 64 envs", '`make_vec_env("Pendulum-v1")`', *times, 3)


PARTS = {part.__name__: part for part in (classic, scaling, start, truth, ppo, twins)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--gymnax", metavar="PYTHON", help="the interpreter of a venv that has gymnax")
    parser.add_argument("--envpool", metavar="PYTHON", help="the same for EnvPool; the twins need it")
    parser.add_argument("--models", type=Path, default="build/twins", help="where the twins' models are kept")
    args = parser.parse_args()
    print(
        f"{os.cpu_count()} cores\n\n| Work | Peer | Ours and the peer's | Our speed | Target |\n"
        + "|---" * 5
        + "|"
    )
    for name in args.only:
        if name == "twins" and not args.envpool:
            print("The twins are left out: pass --envpool.", file=sys.stderr)
        else:
            PARTS[name](args)


if __name__ == "__main__":
    main()
