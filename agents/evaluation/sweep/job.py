"""What a worker does with one run. All that it makes goes back as bytes."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

from don_gym.agents.evaluation.any_env import run_on
from don_gym.agents.evaluation.sweep.plan import Run, env_arguments
from don_gym.agents.policies.episodes import RandomActions, run_episodes
from don_gym.agents.training import train
from don_gym.data.collect import make_env
from don_gym.data.recording.recorder import Recorder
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

    trained, count = setup_of(recipe["env"], **arguments), recipe["episodes"]
    own, scored_on = run_episodes(trained, policy, count), "true env"
    if "truth" in recipe:
        with make_env(recipe["truth"]) as env:
            truth = Recorder(env, for_policy=True, physical=False)
            horizon = recipe["env_kwargs"].get("horizon")
            episodes, random = (
                run_on(truth, trained, acting, count, 0, horizon)[0] for acting in (policy, None)
            )
    # The built-in equations are not the truth about a model of the user's own machine.
    elif trained.name and run.model is None:
        true = replace(
            trained, model=TASKS[trained.name].system, method=None, noise=None, sample_member=False
        )
        episodes, random = (run_episodes(true, acting, count) for acting in (policy, RandomActions(true, 0)))
    else:
        episodes, random, scored_on = own, run_episodes(trained, RandomActions(trained, 0), count), "model"
    result = {
        "format_version": FORMAT_VERSION,
        **{name: getattr(run, name) for name in ("task", "algo", "timing", "seed", "recipe")},
        "scored_on": scored_on,
        "return": episodes.returns.mean(),
        "training_env_return": own.returns.mean(),
        "random_return": random.returns.mean(),
        "decisions": episodes.decisions.mean(),
        "seconds": seconds,
        "curve": policy.history.get("curve", []),
    }
    files = {path.relative_to(out).as_posix(): path.read_bytes() for path in out.rglob("*") if path.is_file()}
    return files | {RESULT: to_json(result).encode()}
