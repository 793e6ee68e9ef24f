"""True envs against SciPy on equations written out again here, and surrogates against the true envs."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import don_gym  # noqa: F401


def pendulum(x, u):
    return [x[1], 3 * (u - 0.01 * x[1] - 4.905 * np.sin(x[0]))]


def cartpole(x, u):
    sin, cos = np.sin(x[0]), np.cos(x[0])
    alpha = (9.81 * sin - cos * (u + 0.25 * x[1] ** 2 * sin)) / (0.5 * (4 / 3 - 0.5 * cos**2))
    return [x[1], alpha, x[3], u - 0.01 * x[3] + 0.25 * (x[1] ** 2 * sin - alpha * cos)]


def predator_prey(x, u):
    return [x[0] - x[0] * x[1] + u, x[0] * x[1] - x[1]]


def upright(theta):
    return np.arctan2(np.sin(theta - np.pi), np.cos(theta - np.pi))


# The field, the input of an action, the reward rate, and a margin that turns negative on termination.
REFERENCE = {
    "Pendulum": (
        pendulum,
        lambda a: 2 * a,
        lambda x, u: -20 * (upright(x[0]) ** 2 + 0.1 * x[1] ** 2 + 0.001 * u**2),
        lambda x: 1,
    ),
    "CartPole": (
        cartpole,
        lambda a: 10 * a,
        lambda x, u: 50,
        lambda x: min(np.pi / 15 - abs(x[0]), 2.4 - abs(x[2])),
    ),
    "CartPoleSwingUp": (
        cartpole,
        lambda a: 10 * a,
        lambda x, u: 50 * (1 + np.cos(x[0])) * (1 - x[2] ** 2 / 18),
        lambda x: min(3 - abs(x[2]), 15 - abs(x[1])),
    ),
    "PredatorPrey": (
        predator_prey,
        lambda a: 2.5 * (a + 1),
        lambda x, u: -10 * ((x[0] - 1) ** 2 + (x[1] - 3) ** 2 + 0.01 * (u - 2) ** 2),
        lambda x: 1,
    ),
}


def reference_step(task, state, action, dt, rho):
    field, to_input, rate, margin = REFERENCE[task]
    u = to_input(float(action[0]))

    def event(t, y):
        return margin(y)

    event.terminal = True
    solution = solve_ivp(
        lambda t, y: [*field(y, u), np.exp(-rho * t) * rate(y, u)],
        (0, dt),
        [*state, 0],
        "DOP853",
        rtol=1e-12,
        atol=1e-12,
        events=event,
    )
    return solution.y[:-1, -1], solution.y[-1, -1], solution.t[-1], solution.status == 1


@pytest.mark.parametrize("dt", [1e-4, 0.05, 0.7, 6.0])
@pytest.mark.parametrize("task", REFERENCE)
def test_true_step_matches_dop853(task, dt):
    env, rng = gym.make(f"True{task}-v0", dt=dt, discount_rate=0.3), np.random.default_rng(0)
    for seed in range(3):
        _, info = env.reset(seed=seed)
        action = rng.uniform(-1, 1, 1).astype(np.float32)
        state, integral, taken, ends = reference_step(task, info["state"], action, dt, 0.3)
        if task == "Pendulum":
            state[1] = np.clip(state[1], -8, 8)
        _, reward, terminated, _, info = env.step(action)
        np.testing.assert_allclose(info["state"], state, atol=1e-6, rtol=0)
        assert reward == pytest.approx(integral, rel=1e-4)
        assert (terminated, info["dt"]) == (ends, pytest.approx(taken, abs=1e-7))
        assert info["discount"] == pytest.approx(np.exp(-0.3 * taken))


def two_seconds(env_id, seed):
    env, rng = gym.make(env_id, horizon=2.0), np.random.default_rng(seed)
    states, over = [env.reset(seed=seed)[1]["state"]], False
    while not over:
        _, _, terminated, truncated, info = env.step(rng.uniform(-1, 1, 1).astype(np.float32))
        states.append(info["state"])
        over = terminated or truncated
    return np.array(states)


@pytest.mark.parametrize(
    ("task", "limit"),
    [("Pendulum", 1e-3), ("PredatorPrey", 1e-3), ("CartPole", 1e-2), ("CartPoleSwingUp", 1e-2)],
)
def test_surrogate_follows_the_truth_for_two_seconds(task, limit):
    pairs = [[two_seconds(f"{kind}{task}-v0", seed) for kind in ("True", "DeepONet")] for seed in range(31)]
    spread = np.vstack([true for true, _ in pairs]).std(axis=0)
    errors = [(np.abs(true[: len(model)] - model[: len(true)]) / spread).max() for true, model in pairs]
    print(f"{task}: median of the largest error, {np.median(errors):.4%} of the spread")
    assert np.median(errors) < limit


def discounted_return(env, seed, state, action, steps):
    env.reset(seed=seed, options={"state": state})
    total, weight = 0.0, 1.0
    for _ in range(steps):
        _, reward, terminated, _, info = env.unwrapped.step(action, dt=0.2 / steps)
        total, weight = total + weight * reward, weight * info["discount"]
        if terminated:
            break
    return total


@pytest.mark.parametrize("kind", ["True", "DeepONet"])
@pytest.mark.parametrize("task", REFERENCE)
def test_return_does_not_depend_on_how_time_is_cut(task, kind):
    env, rng = gym.make(f"{kind}{task}-v0", discount_rate=0.5), np.random.default_rng(1)
    for seed in range(100):
        # Half of the pendulum's starts swing through the bottom, where its reward has a kink.
        state = rng.uniform([-1, -6], [1, 6]) if task == "Pendulum" and seed % 2 else None
        action = rng.uniform(-1, 1, 1).astype(np.float32)
        one, four = (discounted_return(env, seed, state, action, steps) for steps in (1, 4))
        assert one == pytest.approx(four, rel=1e-3)
