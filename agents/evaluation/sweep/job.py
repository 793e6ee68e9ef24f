"""What a worker does with one run. All that it makes goes back as bytes."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

from don_gym.agents.evaluation.sweep.plan import Run, env_arguments
from don_gym.agents.policies.episodes import RandomActions, run_episodes
from don_gym.agents.training import train
from don_gym.deeponet.storage import load
from don_gym.envs.setup import setup_of
from don_gym.envs.tasks import TASKS
from don_gym.errors import InputError
from don_gym.files import to_json

FORMAT_VERSION = 1
RESULT = "result.json"
Outcome = dict[str, bytes] | str
"""A finished run's files, by their paths inside its folder, or the reason why it failed."""


def attempt(run: Run, tensorboard: bool) -> Outcome:
    """Train and score. Only the death of its process keeps this from returning."""
    try:
        with tempfile.TemporaryDirectory(prefix="don_gym-") as scratch:
            return _work(run, tensorboard, Path(scratch))
    except InputError as error:
        return str(error)
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def _work(run: Run, tensorboard: bool, scratch: Path) -> dict[str, bytes]:
    recipe, source, out = run.recipe, run.recipe["model"], scratch / "out"
    if run.model is not None:
        source = scratch / "model.safetensors"
        source.write_bytes(run.model)
    arguments = env_arguments(recipe, None if source is None else load(source))
    began, logs = time.perf_counter(), out / "tensorboard" if tensorboard else None
    policy = train(
        recipe["env"], run.algo, run.seed, arguments, recipe["steps"], logs, False, **recipe["settings"]
    )
    seconds = time.perf_counter() - began
    policy.save(out)

    scored = trained = setup_of(recipe["env"], **arguments)
    # The built-in equations are not the truth about a model of the user's own machine.
    if trained.name and run.model is None:
        scored = replace(trained, model=TASKS[trained.name].system, method=None)
    episodes = run_episodes(scored, policy, recipe["episodes"])
    own = episodes if scored is trained else run_episodes(trained, policy, recipe["episodes"])
    result = {
        "format_version": FORMAT_VERSION,
        **{name: getattr(run, name) for name in ("task", "algo", "timing", "seed", "recipe")},
        "scored_on": "model" if scored is trained else "true env",
        "return": episodes.returns.mean(),
        "training_env_return": own.returns.mean(),
        "random_return": run_episodes(scored, RandomActions(scored, 0), recipe["episodes"]).returns.mean(),
        "decisions": episodes.decisions.mean(),
        "seconds": seconds,
        "curve": policy.history.get("curve", []),
    }
    files = {path.relative_to(out).as_posix(): path.read_bytes() for path in out.rglob("*") if path.is_file()}
    return files | {RESULT: to_json(result).encode()}
