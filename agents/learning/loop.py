"""Learning a system from scratch: act on it, refit the model, train the policy on the model, and repeat."""

import json
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from don_gym.agents.learning import journal as journal_file
from don_gym.agents.learning.exploration import Explorer
from don_gym.agents.learning.journal import Journal, Step
from don_gym.agents.learning.refit import refit
from don_gym.agents.learning.true_env import TrueEnv
from don_gym.agents.loading import load
from don_gym.agents.model_based.svg import Settings, default_steps, train_svg
from don_gym.agents.policies import policy as policy_file
from don_gym.agents.policies.policy import Policy
from don_gym.envs.setup import Setup
from don_gym.envs.task import Task
from don_gym.errors import InputError, whole
from don_gym.files import PathLike, check_version, claim, to_json, write_atomic
from don_gym.progress import progress_bar

FEWEST_STEPS = 8
"""In a round."""
CURVE_VERSION = 1
_RESULTS = (policy_file.FILE_NAME, "model.safetensors", "curve.json", "curve.png")


def learn(
    env: gym.Env | str,
    true_steps: int,
    seed: int = 0,
    task: Task | None = None,
    out: PathLike | None = None,
    *,
    rounds: int = 5,
    overwrite: bool = False,
    progress: bool = True,
    **settings: Any,
) -> Policy:
    """Learn to control ``env`` from exactly ``true_steps`` of its steps, seen through ``reset`` and ``step``.

    The policy takes the env's own observations and returns actions in the env's own range. Its ``model`` is
    the last one fitted, and ``history["curve"]`` has a point for each round.

    Args:
        env: a Gymnasium env with vectors for actions and observations, or its id.
        task: the reward, for an env that is not don_gym's. If the observation is not the state, the task
            also needs ``state_from`` and ``observe``. Its other entries default to what the env shows.
        out: a folder for every true step, the curve, the model and the policy. The same call continues a run
            that was killed, and a larger ``true_steps`` continues a finished one.
        rounds: how many times to act, refit and train. The first round acts at random.
        overwrite: discard the run in ``out``, with its steps, and start again.
        settings: those of svg, and ``steps``: the model steps of each round's training.
    """
    true_steps, seed = whole("true_steps", true_steps, FEWEST_STEPS), whole("seed", seed, 0)
    rounds = min(whole("rounds", rounds), true_steps // FEWEST_STEPS)
    svg_settings = dict(settings)
    model_steps = svg_settings.pop("steps", None)
    Settings.checked(svg_settings)
    whole("steps", model_steps or 1)
    if isinstance(env, str):
        with _make(env) as made:
            options = {"rounds": rounds, "overwrite": overwrite, "progress": progress}
            return learn(made, true_steps, seed, task, out, **options, **settings)  # type: ignore[arg-type]
    if not isinstance(env, gym.Env):
        raise InputError(f"learn takes one Gymnasium env or its id, not {type(env).__name__}.")
    path = None if out is None else Path(out) / journal_file.FILE_NAME
    folder = path and claim(path.parent, overwrite=overwrite or path.exists(), folder=True)
    true_env = TrueEnv(env, task, _episode_seed(seed, 0))
    run = {"env": true_env.name, "seed": seed, "state": true_env.state_names, "input": true_env.action_names}
    with closing(Journal(path, run, afresh=overwrite)) as journal:
        if folder and overwrite:
            for name in _RESULTS:
                (folder / name).unlink(missing_ok=True)
        if folder and (finished := _finished(folder, len(journal.steps), true_steps, true_env)):
            return finished
        ends = [round(true_steps * (i + 1) / rounds) for i in range(rounds)]
        with progress_bar("Learning", true_steps, progress) as report:
            policy = _run(true_env, journal, ends, seed, folder, model_steps, svg_settings, report)
        if folder and policy.model:
            policy.model.save(folder / "model.safetensors", overwrite=True)
            policy.save(folder, overwrite=True)
        return policy


def _run(
    true_env: TrueEnv,
    journal: Journal,
    ends: list[int],
    seed: int,
    folder: Path | None,
    model_steps: int | None,
    settings: dict[str, Any],
    report: Callable[[float, str], None],
) -> Policy:
    steps, policy, setup = journal.steps, None, None
    curve = [point for point in _read_curve(folder) if point["steps"] < len(steps)]
    # A resumed run first rebuilds its policy from its steps, unless it was still acting at random.
    resumed = [len(steps)] if len(steps) >= ends[0] else []
    for end in resumed + [end for end in ends if end > len(steps)]:
        rng = np.random.default_rng([seed, len(steps)])
        explorer, age = Explorer(true_env, setup, policy, steps, rng), 0
        # Short episodes show more kinds of start, and the policy needs longer ones to show where it leads.
        longest = max(FEWEST_STEPS, ends[0] // (1 if policy else 4))
        while len(steps) < end:
            if steps and (true_env.over or age % longest == 0):
                true_env.reset(_episode_seed(seed, len(steps)))
                explorer.restart()
                age = 0
            journal.add(true_env.step(explorer.act()))
            age += 1
            report(len(steps), f"true step {len(steps)}{_status(curve)}")

        report(end, f"true step {end}: fitting and training{_status(curve)}")
        new = steps[curve[-1]["steps"] if curve else 0 :]
        surprise: float | None = _surprise(true_env, setup, new) if setup else None
        training_seed = _episode_seed(seed, end)
        model = refit(true_env.transitions(steps), true_env.angles, true_env.step_range(steps), training_seed)
        setup = true_env.setup(model, steps)
        # A policy that only gathers data need not be polished.
        effort = model_steps or default_steps(setup, settings) // (1 if end == ends[-1] else 2)
        policy = train_svg(setup, seed=training_seed, steps=effort, progress=False, **settings)
        true_rate = sum(step.reward for step in new) / sum(step.dt for step in new)
        point = {"steps": end, "seconds": sum(step.dt for step in steps), "return": policy.history["return"]}
        curve.append(point | {"true_reward_rate": true_rate, "model_error": surprise})
        if folder:
            _write_curve(folder, curve, true_env.name)
    assert policy is not None
    history = {"curve": curve, "return": curve[-1]["return"], "true_steps": len(steps), "seed": seed}
    actor = replace(policy.controller, output=true_env.actions.tolist())
    return replace(policy, controller=actor, history=history)


def _make(env_id: str) -> gym.Env:
    if env_id.removeprefix("don_gym:") == "DeepONet-v0":
        raise InputError(
            "DeepONet-v0 needs arguments. Make the env in Python, and pass that to agents.learn."
        )
    try:
        return gym.make(env_id)
    except (gym.error.Error, ModuleNotFoundError) as error:
        raise InputError(f"Cannot make the env {env_id!r}: {error}") from None


def _episode_seed(seed: int, steps_so_far: int) -> int:
    """Far above the small seeds that people test with."""
    return int(np.random.default_rng([seed, steps_so_far, 1]).integers(2**30, 2**31))


def _status(curve: list[dict[str, Any]]) -> str:
    return f", return {curve[-1]['return']:.4g} on the model" if curve else ""


def _surprise(true_env: TrueEnv, setup: Setup, steps: list[Step]) -> float:
    """The model's error on steps that it has not seen, as a share of the change that they made."""
    data, spread = true_env.transitions(steps), setup.model.scaling.spread  # type: ignore[union-attr]
    errors = np.stack([setup.model.step(data.state, data.action, data.dt), data.state]) - data.next_state
    errors[..., list(true_env.angles)] = np.angle(np.exp(1j * errors[..., list(true_env.angles)]))
    wrong, moved = np.linalg.norm(errors / spread, axis=(1, 2))
    return float(wrong / max(moved, 1e-300))


def _finished(folder: Path, taken: int, true_steps: int, true_env: TrueEnv) -> Policy | None:
    """The policy of a run that has nothing left to do."""
    if taken > true_steps:
        raise InputError(f"The run in {folder} has already taken {taken} true steps, more than {true_steps}.")
    if taken < true_steps or not (folder / policy_file.FILE_NAME).exists():
        return None
    policy = load(folder)
    if policy.history.get("true_steps") != true_steps:
        return None
    names = ("reward", "terminated", "terminal_reward")
    if any(getattr(policy.rules, name) != getattr(true_env.rules, name) for name in names):
        raise InputError(
            f"{folder} holds a policy for another task. Move its {policy_file.FILE_NAME} away, "
            "and the same steps will serve this task."
        )
    return policy


def _read_curve(folder: Path | None) -> list[dict[str, Any]]:
    if folder is None or not (path := folder / "curve.json").exists():
        return []
    try:
        saved = json.loads(path.read_text())
        version, curve = saved["format_version"], list(saved["curve"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged. Delete it to go on; the true steps are kept.") from None
    check_version(path, version, CURVE_VERSION)
    return curve


def _write_curve(folder: Path, curve: list[dict[str, Any]], name: str) -> None:
    from don_gym.reports.learning import learning_curve
    from don_gym.reports.page import png

    write_atomic(folder / "curve.json", to_json({"format_version": CURVE_VERSION, "curve": curve}))
    write_atomic(folder / "curve.png", png(learning_curve(curve, name)))
