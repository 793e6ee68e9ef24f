"""Learning a system from scratch: act on it, refit the model, train the policy on the model, and repeat."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from don_gym.agents.learning import results, trials
from don_gym.agents.learning.budget import Budget, seed_at
from don_gym.agents.learning.exploration import Explorer, RandomExplorer
from don_gym.agents.learning.journal import FILE_NAME, Journal
from don_gym.agents.learning.trainer import Settings, Trainer
from don_gym.agents.learning.true_env import TrueEnv
from don_gym.agents.learning.trust import fresh_error, promised_return, trust_in
from don_gym.agents.policies.actor import Actor
from don_gym.agents.policies.policy import Policy
from don_gym.data.collect import make_env
from don_gym.data.transitions import Transitions
from don_gym.deeponet.surrogate import Surrogate
from don_gym.envs.setup import Setup
from don_gym.envs.task import Task
from don_gym.errors import InputError, whole
from don_gym.files import PathLike, claim
from don_gym.identification import fit
from don_gym.progress import progress_bar
from don_gym.reports.learning import trial_in_words

FEWEST_STEPS = 8
"""In a round."""
LONGEST_EPISODE = 250
"""In steps, while exploring. A policy that gets stuck then wastes little."""
_ADVICE = "So the model cannot be trusted with this policy yet: give learn more true steps."


def learn(
    env: gym.Env | str,
    true_steps: int,
    seed: int = 0,
    task: Task | None = None,
    out: PathLike | None = None,
    *,
    rounds: int | None = None,
    overwrite: bool = False,
    progress: bool = True,
    callback: Callable[[Policy], Any] | None = None,
    **settings: Any,
) -> Policy:
    """Learn to control ``env`` from ``true_steps`` of its steps, seen through ``reset`` and ``step``.

    The policy takes the env's own observations and returns its own actions. Its ``model`` is the last one
    fitted. In its ``history``, "return" is what that model promises for an episode, "trial" sets what the
    policy earned in the last true steps beside what was promised for them, "warnings" says if the two part,
    and "curve" has a point for each round.

    Args:
        env: a Gymnasium env, or its id.
        true_steps: spent exactly. Every step that a wrapper repeats counts, and then a few may be left over.
        task: overrules the reward and the termination, which are otherwise a don_gym env's own or learned.
            If the observation is not the state, the task also needs ``state_from`` and ``observe``. Its
            other entries default to what the env shows.
        out: a folder for every true step, the curve, the model and the policy. The same call continues a run
            that was killed, and a larger ``true_steps`` continues a finished one.
        rounds: how many times to act, refit and train. The first round acts at random. By default a quarter
            of the square root of ``true_steps``, and from 5 to 100.
        overwrite: discard the run in ``out``, with its steps, and start again.
        callback: is given each round's policy.
        settings: of the policy's training: ``steps``, ``n_envs``, ``rollout``, ``lookahead``, ``width``,
            ``learning_rate`` and ``noise``; see the manual's page on learning.
    """
    true_steps, seed = whole("true_steps", true_steps, FEWEST_STEPS), whole("seed", seed, 0)
    rounds = int(np.clip(true_steps**0.5 / 4, 5, 100)) if rounds is None else whole("rounds", rounds)
    chosen = Settings.checked(settings)
    if not isinstance(env, gym.Env | str):
        raise InputError(f"learn takes one Gymnasium env or its id, not {type(env).__name__}.")
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of the policy, not {type(callback).__name__}.")
    if isinstance(env, str) and env.removeprefix("don_gym:") == "DeepONet-v0":
        raise InputError(
            "DeepONet-v0 needs arguments. Make the env in Python, and pass that to agents.learn."
        )
    path = None if out is None else Path(out) / FILE_NAME
    folder = path and claim(path.parent, overwrite=overwrite or path.exists(), folder=True)
    with ExitStack() as stack:
        made = stack.enter_context(make_env(env)) if isinstance(env, str) else env
        true_env = TrueEnv(made, task, seed_at(seed, 0))
        repeats = true_env.most_true_steps
        if true_steps < FEWEST_STEPS * repeats:
            raise InputError(
                f"Each step takes {repeats} true steps, so learn needs {FEWEST_STEPS * repeats} or more."
            )
        journal = stack.enter_context(
            closing(Journal(path, true_env.identity | {"seed": seed}, afresh=overwrite))
        )
        if folder and overwrite:
            results.discard(folder)
        taken = sum(step.true_steps for step in journal.steps)
        if folder and (finished := results.finished_policy(folder, taken, true_steps, true_env)):
            return finished
        report = stack.enter_context(progress_bar("Learning", true_steps, progress))
        rounds = min(rounds, true_steps // (FEWEST_STEPS * repeats))
        for policy in _rounds(Budget(true_env, journal, true_steps, seed, report), rounds, chosen):
            if folder:
                results.write_curve(folder, policy.history, true_env.name)
            if callback:
                callback(policy)
        if folder:
            results.write_policy(folder, policy)
    for warning in policy.history["warnings"]:
        logging.getLogger("don_gym").warning(warning)
    return policy


def _rounds(budget: Budget, rounds: int, settings: Settings) -> Iterator[Policy]:
    """Each round's policy. The last round keeps some steps for ``trials``."""
    true_env, steps, seed, size = budget.true_env, budget.steps, budget.seed, budget.total / rounds
    trainer = Trainer(settings, rounds, seed)
    act = RandomExplorer(true_env, np.random.default_rng([seed, 0])).act
    model: Surrogate | None = None
    trust, setup = None, None
    curve: list[dict[str, Any]] = []
    actors: list[Actor] = []

    def refit(start: Surrogate | None) -> tuple[Transitions, Surrogate, Setup]:
        data = true_env.transitions(steps)
        shape = _network_size(len(true_env.state_names), budget.total)
        fitted = fit(
            data, angles=true_env.angles, start=start, seed=seed_at(seed, len(steps)), progress=False, **shape
        )
        return data, fitted, true_env.setup(fitted, steps)

    for number in range(1, rounds + 1):
        begin, left = len(steps), rounds - number
        until = round(min(number * size, budget.total - trials.reserve(setup, budget) - left * size / 2))
        # Short episodes show more kinds of start, and the policy needs longer ones to show where it leads.
        longest = size / true_env.most_true_steps / (1 if model else 4)
        may_fail_late = setup is not None and setup.rules.terminated and left < rounds / 2
        longest = longest if may_fail_late else min(longest, LONGEST_EPISODE)
        # Steps that an earlier run took are no trial of this policy.
        until = until if left else max(until, budget.journalled)
        budget.spend(until, act, max(FEWEST_STEPS, longest))
        before, (data, model, setup) = model, refit(model)
        error, share = fresh_error(before, data[begin:]) if before and len(data) > begin else (None, None)
        trust = trust_in(model, data, error, trust)
        actors.append(actor := trainer.train(setup, data, trust, true_env.angles))

        history: dict[str, Any] = {"seed": seed, "trial": None, "warnings": []}
        if left:
            how = {"noise_share": trainer.noise_share, "curiosity": left / rounds, "trusted": trust.horizon}
            act = Explorer(true_env, setup, actor, data, np.random.default_rng([seed, number]), **how).act
        else:
            actor, trial = trials.winner(budget, setup, actors[-rounds // 3 :])
            if trial:
                history["trial"] = trial
                history["warnings"] = [] if trial["agree"] else [f"{trial_in_words(trial)} {_ADVICE}"]
                _, model, setup = refit(model)
        promised, new = promised_return(setup, actor, 8 if left else 64), steps[begin:] or steps
        curve.append(
            {
                "steps": budget.spent,
                "seconds": sum(step.dt for step in steps),
                "return": promised,
                "true_reward_rate": sum(step.reward for step in new) / sum(step.dt for step in new),
                "model_error": share,
                "trusted_steps": trust.horizon,
            }
        )
        budget.status = f", return {promised:.4g} on the model"
        history |= {"curve": curve[:], "return": promised, "true_steps": budget.spent}
        yield true_env.policy(setup, actor, history)


def _network_size(states: int, true_steps: int) -> dict[str, Any]:
    """Arguments of ``fit``. Its search for a size is more accurate, but too slow to repeat on much data."""
    if states <= 4 or states * true_steps <= 10_000:
        return {}
    return {"width": 64 if true_steps <= 5000 else 128, "depth": 3}
