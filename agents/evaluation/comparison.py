"""A surrogate beside the true system, on paired episodes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from scipy.special import stdtrit

from don_gym.agents.evaluation.acting import acting_on
from don_gym.agents.evaluation.any_env import check_stands_for, run_on
from don_gym.agents.evaluation.divergence import Divergence
from don_gym.agents.policies.episodes import Episodes, RandomActions, run_episodes
from don_gym.agents.policies.policy import Policy
from don_gym.data.collect import make_env
from don_gym.data.recording.recorder import Recorder
from don_gym.data.recording.wrappers import Effect, analyse
from don_gym.deeponet.storage import load
from don_gym.deeponet.surrogate import Surrogate
from don_gym.envs.clock import TIMING
from don_gym.envs.env import Env
from don_gym.envs.rendering import draw_frame
from don_gym.envs.setup import Setup, make_setup
from don_gym.envs.tasks import TASKS
from don_gym.envs.tracking import periods_of
from don_gym.errors import InputError, positive, unknown, whole
from don_gym.files import PathLike, claim, to_json, write_atomic
from don_gym.reports import comparison as report

FORMAT_VERSION = 1
PAGE, JSON, ANIMATION = "comparison.html", "comparison.json", "side_by_side.gif"
_SHOWN, _MOST_FRAMES, _FRAME_SECONDS, _MOST_GAUGES = 6, 200, 0.05, 7
_SURROGATE_ONLY = ("scheme", "uncertainty_penalty", "uncertainty_limit", "sample_member", "noise")


class _Paired(NamedTuple):
    """The true episodes, and what is needed to run their counterparts."""

    name: str
    true: Episodes
    true_setup: Setup | None
    """None for an env that can only be stepped."""
    setup: Setup
    acting: Any


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What ``compare`` found. Printing it gives a short table.

    Attributes:
        summary: what ``comparison.json`` holds. "true", "surrogate" and "gap" (surrogate minus true) each
            have a "mean", its 95 % "interval" and the episodes' "values".
    """

    summary: dict[str, Any]
    _paired: _Paired
    _learned: Episodes

    def __repr__(self) -> str:
        return report.in_words(self.summary)

    def save(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write the JSON, the self-contained page and its animation into ``folder``. Returns the page."""
        paths = [claim(Path(folder) / name, overwrite=overwrite) for name in (JSON, ANIMATION, PAGE)]
        setup, true, learned = self._paired.setup, self._paired.true, self._learned
        worst = int(true.returns.argmin())
        shown = [worst, *(i for i in range(len(true.returns)) if i != worst)][:_SHOWN]
        pairs = [(_trace(setup, true, i), _trace(setup, learned, i)) for i in shown]
        animation = _animate(setup, pairs[0])
        page = report.comparison_page(self.summary, pairs, animation)
        contents = to_json(self.summary).encode(), animation, page.encode()
        for path, content in zip(paths, contents, strict=True):
            write_atomic(path, content)
        return paths[-1]


def compare(
    policy: Any,
    task: str | gym.Env,
    episodes: int = 100,
    seed: int = 0,
    model: Surrogate | PathLike | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
) -> Comparison:
    """Run a policy on a surrogate and on the true env, from the same starts and with the same dts.

    Args:
        policy: a ``Policy``, a Stable-Baselines3 model, or None for the same random actions on both. The
            ends of its action range stand for the ends of the env's.
        task: the truth: a built-in task's name, such as "Pendulum", or any Gymnasium env or its id.
        seed: episode i has the seed ``seed + i``.
        model: by default the one that the policy was trained on, or else the task's shipped one.
        env_kwargs: arguments for both envs. A ``Policy`` brings its own timing, which these replace. Another
            library's env keeps its own steps, and is made with those that are not a surrogate's.
    """
    episodes, seed, arguments = whole("episodes", episodes), whole("seed", seed, 0), dict(env_kwargs or {})
    given = arguments.pop("model", None)
    model = given if model is None else model
    model = model if model is None or isinstance(model, Surrogate) else _loaded(model)
    name, true, true_setup, setup, acting = paired = _run_truth(
        policy, task, model, arguments, episodes, seed
    )
    assert isinstance(setup.model, Surrogate)

    like = None if true_setup else true
    replayed = run_episodes(setup, _Replay(true.action), episodes, seed, like)
    learned = replayed if acting is None else run_episodes(setup, acting, episodes, seed, like)
    errors = Divergence(setup.model, periods_of((true_setup or setup).model), true)
    drift = {"same_actions": errors.by_time(replayed)}
    if policy is not None and not setup.clock.agent_dt:  # else the two sides share no moments
        drift["closed_loop"] = errors.by_time(learned)
    gap, size = _estimate(learned.returns - true.returns), abs(true.returns.mean())
    described, scheme = (true_setup or setup).model, arguments.get("scheme", "direct")
    summary = {
        "format_version": FORMAT_VERSION,
        "task": name,
        "policy": None if policy is None else getattr(policy, "algo", type(policy).__name__),
        "episodes": episodes,
        "seed": seed,
        "clock": vars(setup.clock) | {"function": setup.clock.function is not None},
        "true": _estimate(true.returns) | _endings(true),
        "surrogate": _estimate(learned.returns) | _endings(learned),
        "gap": gap | {"relative": float(abs(gap["mean"]) / size) if size else float("nan")},
        "outside_domain": float(1 - learned.in_domain[learned.live].mean()),
        "state_names": list(described.state_names[: len(errors.spread)]),
        "action_names": list(described.action_names),
        "spread": errors.spread.tolist(),
        "error_by_time": drift,
        "error_by_dt": true_setup and errors.by_dt(true_setup, scheme),
        "error_by_state": errors.by_state(setup, scheme),
    }
    return Comparison(summary, paired, learned)


def _loaded(model: Any) -> Surrogate:
    if not isinstance(model, str) and not hasattr(model, "__fspath__"):
        raise InputError(f"compare takes a fitted model as model=, not {type(model).__name__}.")
    return load(model)


def _run_truth(
    policy: Any, truth: Any, model: Surrogate | None, arguments: dict[str, Any], episodes: int, seed: int
) -> _Paired:
    trained = policy if isinstance(policy, Policy) else None
    if isinstance(truth, str):
        if (
            truth not in TASKS
            and not any(mark in truth for mark in ("-v", ":"))
            and truth not in gym.registry
        ):
            raise unknown("task or env", truth, [*TASKS, *gym.registry] if "-" in truth else TASKS)
        env_id = f"True{truth}-v0" if truth in TASKS else truth
        spec = gym.registry.get(env_id.removeprefix("don_gym:"))
        if spec and str(spec.entry_point).startswith("don_gym."):
            arguments = (trained.env_kwargs if trained else {}) | arguments
            for_surrogate = {key: arguments[key] for key in arguments.keys() & _SURROGATE_ONLY}
        else:
            for_surrogate = {key: arguments[key] for key in arguments.keys() & {*_SURROGATE_ONLY, "horizon"}}
            for key in arguments.keys() & set(TIMING) - {"horizon", "dt"}:
                raise InputError(
                    f"{env_id} keeps its own time, so {key} cannot be set for a comparison with it."
                )
        for_truth = {key: value for key, value in arguments.items() if key not in for_surrogate}
        with make_env(env_id, **for_truth) as env:
            return _run_truth(policy, env, model, for_surrogate, episodes, seed)
    if not isinstance(truth, gym.Env):
        raise InputError(f"compare takes a task's name, an env id or one env, not {type(truth).__name__}.")
    for key in arguments.keys() - {*_SURROGATE_ONLY, "horizon"}:
        raise InputError(f"The env is made already, so env_kwargs cannot set {key!r}.")
    horizon = arguments.pop("horizon", None)
    horizon = None if horizon is None else positive("horizon", horizon)

    core, stack = truth.unwrapped, analyse(truth)
    own = core.setup if isinstance(core, Env) else None
    unchanged = len(stack.having(Effect.NOTHING, Effect.ACTION_RANGE)) == len(stack.layers)
    if own and unchanged and not (trained and trained.rules.original and not own.rules.original):
        own = replace(own, clock=replace(own.clock, horizon=horizon or own.clock.horizon))
        fitted = model or (trained.model if trained else None)
        if not own.name and not fitted:
            raise InputError("This task has no shipped model, so compare needs model=.")
        options = make_setup(own.name or own.rules, fitted, **arguments)
        setup = replace(options, clock=own.clock, schedules=own.schedules)
        name = own.name or (core.spec.id if core.spec else "the env")
        acting = RandomActions(setup, seed) if policy is None else acting_on(setup, policy, name)
        return _Paired(name, run_episodes(own, acting, episodes, seed), own, setup, acting)

    recorder = Recorder(truth, seed=seed, for_policy=True, physical=False)
    setup = _surrogate_for(recorder.name, own, trained, model, arguments)
    check_stands_for(setup, recorder)
    acting = None if policy is None else acting_on(setup, policy, recorder.name)
    true, setup = run_on(recorder, setup, acting, episodes, seed, horizon)
    return _Paired(recorder.name, true, None, setup, acting)


def _surrogate_for(
    name: str, own: Setup | None, trained: Policy | None, model: Surrogate | None, arguments: dict[str, Any]
) -> Setup:
    """The env that the policy was trained on, or else the model's twin, or else a built-in task's."""
    if trained and (model is None or not model.twin) and (fitted := model or trained.model):
        return replace(make_setup(trained.rules, fitted, **arguments), name=trained.task)
    if own and own.name and not (model and model.twin and not (trained and trained.task)):
        return make_setup(own.name, model, **arguments)
    if model is None or not model.twin:
        raise InputError(
            f"compare needs a twin of {name} as model=, which don_gym.fit makes from don_gym.collect's data."
        )
    return make_setup(None, model, **arguments)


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


def _trace(setup: Setup, runs: Episodes, episode: int) -> report.Trace:
    steps, shown = runs.decisions[episode], runs.state.shape[-1] - getattr(setup.model, "hidden", 0)
    action = setup.rules.to_input(runs.action[:steps, episode])
    points = (slice(steps + 1), episode)
    return report.Trace(runs.t[points], runs.state[points][:, :shown], action, runs.reward[:steps, episode])


def _animate(setup: Setup, traces: tuple[report.Trace, ...]) -> bytes:
    """At real speed, or faster if the episode is too long for that. A task of no known shape gets gauges."""
    from don_gym.envs.tasks.canvas import Canvas

    states = np.vstack([trace.state for trace in traces])[:, :_MOST_GAUGES]
    names, ranges = setup.model.state_names[: states.shape[1]], np.stack([states.min(0), states.max(0)])

    def frame(learned: bool, state: np.ndarray, action: np.ndarray, t: float) -> np.ndarray:
        if setup.name:
            return draw_frame(
                setup if learned else replace(setup, model=TASKS[setup.name].system), state, action, t
            )
        canvas = Canvas(learned=learned, t=t)
        canvas.gauges(names, state, ranges)
        return canvas.pixels()

    end = max(trace.t[-1] for trace in traces)
    times = np.linspace(0, end, int(np.clip(round(end / _FRAME_SECONDS), 1, _MOST_FRAMES)) + 1)
    frames = (np.hstack([frame(bool(i), *trace.at(t)) for i, trace in enumerate(traces)]) for t in times)
    return report.gif(frames, _FRAME_SECONDS)
