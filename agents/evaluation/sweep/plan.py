"""Reads a sweep file into the runs that it asks for."""

import hashlib
import json
import re
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from don_gym.agents.evaluation.any_env import check_stands_for
from don_gym.agents.training import ALGORITHMS
from don_gym.data.collect import make_env
from don_gym.data.recording.recorder import Recorder
from don_gym.deeponet.storage import SHIPPED, load
from don_gym.deeponet.surrogate import Surrogate
from don_gym.envs.clock import TIMING
from don_gym.envs.setup import setup_of
from don_gym.envs.task import Task
from don_gym.envs.tasks import TASKS
from don_gym.errors import InputError, unknown, whole
from don_gym.logs.decoding import detect_encoding

_KEYS = ("tasks", "algorithms", "timings", "seeds", "steps", "episodes", "settings")
_TASK_KEYS = (
    "env",
    "model",
    "target",
    "truth",
    "scheme",
    "uncertainty_penalty",
    "uncertainty_limit",
    "sample_member",
    "noise",
)
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,59}")


@dataclass(frozen=True)
class Run:
    """One training run. It holds all that a worker needs, since workers may share no disk with us.

    Attributes:
        task, timing: names from the sweep file.
        recipe: all that decides the result: env, model, target, env_kwargs, steps, settings, episodes,
            and for a twin that is scored on a real env, truth.
        model: the contents of the user's model file, if there is one. The recipe then has their digest.
    """

    task: str
    algo: str
    timing: str
    seed: int
    recipe: dict[str, Any]
    model: bytes | None = None

    @property
    def name(self) -> str:
        """The run's folder. A changed recipe gets another, so no result is ever replaced or mistaken."""
        digest = hashlib.sha256(json.dumps(self.recipe, sort_keys=True, default=str).encode()).hexdigest()
        return f"{self.task}-{self.algo}-{self.timing}-seed{self.seed}-{digest[:8]}"


def env_arguments(recipe: dict[str, Any], model: Surrogate | None) -> dict[str, Any]:
    """The arguments of a recipe's env."""
    arguments = dict(recipe["env_kwargs"]) | ({} if model is None else {"model": model})
    if recipe["target"] is not None:
        if model is None or recipe["env"] != "DeepONet-v0" or not isinstance(recipe["target"], dict):
            raise InputError("target is a table such as { T1 = 45 }, and goes with a model and no env.")
        arguments["task"] = Task.hold(model, recipe["target"])
    return arguments


def read_plan(path: Path, first_seed: int = 0) -> list[Run]:
    """Every run of the file, after all the checks that need no training."""
    try:
        # A wrong guess of a code page spoils only comments, or names that are then refused as unknown.
        text = path.read_text(detect_encoding(path, None, ())[0], errors="replace")
        content = tomllib.loads(text.removeprefix("\ufeff"))
    except FileNotFoundError:
        raise InputError(f"There is no sweep file at {path}.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not a TOML file: {error}") from None
    try:
        return _runs(content, path.parent, first_seed)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _runs(content: dict[str, Any], folder: Path, first_seed: int) -> list[Run]:
    _only(content, _KEYS, "key")
    algorithms = _distinct("algorithms", content.get("algorithms", ["sac"]))
    _only(algorithms, ALGORITHMS, "algorithm")
    seeds = content.get("seeds", 3)
    if not isinstance(seeds, list):
        seeds = list(range(first_seed, first_seed + whole("seeds, unless it is a list,", seeds)))
    seeds = _distinct("seeds", [whole("Each seed", seed, 0) for seed in seeds])
    tasks = content.get("tasks")
    if not isinstance(tasks, dict):
        tasks = {str(name): {} for name in _distinct("tasks", tasks)}
    tasks = _tables("tasks", tasks, _TASK_KEYS)
    timings = _tables("timings", content.get("timings", {"default": {}}), TIMING)
    settings = _tables("settings", content["settings"], None) if "settings" in content else {}
    _only(settings, ALGORITHMS, "algorithm")
    episodes = whole("episodes", content.get("episodes", 100))

    runs = []
    for task, entries in tasks.items():
        problem, model, contents = _problem(task, entries, folder)
        for (timing, clock), algo in product(timings.items(), algorithms):
            own = dict(settings.get(algo, {}))
            steps = own.pop("steps", None if algo == "mpc" else content.get("steps"))
            recipe: dict[str, Any] = problem | {"env_kwargs": problem["env_kwargs"] | clock, "settings": own}
            recipe |= {"steps": None if steps is None else whole("steps", steps), "episodes": episodes}
            try:
                setup = setup_of(recipe["env"], **env_arguments(recipe, model))
                if "truth" in recipe:
                    with make_env(recipe["truth"]) as env:
                        check_stands_for(setup, Recorder(env, for_policy=True, physical=False))
            except InputError as error:
                raise InputError(f"task {task}, timing {timing}: {error}") from None
            runs += [Run(task, algo, timing, seed, recipe, contents) for seed in seeds]
    return runs


def _problem(
    name: str, entries: dict[str, Any], folder: Path
) -> tuple[dict[str, Any], Surrogate | None, bytes | None]:
    """A task's part of the recipe, its model, and the contents of that model's file."""
    rest = dict(entries)
    source, target = rest.pop("model", None), rest.pop("target", None)
    own_task = target is not None or (source is not None and name not in TASKS)
    env, truth = rest.pop("env", "DeepONet-v0" if own_task else name), rest.pop("truth", None)
    if not isinstance(env, str) or not isinstance(source, str | None) or not isinstance(truth, str | None):
        raise InputError(f"The env, the model and the truth of the task {name} must be text in quotes.")
    if env not in TASKS and not env.endswith("-v0"):
        raise unknown("task", env, TASKS)
    model, contents = None, None
    if source is not None:
        model = load(source if source in SHIPPED else folder / source)
        if source not in SHIPPED:
            contents = (folder / source).read_bytes()
            source = hashlib.sha256(contents).hexdigest()
    env = f"DeepONet{env}-v0" if env in TASKS else env
    recipe = {"env": env, "model": source, "target": target, "env_kwargs": rest}
    return recipe | ({} if truth is None else {"truth": truth}), model, contents


def _only(given: Iterable[Any], known: tuple[str, ...], kind: str) -> None:
    for name in given:
        if name not in known:
            raise unknown(kind, name, known)


def _distinct(key: str, values: Any) -> list[Any]:
    if not isinstance(values, list) or not values or any(isinstance(v, dict | list) for v in values):
        raise InputError(f"{key} must be a list of one or more entries, not {values!r}.")
    if len(set(values)) < len(values):
        raise InputError(f"{key} has an entry twice: {values!r}.")
    return values


def _tables(key: str, tables: Any, known: tuple[str, ...] | None) -> dict[str, dict[str, Any]]:
    if not isinstance(tables, dict) or not tables or not all(isinstance(t, dict) for t in tables.values()):
        raise InputError(f"{key} must be named tables, such as [{key}.NAME].")
    for name, table in tables.items():
        if not _NAME.fullmatch(name):
            raise InputError(f"The name {name!r} in {key} must be up to 60 letters, digits, _, - and dots.")
        if known:
            _only(table, known, f"key of [{key}.{name}]")
    return tables
