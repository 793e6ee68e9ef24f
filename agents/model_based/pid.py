"""pid: loops paired by the relative gain array, and tuned on the model's linearisations for robustness."""

import sys
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution, linear_sum_assignment

from don_gym.agents.control.linear import LinearPlant
from don_gym.agents.control.pid import Loops, PidLaw
from don_gym.agents.control.problem import Problem
from don_gym.agents.model_based.observer import Observer
from don_gym.agents.policies.policy import Policy
from don_gym.deeponet.surrogate import Surrogate
from don_gym.envs.clock import Clock
from don_gym.envs.rules import Rules
from don_gym.envs.setup import Setup
from don_gym.errors import InputError, positive, unknown

PEAK = 1.6
"""The default largest sensitivity, Ms: a gain margin of 2.7, and a phase margin of 36°."""

Pairing = tuple[tuple[int, int], ...]
"""For each loop, its place among the tracked outputs and its action."""


class Pid:
    """The loops as a policy. In an env they take every step to be of the usual length."""

    def __init__(self, problem: Problem, loops: Loops) -> None:
        self.problem, self.loops = problem, loops
        self.law = PidLaw(problem, loops)
        self._observer = Observer(problem.rules, problem.model.starts)

    def plan(
        self, observations: np.ndarray, memory: Any, episode_start: Any, forecast: Any = None
    ) -> tuple[np.ndarray, Any]:
        """Actions (N, m) for observations (N, d), and the loops' memory to pass back next time."""
        problem, (x, context) = self.problem, self._observer.read(observations)
        setpoints = np.tile(problem.setpoint_limits[0], (len(x), 1))
        if problem.rules.tracked:
            setpoints = np.clip(context[:, problem.rules.context.setpoints], *self.law.allowed_setpoints)
        first = self.law.begin(x, setpoints, np.full((len(x), len(self.loops.kp)), np.nan))
        if memory is None:
            memory = first
        elif not isinstance(memory, dict) or np.shape(memory.get("asked", ())) != first["asked"].shape:
            raise InputError("state must be what predict last returned, or None.")
        elif episode_start is not None:
            memory = {
                key: np.where(np.reshape(episode_start, (-1, 1)), first[key], memory[key]) for key in first
            }
        memory = self.law.advance(memory, problem.dt, x, setpoints, memory["asked"])
        return (memory["asked"] - problem.biased.middle) * problem.biased.per_half, memory

    def pack(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The loops as a JSON header and named arrays."""
        return {}, self.loops._asdict()

    @classmethod
    def unpack(
        cls, header: dict[str, Any], arrays: dict[str, np.ndarray], model: Any, rules: Rules, clock: Clock
    ) -> "Pid":
        """The inverse of ``pack``."""
        loops = Loops(**arrays | {"source": arrays["source"].astype(int)})
        return cls(Problem(model, rules, clock.typical), loops)


def make_pid(setup: Setup, *, seed: int = 0, progress: bool = True, **settings: Any) -> Policy:
    """Tune loops for the setup's set points. The settings are ``peak``, Ms, and ``derivative``."""
    for name in settings.keys() - {"peak", "derivative"}:
        raise unknown("pid setting", name, ("peak", "derivative"))
    peak, derivative = positive("peak", settings.get("peak", PEAK)), bool(settings.get("derivative", True))
    if peak <= 1:
        raise InputError(f"peak is the largest sensitivity, which is above 1 in any loop, not {peak:g}.")
    if not isinstance(setup.model, Surrogate):
        raise InputError("pid is tuned on a fitted model, not on known equations. Fit one to data from them.")
    if setup.clock.agent_dt:
        raise InputError("pid does not choose its own dt. Leave agent_dt out, or use svg or sac.")
    problem = Problem(setup.model, setup.rules, setup.clock.typical)
    if not problem.tracked:
        raise InputError("pid needs set points. Make the task with Task.track or Task.hold.")
    tunings = [_tuned(problem, pairing, peak, derivative, seed) for pairing in _pairings(problem)]
    cost, reached, loops = min(tunings, key=lambda tuning: tuning[0])
    if cost >= 1e3:
        raise InputError("No PID loops were found that hold this model stable. Use svg or mpc.")
    history = {"seed": seed, "settings": {"peak": peak, "derivative": derivative}, "peak": reached}
    history |= _described(problem, loops)
    if progress:
        print(gains_in_words(history), file=sys.stderr)
    return Policy._trained_on(setup, "pid", Pid(problem, loops), history)


def _pairings(problem: Problem) -> list[Pairing]:
    """The pairs whose relative gains lie nearest to 1: in the end, and after one response time."""
    plant, found = problem.plant, []
    for gain in (_final_gain(plant), plant.step_response(plant.response_steps)[-1]):
        relative = gain * np.linalg.pinv(gain).T
        distance = np.abs(np.log(np.maximum(relative, 1e-9)))
        pairs = zip(*linear_sum_assignment(distance), strict=True)
        found.append(tuple((int(i), int(j)) for i, j in pairs if abs(gain[i, j]) > 1e-9))
    if not any(found):
        raise InputError("In this model no action moves an output that has a set point, so pid has no loop.")
    return [pairing for pairing in dict.fromkeys(found) if pairing]


def _final_gain(plant: LinearPlant) -> np.ndarray:
    """(s, m), the mean step response over a long time, whose sign is right for an unstable plant too."""
    return plant.step_response(10 * plant.response_steps).mean(axis=0)


def _tuned(
    problem: Problem, pairing: Pairing, peak: float, derivative: bool, seed: int
) -> tuple[float, float, Loops]:
    """The cost, the largest sensitivity, and the loops in physical units."""
    (outputs, actions), steps, m = np.array(pairing).T, problem.plant.response_steps, len(problem.biased.half)
    signs = np.sign(_final_gain(problem.plant)[outputs, actions])
    plants = [problem.linear(point.local) for point in problem.points[1:]]
    # Where the model's gain changes sign no loop can work, and such a point would only spoil the others.
    plants = [
        problem.plant,
        *(each for each in plants if (_final_gain(each)[outputs, actions] * signs > 0).all()),
    ]
    reach = np.abs(problem.plant.step_response(2 * steps)).max(axis=0)[outputs, actions]
    source = np.zeros(m, int)
    source[actions] = outputs

    def loops_of(logs: np.ndarray) -> Loops:
        """In scaled units and in steps, from logarithms (4·loops, K)."""
        gains = np.ones((4, logs.shape[1], m)) * np.array([0, 1, 0, 1])[:, None, None]
        gains[:, :, actions] = np.exp(logs).reshape(4, len(actions), -1).swapaxes(1, 2)
        gains[0][:, actions] *= signs / reach
        return Loops(source, gains[0], gains[1], gains[2] * derivative, gains[3], problem.points[0].u)

    def assessed(logs: np.ndarray) -> list[Any]:
        feedback = loops_of(logs).feedback(1.0, problem.tracked, problem.outputs)
        return [plant.assess(feedback) for plant in plants]

    ranges = [(3e-3, 300), (0.5, 100 * steps), (0.01, 2 * steps), (0.05, steps)]
    best = differential_evolution(
        lambda logs: np.mean([each.cost(peak) for each in assessed(logs)], axis=0),
        np.repeat(np.log(ranges), len(actions), axis=0),
        popsize=max(3, 8 // len(actions)),
        maxiter=20 + 25 * len(actions),
        tol=0,
        atol=1e-2,
        seed=seed,
        polish=False,
        vectorized=True,
        updating="deferred",
    )
    scaled, biased = loops_of(best.x[:, None]), problem.biased
    kp = scaled.kp[0] * biased.half / biased.spread[np.array(problem.tracked)[source]]
    td = np.where(scaled.td[0] < 0.05, 0, scaled.td[0])
    # Rounded, so that the printed gains are the ones that run.
    gains = [
        [float(f"{x:.3g}") for x in row]
        for row in (kp, *(problem.dt * np.array([scaled.ti[0], td, scaled.tf[0]])))
    ]
    reached = max(float(each.peak[0]) for each in assessed(best.x[:, None]))
    return float(best.fun), reached, Loops._make((source, *np.array(gains), scaled.rest))


def _described(problem: Problem, loops: Loops) -> dict[str, Any]:
    """The loops, the actions in none, and the outputs that have none, ready for JSON."""
    names = [problem.model.state_names[i] for i in problem.tracked]
    paired, held = [], {}
    for j, action in enumerate(problem.model.action_names):
        gains = {name: float(getattr(loops, name)[j]) for name in ("kp", "ti", "td", "tf")}
        if gains["kp"]:
            paired.append({"action": action, "output": names[loops.source[j]], **gains})
        else:
            held[action] = float(loops.rest[j])
    loose = [name for name in names if name not in [loop["output"] for loop in paired]]
    return {"loops": paired, "held": held, "uncontrolled": loose}


def gains_in_words(history: dict[str, Any]) -> str:
    """A pid policy's gains, as a few lines for a terminal."""
    lines = ["PID loops, u = Kp (e + ∫e dt / Ti - Td dy/dt), with the reading y filtered by a lag of Tf:"]
    lines += [
        f"  {loop['action']} controls {loop['output']}: Kp {loop['kp']:g}, Ti {loop['ti']:g} s, "
        f"Td {loop['td']:g} s, Tf {loop['tf']:g} s"
        for loop in history["loops"]
    ]
    lines += [
        f"  {name} is in no loop, and stays at {value:.4g} or where it starts"
        for name, value in history["held"].items()
    ]
    lines += [f"  {name} has no action left to control it" for name in history["uncontrolled"]]
    return "\n".join([*lines, f"The largest sensitivity on the model, Ms, is {history['peak']:.2f}."])
