"""How well a twin's reward and termination, learned from random steps, predict 2,000 fresh random steps.

Run: python benchmarks/learned_tasks.py
"""

import time
from dataclasses import replace

import numpy as np

import don_gym
from don_gym.twins import end_margin, learn_task, twin_of

STEPS = {
    "CartPole-v1": 200,
    "Pendulum-v1": 100,
    "Reacher-v5": 250,
    "InvertedDoublePendulum-v5": 1000,
    "Swimmer-v5": 1000,
    "Hopper-v5": 1000,
    "HalfCheetah-v5": 3000,
    "Walker2d-v5": 1000,
    "Pusher-v5": 1000,
}


def main() -> None:
    print("| Env | Steps | Reward error | Ends | Missed | False | CPU s |\n|---|---|---|---|---|---|---|")
    for env_id, steps in STEPS.items():
        data, fresh = (don_gym.collect(env_id, n, seed=seed) for seed, n in enumerate((steps, 2000), 10))
        # The task is learned from the recorded states alone, so the roughest dynamics will do.
        dynamics = don_gym.fit(
            replace(data[:100], reward=None), width=1, depth=1, iterations=1, progress=False
        )
        began = time.process_time()
        twin = twin_of(learn_task(data, dynamics))
        seconds = time.process_time() - began
        assert twin is not None and fresh.reward is not None and fresh.terminated is not None
        said = end_margin(twin.arrays(), fresh.next_state) > 0
        errors = twin.reward(fresh.state, fresh.action, fresh.next_state, fresh.dt) - fresh.reward
        # A step whose end is misjudged is counted there, and not again for its terminal reward.
        error = np.sqrt(np.mean(errors[said == fresh.terminated] ** 2))
        error /= fresh.reward[~fresh.terminated].std() or 1
        counts = fresh.terminated.sum(), (fresh.terminated & ~said).sum(), (said & ~fresh.terminated).sum()
        cells = env_id, f"{steps:,}", f"{100 * error:.1f} %", *counts, f"{seconds:.1f}"
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()
