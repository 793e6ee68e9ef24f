"""Controllers on exact linear plants that differ from their models."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from scipy.linalg import expm

import don_gym
from don_gym import InputError, Task, agents
from don_gym.agents.control.problem import Problem
from don_gym.agents.policies.actor import Actor
from don_gym.envs.setup import make_setup

pytestmark = pytest.mark.filterwarnings("ignore:.*left the range that the model")

# Each is a, b, and how many of the states are measured and tracked.
PLANTS = {
    "lag": ([[-0.1, 0.1], [0, -0.3]], [[0], [0.36]], 1),
    "integrating": ([[0, 0.1], [0, -0.5]], [[0], [0.5]], 1),
    "inverse": ([[-0.1, 0.25], [0, -0.4]], [[-0.12], [0.4]], 1),
    "unstable": ([[0.04]], [[0.2]], 1),
    "coupled": ([[-0.15, 0.04], [0.03, -0.1]], [[0.06, 0.15], [0.1, 0.04]], 2),
    "two inputs": ([[-0.1]], [[0.08, -0.05]], 1),
}


def by_hand(setup, gain=1.5, bias=0.3):
    """A proportional law with a wrong gain and a wrong bias, as a roughly trained network might be."""
    size = setup.observation_space().shape[0]
    kernel = np.zeros((size, 1))
    kernel[-1 if setup.rules.tracked else 0] = gain if setup.rules.tracked else -gain
    actor = Actor(((kernel, np.array([bias])),), "tanh", True, 1, np.zeros(size), np.ones(size))
    return agents.Policy._trained_on(setup, "sac", actor, {})


@pytest.fixture(scope="module")
def loop(linear_model):
    made = {}

    def make(plant="lag", algo="network", **task):
        key = plant, algo, repr(task)
        if key not in made:
            a, b, p = PLANTS[plant]
            model = linear_model(a, b, 1.0, ["y", "z"][:p], ["u", "v"][: len(b[0])])
            ranges = dict.fromkeys(model.state_names[:p], (-0.5, 0.5))
            task = Task.hold(model, task["hold"]) if "hold" in task else Task.track(model, ranges, **task)
            problem = {"model": model, "task": task, "dt": 1.0}
            if algo == "network":
                policy = by_hand(make_setup(**problem))
            else:
                policy = agents.train("DeepONet-v0", algo, 0, problem, progress=False)
            made[key] = agents.Controller(policy)
        made[key].reset()
        return made[key]

    return make


def run(controller, goals, plant="lag", gain=1.0, load=0.0, x=None, times=None, read=lambda k, y: y):
    """``goals`` (T, s) are the set points at each call."""
    a, b, p = PLANTS[plant]
    (n, m), names, goals = np.shape(b), ["y", "z"][:p], np.reshape(goals, (len(goals), -1))
    field = np.block([[np.array(a), gain * np.array(b)], [np.zeros((m, n + m))]])
    times = np.arange(len(goals) + 1.0) if times is None else times
    x, outputs, actions, steps = np.zeros(n) if x is None else x, [], [], {}
    for k, (goal, dt) in enumerate(zip(goals, np.diff(times), strict=True)):
        readings, setpoint = (dict(zip(names, each, strict=True)) for each in (read(k, x[:p]), goal))
        u = np.array(list(controller.step(times[k], readings, setpoint).values()))
        outputs.append(x[:p])
        actions.append(u)
        if dt not in steps:
            steps[dt] = expm(dt * field)[:n]
        x = steps[dt] @ np.append(x, u + load)
    return SimpleNamespace(y=np.array(outputs), u=np.array(actions), x=x)


@pytest.mark.parametrize(
    ("plant", "algo"),
    [
        *(
            pytest.param(plant, algo, marks=[pytest.mark.slow] * (plant not in ("lag", "coupled")))
            for plant in PLANTS
            for algo in ("pid", "mpc")
        ),
        ("lag", "network"),
        ("integrating", "network"),
    ],
)
def test_no_offset_remains_under_a_wrong_gain_and_a_load(loop, plant, algo):
    goal = [0.3, 0.1][: PLANTS[plant][2]]
    result = run(loop(plant, algo), [goal] * 140, plant, gain=0.75, load=0.15)
    assert np.abs(result.y[-10:] - goal).max() < 2e-3
    assert np.abs(result.u).max() <= 1


@pytest.mark.parametrize("algo", ["network", "pid", "mpc"])
def test_a_policy_for_one_set_point_holds_it_and_follows_others(loop, algo):
    controller = loop("lag", algo, hold={"y": 0.25})
    assert set(controller.step(0, {"y": 0.0})) == {"u"}
    for goal in (0.25, -0.4):
        controller.reset()
        result = run(controller, [goal] * 80, gain=1.25, load=-0.1)
        assert abs(result.y[-20:].mean() - goal) < 1e-3


def test_a_policy_that_is_too_bold_for_its_plant_is_calmed(linear_model):
    """x' = 0.9x + 0.19u is unstable under u = -12x, whatever the filter."""
    model = linear_model([[-0.1]], [[0.2]], 1.0, ["y"], ["u"])
    policy = by_hand(make_setup(model=model, task=Task.track(model, {"y": (-0.5, 0.5)}), dt=1.0), 12.0, 0.0)
    controller, y, actions = agents.Controller(policy), 0.0, []
    for t in range(150):
        actions.append(controller.step(t, {"y": y}, {"y": 0.1})["u"])
        y = np.exp(-0.1) * y + 2 * (1 - np.exp(-0.1)) * actions[-1]
    np.testing.assert_allclose(actions[-10:], 0.05, atol=1e-3)


def test_a_drift_of_an_output_without_a_set_point_leaves_the_tracked_one_alone(linear_model):
    model = linear_model([[-0.1, 0], [0.05, -0.05]], [[0.2], [0]], 1.0, ["y", "z"], ["u"])
    problem = {"model": model, "task": Task.track(model, {"y": (-0.5, 0.5)}), "dt": 1.0}
    controller, y = agents.Controller(by_hand(make_setup(**problem))), [0.0]
    for t in range(100):
        u = controller.step(t, {"y": y[-1], "z": 0.005 * t}, {"y": 0.0})["u"]
        y.append(np.exp(-0.1) * y[-1] + 2 * (1 - np.exp(-0.1)) * u)
    assert np.abs(y).max() < 2e-3


def test_targets_are_read_off_a_reward_only_if_it_is_a_squared_error():
    model = don_gym.load("pendulum")

    def found(task):
        problem = Problem(model, make_setup(task, model).rules, 0.05)
        return dict(zip(problem.tracked, problem.setpoint_limits[0], strict=True))

    angle, speed = model.state_names
    assert found(Task.hold(model, {angle: 2.5, speed: -1})) == pytest.approx({0: 2.5, 1: -1})
    assert found(Task(lambda x, u: 7 - 3 * (x[1] - 0.5) ** 2)) == pytest.approx({1: 0.5})
    for reward in (lambda x, u: -(x[1] ** 2) - u[0] ** 2, lambda x, u: -(x[1] ** 4), lambda x, u: x[1]):
        assert found(Task(reward)) == {}


@pytest.mark.parametrize("algo", ["network", "pid", "mpc"])
class TestEveryKind:
    def test_it_does_not_wind_up(self, loop, algo):
        # At half the gain the plant gets no further than 0.6.
        short, long = (run(loop("lag", algo), [0.9] * steps + [0.2] * 30, gain=0.5) for steps in (60, 130))
        assert long.u[125] == pytest.approx(1, abs=1e-3)
        np.testing.assert_allclose(long.y[-30:], short.y[-30:], atol=0.01)
        assert long.u[131] < 0.8

    def test_it_takes_over_without_a_bump(self, loop, algo):
        controller = loop("lag", algo)
        controller.reset({"u": 0.5})
        result = run(controller, [0.42] * 30, gain=0.7, x=np.array([0.42, 0.42]))
        assert result.u[0] == 0.5 and np.abs(result.u - 0.5).max() < 5e-3
        controller.reset()
        assert controller.step(0, {"y": 0.0, "u": -0.3}, {"y": 0.5}) == {"u": -0.3}

    def test_it_rides_out_missing_readings_and_late_calls(self, loop, algo):
        def read(k, y):
            return [[None], [np.nan], [9999.0]][k % 3] if 70 <= k < 85 or k == 0 else y

        times = np.append(0, np.cumsum([1.0] * 90 + [40, 0, 0.25, 1e7] + [1.0] * 15))
        result = run(loop("lag", algo), [0.3] * 109, gain=0.8, load=0.1, times=times, read=read)
        assert np.abs(result.y[68:] - 0.3).max() < 0.01

    def test_a_limit_overrules_the_set_point(self, loop, algo):
        result = run(loop("lag", algo, limits={"y": (None, 0.3)}), [0.5] * 80, gain=1.2)
        assert result.y[-1] == pytest.approx(0.3, abs=3e-3)

    def test_it_is_the_same_after_a_reset_and_after_saving(self, loop, algo, tmp_path):
        controller = loop("lag", algo)
        first = run(controller, [0.3] * 8).u
        for again in (loop("lag", algo), agents.Controller(agents.load(controller.policy.save(tmp_path)))):
            np.testing.assert_allclose(run(again, [0.3] * 8).u, first, atol=1e-9)


def test_random_calls_never_leave_the_limits(loop):
    rng = np.random.default_rng(0)
    for controller in (loop("lag", "network"), loop("coupled", "pid"), loop("coupled", "mpc")):
        names, t = controller._law.reading_names, 0.0
        for _ in range(60):
            t += rng.choice([0, 1e-6, 1, 1, 50, 1e5])
            readings = {
                name: rng.choice([np.nan, np.inf, 1e30, *rng.normal(0, 5, 3)]) for name in (*names, "u")
            }
            actions = controller.step(t, readings, dict.fromkeys(names, rng.normal(0, 10)))
            assert all(-1 <= value <= 1 for value in actions.values())
        assert np.isfinite(list(controller.estimate.values())).all()


def test_it_says_once_when_the_plant_leaves_the_data(loop, recwarn):
    controller = loop()
    controller.step(0, {"y": 0.9}, {"y": 0.3})
    assert controller.in_domain
    with pytest.warns(RuntimeWarning, match="t = 1 s, y left") as caught:
        for t in (1, 2):
            controller.step(t, {"y": 1.3})
    assert len(caught) == 1 and controller.outside == ("y",) and not controller.in_domain


def test_a_forecast_lets_mpc_act_before_the_weather_turns(linear_model):
    a, b = [[-0.1, 0.1], [0, -0.2]], [[0, 0.1], [0.3, 0]]
    model, weather = linear_model(a, b, 1.0, ["y"], ["u"], ["cold"]), np.repeat([0, -0.6], [15, 25])
    problem = {"model": model, "task": Task.track(model, {"y": (-0.5, 0.5)}), "dt": 1.0}
    controller, worst = agents.Controller(agents.train("DeepONet-v0", "mpc", 0, problem)), []
    for told in (False, True):
        x, errors = np.zeros(2), []
        controller.reset()
        for k, cold in enumerate(weather):
            forecast = {"cold": weather[k:]} if told else None
            u = controller.step(k, {"y": x[0], "cold": cold}, {"y": 0}, forecast)["u"]
            errors.append((x := model.step(x, [u, cold], 1.0))[0])
        worst.append(np.abs(errors).max())
    assert worst[1] < 0.5 * worst[0]


def test_mpc_finds_the_linear_quadratic_optimum(loop):
    from scipy.linalg import solve_discrete_are

    policy = loop("lag", "mpc", move_cost=4.0).policy
    a, b, _ = PLANTS["lag"]
    # The state is (x, previous u), and the decision is the move. The spread is 0.5, and the range 2.
    step = expm(np.block([[np.array(a), np.array(b)], [np.zeros((1, 3))]]))
    cost = solve_discrete_are(step, step[:, 2:], np.diag([4.0, 0, 0]), np.eye(1))
    gain = np.linalg.solve(1 + step[:, 2:].T @ cost @ step[:, 2:], step[:, 2:].T @ cost @ step)[0]
    z = np.array([0.2, -0.1, 0.15])
    action, _ = policy.predict([z[0], z[1], 0, z[2], -z[0]])
    assert action[0] - z[2] == pytest.approx(-gain @ z, rel=0.03)


def test_mpc_tracks_under_a_reward_of_ones_own(loop):
    model = loop().policy.model
    task = Task(lambda x, u, r: -abs(x[0] - r[0]) - 0.002 * u[0], setpoints={"y": (-0.5, 0.5)}, move_cost=0.1)
    policy = agents.train("DeepONet-v0", "mpc", 0, {"model": model, "task": task, "dt": 1.0})
    result = run(agents.Controller(policy), [0.3] * 70, gain=0.8)
    assert np.abs(result.y[55:] - 0.3).max() < 2e-3 and np.ptp(result.u[55:]) < 0.01


def test_pid_pairs_by_relative_gain_and_keeps_its_margin(loop, linear_model, capsys):
    loops = loop("coupled", "pid").policy.history["loops"]
    assert {(each["action"], each["output"]) for each in loops} == {("u", "z"), ("v", "y")}

    model = loop().policy.model
    problem = {"model": model, "task": Task.track(model, {"y": 0.2}), "dt": 1.0}
    gains = agents.train("DeepONet-v0", "pid", 0, problem, peak=1.25, derivative=False).history["loops"][0]
    assert gains["td"] == 0 and f"u controls y: Kp {gains['kp']:g}" in capsys.readouterr().err
    a, b, _ = PLANTS["lag"]
    step, z = (
        expm(np.block([[np.array(a), np.array(b)], [np.zeros((1, 3))]])),
        np.exp(1j * np.linspace(1e-3, 3.14, 999)),
    )
    plant = np.linalg.solve(z[:, None, None] * np.eye(2) - step[:2, :2], step[:2, 2:])[:, 0, 0]
    pi = gains["kp"] * (1 + z / (z - 1) / gains["ti"]) / (1 + gains["tf"] * (1 - 1 / z))
    assert 1.2 < np.abs(1 / (1 + plant * pi)).max() < 1.27


@pytest.mark.parametrize("algo", ["pid", "mpc"])
def test_the_policy_also_runs_in_its_env(loop, algo):
    policy = loop("lag", algo).policy
    task = Task.track(policy.model, {"y": (-0.5, 0.5)})
    env = gym.make("DeepONet-v0", model=policy.model, task=task, dt=1.0, setpoint={"y": 0.4})
    seen, memory = env.reset(options={"state": [0.0, 0.0]})[0], None
    for _ in range(50):
        action, memory = policy.predict(seen, memory)
        seen = env.step(action)[0]
    assert seen[0] == pytest.approx(0.4, abs=2e-3)


def test_a_released_policy_runs_without_jax_or_torch():
    code = (
        "import sys; from don_gym import agents\n"
        "controller = agents.Controller(agents.load(sys.argv[1]))\n"
        "names = controller.policy.model.state_names\n"
        "assert len(controller.step(0, dict.fromkeys(names, 0.1))) == 1\n"
        "assert not {'jax', 'torch'} & set(sys.modules)"
    )
    released = Path(__file__).parents[2] / "compatibility" / "format_1" / "policy.safetensors"
    subprocess.run([sys.executable, "-c", code, released], check=True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((0, {"y": 0}), "needs a set point for y"),
        ((0, {"yy": 0}, {"y": 0}), "Did you mean 'y'"),
        ((0, [0.1], {"y": 0}), "by name"),
        ((0, {"y": "warm"}, {"y": 0}), "must be a number"),
        ((0, {"y": 0}, {"y": np.nan}), "must be finite"),
        ((np.nan, {"y": 0}, {"y": 0}), "finite number of seconds"),
        ((0, {"y": 0}, {"y": 0}, {"sun": [1]}), "Unknown disturbance or set point"),
    ],
)
def test_mistakes_are_named(loop, arguments, cause):
    with pytest.raises(InputError, match=cause):
        loop().step(*arguments)


def test_what_cannot_be_controlled_is_refused(loop):
    controller = loop()
    controller.step(5, {"y": 0}, {"y": 0})
    with pytest.raises(InputError, match="backwards"):
        controller.step(4, {"y": 0})
    with pytest.raises(InputError, match="known equations"):
        agents.Controller(replace(controller.policy, model=None))
    with pytest.raises(InputError, match="needs set points"):
        agents.train("DeepONetPendulum-v0", "pid")


def test_a_creeping_mode_is_told_from_an_integrator_and_leaves_pid_a_loop(linear_model, loop):
    """The model has a third state that the plant lacks: slightly unstable, and out of the input's reach."""
    model = linear_model([[-0.1, 0.1, 0.02], [0, -0.3, 0], [0, 0, 0.001]], [[0], [0.36], [0]], 1.0, "y", "u")
    problem = {"model": model, "task": Task.track(model, {"y": (-0.5, 0.5)}), "dt": 1.0}
    setup = make_setup(**problem)
    expected = np.outer([0.02 / 0.101, 0, 1], [0, 0, 1])
    np.testing.assert_allclose(Problem(model, setup.rules, 1.0).plant.creeping, expected, atol=1e-4)
    assert not loop("integrating", "pid")._law.problem.plant.creeping.any()
    controller = agents.Controller(agents.train("DeepONet-v0", "pid", 0, problem, progress=False))
    assert run(controller, np.full(200, 0.3), load=0.1).y[-1] == pytest.approx(0.3, abs=1e-3)


@pytest.mark.parametrize(("outputs", "shifts"), [("y", [-0.1, -1, -0.1 / 1.2]), ("yxc", [-0.3, 0, -0.25])])
def test_a_network_is_shown_a_hidden_constant_at_its_usual_value(linear_model, outputs, shifts):
    """At rest y = x + 0.2·c and x = 1.2·u, where c is the constant. The set point is 0.3 beyond the range."""
    model = linear_model([[-0.1, 0.1, 0.02], [0, -0.3, 0], [0, 0, 0]], [[0], [0.36], [0]], 1.0, outputs, "u")
    setup = make_setup(model=model, task=Task.track(model, {"y": (-0.5, 0.5)}), dt=1.0)
    law = agents.Controller(by_hand(setup))._law
    usual = law.problem.points[0].x[2]
    goal, state, action = law._familiar(np.array([0.8, 0.6, usual + 1]), np.array([0.8]))
    np.testing.assert_allclose(np.r_[goal, state, action], [0.5, -0.3, *shifts], atol=2e-3)
