"""don-gym learn"""

import runpy
from pathlib import Path
from typing import Annotated, Any

import typer

from don_gym.cli.options import Json, Overwrite, Seed, show
from don_gym.errors import InputError


def command(
    env_id: Annotated[str, typer.Argument(help="Any Gymnasium id, such as Hopper-v5 or TruePendulum-v0.")],
    true_steps: Annotated[int, typer.Option(help="How many steps of the env to take in all.")],
    out: Annotated[Path, typer.Option(help="Folder for the steps, the curve, the model and the policy.")],
    task: Annotated[
        str | None,
        typer.Option(
            metavar="FILE.py:NAME", help="A don_gym.Task, in place of the learned reward. Its file is run."
        ),
    ] = None,
    rounds: Annotated[
        int | None, typer.Option(min=1, help="How many times to act, refit and train; by default 5 or more.")
    ] = None,
    seed: Seed = 0,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Learn to control an env from a few of its steps. The same command continues a run that was killed."""
    from don_gym import agents
    from don_gym.reports.learning import trial_in_words

    chosen = None if task is None else _task_from(task)
    history = agents.learn(env_id, true_steps, seed, chosen, out, rounds=rounds, overwrite=overwrite).history
    last = history["curve"][-1]
    lines = [
        f"Learned {env_id} from {history['true_steps']} true steps ({last['seconds']:.4g} s of its time).",
        f"The last model promises a mean return of {history['return']:.5g} for an episode.",
    ]
    if history.get("trial"):
        lines.append(trial_in_words(history["trial"]))
    if last["model_error"] is not None:
        lines.append(f"The model before that was off by {last['model_error']:.1%} on the last round's steps.")
    lines.append(f"The policy, the model, the steps and curve.png are in {out}.")
    show({"env_id": env_id, "out": out, **history}, "\n".join(lines), as_json)


def _task_from(source: str) -> Any:
    from don_gym import Task

    file, _, name = source.rpartition(":")
    if not file or not name.isidentifier():
        raise InputError(f"--task takes FILE.py:NAME, such as my_task.py:TASK, not {source!r}.")
    if not Path(file).is_file():
        raise InputError(f"There is no task file at {file}.")
    try:
        defined = runpy.run_path(file, run_name="don_gym_task")
    except Exception as error:
        raise InputError(f"Running {file} failed with {type(error).__name__}: {error}") from None
    tasks = [key for key, value in defined.items() if isinstance(value, Task)]
    if name not in tasks:
        raise InputError(f"{file} has no don_gym.Task named {name}. Its tasks: {', '.join(tasks) or 'none'}.")
    return defined[name]
