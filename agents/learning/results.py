"""The files that a learning run leaves beside its journal."""

from pathlib import Path
from typing import Any

from don_gym.agents.learning.true_env import TrueEnv
from don_gym.agents.loading import load
from don_gym.agents.policies.policy import FILE_NAME as POLICY_FILE
from don_gym.agents.policies.policy import Policy
from don_gym.errors import InputError
from don_gym.files import to_json, write_atomic

CURVE_VERSION = 1
MODEL_FILE = "model.safetensors"


def discard(folder: Path) -> None:
    """Delete the results of an earlier run."""
    for name in (POLICY_FILE, MODEL_FILE, "curve.json", "curve.png"):
        (folder / name).unlink(missing_ok=True)


def finished_policy(folder: Path, taken: int, true_steps: int, true_env: TrueEnv) -> Policy | None:
    """The policy of a run that has nothing left to do."""
    if taken > true_steps:
        raise InputError(f"The run in {folder} has already taken {taken} true steps, more than {true_steps}.")
    if taken + true_env.most_true_steps <= true_steps or not (folder / POLICY_FILE).exists():
        return None
    policy, rules = load(folder), true_env.rules
    if policy.history.get("true_steps") != taken:
        return None
    names = ("reward", "terminated", "terminal_reward")
    if not (
        all(getattr(policy.rules, n) == getattr(rules, n) for n in names) if rules else policy.rules.learned
    ):
        raise InputError(
            f"{folder} holds a policy for another task. Move its {POLICY_FILE} away, "
            "and the same steps will serve this task."
        )
    return policy


def write_curve(folder: Path, history: dict[str, Any], title: str) -> None:
    """The rounds so far, as numbers and as a plot."""
    from don_gym.reports.learning import learning_curve
    from don_gym.reports.page import png

    write_atomic(folder / "curve.json", to_json({"format_version": CURVE_VERSION, "curve": history["curve"]}))
    write_atomic(folder / "curve.png", png(learning_curve(history["curve"], title, history.get("trial"))))


def write_policy(folder: Path, policy: Policy) -> None:
    """The policy comes last, since it marks the run as finished."""
    assert policy.model is not None
    policy.model.save(folder / MODEL_FILE, overwrite=True)
    policy.save(folder, overwrite=True)
