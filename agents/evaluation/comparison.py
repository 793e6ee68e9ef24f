"""A surrogate beside the true system, on paired episodes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import stdtrit

from don_gym.agents.policies.episodes import Episodes, RandomActions, run_episodes
from don_gym.agents.policies.policy import Policy
from don_gym.deeponet.surrogate import Surrogate
from don_gym.envs.rendering import draw_frame
from don_gym.envs.setup import Setup, make_setup
from don_gym.envs.task import wrap
from don_gym.envs.tasks import TASKS
from don_gym.errors import InputError, unknown
from don_gym.files import PathLike, claim, to_json, write_atomic
from don_gym.reports import comparison as report

FORMAT_VERSION = 1
PAGE, JSON, ANIMATION = "comparison.html", "comparison.json", "side_by_side.gif"
_SHOWN, _MOST_FRAMES, _FRAME_SECONDS = 6, 200, 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What ``compare`` found. Printing it gives a short table.

    Attributes:
        summary: what ``comparison.json`` holds. "true", "surrogate" and "gap" (surrogate minus true) each
            have a "mean", its 95 % "interval" and the episodes' "values".
    """

    summary: dict[str, Any]
    _sides: tuple[tuple[Setup, Episodes], ...] = field(default=())

    def __repr__(self) -> str:
        return report.in_words(self.summary)

    def save(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write the JSON, the self-contained page and its animation into ``folder``. Returns the page."""
        paths = [claim(Path(folder) / name, overwrite=overwrite) for name in (JSON, ANIMATION, PAGE)]
        (setup, true), (_, learned) = self._sides
        worst = int(true.returns.argmin())
        shown = [worst, *(i for i in range(len(true.returns)) if i != worst)][:_SHOWN]
        pairs = [(_trace(setup, true, i), _trace(setup, learned, i)) for i in shown]
        animation = _animate([side for side, _ in self._sides], pairs[0])
        page = report.comparison_page(self.summary, pairs, animation)
        contents = to_json(self.summary).encode(), animation, page.encode()
        for path, content in zip(paths, contents, strict=True):
            write_atomic(path, content)
        return paths[-1]


def compare(
    policy: Any,
    task: str,
    episodes: int = 100,
    seed: int = 0,
    model: Surrogate | PathLike | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
) -> Comparison:
    """Run a policy on a surrogate and on the true env, from the same starts and with the same dts.

    Args:
        policy: a ``Policy``, a Stable-Baselines3 model, or None for the same random actions on both.
        task: a built-in task's name, such as "Pendulum".
        seed: episode i has the seed ``seed + i``.
        model: by default the one that the policy was trained on, or else the shipped one.
        env_kwargs: arguments for both envs. A ``Policy`` brings its own timing, which these replace.
    """
    if not isinstance(task, str) or task not in TASKS:
        raise unknown("task", task, TASKS)
    arguments = dict(env_kwargs or {})
    given = arguments.pop("model", None)
    model = given if model is None else model
    if isinstance(policy, Policy):
        model, arguments = policy.model if model is None else model, policy.env_kwargs | arguments
    true_setup, setup = make_setup(task, true=True, **arguments), make_setup(task, model, **arguments)
    if not isinstance(setup.model, Surrogate):
        raise InputError("compare takes a fitted model as model=, not known equations.")
    acting = RandomActions(setup, seed) if policy is None else _checked(policy, setup)

    true, learned = (run_episodes(side, acting, episodes, seed) for side in (true_setup, setup))
    replayed = run_episodes(setup, _Replay(true.action), episodes, seed)
    spread = _spread(true_setup, true)
    drift = {"same_actions": _error_by_time(true_setup, true, replayed, spread)}
    if policy is not None and not setup.clock.agent_dt:  # else the two sides share no moments
        drift["closed_loop"] = _error_by_time(true_setup, true, learned, spread)
    gap, size = _estimate(learned.returns - true.returns), abs(true.returns.mean())
    summary = {
        "format_version": FORMAT_VERSION,
        "task": task,
        "policy": None if policy is None else getattr(policy, "algo", type(policy).__name__),
        "episodes": int(episodes),
        "seed": int(seed),
        "clock": vars(setup.clock) | {"function": setup.clock.function is not None},
        "true": _estimate(true.returns) | _endings(true),
        "surrogate": _estimate(learned.returns) | _endings(learned),
        "gap": gap | {"relative": float(abs(gap["mean"]) / size) if size else float("nan")},
        "outside_domain": float(1 - learned.in_domain[learned.live].mean()),
        "state_names": list(true_setup.model.state_names),
        "action_names": list(true_setup.model.action_names),
        "spread": spread.tolist(),
        "error_by_time": drift,
        "error_by_dt": _error_by_dt(true_setup, setup.model, arguments.get("scheme", "direct"), true, spread),
    }
    return Comparison(summary, ((true_setup, true), (setup, learned)))


def _checked(policy: Any, setup: Setup) -> Any:
    """``policy``, ready to act on ``setup``, or an error that says why it cannot."""
    if isinstance(policy, Policy):
        ours, theirs = policy.rules, setup.rules
        alike = ours.observe == theirs.observe and np.array_equal(ours.action_limits, theirs.action_limits)
        if policy.task != setup.name and (policy.task or not alike):
            raise InputError(
                f"This policy was trained for {policy.task or 'another task'}, not {setup.name}."
            )
        for name in ("agent_dt", "observe_dt"):
            if (trained := getattr(policy.clock, name)) != getattr(setup.clock, name):
                raise InputError(f"This policy was trained with {name}={trained}, and needs the same here.")
        return policy
    if not hasattr(policy, "predict"):
        raise InputError(
            f"compare takes a Policy, a Stable-Baselines3 model or None, not {type(policy).__name__}. "
            "agents.load opens a saved policy."
        )
    for name in ("observation_space", "action_space"):
        needed = getattr(setup, name)()
        if (shape := getattr(policy, name, needed).shape) != needed.shape:
            raise InputError(
                f"The policy's {name} has shape {shape}, but that of {setup.name} has {needed.shape}. "
                "Pass the env_kwargs that it was trained with."
            )
    normaliser = getattr(policy, "get_vec_normalize_env", lambda: None)()
    return policy if normaliser is None else _BehindVecNormalize(policy, normaliser)


@dataclass(frozen=True)
class _BehindVecNormalize:
    agent: Any
    normaliser: Any

    def predict(self, observation: np.ndarray, **arguments: Any) -> Any:
        return self.agent.predict(self.normaliser.normalize_obs(observation), **arguments)


@dataclass(frozen=True)
class _Replay:
    actions: np.ndarray

    def predict(self, observation: np.ndarray, state: int | None, **_: Any) -> tuple[np.ndarray, int]:
        step = state or 0
        return self.actions[min(step, len(self.actions) - 1)], step + 1


def _estimate(values: np.ndarray) -> dict[str, Any]:
    """The mean and its 95 % Student interval, which one episode leaves undefined."""
    count, mean = len(values), float(values.mean())
    half = float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / count**0.5) if count > 1 else float("nan")
    return {"mean": mean, "interval": [mean - half, mean + half], "values": values.tolist()}


def _endings(runs: Episodes) -> dict[str, float]:
    return {"decisions": float(runs.decisions.mean()), "terminated": float(runs.terminated.mean())}


def _spread(true_setup: Setup, true: Episodes) -> np.ndarray:
    """Each state's standard deviation (n,). Whole turns of an angle would swell it, and flatter the model."""
    states = true.state[1:][true.live]
    for i in true_setup.model.angles:
        states[:, i] = wrap(states[:, i] - np.angle(np.exp(1j * states[:, i]).mean()))
    spread = states.std(axis=0)
    return np.where(spread > 1e-12, spread, 1.0)


def _distance(true_setup: Setup, difference: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The largest error (...) among states (..., n), in units of their spreads."""
    is_angle = np.isin(np.arange(len(spread)), true_setup.model.angles)
    return (np.abs(np.where(is_angle, wrap(difference), difference)) / spread).max(axis=-1)


def _band(errors: list[np.ndarray]) -> dict[str, list[float]]:
    low, median, high = np.reshape([np.quantile(e, [0.1, 0.5, 0.9]) for e in errors], (-1, 3)).T.tolist()
    return {"median": median, "p10": low, "p90": high}


def _error_by_time(true_setup: Setup, true: Episodes, other: Episodes, spread: np.ndarray) -> dict[str, Any]:
    """At each of 100 times, over the episodes in which both sides then finish a step together."""
    steps = min(len(true.live), len(other.live))
    after = slice(1, steps + 1)
    t, errors = true.t[after], _distance(true_setup, other.state[after] - true.state[after], spread)
    together = true.live[:steps] & other.live[:steps] & np.isclose(t, other.t[after], rtol=1e-6, atol=0)
    times, found, columns = [], [], np.arange(t.shape[1])
    for time in np.linspace(0, t.max(), 101)[1:]:
        step = (t >= time).argmax(axis=0)
        counted = together[step, columns] & (t[step, columns] >= time)
        if counted.any():
            times.append(float(time))
            found.append(errors[step, columns][counted])
    return {"t": times, **_band(found)}


def _error_by_dt(
    true_setup: Setup, model: Surrogate, scheme: Any, true: Episodes, spread: np.ndarray
) -> dict[str, Any]:
    """Of single steps from the states that the true episodes visited, under the inputs applied there."""
    picked = np.random.default_rng(0).permutation(true.live.sum())[:1000]
    rules = true_setup.rules
    x, u = true.state[:-1][true.live][picked], rules.to_input(true.action[true.live][picked].astype(float))
    dts, errors = np.geomspace(model.max_step / 100, 4 * model.max_step, 25), []
    for dt in dts:
        ends = np.clip(
            [model.step(x, u, dt, scheme=scheme), true_setup.model.step(x, u, dt)], *rules.state_limits
        )
        errors.append(_distance(true_setup, ends[0] - ends[1], spread))
    return {"dt": dts.tolist(), "max_step": model.max_step, **_band(errors)}


def _trace(setup: Setup, runs: Episodes, episode: int) -> report.Trace:
    steps = runs.decisions[episode]
    action = setup.rules.to_input(runs.action[:steps, episode])
    return report.Trace(runs.t[: steps + 1, episode], runs.state[: steps + 1, episode], action)


def _animate(setups: list[Setup], traces: tuple[report.Trace, ...]) -> bytes:
    """At real speed, or faster if the episode is too long for that."""
    end = max(trace.t[-1] for trace in traces)
    times = np.linspace(0, end, int(np.clip(round(end / _FRAME_SECONDS), 1, _MOST_FRAMES)) + 1)
    frames = (
        np.hstack([draw_frame(setup, *trace.at(t)) for setup, trace in zip(setups, traces, strict=True)])
        for t in times
    )
    return report.gif(frames, _FRAME_SECONDS)
